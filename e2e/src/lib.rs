//! Black-box tests: they use the `ebb` binary, kubectl, Helm and the AWS CLI as a user would.
//!
//! Everything here panics on failure, with what it ran and what it saw. The crate is not offered as a library.

pub mod bmc;
pub mod clients;
pub mod corpus;
pub mod database;
pub mod embedded;
pub mod job;
pub mod kubernetes;
pub mod load;
pub mod monitoring;
pub mod operations;
pub mod prometheus;
pub mod release;
pub mod s3;
pub mod shell;
pub mod site;
pub mod story;
pub mod upgrade;

//! Ebb's three controllers, and the two platforms that they run on: Kubernetes and the embedded pool.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod context;
mod dataset;
pub mod embedded;
mod http;
mod job;
pub mod kubernetes;
mod metrics;
pub mod names;
pub mod platform;
mod polling;
mod pool;
mod power;
mod secrets;

pub use polling::Controllers;
/// For the benchmark of scale.
#[doc(hidden)]
pub use pool::status::describe;

//! All that Ebb's components say to each other: the operator, the storage nodes and the workers of jobs.
//!
//! [`calls`] has every request with its reply, [`Error`] is how one fails, and [`transport`] carries them under
//! [`tls`]. `docs/formats.md` says how to add a field or a call.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod assignment;
pub mod calls;
mod error;
#[cfg(test)]
mod golden;
pub mod keys;
mod passage;
pub mod tls;
pub mod transport;

pub use self::assignment::Assignment;
pub use self::error::{Error, Result};
pub use self::passage::{Passage, Passed};

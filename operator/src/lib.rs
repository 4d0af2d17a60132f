//! Ebb's three controllers, and the two platforms that they run on: Kubernetes and the embedded pool.

mod context;
mod dataset;
pub mod embedded;
mod http;
mod job;
pub mod kubernetes;
mod metrics;
pub mod names;
pub mod platform;
mod pool;
mod power;
mod secrets;

/// For the benchmark of scale.
#[doc(hidden)]
pub use pool::status::describe;

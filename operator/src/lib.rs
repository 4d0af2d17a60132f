//! Ebb's three controllers, and the two platforms that they run on: Kubernetes and the embedded pool.
//!
//! Imports run one way, from the top of this list to the bottom:
//!
//! - `kubernetes` and `embedded` implement the platform, and start the controllers on it.
//! - `controllers` connects the three controllers, and `polling` drives them where there are no watches.
//! - `pool`, `dataset` and `job` are the controllers. Each owns its state, and none imports another.
//! - `power` switches machines for the pool controller, and `reconcile` has the steps that all three have in common.
//! - `context` is what each controller is handed, among it the `metrics`.
//! - `exchange` is what the controllers tell each other.
//! - `secrets` issues keys, with their `client_settings`, and certificates. `http` talks to BMCs and Prometheus.
//! - `platform` is all that the controllers know of what they run on.
//! - `names`, `ownership` and `error` depend on nothing above.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod client_settings;
mod context;
mod controllers;
mod dataset;
pub mod embedded;
mod error;
mod exchange;
mod http;
mod job;
pub mod kubernetes;
mod metrics;
pub mod names;
mod ownership;
pub mod platform;
mod polling;
mod pool;
mod power;
mod reconcile;
mod secrets;

pub use controllers::Controllers;
/// For the benchmark of scale.
#[doc(hidden)]
pub use pool::status::describe;

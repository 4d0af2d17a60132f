//! What Kubernetes does for a pool, with the production controllers on top of it.

pub mod admin;
pub mod api;
pub mod kubelet;
pub mod machine;
pub mod operator;
mod platform;
pub mod scheduler;

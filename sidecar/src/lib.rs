//! Ebb's data plane: a storage node, and the two halves of a job's worker. It knows nothing of Kubernetes.

mod blocks;
pub mod control;
mod error;
pub mod job;
mod meta;
mod meter;
mod node;
pub mod objects;
mod peers;
mod pins;
pub mod rpc;
mod s3;
mod segment;
pub mod serve;
mod steward;
pub mod tls;
pub mod webhdfs;

pub use self::s3::Front;

use std::time::SystemTime;

use ebb_core::id::Uid;
use ebb_core::time::Timestamp;

pub use self::error::{Error, Result};
pub(crate) use self::node::Node;
pub use self::node::{Config, run};

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

pub fn new_uid() -> Uid {
    Uid(rand::random())
}

//! Ebb's data plane: a storage node, and the two halves of a job's worker. It knows nothing of Kubernetes.

mod blocks;
pub mod control;
mod error;
#[doc(hidden)]
pub mod host;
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

use ebb_core::id::Uid;

pub use self::error::{Error, Result};
pub use self::host::now;
pub(crate) use self::node::Node;
#[doc(hidden)]
pub use self::node::Storage;
pub use self::node::{Config, run};

pub fn new_uid() -> Uid {
    Uid(rand::random())
}

//! Ebb's storage node. It knows nothing of Kubernetes.
//!
//! The node is built in layers. A module imports only modules that come before it in this table, and a test in
//! `layers.rs` holds it to that. A lower layer reaches a higher one only as it would on another node: by a call.
//!
//! | layer | modules | what it adds |
//! | --- | --- | --- |
//! | basics | `failure`, `host`, `meter`, `task_counts`, `directives`, `pool_map` | The disk, and what the operator has said |
//! | local file store | `files` | This node's segment files |
//! | network | `peers`, `links`, `rate_limit` | Calls to other nodes |
//! | metadata | `meta` | Replicated rows, with conditional transactions |
//! | blocks | `blocks`, `pins` | Durable bytes by their extent, on whichever nodes they lie |
//! | maintenance | `checkpoint`, `repair`, `maintenance` | Encoding, repair, scrub and compaction |
//! | objects | `objects` | Buckets and objects: rows that name extents |
//! | clients | `s3`, `job` | S3, WebHDFS and jobs |
//! | assembly | `control`, `node` | The report to the operator; making the parts and handing each what it uses |
//!
//! `maintenance` is a group coordinator's side of the work: it decides which files are to be made. `repair` is the side
//! of the node that holds a file: it checks, rebuilds and removes it.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod blocks;
mod checkpoint;
mod control;
mod directives;
mod failure;
mod files;
pub mod host;
mod job;
#[cfg(test)]
mod layers;
mod links;
mod maintenance;
mod meta;
mod meter;
mod node;
mod objects;
mod peers;
mod pins;
mod pool_map;
mod rate_limit;
mod repair;
mod s3;
mod task_counts;
#[cfg(test)]
mod tests;

use ebb_protocol::{Error, Result};

pub use self::meta::{ShardCopy, dump_shards};
pub use self::meter::Tenancy;
pub use self::node::{Config, Storage, run};

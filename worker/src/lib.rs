//! A worker: the launcher, in the user's container, and the feeder, which alone holds the job's credential.
//!
//! For each run the feeder makes two pipes and passes their far ends to the launcher, which starts the
//! command on them. So records go to the command with no process in between.
//!
//! Input takes this way: `split_reader` fetches the bytes of the splits that `coordinator` grants. `pass_through` puts
//! them in the pipe as they are while it can, and after that `record_writer` turns them into records. `run` joins
//! these, stores the output and commits it.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod coordinator;
mod feeder;
mod launcher;
mod link;
mod local_path;
mod memory;
mod nodes;
mod pass_through;
mod record_writer;
mod run;
mod split_reader;

pub use self::feeder::{FeedConfig, feed};
pub use self::launcher::{LaunchConfig, install, launch};

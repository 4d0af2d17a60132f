//! What every Ebb process takes from its machine: tasks, the clock, random ids, listeners and signals.
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

mod process;
pub mod serve;

use ebb_core::id::Uid;

pub use self::process::{Process, cores, cpu_time, in_this_process, now, spawn, spawn_blocking, within};

pub fn new_uid() -> Uid {
    Uid(rand::random())
}

//! Jobs: how input is split, when a job starts, who works on what, and the ledger that makes each record
//! count once.
//!
//! | step | modules |
//! | --- | --- |
//! | The input is cut into splits. Each has a *home*, the node beside which it is best read | `split`, [`cover`] |
//! | The input is checked, and the job waits for its turn | [`health`], `input_health`, [`admit`] |
//! | Workers are started beside the data | `place` |
//! | Runs take splits, and nodes read them from their disks | `dispatch`, [`stream`] |
//! | Runs commit their output | [`ledger`] |
//! | The operator reports where the job stands | [`lifecycle`] |

pub mod admit;
pub mod cover;
mod dispatch;
pub mod health;
mod input_health;
pub mod ledger;
pub mod lifecycle;
mod place;
mod split;
pub mod stream;
#[cfg(test)]
mod tests;

use std::time::Duration;

use minicbor::{Decode, Encode};

pub use dispatch::{CLAIM_LIFETIME, Dispatch, Grant, Rules, Taker, Weight};
pub use place::{grow_workers, place_workers};
pub use split::{Cut, LocatedExtent, MAX_SLICE_BLOCKS, Packer, Packing, Slice, Slicer, Split, exceed_one_slice};

/// The most splits in one job, which bounds its coordinator's memory.
pub const MAX_SPLITS: u32 = 4_000_000;
/// The most splits that one run of the command consumes, which keeps its commit within a transaction.
pub const MAX_RUN_SPLITS: usize = 4096;
/// The most objects that a job may pass over, which keeps their names within its status.
pub const MAX_BAD_OBJECTS: u16 = 500;

/// The present settings of a job, from its spec and its pool's. A coordinator goes by the default until it is told.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct JobConfig {
    #[n(0)]
    pub mode: admit::Mode,
    #[n(1)]
    pub max_wait: Duration,
    #[n(2)]
    pub stealing: bool,
    #[n(3)]
    pub max_bad_objects: u16,
    /// How often the job has been resumed.
    #[n(4)]
    pub resumes: u32,
    /// The speed of a node's link, in bytes a second.
    #[n(5)]
    pub bandwidth: f64,
    /// The rate that repair is allowed, in bytes a second.
    #[n(6)]
    pub repair_rate: f64,
}

impl Default for JobConfig {
    fn default() -> Self {
        Self {
            mode: admit::Mode::default(),
            max_wait: Duration::ZERO,
            stealing: true,
            max_bad_objects: 0,
            resumes: 0,
            bandwidth: 1e8,
            repair_rate: 1e8,
        }
    }
}

impl JobConfig {
    /// Whether the input is checked before it is read.
    pub fn checks(&self) -> bool {
        self.mode != admit::Mode::FixInMap
    }
}

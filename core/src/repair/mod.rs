//! Repair that yields to users' work: what goes first, when, how fast, and on which nodes.

mod deal;
mod gate;
mod heat;
mod pacer;
mod predict;
mod queue;

use serde::{Deserialize, Serialize};

pub use deal::{Dealer, Loads, Share, share_decoding};
pub use gate::{Gate, headroom};
pub use heat::Heat;
pub use pacer::Pacer;
pub use predict::{HISTORY, predict};
pub use queue::{Backlog, Need, Priority, Queue};

/// How much of a machine is in use, in percent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Utilization {
    pub cpu: f32,
    pub disk: f32,
}

impl Utilization {
    /// A machine is as busy as its busiest part.
    pub fn peak(self) -> f32 {
        self.cpu.max(self.disk)
    }
}

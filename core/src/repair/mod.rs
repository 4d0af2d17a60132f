//! Repair that yields to users' work: what goes first, how long it may wait, how fast it runs, and on which nodes.
//!
//! [`crate::maintenance`] decides whether a task starts now.

mod load_balancer;
mod load_gate;
mod predict;
mod queue;
mod rate_limiter;
mod read_counts;
mod urgency;

use minicbor::{Decode, Encode};

pub use load_balancer::{ChunkAssignment, LoadBalancer, Loads, share_decoding};
pub use load_gate::{LoadGate, headroom};
pub use predict::{HISTORY, predict};
pub use queue::{Backlog, Priority, Queue, RepairNeed};
pub use rate_limiter::RateLimiter;
pub use read_counts::ReadCounts;
pub use urgency::Urgency;

/// How much of a machine is in use, in percent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub struct Utilization {
    #[n(0)]
    pub cpu: f32,
    #[n(1)]
    pub disk: f32,
}

impl Utilization {
    /// A machine is as busy as its busiest part.
    pub fn peak(self) -> f32 {
        self.cpu.max(self.disk)
    }
}

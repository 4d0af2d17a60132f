//! Energy: what a recovery costs, which nodes it should wake, and how a machine is switched.

mod durability;
mod estimate;
mod meter;
pub mod paper;
mod planner;
mod switch;

use std::time::Duration;

pub use durability::{Assumptions, Durability, Exposure, durability};
pub use estimate::{Estimate, RecoveryCost, estimate};
pub use meter::{Draw, Meter};
pub use planner::{Plan, WakeCost, plan};
pub use switch::{Action, Machine, Phase, Power, PowerReading, Step, Switching};

/// What a pool's machines are like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Model {
    /// What a machine draws while it is idle or sending.
    pub idle_watts: f64,
    /// What a machine draws while it is decoding.
    pub busy_watts: f64,
    pub boot_joules: f64,
    pub boot_time: Duration,
    /// The bytes that a node sends, or receives, in a second.
    pub bandwidth: f64,
    /// The bytes that one processor rebuilds in a second.
    pub decode_rate: f64,
}

impl Model {
    /// How long a machine must stay off to save what its next boot costs.
    pub fn break_even(&self) -> Duration {
        Duration::try_from_secs_f64(self.boot_joules / self.idle_watts).unwrap_or(Duration::MAX)
    }
}

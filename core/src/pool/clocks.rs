//! The operator's two clocks.

use std::time::Duration;

use crate::time::Timestamp;

/// A reading of a clock that is never set, so that the time between two readings is time that has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Monotonic(pub Duration);

impl Monotonic {
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// The moment of a round.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    /// For times that are stored, shown, or compared with those of nodes.
    pub wall: Timestamp,
    /// For timing silence. It has a meaning only within one [`Memory`](super::Memory).
    pub monotonic: Monotonic,
}

/// For a caller whose wall clock is never set.
impl From<Timestamp> for Clocks {
    fn from(wall: Timestamp) -> Self {
        Self { wall, monotonic: Monotonic(Duration::from_millis(wall.0)) }
    }
}

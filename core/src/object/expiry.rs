//! When rows are old enough to be swept. Nothing is deleted on the word of one clock.

use std::time::Duration;

use crate::pool::Redundancy;
use crate::time::Timestamp;

/// The latest time that has certainly come, if at most *tolerance* of these clocks are wrong. It is `None` if there are
/// too few of them to tell.
pub fn agreed_time(mut clocks: Vec<Timestamp>, redundancy: Redundancy) -> Option<Timestamp> {
    clocks.sort();
    clocks.into_iter().rev().nth(redundancy.parity)
}

/// Whether an upload that was started, or got its last part, at `last_active` is to be aborted at `time`.
pub fn is_abandoned(last_active: Timestamp, abandon_after: Duration, time: Timestamp) -> bool {
    time.since(last_active) > abandon_after
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_many_clocks_as_the_tolerance_cannot_move_the_time_forward() {
        let agreed = |clocks: &[u64]| {
            agreed_time(clocks.iter().copied().map(Timestamp).collect(), Redundancy { data: 4, parity: 2 })
        };
        assert_eq!(agreed(&[900, 10, 800]), Some(Timestamp(10)));
        assert_eq!(agreed(&[900, 10, 1, 800]), Some(Timestamp(10)));
        assert_eq!(agreed(&[900, 800]), None);
    }
}

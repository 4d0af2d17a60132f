//! How long a write waits for others that could share its sync.
//!
//! Writes that come while a sync is under way share the next one anyway. But on a machine whose CPU is the limit, they
//! queue for that instead, and reach the disk a few at a time. A pause then saves more in syncs than it costs.

use std::time::Duration;

/// Where a commit is quicker than this, any pause would be most of a write's time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(4);

/// How long after the end of a commit the next should start, if that had `writes` and `took` so long. A lone writer
/// never waits.
pub fn pause_after(writes: usize, took: Duration) -> Duration {
    if writes > 1 && took >= SHORTEST_PAUSE { took.min(LONGEST_PAUSE) } else { Duration::ZERO }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_commit_that_was_shared_is_followed_by_a_pause_which_is_no_longer() {
        let pause_micros = |writes, took| pause_after(writes, Duration::from_micros(took)).as_micros();
        assert_eq!([pause_micros(1, 3000), pause_micros(9, 900)], [0, 0]);
        assert_eq!([pause_micros(2, 3000), pause_micros(2, 50_000)], [3000, 4000]);
    }
}

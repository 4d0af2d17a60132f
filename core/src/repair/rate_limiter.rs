//! Holding work to a rate.

use std::time::Duration;

/// The most time that counts towards later work. So a stall is not made up for by a burst.
const CREDIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimiter {
    /// The bytes that were granted ahead of the rate.
    debt: f64,
    updated_at: Duration,
}

impl RateLimiter {
    /// Grants `bytes` at the time `now`, or says how long to wait if `rate` stays as it is.
    pub fn take(&mut self, bytes: u64, rate: u64, now: Duration) -> Result<(), Duration> {
        let rate = rate.max(1) as f64;
        let elapsed = now.saturating_sub(self.updated_at);
        self.updated_at = now;
        self.debt = (self.debt - rate * elapsed.as_secs_f64()).max(-rate * CREDIT.as_secs_f64());
        // Rounding can leave a debt that is too small to wait for.
        let wait = Duration::from_secs_f64(self.debt.max(0.0) / rate);
        if !wait.is_zero() {
            return Err(wait);
        }
        self.debt += bytes as f64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_second_exceeds_the_rate_even_after_a_stall() {
        let mut rate_limiter = RateLimiter::default();
        for second in [0, 1, 2, 13, 14] {
            let times = (0..1000).map(|millis| Duration::from_millis(second * 1000 + millis));
            let granted = times.filter(|&now| rate_limiter.take(10, 1000, now).is_ok()).count() * 10;
            assert!((990..=1110).contains(&granted), "{granted} in second {second}");
        }
    }

    #[test]
    fn a_caller_is_never_told_to_wait_for_no_time() {
        for rate in 1..=1000 {
            let mut rate_limiter = RateLimiter::default();
            rate_limiter.take(rate, rate, Duration::ZERO).unwrap();
            for tenth in 1..=10 {
                let answer = rate_limiter.take(0, rate, Duration::from_millis(100 * tenth));
                assert_ne!(answer, Err(Duration::ZERO), "at {rate} bytes a second");
            }
        }
    }
}

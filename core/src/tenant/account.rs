//! The account by which one node keeps a tenant within its quota.
//!
//! A write reserves its bytes before it commits, and settles them afterwards. The account adds both to what it last
//! measured, so its total is never less than what the tenant holds. It learns of deletions only by measuring again,
//! which it asks for whenever a write does not seem to fit.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::id::{Epoch, Uid};
use crate::pool::Monotonic;

/// A reservation that has not been settled by then is taken to have been written. It is longer than a commit may take.
const RESERVATION_LIFETIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Fits,
    /// The tenant holds up to `used_bytes`, with the writes that are under way.
    Exceeds {
        used_bytes: u64,
    },
    /// The account has not been measured under the present map, so another node may have kept it meanwhile.
    Unknown,
}

/// A measurement that has begun. It will see everything that had been settled by then.
#[derive(Debug)]
pub struct Measurement {
    epoch: Epoch,
    settled_bytes: u64,
}

#[derive(Debug)]
struct Reservation {
    bytes: u64,
    made_at: Monotonic,
}

#[derive(Debug, Default)]
pub struct Account {
    /// The epoch at which the last measurement began.
    measured_at: Option<Epoch>,
    measured_bytes: u64,
    /// What has been settled since the last measurement began.
    settled_bytes: u64,
    reservations: BTreeMap<Uid, Reservation>,
}

impl Account {
    /// Whether `bytes` more stay within `quota_bytes`.
    pub fn judge(&self, bytes: u64, quota_bytes: u64, epoch: Epoch) -> Fit {
        if self.measured_at.is_none_or(|measured_at| measured_at < epoch) {
            return Fit::Unknown;
        }
        let reserved_bytes: u64 = self.reservations.values().map(|reservation| reservation.bytes).sum();
        let used_bytes = self.measured_bytes + self.settled_bytes + reserved_bytes;
        if bytes <= quota_bytes.saturating_sub(used_bytes) { Fit::Fits } else { Fit::Exceeds { used_bytes } }
    }

    /// Reserves `bytes` for the write `id`, if they fit. To ask again changes nothing.
    pub fn reserve(&mut self, id: Uid, bytes: u64, quota_bytes: u64, epoch: Epoch, now: Monotonic) -> Fit {
        if self.reservations.contains_key(&id) {
            return Fit::Fits;
        }
        let fit = self.judge(bytes, quota_bytes, epoch);
        if fit == Fit::Fits {
            self.reservations.insert(id, Reservation { bytes, made_at: now });
        }
        fit
    }

    /// Notes that the write `id` has ended. Its `bytes` count even if it was another node that reserved them.
    pub fn settle(&mut self, id: Uid, bytes: u64) {
        self.reservations.remove(&id);
        self.settled_bytes += bytes;
    }

    /// Only one measurement may be under way at a time.
    pub fn begin_measurement(&mut self, epoch: Epoch, now: Monotonic) -> Measurement {
        let has_expired = |_: &Uid, it: &mut Reservation| now.since(it.made_at) > RESERVATION_LIFETIME;
        let expired = self.reservations.extract_if(.., has_expired);
        self.settled_bytes += expired.map(|(_, reservation)| reservation.bytes).sum::<u64>();
        Measurement { epoch, settled_bytes: self.settled_bytes }
    }

    pub fn end_measurement(&mut self, measurement: Measurement, found_bytes: u64) {
        self.measured_at = Some(measurement.epoch);
        self.measured_bytes = found_bytes;
        self.settled_bytes -= measurement.settled_bytes;
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const QUOTA: u64 = 100;
    const EPOCH: Epoch = Epoch(7);
    const START: Monotonic = Monotonic(Duration::ZERO);

    fn measure(account: &mut Account, found_bytes: u64, now: Monotonic) {
        let measurement = account.begin_measurement(EPOCH, now);
        account.end_measurement(measurement, found_bytes);
    }

    #[test]
    fn nothing_fits_until_the_account_has_been_measured_under_the_present_map() {
        let mut account = Account::default();
        assert_eq!(account.judge(1, QUOTA, EPOCH), Fit::Unknown);
        measure(&mut account, 40, START);
        assert_eq!(account.judge(60, QUOTA, EPOCH), Fit::Fits);
        assert_eq!(account.judge(61, QUOTA, EPOCH), Fit::Exceeds { used_bytes: 40 });
        assert_eq!(account.judge(1, QUOTA, Epoch(8)), Fit::Unknown);
    }

    #[test]
    fn a_reservation_counts_once_and_a_forgotten_one_expires() {
        let mut account = Account::default();
        measure(&mut account, 0, START);
        for _ in 0..2 {
            assert_eq!(account.reserve(Uid([1; 16]), 70, QUOTA, EPOCH, START), Fit::Fits);
        }
        measure(&mut account, 0, Monotonic(RESERVATION_LIFETIME));
        assert_eq!(account.judge(31, QUOTA, EPOCH), Fit::Exceeds { used_bytes: 70 });
        measure(&mut account, 0, Monotonic(RESERVATION_LIFETIME * 2));
        assert_eq!(account.judge(QUOTA, QUOTA, EPOCH), Fit::Fits);
    }

    #[test]
    fn however_writes_deletions_and_measurements_overlap_the_quota_holds_and_can_be_filled() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut account = Account::default();
            let mut held = 0;
            let mut reserved = Vec::new();
            let mut committed = Vec::new();
            // A measurement may miss all that is committed after it has begun.
            let mut measuring = None;
            for step in 0..=u8::MAX {
                match random.random_range(0..5) {
                    0 => {
                        let write = (Uid([step; 16]), random.random_range(1..40));
                        let fit = account.reserve(write.0, write.1, QUOTA, EPOCH, START);
                        reserved.extend((fit == Fit::Fits).then_some(write));
                    }
                    1 => committed.extend(reserved.pop().inspect(|(_, bytes)| held += bytes)),
                    2 => committed.drain(..).for_each(|(id, bytes)| account.settle(id, bytes)),
                    3 => held -= random.random_range(0..=held / 4),
                    _ => match measuring.take() {
                        Some((measurement, found)) => account.end_measurement(measurement, found),
                        None => measuring = Some((account.begin_measurement(EPOCH, START), held)),
                    },
                }
                assert!(held <= QUOTA, "seed {seed}");
            }
            reserved.iter().chain(&committed).for_each(|&(id, bytes)| account.settle(id, bytes));
            measure(&mut account, held, START);
            assert_eq!(account.judge(QUOTA - held, QUOTA, EPOCH), Fit::Fits, "seed {seed}");
        }
    }
}

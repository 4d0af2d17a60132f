//! The order of repairs.

use minicbor::{Decode, Encode};

use super::Urgency;
use crate::format::tagged;
use crate::time::Timestamp;

/// The four classes of repair, by the names that they have in a pool's status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// The data can tolerate no further loss, and is read more often than the mean.
    G1,
    /// As `G1`, but read less often.
    G2,
    /// The data can tolerate a further loss, and is read more often than the mean.
    G3,
    /// As `G3`, but read less often.
    G4,
}

impl Priority {
    pub const ALL: [Self; 4] = [Self::G1, Self::G2, Self::G3, Self::G4];
}

/// A stripe or a staged segment that lacks some of its redundancy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RepairNeed {
    /// How many further losses it can tolerate.
    pub margin: usize,
    pub reads: f64,
    /// When it stops waiting for a quiet pool, if it has a margin.
    pub deadline: Urgency,
    /// Its place among the repairs that jobs wait for, if it is one of them.
    pub job_rank: Option<usize>,
    pub bytes: u64,
}

impl RepairNeed {
    pub fn priority(&self, mean_reads: f64) -> Priority {
        let is_cold = self.reads <= mean_reads;
        match self.margin {
            0 if is_cold => Priority::G2,
            0 => Priority::G1,
            _ if is_cold => Priority::G4,
            _ => Priority::G3,
        }
    }

    /// From when on it is repaired however busy the pool is.
    pub fn due(&self) -> Urgency {
        if self.margin == 0 || self.job_rank.is_some() { Urgency::Now } else { self.deadline }
    }
}

/// What is left to repair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Backlog {
    /// By [`Priority`].
    #[n(0)]
    pub counts: [u64; 4],
    #[n(1)]
    pub bytes: u64,
    /// The earliest [`RepairNeed::due`].
    #[cbor(n(2), decode_with = "tagged::strictly")]
    pub due: Option<Urgency>,
}

impl Backlog {
    /// How many repairs are of data that can tolerate no further loss.
    pub fn without_margin(&self) -> u64 {
        self.counts[0] + self.counts[1]
    }

    pub fn with_margin(&self) -> u64 {
        self.counts[2] + self.counts[3]
    }

    pub fn join(self, other: Self) -> Self {
        Self {
            counts: std::array::from_fn(|index| self.counts[index] + other.counts[index]),
            bytes: self.bytes + other.bytes,
            due: self.due.into_iter().chain(other.due).min(),
        }
    }
}

/// Counts any number of needs, and keeps the most pressing of those that something can be done about.
pub struct Queue<T> {
    limit: usize,
    /// The needs that are overdue at this time are kept first: they may be all that can run.
    now: Timestamp,
    backlog: Backlog,
    /// The needs whose data has been read. They cannot be classed until the mean number of reads is known.
    read: Vec<RepairNeed>,
    items: Vec<(RepairNeed, T)>,
}

impl<T> Queue<T> {
    pub fn new(limit: usize, now: Timestamp) -> Self {
        Self { limit, now, backlog: Backlog::default(), read: Vec::new(), items: Vec::new() }
    }

    /// Counts `need`. `item` is the repair that would meet it, if there is one that can be done.
    pub fn add(&mut self, need: RepairNeed, item: Option<T>) {
        self.backlog = self.backlog.join(Backlog { counts: [0; 4], bytes: need.bytes, due: Some(need.due()) });
        if need.reads > 0.0 {
            self.read.push(need);
        } else {
            self.backlog.counts[need.priority(0.0) as usize] += 1;
        }
        if let Some(item) = item {
            self.items.push((need, item));
        }
        if self.items.len() >= self.limit.saturating_mul(2) {
            // This only chooses what to keep for `finish` to order. A later scan finds what is dropped here.
            let keep_rank = |need: &RepairNeed| {
                (need.margin > 0, need.job_rank.unwrap_or(usize::MAX), !need.due().is_due(self.now))
            };
            self.items.sort_by(|(a, _), (b, _)| keep_rank(a).cmp(&keep_rank(b)).then(b.reads.total_cmp(&a.reads)));
            self.items.truncate(self.limit);
        }
    }

    /// The backlog, and the repairs in their order. Those with no margin come first. Among them, and among the rest,
    /// the order is: what jobs wait for, then by priority, by least margin, by most reads, and by `tie`.
    pub fn finish(mut self, mean_reads: f64, tie: impl Fn(&T) -> u64) -> (Backlog, Vec<(RepairNeed, T)>) {
        for need in &self.read {
            self.backlog.counts[need.priority(mean_reads) as usize] += 1;
        }
        let rank = |need: &RepairNeed| {
            (need.margin > 0, need.job_rank.unwrap_or(usize::MAX), need.priority(mean_reads), need.margin)
        };
        self.items.sort_by(|(a, first), (b, second)| {
            rank(a).cmp(&rank(b)).then(b.reads.total_cmp(&a.reads)).then_with(|| tie(first).cmp(&tie(second)))
        });
        (self.backlog, self.items)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATER: Urgency = Urgency::By(Timestamp(9));

    #[test]
    fn what_jobs_wait_for_is_due_and_follows_only_what_cannot_bear_a_loss() {
        let mut queue = Queue::new(4, Timestamp(0));
        for (margin, reads, job_rank) in [(1, 9.0, None), (2, 0.0, Some(1)), (1, 0.0, Some(0)), (0, 0.0, None)] {
            queue.add(RepairNeed { margin, reads, deadline: LATER, job_rank, bytes: 1 }, Some(()));
        }
        let order = Vec::from_iter(queue.finish(1.0, |()| 0).1.iter().map(|(need, ())| (need.job_rank, need.due())));
        assert_eq!(order, [(None, Urgency::Now), (Some(0), Urgency::Now), (Some(1), Urgency::Now), (None, LATER)]);
    }

    #[test]
    fn a_short_queue_counts_everything_and_keeps_what_presses_most() {
        let mut queue = Queue::new(4, Timestamp(0));
        let cold = [(1, 0.0); 50];
        for (margin, reads) in cold.into_iter().chain([(2, 8.0), (0, 1.0), (1, 7.0), (0, 6.0)]).chain(cold) {
            queue.add(RepairNeed { margin, reads, deadline: LATER, job_rank: None, bytes: 1 }, Some((margin, reads)));
        }
        let (backlog, items) = queue.finish(5.0, |_| 0);
        assert_eq!(backlog, Backlog { counts: [1, 1, 2, 100], bytes: 104, due: Some(Urgency::Now) });
        assert_eq!(Vec::from_iter(items[..4].iter().map(|(_, item)| *item)), [(0, 6.0), (0, 1.0), (1, 7.0), (2, 8.0)]);
    }
}

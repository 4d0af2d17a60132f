//! What a coordinator knows of the segments that its job has yet to read.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::health::{Finding, Remainder, SegmentCondition};
use super::{Dispatch, JobConfig};
use crate::extent::Extent;
use crate::id::{Epoch, SegmentId};
use crate::time::Timestamp;

/// How long a segment whose read has failed is looked at again, until its holder has confirmed the damage.
const SUSPICION: Duration = Duration::from_secs(3);
/// After a full round, the next waits for this many times as long as that one took.
const FULL_ROUND_SHARE: u32 = 20;
/// The most segments whose repair one job asks for at a time.
const MAX_WANTED: usize = 1024;

/// A segment that the job reads.
struct InputSegment {
    /// Some bytes of the segment, by which it is looked up.
    sample: Extent,
    splits: Vec<u32>,
}

/// A segment that cannot be read as it is.
struct Unsound {
    finding: Finding,
    since: Timestamp,
}

impl Unsound {
    /// How much is to be rebuilt; `None` if the segment is not in the repair queue.
    fn repair_bytes(&self) -> Option<u64> {
        match self.finding.condition {
            SegmentCondition::Damaged(bytes) => Some(bytes),
            SegmentCondition::Sound | SegmentCondition::Away | SegmentCondition::Hopeless => None,
        }
    }

    fn awaits_repair(&self) -> bool {
        self.repair_bytes().is_some()
    }
}

/// The last round that looked at every segment.
#[derive(Clone, Copy)]
struct FullRound {
    epoch: Epoch,
    next_allowed: Timestamp,
}

/// The segments to look at next, by some bytes of each.
pub struct CheckRound {
    pub extents: Vec<Extent>,
    pub is_full: bool,
    epoch: Epoch,
    began: Timestamp,
}

#[derive(Default)]
pub struct InputHealth {
    segments: HashMap<SegmentId, InputSegment>,
    unsound: BTreeMap<SegmentId, Unsound>,
    /// The segments of which a read has failed, and when.
    suspects: BTreeMap<SegmentId, Timestamp>,
    /// The splits in hopeless segments that have been examined, so that it is known what can be read of them.
    settled: BTreeSet<u32>,
    last_full_round: Option<FullRound>,
    /// Since when only damaged splits have been left.
    drained_since: Option<Timestamp>,
}

impl InputHealth {
    /// Notes that `split` reads the segments of `extents`.
    pub fn add(&mut self, split: u32, extents: &[Extent]) {
        for &sample in extents {
            let segment = self.segments.entry(sample.segment).or_insert(InputSegment { sample, splits: Vec::new() });
            segment.splits.push(split);
        }
    }

    /// The segments to look at next: all at first and when the pool has changed, and otherwise those that are unsound
    /// or suspect.
    pub fn round(&mut self, dispatch: &Dispatch, config: &JobConfig, epoch: Epoch, now: Timestamp) -> CheckRound {
        let is_due = self.last_full_round.is_none_or(|last| last.epoch != epoch && now >= last.next_allowed);
        let is_full = config.checks() && is_due;
        let is_needed = |segment: &InputSegment| segment.splits.iter().any(|&split| dispatch.is_pending(split));
        self.unsound.retain(|segment, _| is_needed(&self.segments[segment]));
        self.suspects.retain(|_, since| now.since(*since) < SUSPICION);
        let extents = if is_full {
            self.segments.values().filter(|segment| is_needed(segment)).map(|segment| segment.sample).collect()
        } else {
            let watched = BTreeSet::from_iter(self.unsound.keys().chain(self.suspects.keys()));
            watched.into_iter().map(|segment| self.segments[segment].sample).collect()
        };
        CheckRound { extents, is_full, epoch, began: now }
    }

    /// `findings` are in the order of the round's extents.
    pub fn record(&mut self, round: &CheckRound, findings: Vec<Finding>, now: Timestamp) {
        for (Extent { segment, .. }, finding) in round.extents.iter().zip(findings) {
            if finding.condition == SegmentCondition::Sound || !self.segments.contains_key(segment) {
                self.unsound.remove(segment);
            } else {
                let unsound = self.unsound.entry(*segment).or_insert(Unsound { finding, since: now });
                unsound.finding = finding;
                self.suspects.remove(segment);
            }
        }
        if round.is_full {
            let next_allowed = now + now.since(round.began) * FULL_ROUND_SHARE;
            self.last_full_round = Some(FullRound { epoch: round.epoch, next_allowed });
        }
    }

    /// Notes a read that has failed, and says whether its worker is to wait for the repair.
    pub fn report(&mut self, segment: SegmentId, split: u32, config: &JobConfig, now: Timestamp) -> bool {
        self.settled.remove(&split);
        let waits = match self.unsound.get(&segment) {
            Some(unsound) => unsound.awaits_repair() && now.since(unsound.since) < config.max_wait,
            None if self.segments.contains_key(&segment) => {
                let suspect_since = *self.suspects.entry(segment).or_insert(now);
                now.since(suspect_since) < SUSPICION / 2
            }
            None => false,
        };
        waits && !config.checks()
    }

    /// The splits that read an unsound segment whose condition `counts`.
    fn unsound_splits(&self, counts: impl Fn(SegmentCondition) -> bool) -> BTreeSet<u32> {
        let matching = self.unsound.iter().filter(|(_, unsound)| counts(unsound.finding.condition));
        matching.flat_map(|(segment, _)| &self.segments[segment].splits).copied().collect()
    }

    /// Has the splits in unsound segments handed out last, if the job checks its input.
    pub fn mark_damaged_splits(&self, dispatch: &mut Dispatch, config: &JobConfig) {
        let damaged = if config.checks() { self.unsound_splits(|_| true) } else { BTreeSet::new() };
        dispatch.set_damaged(damaged);
    }

    /// How many blocks wait for a repair.
    pub fn damaged(&self, dispatch: &Dispatch) -> u64 {
        let splits = self.unsound_splits(|condition| matches!(condition, SegmentCondition::Damaged(_)));
        dispatch.weigh(&splits).blocks
    }

    /// The segments whose repair the job waits for.
    pub fn wanted(&self) -> Vec<SegmentId> {
        let damaged = self.unsound.values().filter(|unsound| unsound.awaits_repair());
        damaged.map(|unsound| unsound.finding.stored).take(MAX_WANTED).collect()
    }

    /// Up to `limit` splits that may be beyond repair, each with its hopeless segments.
    pub fn doubtful(&self, dispatch: &Dispatch, limit: usize) -> Vec<(u32, Vec<SegmentId>)> {
        let mut splits = BTreeMap::<u32, Vec<_>>::new();
        let hopeless =
            self.unsound.iter().filter(|(_, unsound)| unsound.finding.condition == SegmentCondition::Hopeless);
        for (segment, _) in hopeless {
            for &split in &self.segments[segment].splits {
                if dispatch.is_pending(split) && !self.settled.contains(&split) {
                    splits.entry(split).or_default().push(*segment);
                }
            }
        }
        splits.into_iter().take(limit).collect()
    }

    /// Notes that these [`doubtful`](Self::doubtful) splits have been examined.
    pub fn settle(&mut self, splits: Vec<u32>) {
        self.settled.extend(splits);
    }

    /// Whether only damaged splits are left, and they are to be decoded from `width` segments each.
    pub fn decodes(&mut self, dispatch: &Dispatch, config: &JobConfig, width: usize, now: Timestamp) -> bool {
        if dispatch.queued() > 0 {
            self.drained_since = None;
            return false;
        }
        let drained_since = *self.drained_since.get_or_insert(now);
        let remainder = Remainder {
            damaged_bytes: dispatch.weigh(&self.unsound_splits(|_| true)).bytes,
            repair_bytes: self.unsound.values().map(Unsound::repair_bytes).sum(),
            width,
            bandwidth: config.bandwidth,
            repair_rate: config.repair_rate,
            waited: now.since(drained_since),
        };
        remainder.decodes()
    }
}

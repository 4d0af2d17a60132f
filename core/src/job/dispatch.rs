//! Which run gets which split. None of this is stored: losing it wastes work, and the ledger keeps the result right.
//!
//! Each node has a queue of the splits whose home it is, in their order on its disk. Its own workers go through that
//! from the front. A worker whose queue is empty is a *thief*, and takes from the far end of another. Damaged splits
//! are held back until all queues are empty, which gives repair the most time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::ledger::{Pending, PendingRow, Share};
use super::stream::LONGEST_TURN_BYTES;
use crate::extent::Extent;
use crate::id::{NodeId, SegmentId, Uid};
use crate::time::Timestamp;

/// How long a run keeps its splits without being heard from.
pub const CLAIM_LIFETIME: Duration = Duration::from_secs(15);
/// How long after the first claim a node keeps its splits for workers that have yet to start.
const HEAD_START: Duration = Duration::from_secs(5);
const HEAD_START_WITHOUT_STEALING: Duration = Duration::from_secs(60);
/// How far a thief looks, from the far end of a queue, for a split that it has a copy of.
const LOOK_SPLITS: usize = 64;
/// It is quicker to read over a gap of this size than to seek.
const GAP_BYTES: u64 = 256 << 10;
/// What a unit of distance adds to the time of a stolen split.
const DISTANCE_TOLL: f64 = 0.05;
/// The weight of the newest measurement in a queue's pace.
const PACE_SMOOTHING: f64 = 0.25;

/// A byte of a segment.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Address {
    segment: SegmentId,
    offset: u64,
}

/// A split's place in a queue. The fields are compared in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct QueuePosition {
    /// Where the split starts on its disk.
    start: Option<Address>,
    split: u32,
}

impl QueuePosition {
    const FIRST: Self = Self { start: None, split: 0 };

    /// The positions of the splits that start within `extent`.
    fn within(extent: &Extent) -> Range<Self> {
        let first_at = |offset| Self { start: Some(Address { segment: extent.segment, offset }), split: 0 };
        first_at(extent.offset)..first_at(extent.end())
    }
}

/// A split that has not been committed.
struct PendingSplit {
    /// The version of the split's [`Pending`] row.
    version: Uid,
    share: Share,
    position: QueuePosition,
    copies: Vec<NodeId>,
    /// A run has found it damaged and given it back. The next one decodes it, if it must.
    returned: bool,
}

/// The splits that wait at one node, and how its workers are getting on.
#[derive(Default)]
struct NodeQueue {
    splits: BTreeSet<QueuePosition>,
    /// The last split that the node's own workers took. They go on from there, and around.
    cursor: Option<QueuePosition>,
    /// When one of the node's runs was last heard from.
    heard_at: Option<Timestamp>,
    /// When one of the node's runs last asked for a split.
    claimed_at: Timestamp,
    /// The seconds for which one of the node's runs works on a split, as a moving average.
    pace: Option<f64>,
}

impl NodeQueue {
    /// The splits in the order in which the node's own workers would take them.
    fn order(&self) -> impl DoubleEndedIterator<Item = &QueuePosition> {
        let cursor = self.cursor.unwrap_or(QueuePosition::FIRST);
        self.splits.range(cursor..).chain(self.splits.range(..cursor))
    }

    /// Chooses the next split for one of the node's own workers, and moves the cursor to it.
    ///
    /// A job that finds another's bytes in the node's buffer, which holds `warm`, joins that job's pass over the disk.
    /// It comes back for what it has skipped.
    fn advance(&mut self, warm: &[Extent]) -> Option<QueuePosition> {
        let mut next = *self.order().next()?;
        let is_warm = warm.iter().any(|extent| QueuePosition::within(extent).contains(&next));
        if !is_warm
            && let Some(&first_warm) =
                warm.iter().find_map(|extent| self.splits.range(QueuePosition::within(extent)).next())
        {
            next = first_warm;
        }
        self.cursor = Some(next);
        Some(next)
    }

    fn note_split_time(&mut self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.pace = Some(match self.pace {
            Some(pace) => (1.0 - PACE_SMOOTHING) * pace + PACE_SMOOTHING * seconds,
            None => seconds,
        });
    }
}

/// How good a queue is to steal from. The fields are compared in this order.
#[derive(PartialEq, PartialOrd)]
struct Merit {
    /// The thief's node has a copy of the split.
    is_local: bool,
    queue_seconds: f64,
    queue_length: usize,
}

/// The split that a thief could take from one queue.
struct Theft {
    position: QueuePosition,
    merit: Merit,
}

/// The grants that have been made so far.
#[derive(Clone, Copy)]
struct Grants {
    first_at: Timestamp,
    count: u32,
}

/// The size of some splits together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    pub blocks: u64,
    pub bytes: u64,
}

/// The splits that one run holds.
#[derive(Default)]
struct Claim {
    node: NodeId,
    heard_at: Timestamp,
    /// When the run last asked for a split.
    claimed_at: Option<Timestamp>,
    splits: BTreeSet<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub stealing: bool,
    /// Damaged splits are decoded once nothing else is left, and do not wait for their repair.
    pub decode: bool,
}

/// A run that asks for a split.
pub struct Taker<'a> {
    pub run: Uid,
    /// The node that its worker is beside.
    pub node: NodeId,
    /// What that node has in its buffer, the newest first.
    pub warm: &'a [Extent],
    /// The nodes that have been given workers.
    pub nodes_with_workers: &'a [NodeId],
    pub distance: &'a dyn Fn(NodeId) -> u32,
}

/// A split that has been given to a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Grant {
    #[n(0)]
    pub split: u32,
    /// The job wants the split's first segment up to this offset.
    #[n(1)]
    pub until: Option<(SegmentId, u64)>,
    /// Whether the split's damaged bytes are to be decoded.
    #[n(2)]
    pub decode: bool,
}

/// A job coordinator's record of the splits that are left, and of the runs that hold them.
#[derive(Default)]
pub struct Dispatch {
    pending: BTreeMap<u32, PendingSplit>,
    /// The sound splits that no run holds, by their home.
    queues: BTreeMap<NodeId, NodeQueue>,
    damaged: BTreeSet<u32>,
    /// The damaged splits that no run holds.
    held_back: BTreeSet<QueuePosition>,
    claims: BTreeMap<Uid, Claim>,
    granted: Option<Grants>,
}

impl Dispatch {
    /// Adds the split with this `index`, whose [`Pending`] row has `version`.
    pub fn add(&mut self, index: u32, version: Uid, Pending { share, start, copies, .. }: Pending) {
        let start = start.map(|extent| Address { segment: extent.segment, offset: extent.offset });
        let position = QueuePosition { start, split: index };
        self.pending.insert(index, PendingSplit { version, share, position, copies, returned: false });
        self.put_back(index);
    }

    pub fn is_pending(&self, index: u32) -> bool {
        self.pending.contains_key(&index)
    }

    /// Whether every split has been committed.
    pub fn is_finished(&self) -> bool {
        self.pending.is_empty()
    }

    /// Gives the splits of a lost node to the one that has taken its place.
    pub fn rehome(&mut self, lost: NodeId, heir: NodeId) {
        let Some(queue) = self.queues.remove(&lost) else { return };
        for entry in self.pending.values_mut() {
            if entry.share.home == lost {
                entry.share.home = heir;
            }
        }
        self.queues.entry(heir).or_default().splits.extend(queue.splits);
    }

    /// Makes these, and no others, the splits that go last.
    pub fn set_damaged(&mut self, mut splits: BTreeSet<u32>) {
        splits.retain(|index| self.pending.contains_key(index));
        // A free split whose state changes moves between its queue and those that are held back.
        let changed = Vec::from_iter(self.damaged.symmetric_difference(&splits).copied());
        let mut free = Vec::new();
        for index in changed {
            if self.take(index) {
                free.push(index);
            }
        }
        self.damaged = splits;
        for index in free {
            self.put_back(index);
        }
    }

    /// The blocks and bytes of those of `splits` that are pending.
    pub fn weigh(&self, splits: &BTreeSet<u32>) -> Weight {
        let mut weight = Weight::default();
        for entry in splits.iter().filter_map(|index| self.pending.get(index)) {
            weight.blocks += u64::from(entry.share.blocks);
            weight.bytes += entry.share.bytes;
        }
        weight
    }

    /// How many sound splits no run holds.
    pub fn queued(&self) -> usize {
        self.queues.values().map(|queue| queue.splits.len()).sum()
    }

    /// The next split for a run: one of its node's own, or else one from the far end of a queue that would
    /// outlast it, or else, when all queues are empty, a damaged one.
    pub fn claim(&mut self, taker: &Taker, rules: Rules, now: Timestamp) -> Option<Grant> {
        self.expire(now);
        let granted = *self.granted.get_or_insert(Grants { first_at: now, count: 0 });
        self.note_request(taker, now);

        let mut position = self.queues.entry(taker.node).or_default().advance(taker.warm);
        if position.is_none() {
            position = self.steal(taker, rules, now.since(granted.first_at), now);
        }
        if position.is_none() && rules.decode && self.queued() == 0 {
            position = self.held_back.first().copied();
        }
        let split = position?.split;

        self.take(split);
        self.claims.entry(taker.run).or_default().splits.insert(split);
        self.granted = Some(Grants { count: granted.count.saturating_add(1), ..granted });
        let entry = &self.pending[&split];
        let decode = entry.returned || self.damaged.contains(&split);
        Some(Grant { split, until: self.reach(entry), decode })
    }

    /// Notes that `taker` is alive. The time since its last request is what its last split took.
    fn note_request(&mut self, taker: &Taker, now: Timestamp) {
        let claim = self.claims.entry(taker.run).or_default();
        claim.node = taker.node;
        claim.heard_at = now;
        let last_request = claim.claimed_at.replace(now);

        let queue = self.queues.entry(taker.node).or_default();
        queue.heard_at = Some(now);
        queue.claimed_at = now;
        if let Some(last_request) = last_request {
            queue.note_split_time(now.since(last_request));
        }
    }

    /// The best split for `thief` in any queue. `age` is the time since the job's first claim.
    fn steal(&self, thief: &Taker, rules: Rules, age: Duration, now: Timestamp) -> Option<QueuePosition> {
        let head_start = if rules.stealing { HEAD_START } else { HEAD_START_WITHOUT_STEALING };
        let mut best: Option<Theft> = None;
        for (&home, queue) in &self.queues {
            let awaits_its_workers =
                queue.heard_at.is_none() && thief.nodes_with_workers.contains(&home) && age < head_start;
            if awaits_its_workers {
                continue;
            }
            let Some(theft) = self.theft_from(home, thief, rules, now) else { continue };
            if best.as_ref().is_none_or(|best| theft.merit > best.merit) {
                best = Some(theft);
            }
        }
        best.map(|theft| theft.position)
    }

    /// What `thief` would take from the queue of `home`; `None` if that is empty, or is better left to its own workers.
    fn theft_from(&self, home: NodeId, thief: &Taker, rules: Rules, now: Timestamp) -> Option<Theft> {
        let queue = &self.queues[&home];
        let has_copy = |position: &&QueuePosition| self.pending[&position.split].copies.contains(&thief.node);
        let local = queue.order().rev().take(LOOK_SPLITS).find(has_copy);
        let is_local = local.is_some();
        let position = *local.or(queue.order().next_back())?;

        let has_workers = queue.heard_at.is_some_and(|heard_at| now.since(heard_at) <= CLAIM_LIFETIME);
        let queue_seconds = if has_workers { self.seconds_to_finish(home, now) } else { f64::INFINITY };
        if has_workers {
            let distance = if is_local { 0 } else { (thief.distance)(home) };
            let thief_pace = self.queues.get(&thief.node).and_then(|own| own.pace).unwrap_or(0.0);
            let thief_seconds = thief_pace * (1.0 + DISTANCE_TOLL * f64::from(distance));
            let is_sooner = thief_seconds <= queue_seconds;
            if !rules.stealing || !is_sooner {
                return None;
            }
        }
        Some(Theft { position, merit: Merit { is_local, queue_seconds, queue_length: queue.splits.len() } })
    }

    /// How long the workers of `home` would take over its queue. Each is taken to be halfway through a split.
    fn seconds_to_finish(&self, home: NodeId, now: Timestamp) -> f64 {
        let queue = &self.queues[&home];
        let runs = self.claims.values().filter(|claim| claim.node == home && !claim.splits.is_empty()).count();
        let splits_per_run = queue.splits.len() as f64 / runs.max(1) as f64;
        // Workers that have not asked for longer than their pace have slowed down.
        let pace = queue.pace.unwrap_or(0.0).max(now.since(queue.claimed_at).as_secs_f64());
        (splits_per_run + 0.5) * pace
    }

    /// The offset in its segment up to which `entry`, and the splits that follow it in its queue, go on with no gap.
    fn reach(&self, entry: &PendingSplit) -> Option<(SegmentId, u64)> {
        let start = entry.position.start?;
        let queue = self.queues.get(&entry.share.home)?;
        let mut end = start.offset + entry.share.bytes;
        for next in queue.splits.range((Excluded(entry.position), Unbounded)) {
            let Some(next_start) = next.start else { break };
            let is_adjacent = next_start.segment == start.segment && next_start.offset <= end + GAP_BYTES;
            if !is_adjacent || end >= start.offset + LONGEST_TURN_BYTES {
                break;
            }
            end = end.max(next_start.offset + self.pending[&next.split].share.bytes);
        }
        Some((start.segment, end))
    }

    /// Makes `splits` the run's, and says whether it could: not if another run has taken one of them.
    /// A run that has been forgotten, by a new coordinator or for its silence, gets back what is still free.
    pub fn renew(&mut self, run: Uid, node: NodeId, splits: &[u32], now: Timestamp) -> bool {
        let mut claim = self.claims.remove(&run).unwrap_or_default();
        claim.node = node;
        claim.heard_at = now;
        self.queues.entry(node).or_default().heard_at = Some(now);

        let mut holds_all = true;
        for &index in splits {
            if !claim.splits.contains(&index) && !self.take(index) {
                holds_all = false;
                break;
            }
            claim.splits.insert(index);
        }
        self.claims.insert(run, claim);
        if !holds_all {
            self.release(run);
        }
        holds_all
    }

    /// Takes back a split that `run` has found damaged, and says whether it did: each is taken back once.
    pub fn give_back(&mut self, run: Uid, index: u32) -> bool {
        let Some(entry) = self.pending.get_mut(&index).filter(|entry| !entry.returned) else { return false };
        let Some(claim) = self.claims.get_mut(&run) else { return false };
        let was_held = claim.splits.remove(&index);
        if !was_held {
            return false;
        }
        entry.returned = true;
        self.damaged.insert(index);
        self.put_back(index);
        true
    }

    /// How long the queues would last; zero until there is a pace to go by.
    pub fn backlog(&self, now: Timestamp) -> Duration {
        let Some(granted) = self.granted else { return Duration::ZERO };
        let elapsed = now.since(granted.first_at);
        if elapsed <= HEAD_START {
            return Duration::ZERO;
        }
        elapsed.saturating_mul(self.queued() as u32) / granted.count.max(1)
    }

    /// The rows of those of `splits` that are pending, for a commit.
    pub fn rows(&self, splits: &[u32]) -> Vec<PendingRow> {
        let row = |&index: &u32| {
            let entry = self.pending.get(&index)?;
            Some(PendingRow { index, version: entry.version, share: entry.share })
        };
        splits.iter().filter_map(row).collect()
    }

    /// Forgets `splits`, which `run` has committed. Any other that it was given goes back in its queue.
    pub fn finish(&mut self, run: Uid, splits: &[u32]) {
        for &index in splits {
            self.take(index);
            self.pending.remove(&index);
            self.damaged.remove(&index);
        }
        self.release(run);
    }

    /// Forgets `run`, and frees the splits that it held.
    pub fn release(&mut self, run: Uid) {
        let Some(claim) = self.claims.remove(&run) else { return };
        for index in claim.splits {
            self.put_back(index);
        }
    }

    /// Releases the runs that have been silent for too long.
    fn expire(&mut self, now: Timestamp) {
        let silent = self.claims.iter().filter(|(_, claim)| now.since(claim.heard_at) > CLAIM_LIFETIME);
        for run in silent.map(|(&run, _)| run).collect::<Vec<_>>() {
            self.release(run);
        }
    }

    /// The set that a split is in while no run holds it, and its position there.
    fn waiting_room(&mut self, index: u32) -> Option<(&mut BTreeSet<QueuePosition>, QueuePosition)> {
        let entry = self.pending.get(&index)?;
        let queue = self.queues.entry(entry.share.home).or_default();
        let room = if self.damaged.contains(&index) { &mut self.held_back } else { &mut queue.splits };
        Some((room, entry.position))
    }

    /// Takes a split out of its waiting room, and says whether it was there.
    fn take(&mut self, index: u32) -> bool {
        self.waiting_room(index).is_some_and(|(room, position)| room.remove(&position))
    }

    fn put_back(&mut self, index: u32) {
        if let Some((room, position)) = self.waiting_room(index) {
            room.insert(position);
        }
    }
}

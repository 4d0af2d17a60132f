//! One scan of a catalogue: a summary for the operator, and the work that can be done now.
//!
//! `staged` decides about staged segments, and `stripe` about stripes. This file puts their tasks in order.

mod files;
mod staged;
mod stripe;
mod summary;

use self::files::FileSet;
use self::summary::Summary;
use super::encoder::Encoder;
use super::{Engagement, Fill, ScheduledTask, Staged, Task, Versioned};
use crate::id::{GroupId, Uid};
use crate::pool::{Directives, GroupReport, PoolMap, Role};
use crate::repair::{LoadBalancer, Queue, ReadCounts, Urgency};
use crate::time::Timestamp;

/// The most rows that one scan keeps for each kind of work. Later scans find the rest.
const MAX_ROWS: usize = 1024;
/// About how many pieces a destination is picked for between two predictions of its load.
const DESTINATION_SHARE: f32 = 16.0;

/// Takes a catalogue's rows one by one, in bounded memory.
pub struct CatalogueScan<'a> {
    map: &'a PoolMap,
    group: GroupId,
    /// The group whose nodes take this group's stripes.
    host: GroupId,
    now: Timestamp,
    directives: &'a Directives,
    read_counts: &'a ReadCounts,
    engagement_of: &'a (dyn Fn(Uid) -> Option<Engagement> + Sync),
    balancer: LoadBalancer<'a>,
    encoder: Encoder<'a>,

    summary: Summary,
    fill: Fill,
    /// Whether a task is at work on a staged segment.
    is_staging: bool,
    /// How many stripes lie as the group's shift says, and are not being moved yet.
    unshifted: u64,
    /// The sealed segments that have no other task, and so may be encoded.
    sealed: Vec<Versioned<Staged>>,

    repairs: Queue<Task>,
    /// Tasks that clear up after others, which were cut off.
    cleanups: Vec<Task>,
    /// Tasks that seal a sound staged segment, or move its copies.
    restagings: Vec<Task>,
    /// Moves that rebalance the pool.
    shifts: Vec<ScheduledTask>,
    scrubs: Vec<ScheduledTask>,
}

impl<'a> CatalogueScan<'a> {
    pub fn new(
        map: &'a PoolMap,
        group: GroupId,
        directives: &'a Directives,
        read_counts: &'a ReadCounts,
        engagement_of: &'a (dyn Fn(Uid) -> Option<Engagement> + Sync),
        now: Timestamp,
    ) -> Self {
        let host = map.host(group);
        Self {
            map,
            group,
            host,
            now,
            directives,
            read_counts,
            engagement_of,
            balancer: LoadBalancer::new(&directives.loads, DESTINATION_SHARE),
            encoder: Encoder::new(map, host),
            summary: Summary::new(map, group),
            fill: Fill::default(),
            is_staging: false,
            unshifted: 0,
            sealed: Vec::new(),
            repairs: Queue::new(MAX_ROWS, now),
            cleanups: Vec::new(),
            restagings: Vec::new(),
            shifts: Vec::new(),
            scrubs: Vec::new(),
        }
    }

    /// The summary, and the scheduled tasks in their order. No two scheduled tasks share a row.
    pub fn finish(mut self) -> (GroupReport, Vec<ScheduledTask>) {
        let sealed = std::mem::take(&mut self.sealed);
        let fills_a_stripe = self.is_staging || self.encoder.can_fill_a_stripe(&sealed);
        let encodings = self.encodings(sealed);
        let (backlog, repairs) = self.repairs.finish(self.summary.mean_reads(), shuffled_rank);

        let mut scheduled_tasks = Vec::new();
        for (need, task) in repairs {
            scheduled_tasks.push(ScheduledTask { task, due: Some(need.due()) });
        }
        for task in self.cleanups.into_iter().chain(self.restagings).chain(encodings) {
            scheduled_tasks.push(ScheduledTask { task, due: None });
        }
        let staying = self.directives.shifts.get(&self.group).map_or(0, |shift| shift.keep);
        let to_shift = self.unshifted.saturating_sub(staying) as usize;
        scheduled_tasks.extend(self.shifts.into_iter().take(to_shift));

        // Scrubs do not make a group busy.
        let busy = !scheduled_tasks.is_empty();
        scheduled_tasks.extend(self.scrubs);
        (GroupReport { fills_a_stripe, backlog, busy, ..self.summary.into_report() }, scheduled_tasks)
    }

    fn encodings(&self, sealed: Vec<Versioned<Staged>>) -> Vec<Task> {
        // Segments that are about to be sealed may fill a stripe that would be short today.
        let more_are_coming = self.is_staging || !self.restagings.is_empty();
        let cannot_wait = |staged: &Staged| !more_are_coming && self.is_due_for_encoding(staged);
        if self.directives.maintenance(self.group).crowded {
            let tasks = self.encoder.form_stripes_evenly(sealed.clone(), self.fill.clone(), cannot_wait);
            // The even choice is greedy, and may miss a stripe that parity has been woken for.
            if !tasks.is_empty() {
                return tasks;
            }
        }
        self.encoder.form_stripes(sealed, cannot_wait)
    }

    /// Whether the operator has ordered an encoding pass that includes `staged`.
    fn is_in_encoding_pass(&self, staged: &Staged) -> bool {
        self.directives.encode.get(&self.group).is_some_and(|&cutoff| self.is_before(staged.opened, cutoff))
    }

    /// Whether a row's `time` is at or before `cutoff`. One that a wrong clock has put far ahead counts as long past,
    /// so that it holds up no work.
    fn is_before(&self, time: Timestamp, cutoff: Timestamp) -> bool {
        time <= cutoff || time.is_far_ahead_of(self.now)
    }

    /// When the repair of what has been damaged `since` then stops waiting for a quiet pool.
    fn repair_deadline(&self, since: Timestamp) -> Urgency {
        if since.is_far_ahead_of(self.now) { Urgency::Now } else { self.directives.deadline(since) }
    }

    /// Whether the encoding pass includes `staged` and can be encoded now. Sealing any sooner would only cut
    /// segments short while parity boots.
    fn is_due_for_encoding(&self, staged: &Staged) -> bool {
        let is_awake = |partition| self.map.awake().any(|it| it.role == Role::Extended { group: self.host, partition });
        self.is_in_encoding_pass(staged) && (0..self.map.redundancy.parity).all(is_awake)
    }

    /// If the present scrub includes these files and they can be read: when it stops waiting for a quiet pool.
    fn scrub_urgency(&self, verified: Timestamp, files: &FileSet) -> Option<Urgency> {
        let verify_up_to = self.directives.maintenance(self.group).scrub?;
        if !self.is_before(verified, verify_up_to) || !files.can_be_scrubbed(self.map) {
            return None;
        }
        Some(Urgency::By(self.believable(verified) + self.directives.policy.scrub_interval))
    }

    fn note_verified(&mut self, verified: Timestamp) {
        self.summary.note_verified(self.believable(verified));
    }

    /// The time at which a row counts as `verified`. If a wrong clock has put that far ahead, its scrub is due now.
    fn believable(&self, verified: Timestamp) -> Timestamp {
        if verified.is_far_ahead_of(self.now) { self.now - self.directives.policy.scrub_interval } else { verified }
    }
}

/// Orders repairs that are otherwise equal. Rows come in the order of their ids. Were equal repairs to run in that
/// order too, only those whose destinations were picked first would run before the next catalogue scan picked anew.
fn shuffled_rank(task: &Task) -> u64 {
    u128::from_be_bytes(task.subjects()[0].0) as u64
}

fn push_if_room<T>(rows: &mut Vec<T>, row: T) {
    if rows.len() < MAX_ROWS {
        rows.push(row);
    }
}

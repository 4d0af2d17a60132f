//! When the shards are checkpointed.
//!
//! The operator orders a *pass*, in which each primary checkpoints those of its shards that have changed. One
//! follows each encoding pass, and others come at intervals.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clocks::Monotonic;
use super::map::PoolMap;
use super::report::GroupReport;
use super::round::Round;
use super::verdict::ConditionVerdict;
use crate::checkpoint::FragmentCode;
use crate::format::Version;
use crate::id::{Epoch, GroupId};
use crate::time::Timestamp;

const ROUTINE_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// The interval after a change of replicas, and while data is encoded as it arrives.
const SHORT_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// A pass that takes no longer than this may follow another at once.
const BRIEF_PASS: Duration = Duration::from_secs(20);
/// After a longer one, the pool rests for this many times the excess.
const REST_FACTOR: u32 = 20;

/// Where a group stands with its staged data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Staging {
    has_staged_data: bool,
    /// The cutoff of the group's encoding pass.
    cutoff: Option<Timestamp>,
    /// The bytes in the group's stripes when it was last found to have encoded.
    encoded_bytes: u64,
    /// The bytes in its stripes in the last round.
    striped_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Pass {
    /// When the pass was ordered, which also names it.
    ordered: Timestamp,
    follows_encoding: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct CheckpointSchedule {
    staging: BTreeMap<GroupId, Staging>,
    /// Data has been encoded since the last pass began.
    is_owed: bool,
    /// Data has been encoded as it arrived since the last pass began. That may go on and on, so a pass is not owed at
    /// once.
    have_stripes_grown: bool,
    /// When the replicas of any shard had last changed, as of the start of the last pass.
    replicas_since: Option<Epoch>,
    running: Option<Pass>,
    /// When the last pass ended, or else when the operator started.
    resting_since: Option<Monotonic>,
    /// The least time between the last pass and the next.
    rest: Duration,
    /// Why the last pass left a shard out.
    trouble: Option<String>,
    /// The checkpoints hold every change up to this time.
    pub complete_as_of: Option<Timestamp>,
}

impl CheckpointSchedule {
    /// The pass that the nodes are to work on. `encoding_cutoffs` are those of the groups' encoding passes.
    pub fn advance(
        &mut self,
        round: &Round,
        map: &PoolMap,
        groups: &BTreeMap<GroupId, GroupReport>,
        encoding_cutoffs: &BTreeMap<GroupId, Timestamp>,
    ) -> Option<Timestamp> {
        if map.version < Version::V2 || map.shards.is_empty() || map.recovery.is_some() {
            return None;
        }
        for (group, summary) in groups {
            self.note_encoding(summary, encoding_cutoffs.get(group).copied());
        }
        if let Some(pass) = self.running
            && let Some(outcome) = outcome(round, map, pass)
        {
            self.end(pass, outcome, round.monotonic);
        }
        let replicas_since = map.shards.iter().map(|replicas| replicas.since).max();
        let have_replicas_changed = self.replicas_since.is_some_and(|since| Some(since) != replicas_since);
        let has_settled_anew = have_replicas_changed && map.shards.iter().all(|replicas| replicas.learners.is_empty());
        self.replicas_since = self.replicas_since.or(replicas_since);
        if self.running.is_none() && self.is_due(round.monotonic, has_settled_anew) {
            self.replicas_since = replicas_since;
            let follows_encoding = self.is_owed || self.have_stripes_grown;
            self.is_owed = false;
            self.have_stripes_grown = false;
            self.running = Some(Pass { ordered: round.now, follows_encoding });
        }
        self.running.map(|pass| pass.ordered)
    }

    /// Asks for a pass as soon as one may run.
    pub fn hurry(&mut self) {
        self.is_owed = true;
    }

    fn note_encoding(&mut self, summary: &GroupReport, cutoff: Option<Timestamp>) {
        let has_staged_data = summary.oldest_staged.is_some();
        let striped_bytes =
            summary.copysets.iter().filter(|copyset| !copyset.staged).map(|copyset| copyset.bytes).sum();
        let before = self.staging.get(&summary.group).copied();
        let may_have_encoded = match before {
            // An operator that has just started does not know what its predecessor had left to do.
            None => true,
            Some(before) => {
                let has_pass_ended = before.cutoff.is_some() && before.cutoff != cutoff;
                let has_progressed = striped_bytes != before.encoded_bytes;
                (has_pass_ended && has_progressed) || (before.has_staged_data && !has_staged_data)
            }
        };
        self.is_owed |= may_have_encoded && striped_bytes > 0;
        let has_more_in_stripes = before.is_some_and(|before| striped_bytes > before.striped_bytes);
        self.have_stripes_grown |= has_more_in_stripes && !has_staged_data;
        let encoded_bytes = match before {
            Some(before) if !may_have_encoded => before.encoded_bytes,
            _ => striped_bytes,
        };
        self.staging.insert(summary.group, Staging { has_staged_data, cutoff, encoded_bytes, striped_bytes });
    }

    fn end(&mut self, pass: Pass, outcome: Outcome, now: Monotonic) {
        self.running = None;
        self.resting_since = Some(now);
        self.rest = outcome.work.saturating_sub(BRIEF_PASS) * REST_FACTOR;
        self.trouble = outcome.trouble;
        if self.trouble.is_some() {
            self.rest = self.rest.max(RETRY_INTERVAL);
        } else {
            self.complete_as_of = Some(pass.ordered);
        }
    }

    /// When replicas have changed, a failed node may have held fragments, or been about to write an amendment.
    fn is_due(&mut self, now: Monotonic, have_replicas_changed: bool) -> bool {
        let rested = now.since(*self.resting_since.get_or_insert(now));
        let interval = if have_replicas_changed || self.have_stripes_grown { SHORT_INTERVAL } else { ROUTINE_INTERVAL };
        rested >= self.rest && (self.is_owed || self.trouble.is_some() || rested >= interval)
    }

    /// Whether an encoding still waits for its pass.
    fn is_pending(&self) -> bool {
        self.is_owed || self.have_stripes_grown || self.running.is_some_and(|pass| pass.follows_encoding)
    }

    /// Whether the parity that is awake should stay so, since there are too few data nodes for all fragments.
    pub fn uses_parity_nodes(&self, map: &PoolMap) -> bool {
        let fundamental = map.awake().filter(|member| member.role.is_fundamental()).count();
        let is_narrow = fundamental < FragmentCode::widest(map.redundancy).fragments();
        is_narrow && self.running.is_some() && self.is_pending() && self.trouble.is_none()
    }

    /// Encoding is not over until the rows that name the data have been checkpointed.
    pub fn qualify(&self, encoded: &mut ConditionVerdict) {
        if !encoded.holds {
            return;
        }
        if let Some(trouble) = &self.trouble {
            let message = format!("all data is in stripes, but the checkpoint of the metadata has failed: {trouble}");
            *encoded = ConditionVerdict { holds: false, reason: "CheckpointFailed", message };
        } else if self.is_pending() {
            let message = "all data is in stripes, and the metadata is yet to be checkpointed".into();
            *encoded = ConditionVerdict { holds: false, reason: "Checkpointing", message };
        }
    }
}

#[derive(Default)]
struct Outcome {
    /// The longest that a node has worked on the pass.
    work: Duration,
    trouble: Option<String>,
}

/// `None` while some primary is still at work on `pass`.
fn outcome(round: &Round, map: &PoolMap, pass: Pass) -> Option<Outcome> {
    let mut outcome = Outcome::default();
    for (shard, replicas) in map.shards() {
        let member = map.member(replicas.primary())?;
        if !member.is_awake() {
            outcome.trouble = Some(format!("metadata shard {shard} has no reachable owner"));
            continue;
        }
        let report = round.report(map, member)?;
        let Some(checkpoints) = &report.checkpoints else { continue };
        if report.epoch < replicas.since || checkpoints.finished_pass != Some(pass.ordered) {
            return None;
        }
        outcome.work = outcome.work.max(checkpoints.pass_work);
        outcome.trouble = checkpoints.pass_trouble.clone().or(outcome.trouble);
    }
    Some(outcome)
}

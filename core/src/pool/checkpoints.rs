//! When the shards are checkpointed.
//!
//! The operator orders a *pass*, in which each first owner checkpoints those of its shards that have changed. One
//! follows each batch of encoding, and others come at intervals.

use std::collections::BTreeMap;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::decide::Round;
use super::{GroupReport, Monotonic, PoolMap, Verdict};
use crate::checkpoint::{PieceHeader, Shape};
use crate::format::Version;
use crate::id::{Epoch, GroupId, ShardId};
use crate::time::Timestamp;

const ROUTINE_INTERVAL: Duration = Duration::from_secs(10 * 60);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// A pass that takes no longer than this may follow another at once.
const BRIEF_PASS: Duration = Duration::from_secs(20);
/// After a longer one, the pool rests for this many times the excess.
const REST_FACTOR: u32 = 20;

/// What a node says of checkpoints and of its part in a recovery.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CheckpointReport {
    /// The pass in which it has dealt with every shard that it leads.
    #[n(0)]
    pub finished_pass: Option<Timestamp>,
    /// Why one of those shards got no checkpoint.
    #[n(1)]
    pub pass_trouble: Option<String>,
    /// Its pieces of whole checkpoints, if its orders ask for them.
    #[n(2)]
    pub pieces: Option<Vec<PieceHeader>>,
    /// The shards that it has restored, each with the `since` under which it did.
    #[n(3)]
    pub restored: Vec<(ShardId, Epoch)>,
    /// The [recovery](super::Recovery::since) for which it has given every stray object a bucket.
    #[n(4)]
    pub has_sheltered_strays: Option<Epoch>,
    /// Why its last attempt at either of those failed.
    #[n(5)]
    pub recovery_trouble: Option<String>,
}

/// Where a group stands with its staged data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Staging {
    has_staged_data: bool,
    /// The cutoff of its batch of encoding.
    batch: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
struct Pass {
    /// When it was ordered. This is also its name.
    ordered: Timestamp,
    began: Monotonic,
    follows_encoding: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Schedule {
    staging: BTreeMap<GroupId, Staging>,
    /// Data has been encoded since the last pass began.
    is_owed: bool,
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

impl Schedule {
    /// The pass that the nodes are to work on. `batches` are the groups' batches of encoding.
    pub fn advance(
        &mut self,
        round: &Round,
        map: &PoolMap,
        groups: &BTreeMap<GroupId, GroupReport>,
        batches: &BTreeMap<GroupId, Timestamp>,
    ) -> Option<Timestamp> {
        if map.version < Version::V2 || map.shards.is_empty() {
            return None;
        }
        for (group, summary) in groups {
            self.note_encoding(summary, batches.get(group).copied());
        }
        if let Some(pass) = self.running
            && let Some(outcome) = outcome(round, map, pass)
        {
            self.end(pass, outcome, round.monotonic);
        }
        if self.running.is_none() && self.is_due(round.monotonic) {
            let follows_encoding = std::mem::take(&mut self.is_owed);
            self.running = Some(Pass { ordered: round.now, began: round.monotonic, follows_encoding });
        }
        self.running.map(|pass| pass.ordered)
    }

    /// Asks for a pass as soon as one may run.
    pub fn hurry(&mut self) {
        self.is_owed = true;
    }

    fn note_encoding(&mut self, summary: &GroupReport, batch: Option<Timestamp>) {
        let now = Staging { has_staged_data: summary.oldest_staged.is_some(), batch };
        let has_stripes = summary.spreads.iter().any(|spread| !spread.staged);
        let may_have_encoded = match self.staging.insert(summary.group, now) {
            // An operator that has just started does not know what its predecessor had left to do.
            None => true,
            Some(before) => {
                let has_batch_ended = before.batch.is_some() && before.batch != now.batch;
                has_batch_ended || (before.has_staged_data && !now.has_staged_data)
            }
        };
        self.is_owed |= may_have_encoded && has_stripes;
    }

    fn end(&mut self, pass: Pass, outcome: Result<(), String>, now: Monotonic) {
        self.running = None;
        self.resting_since = Some(now);
        self.rest = now.since(pass.began).saturating_sub(BRIEF_PASS) * REST_FACTOR;
        self.trouble = outcome.err();
        if self.trouble.is_some() {
            self.rest = self.rest.max(RETRY_INTERVAL);
        } else {
            self.complete_as_of = Some(pass.ordered);
        }
    }

    fn is_due(&mut self, now: Monotonic) -> bool {
        let rested = now.since(*self.resting_since.get_or_insert(now));
        rested >= self.rest && (self.is_owed || self.trouble.is_some() || rested >= ROUTINE_INTERVAL)
    }

    /// Whether an encoding still waits for its pass.
    fn is_pending(&self) -> bool {
        self.is_owed || self.running.is_some_and(|pass| pass.follows_encoding)
    }

    /// Whether the parity that is awake should stay so, since there are too few fundamental nodes for all pieces.
    pub fn uses_parity_nodes(&self, map: &PoolMap) -> bool {
        let fundamental = map.awake().filter(|member| member.role.is_fundamental()).count();
        let is_narrow = fundamental < Shape::widest(map.redundancy).pieces();
        is_narrow && self.running.is_some() && self.is_pending() && self.trouble.is_none()
    }

    /// Encoding is not over until the rows that name the data have been checkpointed.
    pub fn qualify(&self, encoded: &mut Verdict) {
        if !encoded.holds {
            return;
        }
        if let Some(trouble) = &self.trouble {
            let message = format!("all data is in stripes, but the checkpoint of the metadata has failed: {trouble}");
            *encoded = Verdict { holds: false, reason: "CheckpointFailed", message };
        } else if self.is_pending() {
            let message = "all data is in stripes, and the metadata is yet to be checkpointed".into();
            *encoded = Verdict { holds: false, reason: "Checkpointing", message };
        }
    }
}

/// `None` while some first owner is still at work on `pass`.
fn outcome(round: &Round, map: &PoolMap, pass: Pass) -> Option<Result<(), String>> {
    let mut outcome = Ok(());
    for (shard, owners) in map.shards() {
        let member = map.member(owners.first())?;
        if !member.is_awake() {
            outcome = Err(format!("metadata shard {shard} has no reachable owner"));
            continue;
        }
        let report = round.report(map, member)?;
        let Some(checkpoints) = &report.checkpoints else { continue };
        if report.epoch < owners.since || checkpoints.finished_pass != Some(pass.ordered) {
            return None;
        }
        if let Some(trouble) = &checkpoints.pass_trouble {
            outcome = Err(trouble.clone());
        }
    }
    Some(outcome)
}

//! What the operator carries from one round to the next, and from one step of a round to a later one.

use std::collections::{BTreeMap, BTreeSet};

use super::checkpoints::CheckpointSchedule;
use super::clocks::Monotonic;
use super::directives::Directives;
use super::load::Load;
use super::map::PoolMap;
use super::member::Member;
use super::outage::Turns;
use super::parity_room::ParityRoom;
use super::power::SleepHysteresis;
use super::recovery::Prospect;
use super::report::{Copyset, GroupReport};
use super::restart::Restart;
use super::round::Round;
use super::signal::Signal;
use super::sleepers::SleeperWatch;
use crate::id::{Epoch, GroupId, NodeId};
use crate::repair::LoadGate;
use crate::time::Timestamp;

/// What the operator remembers between rounds. Losing it delays decisions and endangers none.
#[derive(Clone, Debug, Default)]
pub struct Memory {
    // What one step finds and others read. `decide` explains which round's value each of them sees.
    /// The latest summary of each group's catalogue.
    pub(super) groups: BTreeMap<GroupId, GroupReport>,
    /// When a read in each group last failed for want of a sleeping node.
    pub(super) starved_at: BTreeMap<GroupId, Timestamp>,
    /// Whether the pool had its full tolerance at the end of the last round, but for any shared failure domain.
    pub(super) protected: bool,
    /// The standing directives. Each step renews its own part.
    pub(super) directives: Directives,
    pub(super) prospect: Prospect,
    pub(super) checkpoints: CheckpointSchedule,
    pub(super) sleepers: SleeperWatch,
    pub(super) turns: Turns,

    // `membership` and `isolation`
    /// Since when the pool has been without each node that is silent or sick.
    pub(super) silent_since: BTreeMap<NodeId, Monotonic>,
    /// Since when the operator has seemed to be cut off from the nodes.
    pub(super) isolated_since: Option<Monotonic>,
    /// The epoch of the first map that shows the latest failure of a node with data. It is `None` before the first
    /// round, which takes a failure from before the operator's start to be recent.
    pub(super) last_failure: Option<Epoch>,

    // `resize`
    /// Since when, and since which map, nothing has counted on each leaving node.
    pub(super) empty_since: BTreeMap<NodeId, (Timestamp, Epoch)>,

    // `shards`
    /// The epoch of a map whose shards need no change while its members have none.
    pub(super) ring_at_rest: Option<Epoch>,

    // `recovery`
    /// The lost nodes that were last heard without their disks.
    pub(super) diskless: BTreeSet<NodeId>,

    // `encoding`
    /// The groups that have had an encoding pass since their parity last woke.
    pub(super) shared_wake: BTreeSet<GroupId>,
    pub(super) parity_room: BTreeMap<GroupId, ParityRoom>,

    // `maintenance`
    pub(super) signal: Signal,
    pub(super) load_gate: LoadGate,
    /// Some group had maintenance to do in the last round, and was allowed to do it.
    pub(super) is_working: bool,

    // `load`, `power` and `restart`
    pub(super) load: Load,
    pub(super) hysteresis: BTreeMap<NodeId, SleepHysteresis>,
    pub(super) last_restart: Option<Restart>,
}

impl Memory {
    /// Keeps each group's latest summary, as told by its group coordinator, and notes where reads have failed.
    pub(super) fn note_reports(&mut self, round: &Round, map: &PoolMap) {
        for member in &map.members {
            let Some(report) = round.report(map, member) else { continue };
            for summary in &report.groups {
                if crate::catalogue::group_coordinator(map, summary.group) == Some(member.id) {
                    self.groups.insert(summary.group, summary.clone());
                }
            }
            for &group in &report.starved {
                self.starved_at.insert(group, round.now);
            }
        }
    }

    /// Notes whether a node with data has failed between `current` and `draft`, which will have the epoch `next`.
    pub(super) fn note_failures(&mut self, current: &PoolMap, draft: &PoolMap, next: Epoch) {
        let is_failure = |member: &Member| member.has_failed() && member.may_hold_data();
        let mut changes = current.members.iter().zip(&draft.members);
        if changes.any(|(before, after)| !before.has_failed() && is_failure(after)) {
            self.last_failure = Some(next);
        } else if self.last_failure.is_none() {
            let has_had_failure = current.members.iter().any(is_failure);
            self.last_failure = Some(if has_had_failure { current.epoch } else { Epoch::default() });
        }
    }

    /// A group whose catalogue has not been scanned since the last failure, if there is one. Its summary may omit
    /// segments that were put on the failed node, above all if that node was its group coordinator.
    pub(super) fn group_unscanned_since_failure(&self, map: &PoolMap) -> Option<GroupId> {
        // The map that showed the failure may never have been stored.
        let required = self.last_failure?.min(map.epoch);
        let outdated = self.groups.values().find(|summary| summary.epoch < required)?;
        Some(outdated.group)
    }

    /// Whether this operator has had a summary of every group's catalogue.
    pub(super) fn knows_all_groups(&self, map: &PoolMap) -> bool {
        map.groups().iter().all(|group| self.groups.contains_key(group))
    }

    /// The copysets of all groups.
    pub(super) fn copysets(&self) -> impl Iterator<Item = &Copyset> {
        self.groups.values().flat_map(|summary| &summary.copysets)
    }
}

//! What the operator carries from one round to the next, and from one step of a round to a later one.

use std::collections::{BTreeMap, BTreeSet};

use super::checkpoints::CheckpointSchedule;
use super::clocks::Monotonic;
use super::directives::Directives;
use super::ingest::Ingest;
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
    /// The epoch at which a node with data last failed, or its files began to count again. It is `None` until the
    /// first round, which assumes that this has just happened.
    pub(super) last_failure_or_return: Option<Epoch>,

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
    pub(super) ingest: Ingest,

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
        self.last_failure_or_return.get_or_insert(current.epoch);
        let is_failure = |member: &Member| member.has_failed() && member.may_hold_data();
        let mut changes = current.members.iter().zip(&draft.members);
        if changes.any(|(before, after)| !before.has_failed() && is_failure(after)) {
            self.last_failure_or_return = Some(next);
        }
    }

    /// Notes whether files that `current` has written off count again in `draft`, which will have the epoch `next`.
    pub(super) fn note_returns(&mut self, current: &PoolMap, draft: &PoolMap, next: Epoch) {
        let may_have_files = |member: &&Member| member.may_hold_data() || member.life.former_role().is_some();
        let mut holders = current.members.iter().filter(may_have_files);
        if holders.any(|member| current.is_written_off(member.id) && !draft.is_written_off(member.id)) {
            self.last_failure_or_return = Some(next);
        }
    }

    /// A group whose catalogue has not been scanned since the last failure or return, if there is one.
    ///
    /// Its summary may omit segments that were put on a failed node, above all if that node was its group coordinator.
    /// It may also show a piece on a returned node, although a rebuild has since put that piece into a failure domain
    /// that holds another piece of the stripe.
    pub(super) fn group_with_outdated_scan(&self, map: &PoolMap) -> Option<GroupId> {
        // The map that showed the change may never have been stored.
        let required = self.last_failure_or_return.map_or(map.epoch, |epoch| epoch.min(map.epoch));
        let outdated = self.groups.values().find(|summary| summary.epoch < required)?;
        Some(outdated.group)
    }

    /// Whether this operator has had a summary of every group's catalogue.
    pub(super) fn knows_all_groups(&self, map: &PoolMap) -> bool {
        map.groups().iter().all(|group| self.groups.contains_key(group))
    }

    /// Whether every summary that this operator has is from a scan at `epoch` or later.
    pub(super) fn has_scans_since(&self, epoch: Epoch) -> bool {
        self.groups.values().all(|summary| summary.epoch >= epoch)
    }

    /// The nodes on which some catalogue has a file, or expects one. A node may come more than once.
    pub(super) fn nodes_in_catalogues(&self) -> impl Iterator<Item = NodeId> {
        let awaited = self.groups.values().flat_map(|summary| summary.awaited.iter().copied());
        self.copysets().flat_map(Copyset::named).chain(awaited)
    }

    /// The copysets of all groups.
    pub(super) fn copysets(&self) -> impl Iterator<Item = &Copyset> {
        self.groups.values().flat_map(|summary| &summary.copysets)
    }
}

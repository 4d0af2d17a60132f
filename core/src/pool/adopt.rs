//! Recovering a pool's map from its volumes.
//!
//! A write is acknowledged by `tolerance + 1` nodes that share a map. So while at most `tolerance` volumes are
//! silent, none has been acknowledged under a map that is newer than the newest among the others.

use std::collections::{BTreeMap, BTreeSet};

use super::{Life, Member, Outage, PoolMap, PoolSpec, Presence, Report, Role};
use crate::id::{Epoch, NodeId};

/// A silent volume may hold maps that nobody else has. The pool goes on far above them.
const EPOCH_LEAP: u64 = 1 << 20;

/// How many nodes must have a newer map before the stored one is given up. One alone may have a damaged number.
const WITNESSES: usize = 2;

impl PoolMap {
    /// Whether nodes of this pool have gone past this map, as they have when it was restored from a backup. Nothing
    /// may be decided from it then: it may name owners of metadata that have long since deleted their copies.
    pub fn is_superseded<'a>(&self, reports: impl Iterator<Item = &'a Report>) -> bool {
        reports.filter(|report| report.pool == Some(self.pool) && report.epoch > self.epoch).count() >= WITNESSES
    }

    /// A map that is never stored or sent: it only starts a node on each of the volumes that were `found`.
    pub fn provisional(spec: &PoolSpec, found: &BTreeSet<NodeId>) -> Self {
        let member = |id| Member {
            life: if found.contains(&id) { Life::Active } else { Life::Discarded },
            origin: None,
            ..Member::new(id, spec.node_name(id), Role::Waiting)
        };
        let count = found.last().map_or(0, |last| last.0 + 1);
        Self { members: (0..count).map(NodeId).map(member).collect(), ..Self::blank() }
    }

    /// The map to go on with, given that this is the newest among the nodes that have sent `reports`.
    /// With `patient`, it waits for every volume. The error names the nodes that are being waited for.
    pub fn resume(
        mut self,
        found: &BTreeSet<NodeId>,
        reports: &BTreeMap<NodeId, &Report>,
        patient: bool,
    ) -> Result<Self, Vec<NodeId>> {
        let is_heard = |node: NodeId| {
            let (report, disk) = (reports.get(&node), self.member(node).and_then(|member| member.disk));
            report.is_some_and(|report| disk.is_none_or(|disk| disk == report.disk))
        };
        let heard = BTreeSet::from_iter(reports.keys().copied().filter(|&node| is_heard(node)));
        let is_counted = |it: &&Member| it.disk.is_some() && it.presence != Presence::Lost;
        let counted = self.members.iter().filter(is_counted).map(|member| member.id).chain(found.iter().copied());
        let is_retired = |node: &NodeId| self.member(*node).is_some_and(|member| member.life.has_ended());
        let silent = BTreeSet::from_iter(counted.filter(|node| !heard.contains(node) && !is_retired(node)));
        if silent.len() > self.redundancy.parity || (patient && !silent.is_disjoint(found)) {
            return Err(silent.into_iter().collect());
        }

        self.epoch = Epoch(self.epoch.0 + EPOCH_LEAP);
        for member in self.members.iter_mut().filter(|member| is_counted(&&**member)) {
            member.presence = if heard.contains(&member.id) { Presence::Awake } else { Presence::Unreachable };
            member.outage = Outage::None;
        }
        for owners in &mut self.shards {
            owners.since = self.epoch;
            owners.joining.clear();
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::Uid;
    use crate::pool::fixture::running;

    #[test]
    fn a_map_is_superseded_only_on_the_word_of_two_of_its_own_nodes() {
        let map = running(4, 2, 4, 0);
        let current = Report { pool: Some(map.pool), epoch: map.epoch, ..Report::default() };
        let ahead = Report { epoch: Epoch(map.epoch.0 + 1), ..current.clone() };
        let foreign = Report { pool: Some(Uid([99; 16])), ..ahead.clone() };
        assert!(!map.is_superseded([&current, &ahead, &foreign].into_iter()));
        assert!(map.is_superseded([&current, &ahead, &ahead].into_iter()));
    }

    #[test]
    fn all_but_the_tolerance_must_be_heard_on_their_own_disks() {
        let map = running(4, 2, 4, 0);
        let found = BTreeSet::from_iter((0..6).map(NodeId));
        let reports =
            Vec::from_iter(map.members.iter().map(|it| Report { disk: it.disk.unwrap(), ..Report::default() }));
        let resume = |heard: &[(u32, usize)], patient| {
            map.clone().resume(
                &found,
                &heard.iter().map(|&(node, disk)| (NodeId(node), &reports[disk])).collect(),
                patient,
            )
        };
        let four = [(2, 2), (3, 3), (4, 4), (5, 5)];
        assert_eq!(resume(&four, true), Err(vec![NodeId(0), NodeId(1)]));
        assert_eq!(resume(&[(2, 0), (3, 3), (4, 4), (5, 5)], false), Err([0, 1, 2].map(NodeId).into()));
        let resumed = resume(&four, false).unwrap();
        assert!(resumed.epoch.0 > EPOCH_LEAP && resumed.shards.iter().all(|it| it.since == resumed.epoch));
        assert_eq!([0, 5].map(|node| resumed.presence(NodeId(node))), [Presence::Unreachable, Presence::Awake]);
    }
}

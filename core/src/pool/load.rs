//! Which parity nodes serve clients.
//!
//! In a replicated pool, parity nodes serve while the data nodes are not enough for the load. In any pool, they serve
//! while every data node has failed.

use std::collections::BTreeMap;

use super::map::PoolMap;
use super::member::Member;
use super::rates::GroupRates;
use super::role::Role;
use super::round::Round;
use crate::id::GroupId;
use crate::time::Timestamp;

/// A copy is busy when it sends this share of its bandwidth.
const BUSY: f64 = 0.7;
/// One partition wakes for each of this many boot times that a job would still take.
const BACKLOG_BOOTS: u32 = 4;

#[derive(Clone, Debug, Default)]
pub(super) struct Load {
    read_rates: GroupRates,
    /// When each parity partition of each group was last needed.
    wanted_at: BTreeMap<(GroupId, usize), Timestamp>,
}

impl Load {
    /// Marks the parity nodes that are to serve reads and take workers.
    pub fn follow(&mut self, round: &Round, map: &mut PoolMap) {
        if map.redundancy.data > 1 {
            map.members.iter_mut().for_each(|member| member.helping = false);
        } else {
            self.follow_load(round, map);
        }
    }

    fn follow_load(&mut self, round: &Round, map: &mut PoolMap) {
        let policy = &round.spec.policy;
        let window = GroupRates::window(round);
        self.read_rates.update(round, map, |report| &report.read_bytes);

        let partitions_for_jobs = round.spec.overrides.backlog.div_duration_f64(window * BACKLOG_BOOTS) as usize;
        for member in &mut map.members {
            let Role::Extended { group, partition } = member.role else {
                member.helping = false;
                continue;
            };
            let rate = self.read_rates.of(group);
            let partitions_for_reads = (rate / (BUSY * policy.model.bandwidth)) as usize;
            let is_needed_now = partition < partitions_for_reads.max(partitions_for_jobs);
            // After a restart of the operator, a helper has its whole idle time again.
            let is_unknown_helper = member.helping && !self.wanted_at.contains_key(&(group, partition));
            if is_needed_now || is_unknown_helper {
                self.wanted_at.insert((group, partition), round.now);
            }
            let wanted_at = self.wanted_at.get(&(group, partition));
            let is_wanted = wanted_at.is_some_and(|&at| round.now.since(at) <= policy.idle_timeout);
            member.helping = is_wanted || policy.keeps_awake(member.role);
        }
    }
}

/// Has the awake parity nodes serve if every data node has failed.
///
/// Data nodes that share few failure domains can all fail within the tolerance. Reads must then still reach some node.
pub(super) fn serve_without_data_nodes(map: &mut PoolMap) {
    if !map.members.iter().filter(|member| member.role.is_fundamental()).all(Member::has_failed) {
        return;
    }
    for member in &mut map.members {
        member.helping |= member.is_awake() && matches!(member.role, Role::Extended { .. });
    }
}

//! What a pool would hold, save and spend, from its spec alone. The placement and the plan are the operator's own.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{WakeCost, plan};
use crate::catalogue::{CatalogueScan, Seal, Staged, Task, Versioned};
use crate::id::{GroupId, NodeId, SegmentId, Uid};
use crate::meta::Route;
use crate::page::file_range;
use crate::pool::{Copyset, Directives, PoolMap, PoolSpec, Presence, Role, Sizes};
use crate::repair::ReadCounts;
use crate::time::Timestamp;

/// How many made-up segments on each node stand for all that it holds.
const SAMPLE_SEGMENTS: u64 = 8;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Estimate {
    pub nodes: usize,
    pub awake_nodes: usize,
    pub raw_bytes: u64,
    /// The data that fits once all is encoded, in stripes whose segments are equally long and hold no deleted bytes.
    pub capacity_bytes: u64,
    pub watts: f64,
    pub watts_saved: f64,
    pub recovery: RecoveryCost,
}

/// The cost of losing one full data node, from the moment that it counts as lost.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RecoveryCost {
    /// How many parity nodes wake. The spare wakes too.
    pub nodes_woken: usize,
    pub bytes: u64,
    pub seconds: f64,
    pub joules: f64,
}

/// Stripes as the group coordinator of `group` forms them when each of its nodes holds `bytes`.
pub(crate) fn full_group(map: &PoolMap, group: GroupId, bytes: u64) -> Vec<Copyset> {
    let mut map = map.clone();
    for member in &mut map.members {
        member.presence = if member.role.group() == Some(group) { Presence::Awake } else { Presence::Asleep };
    }
    let directives = Directives { encode: [(group, Timestamp(0))].into(), ..Directives::default() };
    let read_counts = ReadCounts::default();
    let mut catalogue_scan = CatalogueScan::new(&map, group, &directives, &read_counts, &|_| None, Timestamp(0));
    for member in map.awake().filter(|member| member.role.is_fundamental()) {
        for number in 0..SAMPLE_SEGMENTS {
            catalogue_scan.staged(sample_segment(&map, group, member.id, number, bytes / SAMPLE_SEGMENTS));
        }
    }
    // The number of stripes, by the holders of their data and of their parity.
    let mut counts = BTreeMap::<(Vec<_>, Vec<_>), u64>::new();
    let (_, scheduled_tasks) = catalogue_scan.finish();
    for scheduled_task in scheduled_tasks {
        if let Task::Encode { data, parity } = scheduled_task.task {
            let data = data.iter().map(|segment| Some(segment.keeper)).collect();
            let parity = parity.into_iter().map(Some).collect();
            *counts.entry((data, parity)).or_default() += 1;
        }
    }
    let mut copysets = Vec::new();
    for ((data, parity), count) in counts {
        let bytes = bytes / SAMPLE_SEGMENTS * count * data.len() as u64;
        copysets.push(Copyset { staged: false, damaged: Vec::new(), bytes, data, parity, count });
    }
    copysets
}

/// The row of a made-up sealed segment of `len` bytes, which `leader` has written.
fn sample_segment(map: &PoolMap, group: GroupId, leader: NodeId, number: u64, len: u64) -> Versioned<Staged> {
    let hash = Route::of(&[&leader.0.to_le_bytes(), &number.to_le_bytes()]);
    let uid = Uid(u128::from(hash.0).to_le_bytes());
    let others = map.members.iter().map(|member| member.id).filter(|&other| other != leader);
    let copies = [leader].into_iter().chain(others).take(map.redundancy.copies()).collect();
    let open = Staged::open(SegmentId { group, uid }, copies, Timestamp(0));
    Versioned { version: uid, record: Staged { seal: Some(Seal { len, crc: 0 }), ..open } }
}

/// The data in `file_bytes` of full segments: each file has a header page, and each page a checksum.
fn payload_bytes(file_bytes: u64, sizes: Sizes) -> u64 {
    let full_file_bytes = file_range(0..sizes.segment_bytes).end;
    (u128::from(file_bytes) * u128::from(sizes.segment_bytes) / u128::from(full_file_bytes)) as u64
}

/// The data that the pool can hold. A group holds no more than its smallest parity partition has parity for.
fn capacity_bytes(spec: &PoolSpec, map: &PoolMap) -> u64 {
    let count = |role: Role| map.members.iter().filter(|member| member.role == role).count();
    let mut fillable_nodes = 0;
    for group in map.groups() {
        let partitions = (0..spec.redundancy.parity).map(|partition| count(Role::Extended { group, partition }));
        let protected_nodes = partitions.min().unwrap_or(0) * spec.redundancy.data;
        fillable_nodes += count(Role::Fundamental { group }).min(protected_nodes) as u64;
    }
    fillable_nodes.saturating_mul(payload_bytes(spec.sizes.room(), spec.sizes))
}

/// The recovery from the loss of the first node. Its group is the largest, and so the worst case.
fn worst_recovery(spec: &PoolSpec, map: &PoolMap) -> RecoveryCost {
    let model = &spec.policy.model;
    let wake_cost = |node: NodeId| {
        if node == NodeId(0) {
            WakeCost::Gone
        } else if spec.policy.keeps_awake(map.members[node.0 as usize].role) {
            WakeCost::Free
        } else {
            WakeCost::Asleep
        }
    };
    let bytes = spec.sizes.room();
    let plan = plan(&full_group(map, GroupId(0), bytes), wake_cost, model);

    let mut recovery =
        RecoveryCost { nodes_woken: plan.nodes.len(), bytes, seconds: plan.seconds, joules: plan.joules };
    // The plan counts the joules of a spare's boot, but not its time. In a pool that is always on, no spare boots.
    if spec.policy.always_on {
        recovery.joules -= model.boot_joules;
    } else {
        recovery.seconds += model.boot_time.as_secs_f64();
    }
    recovery
}

pub fn estimate(spec: &PoolSpec) -> Estimate {
    let mut map = PoolMap::create(Uid::default(), spec);
    for member in &mut map.members {
        member.domain = member.name.clone();
    }
    let nodes = map.members.len();
    let awake_nodes = map.members.iter().filter(|member| spec.policy.keeps_awake(member.role)).count();
    let idle_watts = spec.policy.model.idle_watts;
    Estimate {
        nodes,
        awake_nodes,
        raw_bytes: spec.sizes.node_bytes.saturating_mul(nodes as u64),
        capacity_bytes: capacity_bytes(spec, &map),
        watts: awake_nodes as f64 * idle_watts,
        watts_saved: (nodes - awake_nodes) as f64 * idle_watts,
        recovery: worst_recovery(spec, &map),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::fixture::spec;

    #[test]
    fn one_failure_wakes_at_most_two_extended_nodes_however_large_the_pool() {
        let woken = |fundamental| estimate(&spec(6, 2, fundamental, 1)).recovery.nodes_woken;
        assert_eq!([12, 96, 960].map(woken), [1, 1, 1]);
        assert!((6..30).all(|fundamental| (1..=2).contains(&woken(fundamental))));
    }

    #[test]
    fn awake_parity_saves_less_and_needs_no_waking() {
        let mut spec = spec(4, 2, 4, 1);
        let saving = estimate(&spec);
        assert_eq!((saving.awake_nodes, saving.watts_saved, saving.capacity_bytes >> 20), (4, 210.0, 3416));
        spec.policy.awake_partitions = 1;
        let awake = estimate(&spec);
        assert_eq!((awake.watts_saved, awake.recovery.nodes_woken), (140.0, 0));
        assert!(awake.recovery.joules < saving.recovery.joules);
    }
}

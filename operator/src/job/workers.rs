//! A job's workers, node by node.

use std::collections::BTreeMap;

use ebb_core::id::NodeId;
use ebb_core::job::{grow_workers, place_workers};
use ebb_core::meta::Totals;
use ebb_core::pool::Member;
use ebb_crds::{DataJob, Workers};
use ebb_protocol::Assignment;
use ebb_protocol::calls::jobs::Progress;

use crate::exchange::PoolView;
use crate::names::namespace_of;
use crate::platform::WorkerGroup;

/// How many storage nodes a worker is told of.
const KNOWN_NODES: usize = 8;

/// How many workers run beside each node.
pub(super) type Placement = BTreeMap<NodeId, u32>;

/// Where the job's workers would run if it were alone.
pub(super) fn desired(job: &DataJob, pool: &PoolView, progress: &Progress) -> Placement {
    let mut input_by_node = BTreeMap::<NodeId, Totals>::new();
    for (&node, &share) in &progress.homes {
        *input_by_node.entry(pool.map.heir(node)).or_default() += share;
    }
    let cores: Placement = pool.serving().map(|(id, node)| (id, node.cores)).collect();
    let mut desired = place_workers(&input_by_node, &cores, job.spec.workers);
    if job.spec.workers.is_none() && !progress.health.backlog.is_zero() {
        let helpers = cores.into_iter().filter(|&(id, _)| pool.map.helped_by(id) != id);
        desired.extend(helpers);
    }
    desired
}

/// The node that `workers` run beside, if it is awake.
fn awake_node<'a>(pool: &'a PoolView, workers: &Workers) -> Option<&'a Member> {
    pool.map.awake().find(|member| member.name == workers.node)
}

/// Adds workers as slots come free, for as long as there are splits for them. None is ever taken away.
pub(super) fn grow(
    job: &DataJob,
    pool: &PoolView,
    progress: &Progress,
    desired: &Placement,
    free_slots: impl Fn(NodeId) -> u32,
    placed: &mut Vec<Workers>,
) {
    let mut counts = Placement::new();
    for workers in placed.iter() {
        if let Some(member) = awake_node(pool, workers) {
            counts.insert(member.id, workers.count);
        }
    }
    // A job with no workers gets all that it may have. Later it gets at most one more for each split that waits.
    let useful = if counts.is_empty() { u32::MAX } else { progress.health.queued as u32 };
    let allowed = match job.spec.workers {
        Some(total) => total.saturating_sub(counts.values().sum()),
        None => u32::MAX,
    };
    grow_workers(&mut counts, desired, free_slots, useful.min(allowed));

    // The entries for nodes that are not awake stay as they are.
    let former = Vec::from_iter(placed.extract_if(.., |workers| awake_node(pool, workers).is_some()));
    for (node, count) in counts {
        let node = pool.map.name(node);
        let path = former.iter().find(|workers| workers.node == node).and_then(|workers| workers.path);
        placed.push(Workers { node, count, path });
    }
}

/// The worker groups that should run: those of `placed` whose nodes are awake and answer.
pub(super) fn groups(job: &DataJob, pool: &PoolView, placed: &[Workers]) -> Vec<WorkerGroup> {
    let nodes_with_workers = placed.iter().filter_map(|workers| awake_node(pool, workers)).map(|member| member.id);
    // A pod can mount only the PVCs of its own namespace.
    let is_in_pools_namespace = namespace_of(job) == pool.name.namespace;
    let mut groups = Vec::new();
    for workers in placed {
        let Some(beside) = awake_node(pool, workers) else { continue };
        let Some(reachable) = pool.nodes.get(&beside.id) else { continue };
        let others = pool.map.awake().filter(|member| member.role.is_fundamental() && member.id != beside.id);
        let known_nodes = [beside].into_iter().chain(others).take(KNOWN_NODES);
        let assignment = Assignment {
            format: Assignment::FORMAT,
            nodes: known_nodes.map(|member| (member.id, member.address.clone())).collect(),
            crewed: nodes_with_workers.clone().collect(),
            resumes: job.status.as_ref().map_or(0, |status| status.resumes),
            success_codes: job.spec.success_exit_codes.clone(),
            commit_interval: job.spec.commit_interval.get(),
        };
        groups.push(WorkerGroup {
            node: beside.id,
            machine: reachable.machine.clone(),
            pool_namespace: pool.name.namespace.clone(),
            count: workers.count,
            local_path: reachable.local_path.clone().filter(|_| is_in_pools_namespace),
            assignment,
        });
    }
    groups
}

//! The background work of the recovery groups whose catalogue this node leads.
//!
//! Each such group has a [`GroupCoordinator`], which runs two loops. One ([`runner`]) scans the catalogue, and encodes,
//! repairs and scrubs. The other ([`garbage_scan`]) looks for dead bytes, and compacts. [`ebb_core::maintenance`]
//! decides when they do so.
//!
//! Every task ends in a conditional write to the catalogue, so a group coordinator that has been replaced, or a
//! task that is cut off, can waste work but change nothing.

mod budget;
mod compact;
mod coordinator;
mod garbage_scan;
mod mark;
mod metrics;
mod runner;
mod scrub;
mod stage;
mod stripe;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue;
use ebb_core::id::{GroupId, NodeId};
use ebb_core::pool::GroupReport;
use ebb_protocol::calls::maintenance::NamesNode;
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::spawn;
use parking_lot::Mutex;
use prometheus::Registry;
use tokio_util::task::AbortOnDropHandle;

use self::budget::Budgets;
use self::coordinator::{GroupCoordinator, ScanResults};
pub(crate) use self::mark::pinned_uploads;
use self::metrics::Metrics;
use crate::blocks::Blocks;
use crate::checkpoint::Checkpoints;
use crate::directives::CurrentDirectives;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::pins::Pins;
use crate::task_counts::TaskCounts;

/// How long after a panic a group coordinator's loop is started again.
const RESTART_DELAY: Duration = Duration::from_secs(5);

/// Starts and stops this node's group coordinators as the map changes, and reports on them.
pub(crate) struct Maintenance {
    peers: Arc<Peers>,
    meta: Meta,
    blocks: Arc<Blocks>,
    checkpoints: Arc<Checkpoints>,
    directives: CurrentDirectives,
    metrics: Metrics,
    scan_results: Mutex<BTreeMap<GroupId, Arc<ScanResults>>>,
}

impl Maintenance {
    pub fn new(
        peers: Arc<Peers>,
        meta: Meta,
        blocks: Arc<Blocks>,
        checkpoints: Arc<Checkpoints>,
        directives: CurrentDirectives,
        task_counts: TaskCounts,
        registry: &Registry,
    ) -> Self {
        let metrics = Metrics::new(task_counts, registry);
        Self { peers, meta, blocks, checkpoints, directives, metrics, scan_results: Mutex::default() }
    }

    pub fn routes(self: &Arc<Self>, router: &mut Router, pins: &Arc<Pins>) {
        let budgets = Budgets::new(self.peers.clone(), self.directives.clone(), self.metrics.granted_bytes.clone());
        router.route(Access::Pool, &Arc::new(budgets), Budgets::grant);
        router.route(Access::Pool, self, async |maintenance: Arc<Self>, call: NamesNode| {
            Ok(maintenance.may_name(call.group, call.node))
        });
        mark::routes(router, &self.meta, pins);
    }

    /// A report for each group whose catalogue has been scanned.
    pub fn reports(&self) -> Vec<GroupReport> {
        let report = |results: &Arc<ScanResults>| {
            Some(GroupReport { waste: *results.waste.lock(), ..results.report.lock().clone()? })
        };
        self.scan_results.lock().values().filter_map(report).collect()
    }

    /// Whether the catalogue of `group` may list `node` for a file, going by the last catalogue scan.
    fn may_name(&self, group: GroupId, node: NodeId) -> bool {
        let Some(results) = self.scan_results.lock().get(&group).cloned() else { return true };
        let Some(report) = &*results.report.lock() else { return true };
        report.awaited.contains(&node)
            || report.copysets.iter().any(|copyset| copyset.named().any(|named| named == node))
    }

    /// Keeps a coordinator running for each group that the map gives to this node.
    pub async fn run(self: Arc<Self>) {
        let mut maps = self.peers.maps();
        let mut running = HashMap::new();
        loop {
            let map = maps.borrow_and_update().clone();
            let is_ours = |group: &GroupId| catalogue::group_coordinator(&map, *group) == Some(self.peers.id);
            running.retain(|group, _| is_ours(group));
            self.scan_results.lock().retain(|group, _| is_ours(group));
            for group in map.groups().into_iter().filter(is_ours) {
                running.entry(group).or_insert_with(|| self.start_coordinator(group));
            }
            if maps.changed().await.is_err() {
                return;
            }
        }
    }

    /// The coordinator runs until the handles of its two loops are dropped.
    fn start_coordinator(&self, group: GroupId) -> [AbortOnDropHandle<()>; 2] {
        tracing::debug!(%group, "this node now coordinates the group");
        let coordinator = Arc::new(GroupCoordinator {
            id: group,
            peers: self.peers.clone(),
            meta: self.meta.clone(),
            blocks: self.blocks.clone(),
            checkpoints: self.checkpoints.clone(),
            directives: self.directives.clone(),
            metrics: self.metrics.clone(),
            scan_results: self.scan_results.lock().entry(group).or_default().clone(),
            engaged: Arc::default(),
            failed_rewrites: Mutex::default(),
            doubtful_seal_turn: Default::default(),
        });
        let tasks = spawn(restart_after_panics(coordinator.clone(), GroupCoordinator::run_tasks));
        let compaction = spawn(restart_after_panics(coordinator, GroupCoordinator::reclaim));
        [tasks, compaction].map(AbortOnDropHandle::new)
    }
}

/// Starts `work` again if it panics: a node that still answers would never be replaced as the group coordinator.
async fn restart_after_panics<F>(coordinator: Arc<GroupCoordinator>, work: fn(Arc<GroupCoordinator>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    while let Err(error) = AbortOnDropHandle::new(spawn(work(coordinator.clone()))).await {
        // The metric's label for a group coordinator is `steward`.
        coordinator.count::<()>("steward", &Err(error.into()));
        tokio::time::sleep(RESTART_DELAY).await;
    }
}

//! Rounds in which the stored map is missing or cannot be trusted. A pool that has volumes and no map starts its
//! nodes, and asks them for theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_core::id::{Epoch, NodeId};
use ebb_core::pool::{Memory, PoolMap, PoolSpec};
use ebb_protocol::calls::control;
use tokio::time::Instant;

use super::nodes::reports;
use super::round::Round;
use super::{Error, Result};
use crate::names::ResourceName;
use crate::platform::{EventKind, Platform, PlatformState};
use crate::power::Goal;

/// How long adoption waits for all the volumes. After that it goes on once enough of them have answered.
const PATIENCE: Duration = Duration::from_secs(60);
/// How many silent nodes a condition names.
const NAMED_NODES: usize = 5;

impl<P: Platform> Round<'_, P> {
    /// Gives up a stored map that is older than the nodes' own or a fork of it, so that the next round adopts theirs.
    pub(super) async fn discard_map(&mut self, token: String) -> Result<()> {
        self.platform.discard_map(self.pool, token).await?;
        self.views.withdraw(&ResourceName::of(self.pool));
        self.tracker.adopting_since = None;
        let message =
            "the stored map does not follow from the nodes' own, as after a restore: theirs is being recovered";
        self.event("MapSuperseded", message, EventKind::Warning).await;
        self.set_adopting(message);
        Ok(())
    }

    /// Replaces `map` by one that every node takes, including the node that holds a forked map of the epoch `stray`.
    pub(super) async fn recall_stray(&mut self, token: String, mut map: PoolMap, stray: Epoch) -> Result<()> {
        map.leap(stray);
        self.tracker.map_writer.store(self.platform, self.pool, Some(token), &mut map).await?;
        let message = "one node holds a forked map that the pool has not worked by: it is given the pool's";
        self.event("MapForked", message, EventKind::Warning).await;
        Ok(())
    }

    /// One step of adoption. It stores the map of the `volumes` once that is known.
    pub(super) async fn adopt(&mut self, volumes: &BTreeSet<NodeId>) -> Result<()> {
        self.leave_service("the pool has retained volumes and no map");
        if let Some(mut map) = self.find_map(volumes).await? {
            self.tracker.memory = Memory::default();
            self.tracker.map_writer.store(self.platform, self.pool, None, &mut map).await?;
        }
        Ok(())
    }

    /// `None` while too few of the volumes have been heard.
    async fn find_map(&mut self, volumes: &BTreeSet<NodeId>) -> Result<Option<PoolMap>> {
        let platform = self.platform;
        let pool = self.pool;
        let spec = self.spec();
        let provisional = PoolMap::provisional(&spec, volumes);
        let platform_state = platform.observe(pool, &provisional).await?;
        let observations = self.tracker.nodes.observe(pool, &provisional, &platform_state, &BTreeMap::new()).await;
        let machines = platform.machines(pool, None).await?;
        self.power.lock().await.reconcile(platform, pool, Goal::GiveBack, &machines).await;
        self.run_nodes(&provisional, None).await?;

        let reports = reports(&observations);
        let pool_ids: BTreeSet<_> = reports.values().filter_map(|report| report.pool).collect();
        if pool_ids.len() > 1 {
            return Err(Error::VolumesOfSeveralPools(pool_ids.len()));
        }
        let adopting_since = self.tracker.adopting_since.get_or_insert_with(Instant::now);
        let is_patient = adopting_since.elapsed() < PATIENCE;
        let mut maps = Vec::new();
        for node in PoolMap::furthest_holders(&reports) {
            let peer = self.tracker.nodes.peer(node).ok_or(Error::NodeGone)?;
            maps.push(control::fetch_map(peer).await?);
        }

        let have_all_answered = reports.len() == volumes.len();
        let silent: Vec<NodeId> = match PoolMap::newest(&maps, &reports).cloned() {
            // The volumes are blank.
            None if have_all_answered && pool_ids.is_empty() => {
                return Ok(Some(PoolMap::create(ebb_runtime::new_uid(), &spec)));
            }
            None if have_all_answered => return Err(Error::VolumesWithoutDatabase),
            None => volumes.iter().copied().filter(|node| !reports.contains_key(node)).collect(),
            Some(newest) => match newest.resume(volumes, &reports, is_patient) {
                Ok(mut map) => {
                    map.retire_strangers(&spec, volumes);
                    let message = format!("{} volumes hold the pool's map, which is restored", reports.len());
                    self.event("VolumesAdopted", &message, EventKind::Normal).await;
                    return Ok(Some(map));
                }
                Err(silent) => silent.into_iter().collect(),
            },
        };
        let awaited = name_nodes(&silent, &spec, &platform_state);
        self.set_adopting(&format!("the pool has retained volumes and no map: waiting for {awaited}"));
        Ok(None)
    }

    /// Takes back what was said under a map that no longer counts, before anything can fail and leave it standing.
    pub(super) fn leave_service(&mut self, message: &str) {
        self.views.withdraw(&ResourceName::of(self.pool));
        if self.status.conditions.holds("Ready") || self.status.conditions.holds("Protected") {
            self.set_adopting(message);
        }
    }

    fn set_adopting(&mut self, message: &str) {
        self.status.conditions.set("Ready", false, "Adopting", message);
        self.status.conditions.set("Protected", false, "Adopting", message);
    }
}

/// The first few of `nodes`, each with what keeps it from running.
fn name_nodes(nodes: &[NodeId], spec: &PoolSpec, platform_state: &PlatformState) -> String {
    let describe = |node: &NodeId| {
        let name = spec.node_name(*node);
        match platform_state.nodes.get(node).and_then(|workload| workload.message.as_ref()) {
            Some(obstacle) => format!("{name} ({obstacle})"),
            None => name,
        }
    };
    let names: Vec<String> = nodes.iter().take(NAMED_NODES).map(describe).collect();
    names.join(", ")
}

//! What the operator keeps of one pool between rounds. None of it is needed after a restart.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_core::pool::{Clocks, Decision, Memory, Monotonic, PoolSpec};
use ebb_crds::StoragePool;
use kube::ResourceExt;
use tokio::time::Instant;

use super::Result;
use super::buckets::BucketSurvey;
use super::credentials::{Certificates, PoolKey};
use super::endpoint::EndpointReconciler;
use super::energy::Accounts;
use super::map_writer::MapWriter;
use super::nodes::{Nodes, Observations};
use super::prometheus::Monitor;
use crate::exchange::{PoolView, ReachableNode};
use crate::names::ResourceName;
use crate::platform::{Platform, PlatformState};

pub(super) struct Tracker {
    /// The uid of the StoragePool.
    pub uid: Option<String>,
    pub memory: Memory,
    /// The origin of the monotonic times in `memory`.
    started: Instant,
    /// Since when retained volumes have been waited for.
    pub adopting_since: Option<Instant>,
    pub nodes: Nodes,
    pub map_writer: MapWriter,
    pub certificates: Certificates,
    pub pool_key: PoolKey,
    pub endpoint: EndpointReconciler,
    pub buckets: BucketSurvey,
    pub monitor: Monitor,
    pub energy: Accounts,
}

impl Tracker {
    pub async fn new(platform: &impl Platform, pool: &StoragePool) -> Result<Self> {
        let certificates = Certificates::load(platform, pool).await?;
        Ok(Self {
            uid: pool.uid(),
            memory: Memory::default(),
            started: Instant::now(),
            adopting_since: None,
            nodes: Nodes::new(ResourceName::of(pool), platform.client(certificates.keyring())),
            map_writer: MapWriter::default(),
            certificates,
            pool_key: PoolKey::default(),
            endpoint: EndpointReconciler::default(),
            buckets: BucketSurvey::default(),
            monitor: Monitor::default(),
            energy: Accounts::default(),
        })
    }

    pub fn clocks(&self) -> Clocks {
        Clocks { wall: ebb_runtime::now(), monotonic: Monotonic(self.started.elapsed()) }
    }

    /// The pool after this round, for the other controllers.
    pub fn view(
        &self,
        name: ResourceName,
        spec: &PoolSpec,
        decision: &Decision,
        platform_state: &PlatformState,
        observations: &Observations,
    ) -> PoolView {
        let mut nodes = BTreeMap::new();
        for (&id, observation) in observations {
            if let Some(report) = &observation.report
                && let Some(peer) = self.nodes.peer(id)
                && let Some(workload) = platform_state.nodes.get(&id)
            {
                let node = ReachableNode {
                    peer: peer.clone(),
                    cores: report.cores,
                    pod_limit: workload.pod_limit,
                    machine: workload.machine.clone(),
                    local_path: workload.shareable_volume.clone().filter(|_| report.has_local_path == Some(true)),
                };
                nodes.insert(id, node);
            }
        }
        let repair_rate = if decision.repair.rate > 0 { decision.repair.rate } else { spec.policy.repair.max_rate };
        PoolView {
            name,
            uid: self.uid.clone(),
            map: decision.map.clone(),
            jobs: spec.policy.jobs,
            bandwidth: spec.policy.model.bandwidth,
            repair_rate: repair_rate as f64,
            issuer: self.certificates.issuer().clone(),
            s3: Arc::new(self.endpoint.access(platform_state)),
            buckets: self.buckets.latest(),
            is_cut_off: decision.is_cut_off,
            nodes,
        }
    }
}

//! What the controllers tell each other.
//!
//! The pool controller publishes a [`PoolView`] in each round, through which the other two reach the pool's nodes.
//! The job controller answers for a pool's jobs through [`PoolJobs`], and the dataset controller reports the
//! [`ProtectedDatasets`].

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::{NodeId, SegmentId};
use ebb_core::job::admit::JobPolicy;
use ebb_core::pool::{Hearing, PoolMap};
use ebb_crds::{Dataset, Kind, StoragePool, is_resource_name};
use ebb_protocol::calls::datasets::BucketSummary;
use ebb_protocol::transport::Peer;
use kube::ResourceExt;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;

use crate::client_settings::S3Access;
use crate::names::{ResourceName, namespace_of, pool_of, tenant_namespace};
use crate::ownership::may_have_bucket;
use crate::platform::{self, NodeVolume, Resources};
use crate::secrets::{self, Issuer};

/// Why a pool cannot be reached.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PoolError {
    #[error("there is no StoragePool {0} (one in another namespace is named NAMESPACE/NAME)")]
    Missing(String),
    #[error("the pool {0} has not started")]
    NotStarted(String),
    #[error("the namespace {namespace} is not a tenant of the pool {pool}: see the pool's spec.tenants")]
    NotATenant { namespace: String, pool: ResourceName },
    #[error("the pool {0} takes tenants from pool version 2: see its condition Upgraded")]
    TooOldForTenants(ResourceName),
    #[error("no node of the pool is serving")]
    NoServingNode,
    #[error(transparent)]
    Platform(#[from] platform::Error),
}

/// A failure of something that both datasets and jobs depend on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DependencyError {
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Node(#[from] ebb_protocol::Error),
    #[error(transparent)]
    Secret(#[from] secrets::Error),
    #[error(transparent)]
    Platform(#[from] platform::Error),
}

/// A pool as its controller last saw it.
pub(crate) struct PoolView {
    pub name: ResourceName,
    /// The uid of the StoragePool, which tells it from an earlier pool of its name.
    pub uid: Option<String>,
    pub map: PoolMap,
    pub jobs: JobPolicy,
    /// The speed of a node's link, in bytes a second.
    pub bandwidth: f64,
    /// The rate that repair is allowed, in bytes a second.
    pub repair_rate: f64,
    pub issuer: Issuer,
    pub s3: Arc<S3Access>,
    /// The buckets by name, if a node has lately listed them.
    pub buckets: Option<Arc<BTreeMap<String, BucketSummary>>>,
    /// The operator does not hear most of the nodes, and takes the fault to be its own.
    pub is_cut_off: bool,
    /// The nodes that answered.
    pub nodes: BTreeMap<NodeId, ReachableNode>,
}

pub(crate) struct ReachableNode {
    pub peer: Peer,
    pub cores: u32,
    /// How many pods its machine may run.
    pub pod_limit: Option<u32>,
    pub machine: Option<String>,
    /// The node's volume, if the node serves a socket there and workers can be given that socket's folder.
    pub local_path: Option<NodeVolume>,
}

impl PoolView {
    /// Whether the pool has metadata shards. Until then it stores nothing.
    pub fn has_formed(&self) -> bool {
        !self.map.shards.is_empty()
    }

    /// Whether `dataset`, which names this pool, is in the pool's own namespace or in a tenant's.
    pub fn admits(&self, dataset: &Dataset) -> bool {
        tenant_namespace(dataset).is_none_or(|namespace| self.map.tenant(&namespace).is_some())
    }

    /// The nodes that take clients and workers, and answered.
    pub fn serving(&self) -> impl Iterator<Item = (NodeId, &ReachableNode)> {
        let serving = self.map.awake().filter(|member| member.is_serving() && self.has_formed());
        serving.filter_map(|member| Some((member.id, self.nodes.get(&member.id)?)))
    }

    /// One of the serving nodes, chosen at random.
    pub fn any_peer(&self) -> Result<&Peer, PoolError> {
        let (_, node) = self.serving().choose(&mut rand::rng()).ok_or(PoolError::NoServingNode)?;
        Ok(&node.peer)
    }
}

/// The latest view of each pool. Only the pool controller writes here.
#[derive(Default)]
pub(crate) struct PoolViews(Mutex<HashMap<ResourceName, Arc<PoolView>>>);

impl PoolViews {
    pub fn publish(&self, view: Arc<PoolView>) {
        self.0.lock().insert(view.name.clone(), view);
    }

    pub fn withdraw(&self, pool: &ResourceName) {
        self.0.lock().remove(pool);
    }

    /// The latest view of the dataset's pool, if that admits it. The pool may just have been deleted or replaced.
    pub fn peek(&self, dataset: &Dataset) -> Option<Arc<PoolView>> {
        self.0.lock().get(&pool_of(dataset)).filter(|view| view.admits(dataset)).cloned()
    }

    /// The pool that may hold something of the dataset's, which a former tenant can still remove. It is `None` if there
    /// is no such pool or it is being deleted, and an error while it has no view.
    pub async fn find(
        &self,
        resources: &impl Resources,
        dataset: &Dataset,
    ) -> Result<Option<Arc<PoolView>>, PoolError> {
        if !may_have_bucket(dataset) && self.peek(dataset).is_none() {
            return Ok(None);
        }
        self.find_named(resources, &pool_of(dataset)).await
    }

    /// The dataset's pool, for a caller that cannot do without it. It is an error unless the pool admits the dataset.
    pub async fn require(&self, resources: &impl Resources, dataset: &Dataset) -> Result<Arc<PoolView>, PoolError> {
        let view = self.find_named(resources, &pool_of(dataset)).await?;
        let view = view.ok_or_else(|| PoolError::Missing(dataset.spec.pool.clone()))?;
        if view.admits(dataset) {
            Ok(view)
        } else if view.map.version < Version::V2 {
            Err(PoolError::TooOldForTenants(view.name.clone()))
        } else {
            Err(PoolError::NotATenant { namespace: namespace_of(dataset), pool: view.name.clone() })
        }
    }

    /// As [`Self::find`], for a caller that is known to have used the pool.
    pub async fn find_named(
        &self,
        resources: &impl Resources,
        name: &ResourceName,
    ) -> Result<Option<Arc<PoolView>>, PoolError> {
        // Release 0.1.0 accepted Datasets with a name here that no pool can have, and they must still be deletable.
        if !is_resource_name(&name.namespace) || !is_resource_name(&name.name) {
            return Ok(None);
        }
        let Some(pool) = resources.get::<StoragePool>(&name.namespace, &name.name).await? else { return Ok(None) };
        if pool.metadata.deletion_timestamp.is_some() && !pool.is_protected_from_deletion() {
            return Ok(None);
        }
        match self.0.lock().get(name) {
            Some(view) if view.uid == pool.uid() => Ok(Some(view.clone())),
            _ => Err(PoolError::NotStarted(name.name.clone())),
        }
    }

    pub fn hearing(&self) -> Hearing {
        let views = self.0.lock();
        let cut_off = views.values().filter(|view| view.is_cut_off).count();
        Hearing { heard: views.len() - cut_off, cut_off }
    }
}

/// The Datasets that have `deletionProtection`, each with the name of its pool.
#[derive(Default)]
pub(crate) struct ProtectedDatasets(Mutex<HashMap<ResourceName, ResourceName>>);

impl ProtectedDatasets {
    pub fn report(&self, dataset: &Dataset) {
        let name = ResourceName::of(dataset);
        if dataset.is_protected_from_deletion() && may_have_bucket(dataset) {
            self.0.lock().insert(name, pool_of(dataset));
        } else {
            self.0.lock().remove(&name);
        }
    }

    pub fn in_pool(&self, pool: &ResourceName) -> Vec<ResourceName> {
        let all = self.0.lock();
        all.iter().filter(|(_, its_pool)| *its_pool == pool).map(|(dataset, _)| dataset.clone()).collect()
    }
}

/// What a pool's jobs ask of it.
#[derive(Default)]
pub(crate) struct JobDemand {
    /// The longest time for which a job that could use more workers has splits left.
    pub backlog: Duration,
    /// The segments that jobs need repaired, the most urgent first.
    pub wanted: Vec<SegmentId>,
}

/// A pool's jobs, counted for its metrics.
#[derive(Clone, Copy, Default)]
pub(crate) struct JobCounts {
    pub queued: u64,
    pub running: u64,
    pub workers: u64,
    pub damaged_blocks: u64,
}

/// What the pool controller needs from the job controller.
pub(crate) trait PoolJobs: Send + Sync {
    fn demand(&self, pool: &ResourceName, policy: &JobPolicy) -> JobDemand;
    fn counts(&self, pool: &ResourceName) -> JobCounts;
    /// Drops what is kept for a pool that has been deleted.
    fn forget(&self, pool: &ResourceName);
}

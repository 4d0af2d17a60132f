//! The StoragePool controller: observe, decide, store the map, act, report. `round` has those steps.

mod adoption;
mod buckets;
mod credentials;
mod deletion;
mod endpoint;
mod energy;
mod map_writer;
mod nodes;
mod prometheus;
mod recovery;
mod round;
pub(crate) mod status;
mod tracker;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use ebb_crds::{Invalid, StoragePool, StoragePoolStatus};
use kube::ResourceExt;
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::Instant;

use self::round::Round;
use self::tracker::Tracker;
use crate::context::Context;
use crate::error::with_causes;
use crate::exchange::{PoolJobs, PoolViews, ProtectedDatasets};
use crate::names::ResourceName;
use crate::platform::{self, EventKind, Platform};
use crate::power::PowerController;
use crate::reconcile::{Cleanup, Controller, Requeue};
use crate::{ownership, secrets};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    InvalidSpec(#[from] Invalid),
    #[error(
        "spec.redundancy: the retained volumes of an earlier pool of this name hold {data}+{parity}: apply that, or use another name"
    )]
    OtherRedundancy { data: usize, parity: usize },
    #[error("its retained volumes are of {0} different pools: remove those that are not wanted")]
    VolumesOfSeveralPools(usize),
    #[error("its retained volumes hold a pool's data, and every one has lost its database")]
    VolumesWithoutDatabase,
    #[error("the node has gone")]
    NodeGone,
    #[error(transparent)]
    Node(#[from] ebb_protocol::Error),
    #[error(transparent)]
    Secret(#[from] secrets::Error),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
    #[error(transparent)]
    Platform(#[from] platform::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// What is kept of one pool between reconciliations.
#[derive(Default)]
struct PoolState {
    /// `None` until the pool's CA has been read.
    tracker: AsyncMutex<Option<Tracker>>,
    /// This is kept apart from the tracker, since a deleted pool switches its machines on even if it has no tracker.
    power: AsyncMutex<PowerController>,
    /// When the cleaning up began. Protection may have held it back for long after the deletion.
    finalizing_since: OnceLock<Instant>,
}

pub(crate) struct PoolController<P> {
    context: Arc<Context<P>>,
    views: Arc<PoolViews>,
    jobs: Arc<dyn PoolJobs>,
    protected: Arc<ProtectedDatasets>,
    states: Mutex<HashMap<ResourceName, Arc<PoolState>>>,
}

#[async_trait]
impl<P: Platform> Controller for PoolController<P> {
    type Resource = StoragePool;
    type Platform = P;
    type Error = Error;

    fn context(&self) -> &Context<P> {
        &self.context
    }

    async fn reconcile(&self, pool: &StoragePool, status: &mut StoragePoolStatus) -> Result<Requeue> {
        let name = ResourceName::of(pool);
        status.owns_volumes = ownership::owns_volumes(pool);
        let state = self.state_of(&name);
        let mut tracker = state.tracker.lock().await;
        let outcome = self.run_round(pool, &mut tracker, &state.power, status).await;
        if let Err(error) = &outcome {
            let message = with_causes(error);
            self.context.platform.event(pool, "ReconcileFailed", &message, EventKind::Warning).await;
            // A pool that serves goes on serving while its operator has trouble.
            if !status.conditions.holds("Ready") {
                status.conditions.set("Ready", false, "ReconcileFailed", message);
            }
        }
        // A round that has failed has usually observed the nodes first, and the alerts must not miss what it saw.
        self.context.metrics.pools.set(pool, status, self.jobs.counts(&name));
        self.context.metrics.jobs.open(&name);
        outcome.map(|()| Requeue::After(self.context.interval))
    }

    async fn finalize(&self, pool: &StoragePool) -> Result<Cleanup> {
        let platform = &self.context.platform;
        let name = ResourceName::of(pool);
        self.views.withdraw(&name);
        let state = self.state_of(&name);
        let began = *state.finalizing_since.get_or_init(Instant::now);
        let machines_given_back = deletion::give_back_machines(platform, pool, &state.power, began).await?;
        if machines_given_back == Cleanup::Unfinished {
            tokio::time::sleep(self.context.interval).await;
            return Ok(Cleanup::Unfinished);
        }
        drop(state);
        self.forget(&name);
        deletion::remove_nodes(platform, pool).await?;
        Ok(Cleanup::Finished)
    }
}

impl<P: Platform> PoolController<P> {
    pub fn new(
        context: Arc<Context<P>>,
        views: Arc<PoolViews>,
        jobs: Arc<dyn PoolJobs>,
        protected: Arc<ProtectedDatasets>,
    ) -> Self {
        Self { context, views, jobs, protected, states: Mutex::default() }
    }

    fn state_of(&self, pool: &ResourceName) -> Arc<PoolState> {
        self.states.lock().entry(pool.clone()).or_default().clone()
    }

    fn forget(&self, pool: &ResourceName) {
        self.states.lock().remove(pool);
        self.jobs.forget(pool);
        self.context.metrics.pools.forget(pool);
        self.context.metrics.jobs.forget(pool);
    }

    async fn run_round(
        &self,
        pool: &StoragePool,
        kept: &mut Option<Tracker>,
        power: &AsyncMutex<PowerController>,
        status: &mut StoragePoolStatus,
    ) -> Result<()> {
        P::check_pool(pool)?;
        let platform = &self.context.platform;
        let reported = self.protected.in_pool(&ResourceName::of(pool));
        status.protected_dataset = deletion::find_protected_dataset(platform, pool, reported).await?;
        // The tracker may be that of an earlier pool of this name.
        let tracker = match kept.take().filter(|tracker| tracker.uid == pool.uid()) {
            Some(tracker) => tracker,
            None => Tracker::new(platform, pool).await?,
        };
        let tracker = kept.insert(tracker);
        Round { platform, views: &self.views, jobs: &*self.jobs, power, tracker, pool, status }.run().await
    }
}

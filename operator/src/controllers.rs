//! The three controllers, connected to each other and to one platform.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::pool::Hearing;
use ebb_crds::DataJob;
use futures::{StreamExt, stream};
use prometheus::Registry;

use crate::context::Context;
use crate::dataset::DatasetController;
use crate::exchange::{PoolViews, ProtectedDatasets};
use crate::job::{JobController, JobQueues};
use crate::metrics::Metrics;
use crate::platform::Platform;
use crate::polling;
use crate::pool::PoolController;

pub struct Controllers<P> {
    pub(crate) pools: Arc<PoolController<P>>,
    pub(crate) datasets: Arc<DatasetController<P>>,
    pub(crate) jobs: Arc<JobController<P>>,
    context: Arc<Context<P>>,
    views: Arc<PoolViews>,
}

impl<P: Platform> Controllers<P> {
    /// The controllers reconcile pools and running jobs once in each `interval`.
    pub fn new(platform: P, interval: Duration) -> Self {
        Self::with_registry(platform, interval, &Registry::new())
    }

    pub(crate) fn with_registry(platform: P, interval: Duration, registry: &Registry) -> Self {
        let context = Arc::new(Context { platform, metrics: Metrics::new(registry), interval });
        let views = Arc::new(PoolViews::default());
        let queues = Arc::new(JobQueues::default());
        let protected = Arc::new(ProtectedDatasets::default());
        Self {
            pools: Arc::new(PoolController::new(context.clone(), views.clone(), queues.clone(), protected.clone())),
            datasets: Arc::new(DatasetController::new(context.clone(), views.clone(), protected)),
            jobs: Arc::new(JobController::new(context.clone(), views.clone(), queues)),
            context,
            views,
        }
    }

    pub fn platform(&self) -> &P {
        &self.context.platform
    }

    /// How many pools this operator hears, and from how many it is cut off.
    pub(crate) fn hearing(&self) -> Hearing {
        self.views.hearing()
    }

    /// Reconciles the resources in `namespace`, by polling for them, until this future is dropped.
    pub async fn run(&self, namespace: &'static str) {
        // Only a job can be over in less time than passes between two polls.
        let job_changes = self.platform().changes::<DataJob>(namespace, None);
        tokio::join!(
            polling::run(&self.pools, namespace, stream::empty().boxed()),
            polling::run(&self.datasets, namespace, stream::empty().boxed()),
            polling::run(&self.jobs, namespace, job_changes),
        );
    }
}

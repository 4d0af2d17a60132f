//! The operator on Kubernetes.

mod api;
mod cache;
mod election;
mod error;
#[cfg(test)]
mod golden;
mod labels;
mod machines;
mod nodes;
mod platform;
mod pod_parts;
mod pod_status;
mod pool_objects;
mod storage_pod;
#[cfg(test)]
mod tests;
mod volumes;
mod worker_pod;
mod workers;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_runtime::serve::{listen, probes, register, termination};
use futures::StreamExt;
use kube::runtime::controller::{self, Action};
use kube::runtime::watcher;
use kube::{Client, Resource, ResourceExt};
use prometheus::{IntGauge, Registry};

pub use self::api::Cluster;
pub use self::cache::WatchError;
use self::election::Election;
pub use self::election::LeaseError;
pub use self::error::{ApiError, Error};
pub use self::labels::serving_selector;
use self::platform::Kubernetes;
pub use self::pool_objects::S3_PORT;
use crate::Controllers;
use crate::reconcile::{self, Controller, Requeue};

const RECONCILE_INTERVAL: Duration = Duration::from_secs(1);
/// A status that the operator has just written triggers it again. This keeps that from spinning.
const DEBOUNCE: Duration = Duration::from_millis(100);
const RECONCILES_AT_ONCE: u16 = 32;

#[derive(Clone, Debug, clap::Args)]
pub struct Config {
    /// The image of storage nodes and feeders, which holds this program as /ebb
    #[arg(long)]
    pub image: String,
    /// The pull policy for that image
    #[arg(long, default_value = "IfNotPresent")]
    pub image_pull_policy: String,
    /// A Secret for pulling that image, in the namespace of each pool
    #[arg(long)]
    pub image_pull_secret: Vec<String>,
    /// The value of EBB_LOG in storage pods, such as ebb=debug. A change restarts them
    #[arg(long)]
    pub node_log_filter: Option<String>,
    /// Act on this namespace alone
    #[arg(long)]
    pub watch_namespace: Option<String>,
    /// Raise no pool's version, so that this release can be rolled back
    #[arg(long)]
    pub hold_pool_versions: bool,
    /// The Lease, in the operator's own namespace, by which one replica is elected
    #[arg(long, default_value = "ebb-operator")]
    pub lease: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, default_value = "0.0.0.0:9100")]
    pub http_listen: SocketAddr,
}

/// Why the operator has not started, or has stopped unasked.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// The process cannot catch signals, or cannot listen for probes.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("cannot find a Kubernetes cluster")]
    NoCluster(#[source] Box<kube::Error>),
    #[error(transparent)]
    Watch(#[from] WatchError),
    #[error(transparent)]
    Lease(#[from] LeaseError),
}

/// Waits to be elected, and runs the controllers until it is told to stop or loses the lease.
pub fn run(config: Config) -> futures::future::LocalBoxFuture<'static, Result<(), RunError>> {
    Box::pin(operate(config))
}

async fn operate(config: Config) -> Result<(), RunError> {
    let terminated = termination()?;
    let registry = Registry::new();
    let client = Client::try_default().await.map_err(|error| RunError::NoCluster(Box::new(error)))?;
    let leading = register(&registry, IntGauge::new("ebb_operator_leader", "1 on the replica that holds the lease."));
    tokio::spawn(probes(listen(config.http_listen).await?, registry.clone(), || true));
    let election = Election::new(client.clone(), &config.lease);
    let lead = async {
        let mut renewed = election.win().await;
        leading.set(1);
        let platform = tokio::select! {
            error = election.keep(&mut renewed) => return Err(RunError::Lease(error)),
            platform = Kubernetes::start(client, config) => platform?,
        };
        let controllers = Controllers::with_registry(platform, RECONCILE_INTERVAL, &registry);
        election.hold(renewed, control_all(&controllers), async || until_cut_off(&controllers).await).await?;
        Ok(())
    };
    tokio::select! {
        result = lead => result,
        () = terminated => Ok(election.resign().await?),
    }
}

/// Returns when another replica might do better.
async fn until_cut_off(controllers: &Controllers<Kubernetes>) {
    let since = Instant::now();
    while !controllers.hearing().should_resign(since.elapsed()) {
        tokio::time::sleep(RECONCILE_INTERVAL).await;
    }
}

async fn control_all(controllers: &Controllers<Kubernetes>) {
    tracing::info!("the controllers are running");
    tokio::join!(control(&controllers.pools), control(&controllers.datasets), control(&controllers.jobs));
}

/// Reconciles each resource of the controller's kind when a watch shows a change, and when it asks.
async fn control<C: Controller<Platform = Kubernetes>>(controller: &Arc<C>) {
    let reconcile = |resource: Arc<C::Resource>, controller: Arc<C>| async move {
        let namespace = resource.namespace().unwrap_or_default();
        let action = match reconcile::step(&*controller, &namespace, &resource.name_any()).await {
            Requeue::OnChange => Action::await_change(),
            Requeue::After(wait) => Action::requeue(wait),
        };
        Ok::<_, Infallible>(action)
    };
    let resources = controller.context().platform.watched::<C::Resource>();
    kube::runtime::Controller::new(resources, watcher::Config::default())
        .with_config(controller::Config::default().debounce(DEBOUNCE).concurrency(RECONCILES_AT_ONCE))
        .run(reconcile, |_, never, _| match *never {}, controller.clone())
        .for_each(async |result| {
            if let Err(controller::Error::QueueError(error)) = result {
                tracing::warn!(kind = %C::Resource::kind(&()), %error, "cannot watch");
            }
        })
        .await;
}

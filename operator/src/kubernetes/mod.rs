//! The operator on Kubernetes.

mod api;
mod applied;
mod bucket_names;
mod cache;
mod claims;
mod client;
mod election;
mod error;
#[cfg(test)]
mod golden;
mod labels;
mod limits;
mod machine_marks;
mod machines;
mod nodes;
mod platform;
mod pod_parts;
mod pod_status;
mod pool_objects;
mod refusals;
mod storage_pod;
#[cfg(test)]
mod tests;
mod volumes;
mod worker_pod;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_runtime::serve::{listen, probes, register, termination};
use futures::StreamExt;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::{Client, Resource, ResourceExt};
use prometheus::{IntGauge, Registry};

pub use self::api::Cluster;
pub use self::cache::WatchError;
use self::election::Election;
pub use self::election::LeaseError;
pub use self::error::{ApiError, Error};
pub use self::labels::serving_selector;
use self::platform::Kubernetes;
pub use self::pod_parts::UserId;
pub use self::pool_objects::S3_PORT;
use crate::Controllers;
use crate::reconcile::{self, Controller, Requeue};

const RECONCILE_INTERVAL: Duration = Duration::from_secs(1);
/// A status that the operator has just written triggers it again. This keeps that from spinning.
const DEBOUNCE: Duration = Duration::from_millis(100);
const RECONCILES_AT_ONCE: u16 = 32;
/// Every call has a timeout, so a reconciliation that takes this long has hung, and the operator makes way for another.
const OVERDUE: Duration = Duration::from_secs(600);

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
    /// The user and group of storage pods and workers: a number, or "assigned" where the cluster chooses them
    #[arg(long, default_value_t)]
    pub user_id: UserId,
    /// Run the workers' launcher from memory, for machines whose disk for pods forbids running programs
    #[arg(long)]
    pub launcher_in_memory: bool,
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
    #[arg(long, default_value = "[::]:9100")]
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
    #[error(transparent)]
    Overdue(#[from] Overdue),
}

#[derive(Debug, thiserror::Error)]
#[error("the reconciliation of {resource} has not ended within {OVERDUE:?}")]
pub struct Overdue {
    resource: String,
}

/// Waits to be elected, and runs the controllers until it is told to stop or loses the lease.
pub fn run(config: Config) -> futures::future::LocalBoxFuture<'static, Result<(), RunError>> {
    Box::pin(operate(config))
}

async fn operate(config: Config) -> Result<(), RunError> {
    let terminated = termination()?;
    let registry = Registry::new();
    let client = Client::try_default().await.map_err(|error| RunError::NoCluster(Box::new(error)))?;
    let client = client::with_timeout(client, client::CALL_TIMEOUT);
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
        Ok(election.hold(renewed, control_all(&controllers), async || until_cut_off(&controllers).await).await??)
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

async fn control_all(controllers: &Controllers<Kubernetes>) -> Result<(), Overdue> {
    tracing::info!("the controllers are running");
    tokio::try_join!(control(&controllers.pools), control(&controllers.datasets), control(&controllers.jobs))?;
    Ok(())
}

/// Reconciles each resource of the controller's kind when a watch shows a change, when it asks, and when the
/// controller has news of it.
async fn control<C: Controller<Platform = Kubernetes>>(controller: &Arc<C>) -> Result<(), Overdue> {
    let resources = controller.context().platform.watched::<C::Resource>();
    let news = controller.news().map(|resource| ObjectRef::new(&resource.name).within(&resource.namespace));
    let results = kube::runtime::Controller::new(resources, cache::watch_config())
        .with_config(controller::Config::default().debounce(DEBOUNCE).concurrency(RECONCILES_AT_ONCE))
        .reconcile_on(news)
        .run(reconcile_in_time::<C>, |_, _, _| Action::await_change(), controller.clone());
    let mut results = std::pin::pin!(results);
    while let Some(result) = results.next().await {
        match result {
            Err(controller::Error::ReconcilerFailed(overdue, _)) => return Err(overdue),
            Err(controller::Error::QueueError(error)) => {
                tracing::warn!(kind = %C::Resource::kind(&()), %error, "cannot watch");
            }
            _ => {}
        }
    }
    Ok(())
}

async fn reconcile_in_time<C: Controller>(resource: Arc<C::Resource>, controller: Arc<C>) -> Result<Action, Overdue> {
    if let Some(rest) = controller.rest(&resource) {
        return Ok(Action::requeue(rest));
    }
    let namespace = resource.namespace().unwrap_or_default();
    let name = resource.name_any();
    // The step is boxed so that a resource that rests does not pay for its size.
    match tokio::time::timeout(OVERDUE, Box::pin(reconcile::step(&*controller, &namespace, &name))).await {
        Ok(Requeue::OnChange) => Ok(Action::await_change()),
        Ok(Requeue::After(wait)) => Ok(Action::requeue(wait)),
        Err(_) => Err(Overdue { resource: format!("the {} {namespace}/{name}", C::Resource::kind(&())) }),
    }
}

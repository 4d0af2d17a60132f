//! Watched copies of what every round looks at.

use std::fmt::Debug;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{
    LimitRange, Namespace, Node, PersistentVolume, PersistentVolumeClaim, Pod, ResourceQuota, Service,
};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::runtime::reflector::store::WriterDropped;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::labels::{MANAGED_BY, MANAGER};

/// A watch is renewed after this long. One whose connection has died in silence is given up a little later.
const WATCH_SECONDS: u32 = 30;

/// A watch has ended before it had listed its objects.
#[derive(Debug, thiserror::Error)]
#[error("cannot watch the cluster's {kind}s")]
pub struct WatchError {
    kind: String,
    source: WriterDropped,
}

pub(super) trait Watched:
    Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

pub(super) struct Cache {
    pub pods: Store<Pod>,
    pub claims: Store<PersistentVolumeClaim>,
    pub jobs: Store<Job>,
    pub sets: Store<StatefulSet>,
    pub services: Store<Service>,
    pub budgets: Store<PodDisruptionBudget>,
    pub quotas: Store<ResourceQuota>,
    pub limit_ranges: Store<LimitRange>,
    pub volumes: Store<PersistentVolume>,
    pub machines: Store<Node>,
    pub namespaces: Store<Namespace>,
}

pub(super) fn scoped<K: Watched + Resource<Scope = k8s_openapi::NamespaceResourceScope>>(
    client: &Client,
    namespace: Option<&str>,
) -> Api<K> {
    match namespace {
        Some(namespace) => Api::namespaced(client.clone(), namespace),
        None => Api::all(client.clone()),
    }
}

pub(super) fn get<K: Watched>(store: &Store<K>, namespace: Option<&str>, name: &str) -> Option<Arc<K>> {
    let mut key = ObjectRef::new(name);
    if let Some(namespace) = namespace {
        key = key.within(namespace);
    }
    store.get(&key)
}

impl Cache {
    /// Returns once every copy is complete: a volume that is only not yet listed must not count as gone.
    pub async fn start(client: &Client, namespace: Option<&str>) -> Result<Self, WatchError> {
        let all = watch_config();
        let ours = watch_config().labels(&format!("{MANAGED_BY}={MANAGER}"));
        Ok(Self {
            pods: watch(scoped(client, namespace), &ours).await?,
            claims: watch(scoped(client, namespace), &ours).await?,
            jobs: watch(scoped(client, namespace), &ours).await?,
            sets: watch(scoped(client, namespace), &ours).await?,
            services: watch(scoped(client, namespace), &ours).await?,
            budgets: watch(scoped(client, namespace), &ours).await?,
            quotas: watch(scoped(client, namespace), &all).await?,
            limit_ranges: watch(scoped(client, namespace), &all).await?,
            volumes: watch(Api::all(client.clone()), &all).await?,
            machines: watch(Api::all(client.clone()), &all).await?,
            // An operator that is confined to one namespace can have no tenants.
            namespaces: match namespace {
                Some(_) => reflector::store().0,
                None => watch(Api::all(client.clone()), &all).await?,
            },
        })
    }
}

pub(super) fn watch_config() -> watcher::Config {
    watcher::Config::default().timeout(WATCH_SECONDS)
}

async fn watch<K: Watched>(api: Api<K>, config: &watcher::Config) -> Result<Store<K>, WatchError> {
    let (store, writer) = reflector::store();
    let events = watcher(api, config.clone())
        .default_backoff()
        .modify(|object| object.managed_fields_mut().clear())
        .reflect(writer);
    tokio::spawn(events.for_each(|event| {
        if let Err(error) = event {
            tracing::warn!(kind = %K::kind(&()), %error, "cannot watch");
        }
        std::future::ready(())
    }));
    store.wait_until_ready().await.map_err(|source| WatchError { kind: K::kind(&()).into(), source })?;
    Ok(store)
}

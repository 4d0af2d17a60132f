//! Watched copies of what every round looks at.

use std::fmt::Debug;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Node, PersistentVolume, PersistentVolumeClaim, Pod};
use kube::runtime::reflector::store::WriterDropped;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::labels::{MANAGED_BY, MANAGER};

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
    pub volumes: Store<PersistentVolume>,
    pub machines: Store<Node>,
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
        let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={MANAGER}"));
        let all = watcher::Config::default();
        let (pods, claims, jobs, volumes, machines) = tokio::try_join!(
            watch(scoped(client, namespace), &ours),
            watch(scoped(client, namespace), &ours),
            watch(scoped(client, namespace), &ours),
            watch(Api::all(client.clone()), &all),
            watch(Api::all(client.clone()), &all),
        )?;
        Ok(Self { pods, claims, jobs, volumes, machines })
    }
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

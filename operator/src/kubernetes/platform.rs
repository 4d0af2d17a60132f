//! The platform, as calls to the API server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use async_trait::async_trait;
use ebb_core::id::NodeId;
use ebb_core::pool::PoolMap;
use ebb_crds::{DataJob, Dataset, DeletionPolicy, Kind, NamespaceLabels, StoragePool};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{self, ConfigMap};
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, Preconditions};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::Config;
use super::api::{Cluster, found};
use super::applied::AppliedObjects;
use super::cache::{Cache, WatchError, scoped};
use super::claims::GrowthRefusals;
use super::error::{ApiError, Error};
use super::labels::{MANAGED_BY, MANAGER, POOL};
use super::pod_parts::string_map;
use super::refusals::PodRefusals;
use crate::error::with_causes;
use crate::names::{FINALIZER, ResourceName, namespace_of};
use crate::platform::{
    EventKind, Finalizer, MachineMark, MachineState, Platform, PlatformState, Resources, Result, Secret, SecretChange,
    StoredMap, WhichWorkers, WorkerGroup, WorkerTrouble,
};

const MAP_KEY: &str = "map.json";
/// The API server refuses longer notes.
const MAX_NOTE_BYTES: usize = 1024;
const MAX_ACTION_CHARS: usize = 100;

pub(super) struct Kubernetes {
    pub cluster: Cluster,
    pub config: Config,
    pub cache: Cache,
    recorder: Recorder,
    pub applied: AppliedObjects,
    pub pod_refusals: PodRefusals,
    pub growth_refusals: GrowthRefusals,
}

pub(super) fn map_name(pool: &StoragePool) -> String {
    format!("{}-pool-map", pool.name_any())
}

impl Kubernetes {
    pub async fn start(client: Client, config: Config) -> Result<Self, WatchError> {
        let cache = Cache::start(&client, config.watch_namespace.as_deref()).await?;
        Ok(Self::new(client, config, cache))
    }

    pub fn new(client: Client, config: Config, cache: Cache) -> Self {
        let recorder = Recorder::new(client.clone(), MANAGER.into());
        Self {
            cluster: Cluster(client),
            config,
            cache,
            recorder,
            applied: AppliedObjects::default(),
            pod_refusals: PodRefusals::default(),
            growth_refusals: GrowthRefusals::default(),
        }
    }

    pub fn watched<K: Kind>(&self) -> Api<K> {
        scoped(&self.cluster.0, self.config.watch_namespace.as_deref())
    }
}

#[async_trait]
impl Resources for Kubernetes {
    async fn get<K: Kind>(&self, namespace: &str, name: &str) -> Result<Option<K>> {
        self.cluster.get(namespace, name).await
    }

    async fn list<K: Kind>(&self, namespace: &str) -> Result<Vec<K>> {
        self.cluster.list(namespace).await
    }

    async fn apply<K: Kind>(&self, namespace: &str, resource: &K) -> Result<()> {
        self.cluster.apply(namespace, resource).await
    }

    async fn annotate<K: Kind>(&self, resource: &K, key: &str, value: &str) -> Result<()> {
        self.cluster.annotate(resource, key, value).await
    }

    async fn delete<K: Kind>(&self, namespace: &str, name: &str) -> Result<bool> {
        self.cluster.delete::<K>(namespace, name).await
    }

    async fn secret(&self, namespace: &str, name: &str) -> Result<Option<Secret>> {
        self.cluster.secret(namespace, name).await
    }
}

#[async_trait]
impl Platform for Kubernetes {
    const FIXED_MACHINES: bool = false;

    /// This release's CRD gives `spec.upgrade` a default. So if that is missing, release 0.1.0's CRD is in
    /// place, as it is during `helm rollback`, and the API server may be hiding the pool's own hold.
    fn holds_version(&self, pool: &StoragePool) -> bool {
        self.config.hold_pool_versions || pool.spec.upgrade.is_none()
    }

    async fn set_status<K: Kind>(&self, resource: &K) -> Result<()> {
        let ResourceName { namespace, name } = ResourceName::of(resource);
        let api_version = K::api_version(&());
        let kind = K::kind(&());
        let metadata = json!({"uid": resource.uid()});
        let patch = Patch::Apply(
            json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "status": resource.status()}),
        );
        let params = PatchParams::apply(MANAGER).force();
        found(self.cluster.api::<K>(&namespace).patch_status(&name, &params, &patch).await)?;
        Ok(())
    }

    /// An apply removes no field that another manager has written.
    async fn clear_status<K: Kind>(&self, resource: &K) -> Result<()> {
        let ResourceName { namespace, name } = ResourceName::of(resource);
        let removal = Patch::Merge(json!({"metadata": {"uid": resource.uid()}, "status": null}));
        found(self.cluster.api::<K>(&namespace).patch_status(&name, &Default::default(), &removal).await)?;
        Ok(())
    }

    async fn set_finalizer<K: Kind>(&self, resource: &K, finalizer: Finalizer) -> Result<()> {
        let ResourceName { namespace, name } = ResourceName::of(resource);
        let mut finalizers = resource.finalizers().to_vec();
        finalizers.retain(|other| other != FINALIZER);
        if finalizer == Finalizer::Present {
            finalizers.push(FINALIZER.into());
        }
        let patch = json!({"metadata": {"resourceVersion": resource.resource_version(), "finalizers": finalizers}});
        found(self.cluster.api::<K>(&namespace).patch(&name, &Default::default(), &Patch::Merge(patch)).await)?;
        Ok(())
    }

    async fn event<K: Kind>(&self, resource: &K, reason: &str, message: &str, kind: EventKind) {
        let ResourceName { namespace, name } = ResourceName::of(resource);
        tracing::info!(kind = %K::kind(&()), namespace, name, reason, "{message}");
        let note = &message[..message.floor_char_boundary(MAX_NOTE_BYTES)];
        // The recorder merges events that differ in their note alone, so the action names the subject.
        let action = note.split(' ').next().unwrap_or(reason).chars().take(MAX_ACTION_CHARS).collect();
        let type_ = match kind {
            EventKind::Warning => EventType::Warning,
            EventKind::Normal => EventType::Normal,
        };
        let event = Event { type_, reason: reason.into(), note: Some(note.into()), action, secondary: None };
        if let Err(error) = self.recorder.publish(&event, &resource.object_ref(&())).await {
            let cause = with_causes(&ApiError::from(error));
            tracing::warn!(kind = %K::kind(&()), namespace, name, "cannot record an event: {cause}");
        }
    }

    async fn create_secret(&self, namespace: &str, name: &str, secret: &Secret) -> Result<()> {
        let metadata = ObjectMeta {
            name: Some(name.into()),
            labels: Some(string_map([(MANAGED_BY, MANAGER)])),
            ..Default::default()
        };
        let secret = v1::Secret { metadata, string_data: Some(secret.clone()), ..Default::default() };
        self.cluster.api::<v1::Secret>(namespace).create(&Default::default(), &secret).await.map_err(ApiError::from)?;
        Ok(())
    }

    async fn amend_secret(&self, namespace: &str, name: &str, changes: &[SecretChange<'_>]) -> Result<()> {
        let mut data = BTreeMap::new();
        for &change in changes {
            // In a merge patch, null removes a field.
            match change {
                SecretChange::Set { field, value } => data.insert(field, Some(ByteString(value.into()))),
                SecretChange::Remove { field } => data.insert(field, None),
            };
        }
        let patch = Patch::Merge(json!({"data": data}));
        self.cluster
            .api::<v1::Secret>(namespace)
            .patch(name, &Default::default(), &patch)
            .await
            .map_err(ApiError::from)?;
        Ok(())
    }

    async fn delete_secret(&self, namespace: &str, name: &str) -> Result<()> {
        let api = self.cluster.api::<v1::Secret>(namespace);
        let Some(secret) = found(api.get(name).await)? else { return Ok(()) };
        if secret.labels().get(MANAGED_BY).is_some_and(|manager| manager == MANAGER) {
            found(api.delete(name, &DeleteParams::default()).await)?;
        }
        Ok(())
    }

    async fn name_bucket(&self, dataset: &Dataset, address: IpAddr, pool_uid: &str) -> Result<()> {
        self.apply_bucket_name(dataset, address, pool_uid).await
    }

    async fn unname_bucket(&self, dataset: &Dataset) -> Result<()> {
        self.delete_bucket_name(dataset).await
    }

    fn namespaces(&self) -> NamespaceLabels {
        let namespaces = self.cache.namespaces.state();
        namespaces.iter().map(|namespace| (namespace.name_any(), namespace.labels().clone())).collect()
    }

    async fn list_with_tenants<K: Kind>(&self, _: &str) -> Result<Vec<K>> {
        Ok(self.watched::<K>().list(&Default::default()).await.map_err(ApiError::from)?.items)
    }

    async fn load_map(&self, pool: &StoragePool) -> Result<Option<StoredMap>> {
        let name = map_name(pool);
        let Some(stored) = found(self.cluster.api::<ConfigMap>(&namespace_of(pool)).get(&name).await)? else {
            return Ok(None);
        };
        let json = stored.data.as_ref().and_then(|data| data.get(MAP_KEY));
        let json = json.map(String::as_bytes).unwrap_or_default();
        let map = PoolMap::from_json(json).map_err(|source| Error::UnreadableMap { config_map: name, source })?;
        Ok(Some(StoredMap { token: stored.resource_version().unwrap_or_default(), map }))
    }

    async fn swap_map(&self, pool: &StoragePool, token: Option<String>, map: &PoolMap) -> Result<()> {
        let api = self.cluster.api::<ConfigMap>(&namespace_of(pool));
        let name = map_name(pool);
        let params = Default::default();
        let metadata = ObjectMeta {
            name: Some(name.clone()),
            labels: Some(string_map([(MANAGED_BY, MANAGER), (POOL, &pool.name_any())])),
            resource_version: token.clone(),
            ..Default::default()
        };
        let data = BTreeMap::from([(MAP_KEY.into(), map.to_json())]);
        let stored = ConfigMap { metadata, data: Some(data), ..Default::default() };
        let written = if token.is_some() {
            api.replace(&name, &params, &stored).await
        } else {
            api.create(&params, &stored).await
        };
        written.map_err(|error| Error::StoreMap(error.into()))?;
        Ok(())
    }

    async fn discard_map(&self, pool: &StoragePool, token: String) -> Result<()> {
        let this_one =
            DeleteParams::default().preconditions(Preconditions { uid: None, resource_version: Some(token) });
        let deleted = self.cluster.api::<ConfigMap>(&namespace_of(pool)).delete(&map_name(pool), &this_one).await;
        deleted.map_err(|error| Error::DiscardMap(error.into()))?;
        Ok(())
    }

    async fn volumes(&self, pool: &StoragePool) -> Result<BTreeSet<NodeId>> {
        Ok(self.find_volumes(pool))
    }

    async fn observe(&self, pool: &StoragePool, map: &PoolMap) -> Result<PlatformState> {
        Ok(self.observe_nodes(pool, map).await)
    }

    async fn run_nodes(&self, pool: &StoragePool, map: &PoolMap, restart: Option<NodeId>) -> Result<()> {
        self.apply_nodes(pool, map, restart).await
    }

    async fn remove_nodes(&self, pool: &StoragePool, policy: DeletionPolicy) -> Result<()> {
        self.delete_nodes(pool, policy).await
    }

    async fn machines(&self, pool: &StoragePool, map: Option<&PoolMap>) -> Result<BTreeMap<String, MachineState>> {
        Ok(self.machine_states(pool, map))
    }

    async fn other_work(&self, pool: &StoragePool, node: &str, machine: &str) -> Result<Option<String>> {
        self.find_other_work(pool, node, machine).await
    }

    async fn mark(&self, machine: &str, seen: &MachineState, mark: &MachineMark) -> Result<()> {
        self.mark_machine(machine, seen, mark).await
    }

    async fn run_workers(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        self.start_worker_groups(job, groups).await
    }

    async fn jobs_with_older_workers(&self, pool: &StoragePool) -> Result<Vec<String>> {
        self.find_older_worker_groups(pool).await
    }

    async fn stop_workers(&self, job: &DataJob, which: WhichWorkers) -> Result<()> {
        self.delete_worker_groups(job, which).await
    }
}

//! The platform, as files and child processes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use async_trait::async_trait;
use ebb_core::id::NodeId;
use ebb_core::pool::PoolMap;
use ebb_crds::{DataJob, DeletionPolicy, Kind, StoragePool};
use futures::stream::BoxStream;
use kube::ResourceExt;
use tokio::sync::Mutex;

use super::error::{Error, cannot};
use super::folder::{self, Folder};
use super::machines;
use super::nodes::Nodes;
use super::workers::Workers;
use crate::names::FINALIZER;
use crate::platform::{
    EventKind, Finalizer, MachineMark, MachineState, Platform, PlatformState, Resources, Result, Secret, SecretChange,
    StoredMap, WhichWorkers, WorkerGroup, WorkerTrouble,
};

pub(super) struct Embedded {
    folder: Folder,
    /// The nodes of each pool, by the pool's name.
    pools: Mutex<HashMap<String, Nodes>>,
    /// The workers of each job, by the job's name.
    jobs: Mutex<HashMap<String, Workers>>,
}

impl Embedded {
    pub fn new(folder: Folder) -> Self {
        Self { folder, pools: Mutex::default(), jobs: Mutex::default() }
    }

    pub async fn shut_down(&self) {
        self.jobs.lock().await.clear();
        futures::future::join_all(self.pools.lock().await.drain().map(|(_, nodes)| nodes.shut_down())).await;
    }

    fn map_file(&self, pool: &StoragePool) -> std::path::PathBuf {
        self.folder.path("pools", &pool.name_any()).join("map.json")
    }

    /// Fails unless the stored map is the version with `token`. With no token, no map may be stored.
    async fn require_map_version(&self, pool: &StoragePool, token: Option<String>) -> Result<()> {
        let stored = self.load_map(pool).await?;
        if stored.map(|stored| stored.token) != token {
            return Err(Error::MapChanged { path: self.map_file(pool) }.into());
        }
        Ok(())
    }

    /// Changes `resource`, unless another of its name has taken its place.
    fn amend<K: Kind>(&self, resource: &K, change: impl FnOnce(&mut K)) -> Result<()> {
        self.folder.update::<K, _>(&resource.name_any(), |slot| {
            if let Some(stored) = slot
                && stored.uid() == resource.uid()
            {
                change(stored);
            }
            Ok(())
        })
    }
}

#[async_trait]
impl Resources for Embedded {
    async fn get<K: Kind>(&self, namespace: &str, name: &str) -> Result<Option<K>> {
        self.folder.get(namespace, name).await
    }

    async fn list<K: Kind>(&self, namespace: &str) -> Result<Vec<K>> {
        self.folder.list(namespace).await
    }

    async fn apply<K: Kind>(&self, namespace: &str, resource: &K) -> Result<()> {
        self.folder.apply(namespace, resource).await
    }

    async fn annotate<K: Kind>(&self, resource: &K, key: &str, value: &str) -> Result<()> {
        self.folder.annotate(resource, key, value).await
    }

    async fn delete<K: Kind>(&self, namespace: &str, name: &str) -> Result<bool> {
        self.folder.delete::<K>(namespace, name).await
    }

    async fn secret(&self, namespace: &str, name: &str) -> Result<Option<Secret>> {
        self.folder.secret(namespace, name).await
    }

    fn changes<K: Kind>(&self, namespace: &str, name: Option<&str>) -> BoxStream<'static, ()> {
        self.folder.changes::<K>(namespace, name)
    }
}

#[async_trait]
impl Platform for Embedded {
    const FIXED_MACHINES: bool = true;

    fn holds_version(&self, pool: &StoragePool) -> bool {
        self.folder.has_hold(pool)
    }

    async fn set_status<K: Kind>(&self, resource: &K) -> Result<()> {
        self.amend(resource, |stored| *stored.status_mut() = resource.status().cloned())
    }

    async fn set_finalizer<K: Kind>(&self, resource: &K, finalizer: Finalizer) -> Result<()> {
        let finalizers = match finalizer {
            Finalizer::Present => Some(vec![FINALIZER.into()]),
            Finalizer::Absent => None,
        };
        self.amend(resource, |stored| stored.meta_mut().finalizers = finalizers)
    }

    async fn event<K: Kind>(&self, resource: &K, reason: &str, message: &str, kind: EventKind) {
        let subject = format!("{}/{}", K::kind(&()).to_lowercase(), resource.name_any());
        match kind {
            EventKind::Warning => tracing::warn!("{subject} {reason}: {message}"),
            EventKind::Normal => tracing::info!("{subject} {reason}: {message}"),
        }
    }

    async fn create_secret(&self, _: &str, name: &str, secret: &Secret) -> Result<()> {
        // The fields are written to a hidden folder first, so that the Secret appears whole.
        let draft = self.folder.path("secrets", &format!(".{name}"));
        let path = self.folder.path("secrets", name);
        for (field, value) in secret {
            folder::write(&draft.join(field), value.as_bytes())?;
        }
        std::fs::rename(draft, &path).map_err(cannot("create", &path))?;
        folder::sync_dir(&self.folder.path("secrets", "")).map_err(cannot("create", &path))?;
        Ok(())
    }

    async fn amend_secret(&self, _: &str, name: &str, changes: &[SecretChange<'_>]) -> Result<()> {
        let dir = self.folder.path("secrets", name);
        for &change in changes {
            match change {
                SecretChange::Set { field, value } => folder::write(&dir.join(field), value.as_bytes())?,
                SecretChange::Remove { field } => folder::remove_file(&dir.join(field))?,
            }
        }
        Ok(())
    }

    async fn delete_secret(&self, _: &str, name: &str) -> Result<()> {
        Ok(folder::remove_dir(&self.folder.path("secrets", name))?)
    }

    async fn load_map(&self, pool: &StoragePool) -> Result<Option<StoredMap>> {
        let path = self.map_file(pool);
        let Some(json) = folder::read(&path)? else { return Ok(None) };
        let map = PoolMap::from_json(&json).map_err(|source| Error::UnreadableMap { path, source })?;
        Ok(Some(StoredMap { token: map.epoch.to_string(), map }))
    }

    async fn swap_map(&self, pool: &StoragePool, token: Option<String>, map: &PoolMap) -> Result<()> {
        self.require_map_version(pool, token).await?;
        Ok(folder::write(&self.map_file(pool), map.to_json().as_bytes())?)
    }

    async fn discard_map(&self, pool: &StoragePool, token: String) -> Result<()> {
        self.require_map_version(pool, Some(token)).await?;
        Ok(folder::remove_file(&self.map_file(pool))?)
    }

    async fn volumes(&self, pool: &StoragePool) -> Result<BTreeSet<NodeId>> {
        let home = self.folder.path("pools", &pool.name_any());
        let spec = pool.model();
        let mut volumes = BTreeSet::new();
        if home.exists() {
            for entry in std::fs::read_dir(&home).map_err(cannot("read", &home))? {
                let name = entry.map_err(cannot("read", &home))?.file_name();
                volumes.extend(name.to_str().and_then(|name| spec.node_named(name)));
            }
        }
        Ok(volumes)
    }

    async fn observe(&self, pool: &StoragePool, map: &PoolMap) -> Result<PlatformState> {
        let mut pools = self.pools.lock().await;
        let nodes = match pools.remove(&pool.name_any()) {
            Some(nodes) => nodes,
            None => Nodes::open(self.folder.clone(), &pool.name_any()).await?,
        };
        let nodes = pools.entry(pool.name_any()).or_insert(nodes);
        Ok(nodes.observe(map)?)
    }

    async fn run_nodes(&self, pool: &StoragePool, map: &PoolMap, _: Option<NodeId>) -> Result<()> {
        if let Some(nodes) = self.pools.lock().await.get_mut(&pool.name_any()) {
            nodes.run(map)?;
        }
        Ok(())
    }

    async fn remove_nodes(&self, pool: &StoragePool, policy: DeletionPolicy) -> Result<()> {
        let nodes = self.pools.lock().await.remove(&pool.name_any());
        if let Some(nodes) = nodes {
            nodes.shut_down().await;
        }
        if policy == DeletionPolicy::Delete {
            folder::remove_dir(&self.folder.path("pools", &pool.name_any()))?;
        }
        Ok(())
    }

    async fn machines(&self, pool: &StoragePool, map: Option<&PoolMap>) -> Result<BTreeMap<String, MachineState>> {
        Ok(machines::states(&self.folder, pool, map)?)
    }

    async fn other_work(&self, _: &StoragePool, _: &str, _: &str) -> Result<Option<String>> {
        Ok(None)
    }

    async fn mark(&self, machine: &str, _: &MachineState, mark: &MachineMark) -> Result<()> {
        Ok(machines::mark(&self.folder, machine, mark)?)
    }

    async fn run_workers(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        let mut jobs = self.jobs.lock().await;
        let workers = jobs.entry(job.name_any()).or_default();
        Ok(workers.run(&self.folder, job, groups)?)
    }

    /// Workers run this very program, and end with it.
    async fn jobs_with_older_workers(&self, _: &StoragePool) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn stop_workers(&self, job: &DataJob, _: WhichWorkers) -> Result<()> {
        self.jobs.lock().await.remove(&job.name_any());
        Ok(())
    }
}

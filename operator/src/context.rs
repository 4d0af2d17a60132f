//! What the controllers share, and the steps that every reconciliation has.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_trait::async_trait;
use ebb_core::id::NodeId;
use ebb_core::job::admit::JobPolicy;
use ebb_core::pool::{Hearing, PoolMap};
use ebb_crds::{Kind, Observed, StoragePool};
use ebb_protocol::transport::Peer;
use kube::ResourceExt;
use parking_lot::Mutex;
use prometheus::Registry;
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use crate::job::Board;
use crate::metrics::Metrics;
use crate::names::FINALIZER;
use crate::platform::Platform;
use crate::pool::Tracker;
use crate::power::Switchboard;
use crate::secrets::Issuer;

const RETRY: Duration = Duration::from_secs(1);

/// When to reconcile again if nothing changes.
pub(crate) type Again = Option<Duration>;

#[async_trait]
pub(crate) trait Controlled: Kind {
    /// Moves the world towards the spec, and describes it in `status`, which is stored even after an error.
    async fn reconcile<P: Platform>(&self, context: &Context<P>, status: &mut Self::Status) -> Result<Again>;
    /// Cleans up after a deletion, and says whether that is finished.
    async fn finalize<P: Platform>(&self, context: &Context<P>) -> Result<bool>;
}

/// A pool as its controller last saw it, for the other two.
pub(crate) struct View {
    pub name: String,
    pub uid: Option<String>,
    pub map: PoolMap,
    pub jobs: JobPolicy,
    /// In bytes a second: of a node's link, and what repair is allowed.
    pub bandwidth: f64,
    pub repair_rate: f64,
    pub issuer: Issuer,
    pub endpoint: String,
    pub webhdfs: bool,
    /// The operator does not hear most of the nodes, and takes the fault to be its own.
    pub is_cut_off: bool,
    /// The nodes that answered.
    pub nodes: BTreeMap<NodeId, Reachable>,
}

pub(crate) struct Reachable {
    pub peer: Peer,
    pub cores: u32,
    pub machine: Option<String>,
}

impl View {
    /// The nodes that take clients and workers, and answered.
    pub fn serving(&self) -> impl Iterator<Item = (NodeId, &Reachable)> {
        let serving = self.map.awake().filter(|member| member.is_serving() && !self.map.shards.is_empty());
        serving.filter_map(|member| Some((member.id, self.nodes.get(&member.id)?)))
    }

    pub fn any_peer(&self) -> Result<&Peer> {
        Ok(&self.serving().choose(&mut rand::rng()).context("no node of the pool is serving")?.1.peer)
    }
}

/// A namespace and a name.
pub(crate) type Name = (String, String);

pub(crate) fn name_of(resource: &impl Kind) -> Name {
    (resource.namespace().unwrap_or_default(), resource.name_any())
}

pub(crate) struct Context<P> {
    pub platform: P,
    pub metrics: Metrics,
    /// How often pools and running jobs are looked at.
    pub beat: Duration,
    pub trackers: Mutex<HashMap<Name, Arc<tokio::sync::Mutex<Option<Tracker>>>>>,
    pub views: Mutex<HashMap<Name, Arc<View>>>,
    pub switchboards: Mutex<HashMap<Name, Arc<tokio::sync::Mutex<Switchboard>>>>,
    /// By pool.
    pub boards: Mutex<HashMap<Name, Board>>,
}

impl<P: Platform> Context<P> {
    pub fn new(platform: P, registry: &Registry, beat: Duration) -> Self {
        let (trackers, views, switchboards, boards) = Default::default();
        Self { platform, metrics: Metrics::new(registry), beat, trackers, views, switchboards, boards }
    }

    pub fn switchboard(&self, pool: &StoragePool) -> Arc<tokio::sync::Mutex<Switchboard>> {
        self.switchboards.lock().entry(name_of(pool)).or_default().clone()
    }

    pub fn hearing(&self) -> Hearing {
        let views = self.views.lock();
        let cut_off = views.values().filter(|view| view.is_cut_off).count();
        Hearing { heard: views.len() - cut_off, cut_off }
    }

    /// One reconciliation. It reads the resource afresh, so that it never acts on a status older than its own.
    pub async fn step<K: Controlled>(&self, namespace: &str, name: &str) -> Again {
        let started = Instant::now();
        let result = self.try_step::<K>(namespace, name).await;
        self.metrics.reconciled(&K::kind(&()), result.is_ok(), started.elapsed());
        result.unwrap_or_else(|error| {
            tracing::warn!(kind = %K::kind(&()), namespace, name, "{error:#}");
            Some(RETRY)
        })
    }

    async fn try_step<K: Controlled>(&self, namespace: &str, name: &str) -> Result<Again> {
        let Some(mut resource) = self.platform.get::<K>(namespace, name).await? else { return Ok(None) };
        let held = resource.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
        if resource.meta().deletion_timestamp.is_some() {
            if held && !resource.finalize(self).await? {
                return Ok(Some(Duration::ZERO));
            }
            return self.platform.hold(&resource, false).await.map(|()| None);
        }
        if !held {
            self.platform.hold(&resource, true).await?;
        }
        let mut status = resource.status().cloned().unwrap_or_default();
        let again = resource.reconcile(self, &mut status).await;
        status.observe(resource.meta().generation);
        if resource.status() != Some(&status) {
            *resource.status_mut() = Some(status);
            self.platform.set_status(&resource).await?;
        }
        again
    }

    /// The pool; `None` if there is none or it is being deleted, and an error while it has not been seen.
    pub async fn pool(&self, namespace: &str, name: &str) -> Result<Option<Arc<View>>> {
        let pool = self.platform.get::<StoragePool>(namespace, name).await?;
        let Some(pool) = pool.filter(|pool| pool.metadata.deletion_timestamp.is_none()) else { return Ok(None) };
        let view = self.views.lock().get(&name_of(&pool)).filter(|view| view.uid == pool.uid()).cloned();
        view.map(Some).ok_or_else(|| anyhow!("the pool {name} has not started"))
    }
}

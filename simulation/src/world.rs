//! Everything that one run consists of.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::{Policy, PoolMap};
use ebb_crds::{StoragePool, StoragePoolStatus};
use ebb_sidecar::Storage;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::checks::Claims;
use crate::cluster::admin::POOL;
use crate::cluster::api::Api;
use crate::cluster::kubelet;
use crate::cluster::machine::Machine;
use crate::life::{Clock, Life};
use crate::network::Weather;

/// What polls add to the time in which a fault is noticed: a round waits 3 s for a silent node, and two rounds must.
const POLLING_DELAY: Duration = Duration::from_secs(8);

pub struct World {
    pub started: Instant,
    pub api: Mutex<Api>,
    pub machines: Mutex<BTreeMap<NodeId, Machine>>,
    /// Counts the changes to the pods' template. A pod of an earlier revision is outdated.
    pub revision: AtomicU32,
    pub weather: Mutex<Weather>,
    /// The operators' clock.
    pub clock: Arc<Clock>,
    /// The operators that run, the oldest first.
    pub operators: Mutex<Vec<Arc<Life>>>,
    pub workers: Mutex<Option<Arc<Life>>>,
    pub claims: Mutex<Claims>,
    /// Until this is so, no database or copy of a shard may be found bad.
    pub has_damaged_metadata: AtomicBool,
    /// What the pool was created with. Its periods for failures never change.
    pub policy: Policy,
}

impl World {
    pub fn new(pool: StoragePool) -> Arc<Self> {
        let started = Instant::now();
        let world = Arc::new(Self {
            started,
            api: Mutex::default(),
            machines: Mutex::default(),
            revision: AtomicU32::default(),
            weather: Mutex::default(),
            clock: Arc::new(Clock::new(started)),
            operators: Mutex::default(),
            workers: Mutex::default(),
            claims: Mutex::default(),
            has_damaged_metadata: AtomicBool::default(),
            policy: pool.model().policy,
        });
        world.api.lock().create(pool);
        tokio::spawn(kubelet::run(world.clone()));
        world
    }

    /// The map that was stored last, even if it has been deleted since.
    pub fn map(&self) -> Arc<PoolMap> {
        self.api.lock().past_maps().last().cloned().unwrap_or_else(|| PoolMap::blank().into())
    }

    pub fn pool(&self) -> Option<Arc<StoragePool>> {
        self.api.lock().get(POOL)
    }

    pub fn edit_pool(&self, change: impl FnOnce(&mut StoragePool)) {
        assert!(self.api.lock().update(POOL, change), "there is no pool to change");
    }

    pub fn status(&self) -> StoragePoolStatus {
        self.pool().and_then(|pool| pool.status.clone()).unwrap_or_default()
    }

    /// Whether one operator is making its rounds, and so answers for the status.
    pub fn is_watched(&self) -> bool {
        self.operators.lock().len() == 1 && !self.api.lock().is_down && self.claims.lock().has_recent_round()
    }

    /// The pool, if its status is of the stored spec and map, and an operator answers for it.
    pub fn current_pool(&self) -> Option<Arc<StoragePool>> {
        let pool = self.pool().filter(|_| self.is_watched())?;
        let status = pool.status.as_ref()?;
        let map = self.api.lock().map()?;
        let is_current = status.observed_generation == pool.metadata.generation && status.epoch == map.epoch.0;
        is_current.then_some(pool)
    }

    /// Brings the record of what the status claims up to date.
    pub fn follow_claims(&self) {
        let pool = self.pool().filter(|_| self.is_watched());
        let status = pool.as_ref().and_then(|pool| pool.status.as_ref());
        self.claims.lock().follow(status.map(|status| &status.conditions));
    }

    /// How long a node with a hung disk may stay in service. With the default `failoverAfter`, that is within twice it.
    pub fn failover_delay(&self) -> Duration {
        self.policy.failover_after + POLLING_DELAY
    }

    /// How long a fault may last before the pool has answered it, or says that it has not.
    pub fn detection_delay(&self) -> Duration {
        2 * self.policy.failover_after + POLLING_DELAY
    }

    pub fn on<T>(&self, node: NodeId, act: impl FnOnce(&mut Machine) -> T) -> T {
        act(self.machines.lock().get_mut(&node).expect("a node that has run has a machine"))
    }

    pub fn running(&self, node: NodeId) -> Option<(Arc<Life>, Arc<Storage>)> {
        self.machines.lock().get(&node)?.running()
    }
}

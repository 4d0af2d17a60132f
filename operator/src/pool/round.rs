//! One reconciliation of a pool. [`ebb_core::pool::decide`] makes every decision in it.
//!
//! A new map is stored before any node hears of it, and before anything is started or stopped by it.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use ebb_core::pool::{ConditionVerdict, Currency, Decision, Overrides, PoolMap, PoolSpec, decide};
use ebb_crds::{Kind, StoragePool, StoragePoolStatus};
use ebb_runtime::{new_uid, now};
use tokio::sync::Mutex;

use super::nodes::{Observations, reports};
use super::tracker::Tracker;
use super::{Error, Result, status};
use crate::exchange::{PoolJobs, PoolViews};
use crate::names::ResourceName;
use crate::ownership::Evidence;
use crate::platform::{EventKind, MachineState, Platform, PlatformState};
use crate::power::{Goal, PowerController};

/// What one reconciliation works with.
pub(super) struct Round<'a, P> {
    pub platform: &'a P,
    pub views: &'a PoolViews,
    pub jobs: &'a dyn PoolJobs,
    pub power: &'a Mutex<PowerController>,
    pub tracker: &'a mut Tracker,
    pub pool: &'a StoragePool,
    pub status: &'a mut StoragePoolStatus,
}

/// What a round has seen before it decides.
struct Snapshot {
    platform: PlatformState,
    machines: BTreeMap<String, MachineState>,
    nodes: Observations,
}

impl<P: Platform> Round<'_, P> {
    pub async fn run(mut self) -> Result<()> {
        let mut spec = self.spec();
        // A map that has never been stored has no token.
        let (token, current) = match self.platform.load_map(self.pool).await? {
            Some(stored) => (Some(stored.token), stored.map),
            None => {
                let volumes = self.platform.volumes(self.pool).await?;
                if !volumes.is_empty() {
                    return self.adopt(&volumes).await;
                }
                (None, PoolMap::create(new_uid(), &spec))
            }
        };
        if current.redundancy != spec.redundancy {
            self.leave_service("the stored map is of a pool with another redundancy");
            let stored = current.redundancy;
            return Err(Error::OtherRedundancy { data: stored.data, parity: stored.parity });
        }

        spec.overrides = self.overrides(&spec, &current).await?;
        let seen = self.observe(&current).await?;
        if let Some(token) = token.clone() {
            match current.currency(&reports(&seen.nodes)) {
                Currency::Current => {}
                Currency::Superseded => return self.discard_map(token).await,
                Currency::HasStray(epoch) => return self.recall_stray(token, current, epoch).await,
            }
        }

        let clocks = self.tracker.clocks();
        let mut decision = decide(&spec, &current, &seen.nodes, &mut self.tracker.memory, clocks);
        let is_new_pool = token.is_none();
        if is_new_pool || decision.map.epoch != current.epoch {
            self.tracker.map_writer.store(self.platform, self.pool, token, &mut decision.map).await?;
            log_changes(self.pool, &current, &decision.map);
        }
        match Evidence::of(&decision.map, &reports(&seen.nodes)) {
            Evidence::Serving => self.status.owns_volumes |= decision.health.ready.holds,
            Evidence::Foreign => self.status.owns_volumes = false,
            Evidence::Inconclusive => self.status.owns_volumes |= is_new_pool,
        }

        self.tracker.endpoint.refresh(self.platform, self.pool, &seen.platform, self.status).await;
        self.tracker.nodes.instruct(&decision, &seen.nodes, self.tracker.endpoint.config()).await;
        let name = ResourceName::of(self.pool);
        let view = Arc::new(self.tracker.view(name, &spec, &decision, &seen.platform, &seen.nodes));
        self.views.publish(view.clone());
        self.tracker.buckets.refresh(&view).await;
        self.record_events(&current, &decision).await;
        self.record_status(&decision, &seen);

        let mut power = self.power.lock().await;
        let goal = Goal::Follow { map: &decision.map, workloads: &seen.platform };
        power.reconcile(self.platform, self.pool, goal, &seen.machines).await;
        self.tracker.energy.update(self.status, self.pool, &decision.map, &mut power);
        self.run_nodes(&decision.map, decision.restart).await?;
        if decision.health.ready.holds {
            self.tracker.pool_key.store(self.platform, self.pool, &view).await?;
        }
        Ok(())
    }

    /// The pool's spec, with the hold that it or the operator puts on its version.
    pub(super) fn spec(&self) -> PoolSpec {
        let mut spec = self.pool.model();
        spec.overrides.hold_version = self.pool.has_hold() || self.platform.holds_version(self.pool);
        spec
    }

    /// What administrators, jobs and Prometheus have to say in this round.
    async fn overrides(&mut self, spec: &PoolSpec, map: &PoolMap) -> Result<Overrides> {
        let pool = self.pool;
        let demand = self.jobs.demand(&ResourceName::of(pool), &spec.policy.jobs);
        let is_newest = map.version == Version::NEWEST;
        Ok(Overrides {
            monitoring: self.tracker.monitor.read(self.platform, pool, map).await,
            hurried: pool.hurried().map(|at| at.min(now())),
            awake: pool.kept_awake(),
            retire: pool.to_retire(),
            allowed_sweeps: pool.allowed_sweeps(),
            recover: pool.approved_recovery(),
            backlog: demand.backlog,
            wanted: demand.wanted,
            fixed_machines: P::FIXED_MACHINES,
            hold_version: spec.overrides.hold_version,
            jobs_with_older_workers: if is_newest {
                Vec::new()
            } else {
                self.platform.jobs_with_older_workers(pool).await?
            },
            tenants: if pool.spec.tenants.is_empty() {
                Vec::new()
            } else {
                pool.tenants_among(&self.platform.namespaces())
            },
        })
    }

    async fn observe(&mut self, map: &PoolMap) -> Result<Snapshot> {
        let platform = self.platform.observe(self.pool, map).await?;
        let machines = self.platform.machines(self.pool, Some(map)).await?;
        let nodes = self.tracker.nodes.observe(self.pool, map, &platform, &machines).await;
        Ok(Snapshot { platform, machines, nodes })
    }

    /// Renews the nodes' certificates, and starts and stops the nodes.
    pub(super) async fn run_nodes(&mut self, map: &PoolMap, restart: Option<NodeId>) -> Result<()> {
        // One Secret that is refused must not keep parity from waking.
        let renewed = self.tracker.certificates.renew(self.platform, self.pool, map).await;
        self.platform.run_nodes(self.pool, map, restart).await?;
        renewed
    }

    pub(super) async fn event(&self, reason: &str, message: &str, kind: EventKind) {
        self.platform.event(self.pool, reason, message, kind).await;
    }

    /// This compares the decision with the last round's status, so it comes before [`Self::record_status`].
    async fn record_events(&self, previous: &PoolMap, decision: &Decision) {
        for event in &decision.events {
            let kind = if event.warning { EventKind::Warning } else { EventKind::Normal };
            self.event(event.reason, &event.message, kind).await;
        }
        let ready = &decision.health.ready;
        let has_new_reason = self.status.conditions.get("Ready").is_none_or(|last| last.reason != ready.reason);
        if decision.is_cut_off && has_new_reason {
            self.event(ready.reason, &ready.message, EventKind::Warning).await;
        }
        if decision.map.version > previous.version {
            let message = format!("the pool is now at version {}, and cannot be rolled back", decision.map.version);
            self.event("VersionRaised", &message, EventKind::Normal).await;
        }
        let is_first_round = self.status.nodes.is_empty();
        if is_first_round && self.pool.spec.nodes.domain_label().is_none() {
            let message = "nodes.failureDomain is None: nodes may share a machine, and losing it may lose data";
            self.event("NoFailureDomain", message, EventKind::Warning).await;
        }
        let deferred = &decision.repair.deferred;
        if deferred.holds != self.pool.is("RepairDeferred") {
            let reason = if deferred.holds { "RepairDeferred" } else { "RepairResumed" };
            self.event(reason, &deferred.message, EventKind::Normal).await;
        }
    }

    fn record_status(&mut self, decision: &Decision, seen: &Snapshot) {
        let was_ready = self.status.conditions.get("Ready").cloned();
        status::describe(self.status, self.pool, decision, &seen.platform, &seen.nodes);
        self.tracker.buckets.describe(self.status, &decision.map.tenants);
        if decision.map.recovery.is_some() {
            self.tracker.pool_key.mark_unstored();
        }
        if decision.health.ready.holds
            && let Some(unmet) = self.why_clients_are_not_served(&seen.platform)
        {
            // The last round's condition is put back first, so that it keeps its time.
            let conditions = &mut self.status.conditions;
            if let Some(was_ready) = was_ready
                && let Some(ready) = conditions.0.iter_mut().find(|condition| condition.type_ == "Ready")
            {
                *ready = was_ready;
            }
            conditions.set("Ready", false, unmet.reason, unmet.message);
        }
    }

    /// What clients still lack when the nodes themselves are ready.
    fn why_clients_are_not_served(&self, platform_state: &PlatformState) -> Option<ConditionVerdict> {
        if platform_state.endpoint.starts_with("https:") && !self.status.has_certificate {
            let message = "s3.tls is set, and the nodes have no certificate: see the condition CertificateReady";
            return Some(ConditionVerdict::unmet("NoCertificate", message));
        }
        if !self.tracker.pool_key.is_stored() && !self.pool.is("Ready") {
            return Some(ConditionVerdict::unmet("Forming", "waiting for the nodes to take the pool's key"));
        }
        None
    }
}

/// The move of a shard's primary from one node to another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PrimaryMove {
    from: NodeId,
    to: NodeId,
}

/// Logs what a failover consists of: the nodes whose state has changed, and the shards with a new primary.
fn log_changes(pool: &StoragePool, old: &PoolMap, new: &PoolMap) {
    let pool = ResourceName::of(pool);
    let epoch = new.epoch;
    for (before, after) in old.members.iter().zip(&new.members) {
        if before.presence != after.presence {
            tracing::info!(%pool, %epoch, node = after.name, "{:?} -> {:?}", before.presence, after.presence);
        }
    }
    let mut shards_by_move = BTreeMap::<PrimaryMove, Vec<usize>>::new();
    for (shard, (before, after)) in old.shards.iter().zip(&new.shards).enumerate() {
        if before.primary() != after.primary() {
            let primary_move = PrimaryMove { from: before.primary(), to: after.primary() };
            shards_by_move.entry(primary_move).or_default().push(shard);
        }
    }
    for (PrimaryMove { from, to }, shards) in shards_by_move {
        tracing::info!(%pool, %epoch, from = new.name(from), to = new.name(to), ?shards, "shards have a new primary");
    }
}

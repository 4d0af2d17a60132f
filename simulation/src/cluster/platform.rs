//! The simulated cluster, as one operator sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use ebb_core::id::NodeId;
use ebb_core::pool::pod_action::PodLabels;
use ebb_core::pool::{self, Member, PoolMap};
use ebb_crds::{DataJob, DeletionPolicy, Invalid, Kind, StoragePool};
use ebb_operator::names::FINALIZER;
use ebb_operator::platform::{
    EventKind, Finalizer, MachineMark, MachineState, Platform, PlatformState, Resources, Result, Secret, SecretChange,
    StoredMap, WhichWorkers, WorkerGroup, WorkerTrouble, Workload,
};
use ebb_protocol::tls::{Identity, Keyring};
use ebb_protocol::transport::Client;
use kube::ResourceExt;
use tokio::time::sleep;

use super::admin::setting;
use super::api::{Api, Error, StoredSecret};
use super::machine::{Intent, Machine};
use super::scheduler;
use crate::life::Life;
use crate::tally::note;
use crate::world::World;
use crate::{network, workers};

pub struct Simulated {
    pub world: Arc<World>,
    pub life: Arc<Life>,
}

impl Simulated {
    /// A call to the API server. While that is down, the caller cannot tell whether the call has had its effect.
    async fn call<T>(&self, request: impl FnOnce(&mut Api) -> Result<T, Error>) -> Result<T> {
        sleep(Duration::from_millis(rand::random_range(0..4))).await;
        let mut api = self.world.api.lock();
        if !api.is_down {
            return Ok(request(&mut api)?);
        }
        if rand::random() {
            let _unheard = request(&mut api);
        }
        Err(Error::Down.into())
    }

    /// A call that stores nothing, and only fails while the API server is down.
    async fn reach_api(&self) -> Result<()> {
        self.call(|_| Ok(())).await
    }

    /// Changes `resource`, unless another of its name has taken its place.
    async fn amend<K: Kind>(&self, resource: &K, change: impl FnOnce(&mut K)) -> Result<()> {
        self.call(|api| {
            if api.get::<K>(&resource.name_any()).is_some_and(|stored| stored.uid() == resource.uid()) {
                api.update(&resource.name_any(), change);
            }
            Ok(())
        })
        .await
    }

    fn workload(&self, member: &Member, machine: &Machine) -> Workload {
        let pod = machine.pod.as_ref();
        let answers_probes = machine.running().is_some_and(|(life, _)| !life.is_paused());
        Workload {
            address: member.name.clone(),
            dial: pod.map(|_| member.name.clone()),
            running: pod.is_some(),
            domain: pod.map(|_| machine.domain.clone()),
            machine: pod.map(|_| member.name.clone()),
            gone: machine.is_gone && member.disk.is_some() && member.life != pool::Life::Retired,
            outdated: pod.is_some_and(|pod| pod.revision != self.world.revision.load(Ordering::Relaxed)),
            ready: answers_probes,
            crashed: pod.is_some_and(|pod| pod.has_crashed),
            ..Workload::default()
        }
    }
}

fn intent(member: &Member) -> Intent {
    let labels = PodLabels::of(member);
    Intent { should_run: member.should_run(), is_serving: labels.serving, is_evictable: labels.evictable }
}

#[async_trait]
impl Resources for Simulated {
    async fn get<K: Kind>(&self, _: &str, name: &str) -> Result<Option<K>> {
        self.call(|api| Ok(api.get::<K>(name).as_deref().cloned())).await
    }

    /// This stands for a watch, whose cache needs no call.
    async fn list<K: Kind>(&self, _: &str) -> Result<Vec<K>> {
        Ok(self.world.api.lock().list())
    }

    async fn apply<K: Kind>(&self, _: &str, _: &K) -> Result<()> {
        unreachable!("no controller applies a resource")
    }

    async fn annotate<K: Kind>(&self, _: &K, _: &str, _: &str) -> Result<()> {
        unreachable!("no controller annotates a resource")
    }

    async fn delete<K: Kind>(&self, _: &str, name: &str) -> Result<bool> {
        self.call(|api| Ok(api.delete::<K>(name))).await
    }

    async fn secret(&self, _: &str, name: &str) -> Result<Option<Secret>> {
        self.call(|api| Ok(api.secrets.get(name).map(|secret| secret.fields.clone()))).await
    }
}

#[async_trait]
impl Platform for Simulated {
    const FIXED_MACHINES: bool = false;

    fn holds_version(&self, _: &StoragePool) -> bool {
        false
    }

    /// Blocks are smaller here than a user may ask for, so that little data makes many of them.
    fn check_pool(pool: &StoragePool) -> Result<(), Invalid> {
        let mut pool = pool.clone();
        pool.spec.storage.block_size = setting("64Ki");
        pool.check(None)
    }

    fn client(&self, _: Arc<Keyring>) -> Client {
        network::client(&self.world, Identity::Operator, &self.life)
    }

    async fn set_status<K: Kind>(&self, resource: &K) -> Result<()> {
        let stored = self.amend(resource, |stored| *stored.status_mut() = resource.status().cloned()).await;
        self.world.follow_claims();
        stored
    }

    async fn set_finalizer<K: Kind>(&self, resource: &K, finalizer: Finalizer) -> Result<()> {
        let finalizers = match finalizer {
            Finalizer::Present => Some(vec![FINALIZER.into()]),
            Finalizer::Absent => None,
        };
        self.amend(resource, |stored| stored.meta_mut().finalizers = finalizers).await
    }

    async fn event<K: Kind>(&self, _: &K, reason: &str, message: &str, _: EventKind) {
        tracing::info!(epoch = %self.world.map().epoch, "{reason}: {message}");
        note(reason);
        let is_explained = self.world.has_damaged_metadata.load(Ordering::Relaxed);
        assert!(reason != "MetadataCopyReplaced" || is_explained, "for no cause, {message}");
    }

    async fn create_secret(&self, _: &str, name: &str, secret: &Secret) -> Result<()> {
        self.call(|api| {
            if api.secrets.contains_key(name) {
                return Err(Error::SecretExists { name: name.into() });
            }
            api.secrets.insert(name.into(), StoredSecret { fields: secret.clone(), is_managed: true });
            Ok(())
        })
        .await
    }

    async fn amend_secret(&self, _: &str, name: &str, changes: &[SecretChange<'_>]) -> Result<()> {
        self.call(|api| {
            let secret = api.secrets.get_mut(name).ok_or_else(|| Error::NoSecret { name: name.into() })?;
            for &change in changes {
                match change {
                    SecretChange::Set { field, value } => secret.fields.insert(field.into(), value.into()),
                    SecretChange::Remove { field } => secret.fields.remove(field),
                };
            }
            Ok(())
        })
        .await
    }

    async fn delete_secret(&self, _: &str, name: &str) -> Result<()> {
        self.call(|api| {
            api.secrets.retain(|other, secret| other != name || !secret.is_managed);
            Ok(())
        })
        .await
    }

    async fn load_map(&self, _: &StoragePool) -> Result<Option<StoredMap>> {
        self.call(|api| Ok(api.stored_map())).await
    }

    async fn swap_map(&self, _: &StoragePool, token: Option<String>, map: &PoolMap) -> Result<()> {
        // The format of pool version 1 drops some fields.
        let stored = PoolMap::from_json(map.to_json().as_bytes()).map_err(Error::UnreadableMap)?;
        self.call(|api| {
            api.require_map_version(token).inspect_err(|_| note("refused map"))?;
            api.store_map(stored.into());
            Ok(())
        })
        .await
    }

    async fn discard_map(&self, _: &StoragePool, token: String) -> Result<()> {
        self.call(|api| {
            api.require_map_version(Some(token))?;
            api.delete_map();
            Ok(())
        })
        .await
    }

    async fn volumes(&self, _: &StoragePool) -> Result<BTreeSet<NodeId>> {
        Ok(self.world.machines.lock().iter().filter(|(_, machine)| !machine.is_gone).map(|(&node, _)| node).collect())
    }

    async fn observe(&self, _: &StoragePool, map: &PoolMap) -> Result<PlatformState> {
        let machines = self.world.machines.lock();
        let workload = |member: &Member| match machines.get(&member.id) {
            Some(machine) => self.workload(member, machine),
            None => Workload { address: member.name.clone(), ..Workload::default() },
        };
        let nodes = map.members.iter().map(|member| (member.id, workload(member))).collect();
        Ok(PlatformState { endpoint: "http://pool".into(), nodes, ..PlatformState::default() })
    }

    async fn run_nodes(&self, pool: &StoragePool, map: &PoolMap, restart: Option<NodeId>) -> Result<()> {
        self.reach_api().await?;
        let mut machines = self.world.machines.lock();
        for member in &map.members {
            let is_new = member.disk.is_none() && !member.life.has_ended() && !map.is_provisional();
            if is_new && machines.get(&member.id).is_none_or(|machine| machine.is_gone) {
                let domain = scheduler::place(pool, map, member, &machines);
                machines.insert(member.id, Machine::new(domain, self.world.clock.duplicate()));
            }
            let Some(machine) = machines.get_mut(&member.id) else { continue };
            // A node that serves while its map is being recovered is left as it is.
            if !map.is_provisional() || machine.running().is_none() {
                machine.intent = intent(member);
            }
            if restart == Some(member.id) && self.workload(member, machine).outdated {
                note("restart of an outdated pod");
                machine.delete_pod();
            }
        }
        if !map.is_provisional() {
            self.world.claims.lock().note_round();
        }
        Ok(())
    }

    async fn remove_nodes(&self, _: &StoragePool, policy: DeletionPolicy) -> Result<()> {
        self.reach_api().await?;
        let mut machines = self.world.machines.lock();
        for machine in machines.values_mut() {
            machine.intent = Intent::default();
            machine.delete_pod();
        }
        if policy == DeletionPolicy::Delete {
            machines.clear();
            self.world.api.lock().delete_map();
        }
        Ok(())
    }

    async fn machines(&self, pool: &StoragePool, map: Option<&PoolMap>) -> Result<BTreeMap<String, MachineState>> {
        let machines = self.world.machines.lock();
        let state = |member: &Member| {
            let machine = machines.get(&member.id)?;
            let state =
                MachineState { ready: machine.is_on(), ..MachineState::new(pool, machine.is_draining, None, None) };
            Some((member.name.clone(), state))
        };
        Ok(map.iter().flat_map(|map| &map.members).filter_map(state).collect())
    }

    async fn other_work(&self, _: &StoragePool, _: &str, _: &str) -> Result<Option<String>> {
        unreachable!("no simulated pool has a power driver")
    }

    async fn mark(&self, _: &str, _: &MachineState, _: &MachineMark) -> Result<()> {
        unreachable!("no simulated pool has a power driver")
    }

    async fn run_workers(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        self.reach_api().await?;
        if let Some(group) = groups.first() {
            let id = job.uid().expect("a stored job has a uid").parse().expect("the API server has made that uid");
            workers::start(&self.world, id, group.assignment.resumes);
        }
        Ok(None)
    }

    async fn jobs_with_older_workers(&self, _: &StoragePool) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn stop_workers(&self, _: &DataJob, _: WhichWorkers) -> Result<()> {
        self.reach_api().await?;
        workers::stop(&self.world);
        Ok(())
    }
}

//! A pool's nodes: a StatefulSet of one pod, and a PVC, for each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use ebb_core::id::NodeId;
use ebb_core::pool::pod_action::{self, PodAction, PodFacts, PodLabels};
use ebb_core::pool::{Life, Member, PoolMap};
use ebb_crds::{DeletionPolicy, StoragePool};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, Preconditions};
use serde_json::json;

use super::api::found;
use super::cache::get;
use super::claims::awaited_volume;
use super::labels::{EVICTABLE, HOSTNAME, SERVING, TOPOLOGY};
use super::machines::{is_local, may_attach, needs_no_driver};
use super::platform::{Kubernetes, map_name};
use super::pod_status::{crash, is_ready, obstacle, phase, why_not_running};
use super::pool_objects::{self, PEER_PORT};
use super::storage_pod::{self, PLACEMENT, REVISION, Surroundings, placed_machines};
use crate::names::{ResourceName, namespace_of};
use crate::platform::{NodeVolume, PlatformState, Result, Workload};

/// Where the operator calls a node. It dials the pod itself: a name that is looked up too early stays unknown in
/// DNS caches.
fn dial_address(pod: &Pod) -> Option<String> {
    let ip = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    Some(SocketAddr::new(ip, PEER_PORT).to_string())
}

fn region_and_zone(machine: &Node) -> [String; 2] {
    TOPOLOGY.map(|label| machine.labels().get(label).cloned().unwrap_or_default())
}

fn pod_limit(machine: &Node) -> Option<u32> {
    machine.status.as_ref()?.allocatable.as_ref()?.get("pods")?.0.parse().ok()
}

fn boolean_label(pod: &Pod, label: &str) -> Option<bool> {
    pod.labels().get(label)?.parse().ok()
}

impl Kubernetes {
    fn pod(&self, namespace: &str, member: &Member) -> Option<Arc<Pod>> {
        get(&self.cache.pods, Some(namespace), &storage_pod::pod_name(member))
    }

    /// Why a node that has had a volume can no longer run on it.
    fn volume_loss(&self, pool: &StoragePool, member: &Member) -> Option<&'static str> {
        if member.disk.is_none() || member.life == Life::Retired {
            return None;
        }
        let volume = match get(&self.cache.claims, Some(&namespace_of(pool)), &member.name) {
            Some(claim) => self.volume(&claim),
            None => self.volume_to_bind(pool, member),
        };
        let Some(volume) = volume else { return Some("its volume is gone") };
        // A volume that is not local outlives every machine of its zone.
        if !is_local(&volume) {
            return None;
        }
        let known = member.machine.as_ref().and_then(|name| get(&self.cache.machines, None, name));
        let machine = known.or_else(|| self.cache.machines.find(|machine| may_attach(&volume, machine)));
        match machine {
            Some(_) => None,
            None => Some("the machine with its volume has left the cluster"),
        }
    }

    fn is_outdated(&self, pool: &StoragePool, member: &Member, pod: &Pod) -> bool {
        pod.annotations().get(REVISION) != Some(&storage_pod::revision(&self.config, pool, member))
    }

    pub async fn observe_nodes(&self, pool: &StoragePool, map: &PoolMap) -> PlatformState {
        let mut nodes = BTreeMap::new();
        for member in &map.members {
            let mut workload = self.workload(pool, member);
            if member.should_run() && !workload.running && workload.message.is_none() {
                workload.message = self.why_no_pod(pool, member).await;
            }
            nodes.insert(member.id, workload);
        }
        PlatformState {
            endpoint: pool_objects::endpoint(pool),
            bucket_hosts: Some(self.bucket_hosts(pool)),
            refused_growth: self.refused_growth(pool, map),
            nodes,
        }
    }

    async fn why_no_pod(&self, pool: &StoragePool, member: &Member) -> Option<String> {
        let set = get(&self.cache.sets, Some(&namespace_of(pool)), &member.name)?;
        if set.spec.as_ref()?.replicas != Some(1) {
            return None;
        }
        self.pod_refusal(&*set).await
    }

    /// The claim's volume, if workers may mount it beside their node.
    ///
    /// A CSI driver may refuse to mount a volume for a second pod, which would then never start. A worker would also
    /// keep a network volume from following its node to another machine.
    fn shareable_volume(&self, claim: &PersistentVolumeClaim) -> Option<NodeVolume> {
        let is_single_pod = claim.spec.as_ref()?.access_modes.iter().flatten().any(|mode| mode == "ReadWriteOncePod");
        let is_deleted = claim.metadata.deletion_timestamp.is_some();
        let is_shareable = needs_no_driver(&*self.volume(claim)?) && !is_single_pod && !is_deleted;
        is_shareable.then(|| NodeVolume::Claim(claim.name_any()))
    }

    fn workload(&self, pool: &StoragePool, member: &Member) -> Workload {
        let namespace = namespace_of(pool);
        let pod = self.pod(&namespace, member);
        let pod = pod.as_deref();
        let live_pod = pod.filter(|pod| pod.metadata.deletion_timestamp.is_none());
        let loss = self.volume_loss(pool, member);
        let machine_name = pod.and_then(|pod| pod.spec.as_ref()?.node_name.clone());
        let machine = machine_name.as_ref().and_then(|name| get(&self.cache.machines, None, name));
        let claim = get(&self.cache.claims, Some(&namespace), &member.name);

        let mut message = loss.map(String::from).or_else(|| pod.and_then(why_not_running));
        if let Some(message) = &mut message
            && let Some(awaited) = claim.as_deref().and_then(awaited_volume)
        {
            *message = format!("{awaited}: {message}");
        }
        let shareable_volume = claim.as_deref().and_then(|claim| self.shareable_volume(claim));
        let roams = claim.and_then(|claim| self.volume(&claim)).is_some_and(|volume| !is_local(&volume));
        let domain = match (pool.spec.nodes.domain_label(), &machine) {
            (None, _) => Some(member.name.clone()),
            // Another node may take the machine that this one has left, and they then share nothing.
            (Some(HOSTNAME), None) if roams && member.disk.is_some() => Some(member.name.clone()),
            (Some(_), None) => None,
            (Some(label), Some(machine)) => {
                let domain = machine.labels().get(label).cloned();
                if domain.is_none() && message.is_none() {
                    message = Some(format!("its machine has no label {label}"));
                }
                domain
            }
        };
        let has_outdated_pod = pod.is_some_and(|pod| self.is_outdated(pool, member, pod));
        Workload {
            address: storage_pod::address(pool, member),
            dial: live_pod.and_then(dial_address),
            running: pod.is_some(),
            domain,
            zone: machine.as_deref().map(region_and_zone),
            gone: loss.is_some(),
            roams,
            pod_limit: machine.as_deref().and_then(pod_limit),
            outdated: has_outdated_pod && live_pod.is_some(),
            other_release: has_outdated_pod || !self.applied.has::<StatefulSet>(&namespace, &member.name),
            ready: live_pod.is_some_and(is_ready),
            stopping: pod.is_some() && live_pod.is_none(),
            crashed: live_pod.and_then(crash).is_some(),
            machine: machine_name,
            message,
            shareable_volume,
            ..Workload::default()
        }
    }

    /// One object that is refused must not keep the others from waking, so this tries all and returns the first error.
    pub async fn apply_nodes(&self, pool: &StoragePool, map: &PoolMap, restart: Option<NodeId>) -> Result<()> {
        let mut results = Vec::new();
        for service in [pool_objects::peer_service(pool), pool_objects::s3_service(pool)] {
            results.push(self.ensure(pool, &self.cache.services, service).await);
        }
        let holders = placed_machines(map);
        let around = Surroundings {
            rules: self.namespace_rules(&namespace_of(pool)),
            unlabelled_machines: self.unlabelled_machines(pool, &holders),
        };
        for member in &map.members {
            results.push(self.reconcile_claim(pool, map, member).await);
            results.push(self.reconcile_pod(&around, pool, map, member, restart).await);
        }
        results.push(self.ensure(pool, &self.cache.budgets, pool_objects::disruption_budget(pool)).await);
        if !map.is_provisional() {
            results.push(self.label_machines(pool, &holders).await);
            results.push(self.keep_machines(pool, &self.machines_with_local_volumes(pool, map)).await);
        }
        results.into_iter().collect()
    }

    fn machines_with_local_volumes<'a>(&self, pool: &StoragePool, map: &'a PoolMap) -> BTreeSet<&'a String> {
        let namespace = namespace_of(pool);
        let has_local_volume = |member: &&Member| {
            let claim = get(&self.cache.claims, Some(&namespace), &member.name);
            claim.and_then(|claim| self.volume(&claim)).is_some_and(|volume| is_local(&volume))
        };
        let members = map.members.iter().filter(|member| !member.life.has_ended());
        members.filter(has_local_volume).filter_map(|member| member.machine.as_ref()).collect()
    }

    async fn reconcile_pod(
        &self,
        around: &Surroundings,
        pool: &StoragePool,
        map: &PoolMap,
        member: &Member,
        restart: Option<NodeId>,
    ) -> Result<()> {
        let namespace = namespace_of(pool);
        // A node that serves while its map is being recovered keeps the template that brings it back into the Service.
        if map.is_provisional() && self.pod(&namespace, member).is_some_and(|pod| is_ready(&pod)) {
            return Ok(());
        }
        let set = storage_pod::stateful_set(&self.config, around, pool, map, member);
        let placement = storage_pod::placement(&set).cloned();
        self.ensure(pool, &self.cache.sets, set).await?;
        let Some(pod) = self.pod(&namespace, member).filter(|pod| pod.metadata.deletion_timestamp.is_none()) else {
            return Ok(());
        };

        let is_stuck = phase(&pod) == Some("Pending") && obstacle(&pod).is_some();
        let facts = PodFacts {
            is_restart_due: restart == Some(member.id) && self.is_outdated(pool, member, &pod),
            is_stuck_on_old_template: is_stuck && pod.annotations().get(PLACEMENT) != placement.as_ref(),
            is_map_provisional: map.is_provisional(),
            serving: boolean_label(&pod, SERVING),
            evictable: boolean_label(&pod, EVICTABLE),
        };
        let pods = self.cluster.api::<Pod>(&namespace);
        let name = pod.name_any();
        match pod_action::decide(member, facts) {
            PodAction::Keep => {}
            PodAction::Delete => {
                tracing::info!(pool = %ResourceName::of(pool), pod = name, is_stuck, "deleting an outdated pod");
                let this_pod = Preconditions { uid: pod.uid(), resource_version: None };
                found(pods.delete(&name, &DeleteParams::default().preconditions(this_pod)).await)?;
            }
            PodAction::Relabel(PodLabels { serving, evictable }) => {
                tracing::info!(pool = %ResourceName::of(pool), pod = name, serving, evictable, "labelling a pod");
                let labels = json!({SERVING: serving.to_string(), EVICTABLE: evictable.to_string()});
                let patch = Patch::Merge(json!({"metadata": {"labels": labels}}));
                found(pods.patch(&name, &Default::default(), &patch).await)?;
            }
        }
        Ok(())
    }

    /// The StatefulSets, the Services and the disruption budget go with the pool, which owns them.
    pub async fn delete_nodes(&self, pool: &StoragePool, policy: DeletionPolicy) -> Result<()> {
        self.applied.forget(pool);
        self.release_claims(pool, policy).await?;
        self.label_machines(pool, &BTreeMap::new()).await?;
        if policy == DeletionPolicy::Delete {
            self.keep_machines(pool, &BTreeSet::new()).await?;
            let config_maps = self.cluster.api::<ConfigMap>(&namespace_of(pool));
            found(config_maps.delete(&map_name(pool), &Default::default()).await)?;
        }
        Ok(())
    }
}

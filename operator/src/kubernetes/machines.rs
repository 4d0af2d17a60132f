//! A pool's machines, as Nodes. What Ebb has done to one is written on it, together with its cordon.

use std::collections::{BTreeMap, BTreeSet};

use ebb_core::pool::PoolMap;
use ebb_crds::StoragePool;
use k8s_openapi::api::core::v1::{Node, NodeSelectorTerm, ObjectReference, PersistentVolume, Pod};
use kube::api::{ListParams, Patch};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::api::found;
use super::cache::get;
use super::error::ApiError;
use super::labels::NODE;
use super::platform::Kubernetes;
use super::pod_status::phase;
use crate::names::ResourceName;
use crate::platform::{MachineMark, MachineState, Result};

/// On a Node: its [`PowerClaim`](crate::platform::PowerClaim), as JSON.
const POWER_CLAIM: &str = "ebbstore.io/power";
const NO_SCALE_DOWN: &str = "cluster-autoscaler.kubernetes.io/scale-down-disabled";
/// On a Node: the pool for whose volume the operator has set [`NO_SCALE_DOWN`].
const KEPT_FOR: &str = "ebbstore.io/kept-for";

/// The terms of the volume's node affinity, of which a machine must match one.
fn terms(volume: &PersistentVolume) -> Option<&[NodeSelectorTerm]> {
    Some(&volume.spec.as_ref()?.node_affinity.as_ref()?.required.as_ref()?.node_selector_terms)
}

/// The PVC that the volume is bound to, or last was.
pub(super) fn claim_of(volume: &PersistentVolume) -> Option<&ObjectReference> {
    volume.spec.as_ref()?.claim_ref.as_ref()
}

pub(super) fn is_bound(volume: &PersistentVolume) -> bool {
    volume.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"))
}

/// Whether `volume` may be attached to `machine`. Only `In` requirements are checked, and any other counts as met.
pub(super) fn may_attach(volume: &PersistentVolume, machine: &Node) -> bool {
    let matches = |term: &NodeSelectorTerm| {
        let mut requirements =
            term.match_expressions.iter().flatten().filter(|requirement| requirement.operator == "In");
        requirements.all(|requirement| {
            let mut allowed = requirement.values.iter().flatten();
            machine.labels().get(&requirement.key).is_some_and(|value| allowed.any(|allowed| allowed == value))
        })
    };
    terms(volume).is_none_or(|terms| terms.iter().any(matches))
}

/// Whether the volume is part of one machine, and not of a zone or of the network.
pub(super) fn is_local(volume: &PersistentVolume) -> bool {
    let mut requirements = terms(volume).into_iter().flatten().flat_map(|term| term.match_expressions.iter().flatten());
    requirements.any(|requirement| !requirement.key.contains("zone") && !requirement.key.contains("region"))
        || volume.spec.as_ref().is_some_and(|spec| spec.local.is_some() || spec.host_path.is_some())
}

/// The condition is `Unknown` for a machine whose kubelet has fallen silent.
fn is_ready(machine: &Node) -> bool {
    let mut conditions = machine.status.iter().flat_map(|status| &status.conditions).flatten();
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// Whether switching its machine off would interrupt the pod's work. Daemons and static pods are part of every machine.
fn is_work(pod: &Pod) -> bool {
    let has_ended = matches!(phase(pod), Some("Succeeded" | "Failed"));
    let is_daemon = pod.owner_references().iter().any(|owner| owner.kind == "DaemonSet");
    let is_control_plane = pod.labels().get("tier").is_some_and(|tier| tier == "control-plane");
    let is_static = pod.annotations().contains_key("kubernetes.io/config.mirror");
    !has_ended && !is_daemon && (!is_static || is_control_plane)
}

impl Kubernetes {
    async fn patch_machine(&self, name: &str, patch: Value) -> Result<()> {
        let machines = Api::<Node>::all(self.cluster.0.clone());
        found(machines.patch(name, &Default::default(), &Patch::Merge(patch)).await)?;
        Ok(())
    }

    pub fn machine_states(&self, pool: &StoragePool, map: Option<&PoolMap>) -> BTreeMap<String, MachineState> {
        let used: BTreeSet<_> =
            map.iter().flat_map(|map| &map.members).filter_map(|member| member.machine.as_ref()).collect();
        let mut states = BTreeMap::new();
        for machine in self.cache.machines.state() {
            let claim = machine.annotations().get(POWER_CLAIM).map(String::as_bytes);
            let cordoned = machine.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
            let mut state = MachineState::new(pool, cordoned, claim, machine.resource_version());
            state.ready = is_ready(&machine);
            let name = machine.name_any();
            if state.claim.is_some() || used.contains(&name) {
                states.insert(name, state);
            }
        }
        states
    }

    pub async fn mark_machine(&self, name: &str, seen: &MachineState, mark: &MachineMark) -> Result<()> {
        let claim = mark.claim.as_ref().map(|claim| serde_json::to_string(claim).expect("a claim has a form in JSON"));
        let metadata = json!({"resourceVersion": seen.token, "annotations": {POWER_CLAIM: claim}});
        // In a merge patch, null removes the field.
        let unschedulable = if mark.cordoned { json!(true) } else { Value::Null };
        self.patch_machine(name, json!({"metadata": metadata, "spec": {"unschedulable": unschedulable}})).await
    }

    /// Describes a pod or a local volume on the machine `name` that is not `node`'s.
    pub async fn find_tenant(&self, pool: &StoragePool, node: &str, name: &str) -> Result<Option<String>> {
        let namespace = pool.namespace();
        let on_machine = ListParams::default().fields(&format!("spec.nodeName={name}"));
        let pods = Api::<Pod>::all(self.cluster.0.clone()).list(&on_machine).await.map_err(ApiError::from)?;
        let is_ours =
            |pod: &Pod| pod.namespace() == namespace && pod.labels().get(NODE).is_some_and(|label| label == node);
        if let Some(pod) = pods.iter().find(|pod| is_work(pod) && !is_ours(pod)) {
            return Ok(Some(format!("it runs the pod {}/{}", pod.namespace().unwrap_or_default(), pod.name_any())));
        }
        // A local volume counts too: nobody would switch the machine on for a pod that needs it.
        let Some(machine) = get(&self.cache.machines, None, name) else { return Ok(None) };
        let is_here =
            |volume: &PersistentVolume| terms(volume).is_some() && is_local(volume) && may_attach(volume, &machine);
        let bound = self.cache.volumes.state_filter(|volume| is_here(volume) && is_bound(volume));
        let mut claims = bound.iter().filter_map(|volume| claim_of(volume));
        let other = claims.find(|claim| claim.namespace != namespace || claim.name.as_deref() != Some(node));
        let Some(other) = other.cloned() else { return Ok(None) };
        let other_namespace = other.namespace.unwrap_or_default();
        let other_name = other.name.unwrap_or_default();
        Ok(Some(format!("it holds the volume of {other_namespace}/{other_name}")))
    }

    /// Closes exactly these machines to the autoscaler's scale-down, which would destroy their volumes.
    pub async fn keep_machines(&self, pool: &StoragePool, kept: &BTreeSet<&String>) -> Result<()> {
        let owner = ResourceName::of(pool).to_string();
        for machine in self.cache.machines.state() {
            let is_kept = kept.contains(&machine.name_any());
            let is_closed = machine.annotations().get(NO_SCALE_DOWN).is_some_and(|value| value == "true");
            let is_closed_for_pool = machine.annotations().get(KEPT_FOR) == Some(&owner);
            let annotations = if is_kept && !is_closed {
                json!({NO_SCALE_DOWN: "true", KEPT_FOR: owner})
            } else if !is_kept && is_closed_for_pool {
                json!({NO_SCALE_DOWN: null, KEPT_FOR: null})
            } else {
                continue;
            };
            self.patch_machine(&machine.name_any(), json!({"metadata": {"annotations": annotations}})).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_volume_that_would_go_with_its_machine_is_local() {
        let pinned = |key: &str| {
            let terms = json!([{"matchExpressions": [{"key": key, "operator": "In", "values": ["a"]}]}]);
            is_local(
                &serde_json::from_value(json!({"spec": {"nodeAffinity": {"required": {"nodeSelectorTerms": terms}}}}))
                    .unwrap(),
            )
        };
        assert_eq!(
            ["kubernetes.io/hostname", "topology.topolvm.io/node", "topology.kubernetes.io/zone"].map(pinned),
            [true, true, false]
        );
        assert!(!is_local(&PersistentVolume::default()));
    }
}

//! A pool's machines, as Nodes. What Ebb has done to one is written on it, together with its cordon.

use std::collections::{BTreeMap, BTreeSet};

use ebb_core::pool::PoolMap;
use ebb_crds::StoragePool;
use k8s_openapi::api::core::v1::{
    Node, NodeSelectorRequirement, NodeSelectorTerm, ObjectReference, PersistentVolume, Pod, Taint,
};
use kube::api::{ListParams, Patch};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::api::found;
use super::cache::get;
use super::error::ApiError;
use super::labels::NODE;
use super::platform::Kubernetes;
use super::pod_status::phase;
use crate::platform::{MachineMark, MachineState, Result};

/// On a Node: its [`PowerClaim`](crate::platform::PowerClaim), as JSON.
const POWER_CLAIM: &str = "ebbstore.io/power";
/// Karpenter and the cluster autoscaler do not cordon a machine that they are about to drain, but give it these taints.
const DRAIN_TAINTS: [&str; 2] = ["karpenter.sh/disrupted", "ToBeDeletedByClusterAutoscaler"];
/// The roles, as in the label `node-role.kubernetes.io/ROLE`, of the machines that run a cluster.
const CONTROL_PLANE_ROLES: [&str; 4] = ["control-plane", "controlplane", "master", "etcd"];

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
    let allows = |requirement: &NodeSelectorRequirement, value: Option<&String>| {
        requirement.operator != "In" || requirement.values.iter().flatten().any(|allowed| Some(allowed) == value)
    };
    let matches = |term: &NodeSelectorTerm| {
        let mut on_labels = term.match_expressions.iter().flatten();
        let mut on_name = term.match_fields.iter().flatten();
        on_labels.all(|requirement| allows(requirement, machine.labels().get(&requirement.key)))
            && on_name.all(|requirement| allows(requirement, machine.metadata.name.as_ref()))
    };
    terms(volume).is_none_or(|terms| terms.iter().any(matches))
}

/// Whether the volume is part of one machine, and not of a zone or of the network.
pub(super) fn is_local(volume: &PersistentVolume) -> bool {
    let is_pinned = |term: &NodeSelectorTerm| {
        term.match_fields.iter().flatten().next().is_some()
            || term.match_expressions.iter().flatten().any(|requirement| names_a_machine(&requirement.key))
    };
    terms(volume).into_iter().flatten().any(is_pinned) || needs_no_driver(volume)
}

/// Whether the kubelet mounts the volume from its machine by itself, with no CSI driver.
pub(super) fn needs_no_driver(volume: &PersistentVolume) -> bool {
    volume.spec.as_ref().is_some_and(|spec| spec.local.is_some() || spec.host_path.is_some())
}

/// Drivers of local volumes each have their own topology key, and call it `node`, `nodename`, `hostname` or the like.
fn names_a_machine(key: &str) -> bool {
    let name = key.rsplit('/').next().unwrap_or(key).to_ascii_lowercase();
    name.contains("node") || name.contains("host")
}

fn is_about_to_be_drained(machine: &Node) -> bool {
    let mut taints = machine.spec.iter().flat_map(|spec| &spec.taints).flatten();
    taints.any(|taint| DRAIN_TAINTS.contains(&taint.key.as_str()))
}

/// The machine's taints, less those that mark trouble or a drain.
pub(super) fn lasting_taints(machine: &Node) -> impl Iterator<Item = &Taint> {
    let taints = machine.spec.iter().flat_map(|spec| &spec.taints).flatten();
    taints.filter(|taint| !taint.key.starts_with("node.kubernetes.io/") && !DRAIN_TAINTS.contains(&taint.key.as_str()))
}

/// It goes by the labels, since k3s runs its control plane in no pod.
fn is_control_plane(machine: &Node) -> bool {
    CONTROL_PLANE_ROLES.iter().any(|role| machine.labels().contains_key(&format!("node-role.kubernetes.io/{role}")))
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
    let is_control_plane = pod.labels().get("component").is_some_and(|name| name == "kube-apiserver" || name == "etcd");
    let is_static = pod.annotations().contains_key("kubernetes.io/config.mirror");
    !has_ended && !is_daemon && (!is_static || is_control_plane)
}

impl Kubernetes {
    pub async fn patch_machine(&self, name: &str, patch: Value) -> Result<()> {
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
            state.cordoned |= state.claim.is_none() && is_about_to_be_drained(&machine);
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

    /// Describes what the machine `name` does for anyone but `node`.
    pub async fn find_other_work(&self, pool: &StoragePool, node: &str, name: &str) -> Result<Option<String>> {
        if get(&self.cache.machines, None, name).is_some_and(|machine| is_control_plane(&machine)) {
            return Ok(Some("it is part of the control plane".into()));
        }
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
        for key in ["kubernetes.io/hostname", "topology.topolvm.io/node", "openebs.io/nodename", "openebs.io/nodeid"] {
            assert!(pinned(key), "{key}");
        }
        for key in
            ["topology.kubernetes.io/zone", "csi.hetzner.cloud/location", "csi-powerstore.dellemc.com/10.0.0.1-iscsi"]
        {
            assert!(!pinned(key), "{key}");
        }
        assert!(!is_local(&PersistentVolume::default()));
    }
}

//! What a pool writes on the machines of its nodes, so that others keep off them even while a node sleeps.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ebb_crds::StoragePool;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use serde_json::{Map, Value, json};

use super::cache::get;
use super::platform::Kubernetes;
use crate::names::ResourceName;
use crate::platform::Result;

/// An annotation by which an autoscaler is told to keep a machine.
struct Guard {
    annotation: &'static str,
    /// The annotation that names the pool which has set it. One that somebody else has set is never removed.
    set_for: &'static str,
}

const GUARDS: [Guard; 2] = [
    Guard { annotation: "cluster-autoscaler.kubernetes.io/scale-down-disabled", set_for: "ebbstore.io/kept-for" },
    Guard { annotation: "karpenter.sh/do-not-disrupt", set_for: "ebbstore.io/kept-from-karpenter-for" },
];

/// The label of the machines that have a node of the pool. Its value is the name of that node.
pub(super) fn holder_label(pool: &StoragePool) -> String {
    let ResourceName { namespace, name } = ResourceName::of(pool);
    format!("{namespace}.holds.ebbstore.io/{name}")
}

/// The changes to a machine's annotations. In a merge patch, null removes one.
fn guard_changes(machine: &Node, pool: &str, is_kept: bool) -> Map<String, Value> {
    let mut changes = Map::new();
    for Guard { annotation, set_for } in GUARDS {
        let is_set = machine.annotations().get(annotation).is_some_and(|value| value == "true");
        let is_set_for_pool = machine.annotations().get(set_for).is_some_and(|owner| owner == pool);
        if is_kept && !is_set {
            changes.insert(annotation.into(), json!("true"));
            changes.insert(set_for.into(), json!(pool));
        } else if !is_kept && is_set_for_pool {
            changes.insert(annotation.into(), Value::Null);
            changes.insert(set_for.into(), Value::Null);
        }
    }
    changes
}

impl Kubernetes {
    /// Closes exactly these machines to the autoscalers, which would destroy their volumes.
    pub async fn keep_machines(&self, pool: &StoragePool, kept: &BTreeSet<&String>) -> Result<()> {
        let owner = ResourceName::of(pool).to_string();
        for machine in self.cache.machines.state() {
            let name = machine.name_any();
            let annotations = guard_changes(&machine, &owner, kept.contains(&name));
            if !annotations.is_empty() {
                self.patch_machine(&name, json!({"metadata": {"annotations": annotations}})).await?;
            }
        }
        Ok(())
    }

    /// Gives exactly these machines the pool's [`holder_label`].
    pub async fn label_machines(&self, pool: &StoragePool, holders: &BTreeMap<&String, &String>) -> Result<()> {
        let label = holder_label(pool);
        for machine in self.cache.machines.state() {
            let name = machine.name_any();
            let node = holders.get(&name).copied();
            if node != machine.labels().get(&label) {
                self.patch_machine(&name, json!({"metadata": {"labels": {&label: node}}})).await?;
            }
        }
        Ok(())
    }

    /// Those of `holders` that are in the cluster, and lack the pool's [`holder_label`].
    pub fn unlabelled_machines(&self, pool: &StoragePool, holders: &BTreeMap<&String, &String>) -> BTreeSet<String> {
        let label = holder_label(pool);
        let machines = holders.keys().filter_map(|name| get(&self.cache.machines, None, name));
        let lacks_label =
            |machine: &Arc<Node>| machine.labels().get(&label) != holders.get(&machine.name_any()).copied();
        machines.filter(lacks_label).map(|machine| machine.name_any()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_autoscalers_are_kept_off_and_only_the_pools_own_marks_are_removed() {
        let changes = |annotations: &Value, is_kept| {
            let machine = serde_json::from_value(json!({"metadata": {"annotations": annotations}})).unwrap();
            Value::Object(guard_changes(&machine, "team/lake", is_kept))
        };
        let marks = changes(&json!({}), true);
        assert_eq!(marks["karpenter.sh/do-not-disrupt"], "true");
        assert_eq!(marks["cluster-autoscaler.kubernetes.io/scale-down-disabled"], "true");
        assert_eq!(changes(&marks, true), json!({}));
        assert_eq!(changes(&marks, false).as_object().unwrap().values().filter(|value| value.is_null()).count(), 4);
        assert_eq!(changes(&json!({"karpenter.sh/do-not-disrupt": "true"}), false), json!({}));
    }
}

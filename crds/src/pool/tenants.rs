//! The teams that use a pool from their own namespaces.

use std::collections::BTreeMap;

use ebb_core::tenant as model;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Size, StoragePool, require};

const MAX_TENANTS: usize = 1000;
const MAX_EXPRESSIONS: usize = 64;

/// The API server drops a field that it does not know, so a slip would otherwise admit every namespace.
pub(crate) const EMPTY_SELECTOR_RULE: &str = "spec.tenants: a namespaceSelector needs matchLabels or matchExpressions";
pub(crate) const SELECTOR_VALUES_RULE: &str =
    "spec.tenants: the operators In and NotIn need values, and Exists and DoesNotExist take none";

/// The labels of each namespace, by its name.
pub type NamespaceLabels = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// The team's namespaces. It may not be empty.
    pub namespace_selector: NamespaceSelector,
    /// The most that those namespaces may store together, before redundancy. The default is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
}

/// Kubernetes' label selector, with operators that the API server can check.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NamespaceSelector {
    /// A namespace must have all of these labels.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// A namespace must meet all of these requirements.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub match_expressions: Vec<LabelRequirement>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LabelRequirement {
    /// The label.
    pub key: String,
    /// How the label is tested.
    pub operator: LabelOperator,
    /// The values for `In` and `NotIn`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum LabelOperator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TenantStatus {
    /// The namespaces that have been admitted.
    pub namespaces: Vec<String>,
    /// The size of their objects, with those of retained buckets. It is missing until they have been counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u64>,
    /// The quota that is in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<u64>,
}

impl LabelRequirement {
    fn is_met_by(&self, labels: &BTreeMap<String, String>) -> bool {
        let value = labels.get(&self.key);
        let is_listed = value.is_some_and(|value| self.values.contains(value));
        match self.operator {
            LabelOperator::In => is_listed,
            LabelOperator::NotIn => !is_listed,
            LabelOperator::Exists => value.is_some(),
            LabelOperator::DoesNotExist => value.is_none(),
        }
    }
}

impl NamespaceSelector {
    fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(|requirement| requirement.is_met_by(labels))
    }
}

pub(super) fn check_tenants(tenants: &[Tenant]) -> Result<(), Invalid> {
    require(tenants.len() <= MAX_TENANTS, "spec.tenants: list up to 1000")?;
    for Tenant { namespace_selector: selector, .. } in tenants {
        require(*selector != NamespaceSelector::default(), EMPTY_SELECTOR_RULE)?;
        require(selector.match_expressions.len() <= MAX_EXPRESSIONS, "spec.tenants: list up to 64 matchExpressions")?;
        for LabelRequirement { operator, values, .. } in &selector.match_expressions {
            let needs_values = matches!(operator, LabelOperator::In | LabelOperator::NotIn);
            require(needs_values != values.is_empty(), SELECTOR_VALUES_RULE)?;
        }
    }
    Ok(())
}

impl StoragePool {
    /// The tenants of the spec, in order. Each namespace but the pool's own goes to the first that selects it.
    pub fn tenants_among(&self, namespaces: &NamespaceLabels) -> Vec<model::Tenant> {
        let without_namespaces = |tenant: &Tenant| model::Tenant {
            quota_bytes: tenant.quota.as_ref().map(Size::get),
            ..model::Tenant::default()
        };
        let mut tenants = Vec::from_iter(self.spec.tenants.iter().map(without_namespaces));
        for (name, labels) in namespaces.iter().filter(|(name, _)| self.metadata.namespace.as_ref() != Some(name)) {
            if let Some(first) = self.spec.tenants.iter().position(|it| it.namespace_selector.matches(labels)) {
                tenants[first].namespaces.insert(name.clone());
            }
        }
        tenants
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The namespaces of each of these selectors.
    fn admitted(selectors: &[Value]) -> Vec<Vec<String>> {
        let tenants = Vec::from_iter(selectors.iter().map(|selector| json!({"namespaceSelector": selector})));
        let spec = json!({
            "redundancy": {"replication": {"copies": 2}},
            "nodes": {"fundamental": 2},
            "storage": {"size": "1Gi"},
            "tenants": tenants,
        });
        let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        pool.metadata.namespace = Some("storage".into());
        let labels = json!({"a": {"team": "vision"}, "b": {"team": "speech"}, "c": {}, "storage": {"team": "vision"}});
        let tenants = pool.tenants_among(&serde_json::from_value(labels).unwrap());
        tenants.into_iter().map(|tenant| Vec::from_iter(tenant.namespaces)).collect()
    }

    #[test]
    fn a_namespace_goes_to_the_first_tenant_that_selects_it_and_the_pools_own_to_none() {
        let vision = json!({"matchLabels": {"team": "vision"}});
        let any_team = json!({"matchExpressions": [{"key": "team", "operator": "Exists"}]});
        assert_eq!(admitted(&[vision, any_team]), [["a"], ["b"]]);
    }

    #[test]
    fn expressions_select_as_in_kubernetes() {
        let cases = [("In", &["a"][..]), ("NotIn", &["b", "c"]), ("Exists", &["a", "b"]), ("DoesNotExist", &["c"])];
        for (operator, expected) in cases {
            let selector = json!({"matchExpressions": [{"key": "team", "operator": operator, "values": ["vision"]}]});
            assert_eq!(admitted(&[selector]), [expected], "{operator}");
        }
    }
}

//! Fitting a container to its namespace's ResourceQuotas and LimitRanges.
//!
//! Ebb's containers have no limits of their own, since a limit on CPU slows them. A container gets one only where it
//! would be refused otherwise: where a quota counts limits and nothing gives a default, or where the default is less
//! than the container requests.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Container, LimitRange, ResourceQuota};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;

use super::platform::Kubernetes;

/// What a container is given of one resource, where it must state a request or a limit and has not.
#[derive(Clone, Copy)]
pub(super) struct Fallback {
    pub request: &'static str,
    pub limit: &'static str,
}

#[derive(Clone, Copy)]
pub(super) struct Fallbacks {
    pub cpu: Fallback,
    pub memory: Fallback,
}

/// What a namespace asks of every container, for one resource.
#[derive(Debug, Default)]
struct Rule {
    needs_request: bool,
    needs_limit: bool,
    has_default_request: bool,
    default_limit: Option<Quantity>,
    max_limit: Option<Quantity>,
}

#[derive(Debug, Default)]
pub(super) struct NamespaceRules {
    cpu: Rule,
    memory: Rule,
}

impl Kubernetes {
    pub fn namespace_rules(&self, namespace: &str) -> NamespaceRules {
        let quotas = self.cache.quotas.state_filter(|quota| quota.namespace().as_deref() == Some(namespace));
        let mut ranges = self.cache.limit_ranges.state_filter(|range| range.namespace().as_deref() == Some(namespace));
        ranges.sort_by_key(|range| range.name_any());
        let quotas = Vec::from_iter(quotas.iter().map(|quota| &**quota));
        let ranges = Vec::from_iter(ranges.iter().map(|range| &**range));
        NamespaceRules::new(&quotas, &ranges)
    }
}

impl NamespaceRules {
    pub fn new(quotas: &[&ResourceQuota], ranges: &[&LimitRange]) -> Self {
        Self { cpu: Rule::new("cpu", quotas, ranges), memory: Rule::new("memory", quotas, ranges) }
    }

    /// Adds what the namespace would miss. What the container states is never changed.
    pub fn fit(&self, container: &mut Container, fallbacks: Fallbacks) {
        self.cpu.fit(container, "cpu", fallbacks.cpu);
        self.memory.fit(container, "memory", fallbacks.memory);
    }
}

impl Rule {
    fn new(resource: &str, quotas: &[&ResourceQuota], ranges: &[&LimitRange]) -> Self {
        let mut rule = Self::default();
        // A quota with a scope may not count Ebb's pods. If it refuses one, the status quotes it.
        let specs = quotas.iter().filter_map(|quota| quota.spec.as_ref());
        let unscoped = specs.filter(|spec| spec.scopes.is_none() && spec.scope_selector.is_none());
        for hard in unscoped.filter_map(|spec| spec.hard.as_ref()) {
            rule.needs_request |= hard.contains_key(resource) || hard.contains_key(&format!("requests.{resource}"));
            rule.needs_limit |= hard.contains_key(&format!("limits.{resource}"));
        }
        let items = ranges.iter().filter_map(|range| range.spec.as_ref()).flat_map(|spec| &spec.limits);
        for item in items.filter(|item| item.type_ == "Container") {
            rule.has_default_request |= entry(&item.default_request, resource).is_some();
            rule.default_limit = smaller(rule.default_limit, entry(&item.default, resource));
            rule.max_limit = smaller(rule.max_limit, entry(&item.max, resource));
        }
        rule
    }

    fn fit(&self, container: &mut Container, resource: &str, fallback: Fallback) {
        let stated = container.resources.clone().unwrap_or_default();
        // A limit alone serves as the request too.
        if entry(&stated.limits, resource).is_some() {
            return;
        }
        let request = entry(&stated.requests, resource);
        let needs_limit = match (&self.default_limit, &request) {
            (Some(default), Some(request)) => amount(default) < amount(request),
            (Some(_), None) => false,
            (None, _) => self.needs_limit,
        };
        // A container that got only a limit would reserve all of it.
        let needs_request = request.is_none() && (needs_limit || (self.needs_request && !self.has_default_request));
        let request = request.unwrap_or_else(|| Quantity(fallback.request.into()));

        if needs_limit {
            let usual = smaller(Some(Quantity(fallback.limit.into())), self.max_limit.clone());
            let limit = usual.filter(|usual| amount(usual) >= amount(&request)).unwrap_or_else(|| request.clone());
            container.resources.get_or_insert_default().limits.get_or_insert_default().insert(resource.into(), limit);
        }
        if needs_request {
            let requests = container.resources.get_or_insert_default().requests.get_or_insert_default();
            requests.insert(resource.into(), request);
        }
    }
}

fn entry(quantities: &Option<BTreeMap<String, Quantity>>, resource: &str) -> Option<Quantity> {
    quantities.as_ref()?.get(resource).cloned()
}

fn smaller(one: Option<Quantity>, other: Option<Quantity>) -> Option<Quantity> {
    one.into_iter().chain(other).min_by(|one, other| amount(one).total_cmp(&amount(other)))
}

/// A quantity in cores or bytes. One that is malformed counts as nothing, and the API server then refuses it.
fn amount(Quantity(text): &Quantity) -> f64 {
    let binary =
        ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].into_iter().zip(1..).map(|(unit, power)| (unit, 1024f64.powi(power)));
    let decimal = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"].into_iter().zip(-3..);
    let mut units = binary.chain(decimal.map(|(unit, power)| (unit, 1000f64.powi(power))));
    units.find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * factor)).unwrap_or(0.0)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const FALLBACKS: Fallbacks =
        Fallbacks { cpu: Fallback { request: "10m", limit: "2" }, memory: Fallback { request: "64Mi", limit: "1Gi" } };

    /// A container's resources after they have been fitted to a quota's `hard` and to one item of a LimitRange.
    fn fitted(resources: &Value, hard: Value, mut range: Value) -> Value {
        range["type"] = json!("Container");
        let quota = serde_json::from_value(json!({"spec": {"hard": hard}})).unwrap();
        let range = serde_json::from_value(json!({"spec": {"limits": [range]}})).unwrap();
        let mut container = serde_json::from_value(json!({"name": "a", "resources": resources})).unwrap();
        NamespaceRules::new(&[&quota], &[&range]).fit(&mut container, FALLBACKS);
        json!(container.resources)
    }

    #[test]
    fn a_container_that_would_be_admitted_is_left_alone() {
        let requests = json!({"requests": {"cpu": "100m", "memory": "512Mi"}});
        assert_eq!(fitted(&Value::Null, json!({"pods": "9"}), json!({})), Value::Null);
        assert_eq!(fitted(&requests, json!({"requests.cpu": "9"}), json!({})), requests);
        assert_eq!(fitted(&requests, json!({"limits.memory": "9Gi"}), json!({"default": {"memory": "1G"}})), requests);
        let limits = json!({"limits": {"memory": "5Gi"}});
        assert_eq!(fitted(&limits, json!({"limits.memory": "9Gi", "memory": "9Gi"}), json!({})), limits);
    }

    #[test]
    fn a_quota_gets_what_it_counts() {
        let hard = json!({"limits.cpu": "9", "memory": "9Gi"});
        let expected = json!({"requests": {"cpu": "10m", "memory": "64Mi"}, "limits": {"cpu": "2"}});
        assert_eq!(fitted(&Value::Null, hard.clone(), json!({})), expected);
        assert_eq!(fitted(&json!({"requests": {"cpu": "3500m"}}), hard, json!({}))["limits"], json!({"cpu": "3500m"}));
    }

    #[test]
    fn a_default_limit_below_the_request_is_overridden_within_the_maximum() {
        let requests = json!({"requests": {"memory": "512Mi"}});
        let limit = |range| fitted(&requests, json!({}), range)["limits"]["memory"].take();
        assert_eq!(limit(json!({"default": {"memory": "256Mi"}})), "1Gi");
        assert_eq!(limit(json!({"default": {"memory": "256Mi"}, "max": {"memory": "0.75Gi"}})), "0.75Gi");
    }

    #[test]
    fn quantities_are_read_in_each_of_their_forms() {
        let amounts = ["250m", "2", "1.5Ki", "3M", "1e3", "2GB"].map(|text| amount(&Quantity(text.into())));
        assert_eq!(amounts, [0.25, 2.0, 1536.0, 3e6, 1000.0, 0.0]);
    }
}

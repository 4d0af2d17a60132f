//! A storage node's StatefulSet of one pod, built without a client.
//!
//! Two hashes on the pod say whether it must be replaced. Both are of JSON, so even an empty list in place of an
//! absent one changes them. `golden` holds them fixed.

use std::collections::{BTreeMap, BTreeSet};

use ebb_core::meta::Route;
use ebb_core::pool::{Member, PoolMap, Set};
use ebb_crds::{RESTART_ANNOTATION, Scheduling, Sets, StoragePool};
use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    Affinity, Container, ContainerPort, EnvVar, HTTPGetAction, Lifecycle, LifecycleHandler, NodeAffinity,
    NodeSelectorTerm, PersistentVolumeClaimVolumeSource, PodAffinityTerm, PodAntiAffinity, PodSpec, PodTemplateSpec,
    Probe, ResourceRequirements, SleepAction, TopologySpreadConstraint, Volume,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::labels::{HOSTNAME, MANAGED_BY, MANAGER, NODE, POOL, SERVING, SET, SLICE};
use super::limits::{Fallback, Fallbacks, NamespaceRules};
use super::machine_marks::holder_label;
use super::pod_parts::{
    MACHINE_NAME, ebb_container, mount, only_on, requests, requirement, restricted_pod, secret_volume, string_map,
};
use super::pool_objects::{METRICS_PORT, PEER_PORT, S3_PORT, peer_service_name};
use super::{Config, UserId};
use crate::names::{self, namespace_of};

/// On a pod: a hash of its whole spec, which is what it needs in order to start.
pub(super) const PLACEMENT: &str = "ebbstore.io/placement";
/// On a pod: its [`revision`].
pub(super) const REVISION: &str = "ebbstore.io/revision";
const FALLBACKS: Fallbacks =
    Fallbacks { cpu: Fallback { request: "100m", limit: "2" }, memory: Fallback { request: "512Mi", limit: "2Gi" } };

/// What a pod's template takes from the cluster.
#[derive(Default)]
pub(super) struct Surroundings {
    pub rules: NamespaceRules,
    /// The machines of the pool's nodes that do not have its [`holder_label`] yet.
    pub unlabelled_machines: BTreeSet<String>,
}

pub(super) fn pod_name(member: &Member) -> String {
    format!("{}-0", member.name)
}

/// Where other nodes reach the node.
pub(super) fn address(pool: &StoragePool, member: &Member) -> String {
    format!("{}.{}.{}.svc:{PEER_PORT}", pod_name(member), peer_service_name(pool), namespace_of(pool))
}

/// A hash of what a running pod must be restarted for.
pub(super) fn revision(config: &Config, pool: &StoragePool, member: &Member) -> String {
    let Scheduling { resources, labels, annotations, priority_class_name, .. } = scheduling(pool, member);
    let mut causes = vec![json!(config.image), json!(resources), json!(pool.annotations().get(RESTART_ANNOTATION))];
    if let Some(filter) = &config.node_log_filter {
        causes.push(json!(filter));
    }
    if config.user_id != UserId::default() {
        causes.push(json!({"user": config.user_id.to_string()}));
    }
    if labels.is_some() || annotations.is_some() || priority_class_name.is_some() {
        causes.push(json!([labels, annotations, priority_class_name]));
    }
    hash(&Value::Array(causes))
}

/// The [`PLACEMENT`] of the pods that `set` makes.
pub(super) fn placement(set: &StatefulSet) -> Option<&String> {
    set.spec.as_ref()?.template.metadata.as_ref()?.annotations.as_ref()?.get(PLACEMENT)
}

/// A `Value` has its keys sorted, so the hash does not depend on the order of a type's fields.
fn hash(value: &Value) -> String {
    format!("{:x}", Route::of(&[value.to_string().as_bytes()]).0)
}

pub(super) fn stateful_set(
    config: &Config,
    around: &Surroundings,
    pool: &StoragePool,
    map: &PoolMap,
    member: &Member,
) -> StatefulSet {
    let identity = string_map([(POOL, &pool.name_any()), (NODE, &member.name)]);
    let spec = StatefulSetSpec {
        replicas: Some(if member.should_run() { 1 } else { 0 }),
        service_name: Some(peer_service_name(pool)),
        pod_management_policy: Some("Parallel".into()),
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), ..Default::default() }),
        selector: matching(identity.clone()),
        template: pod_template(config, around, pool, map, member),
        ..Default::default()
    };
    let metadata = ObjectMeta { name: Some(member.name.clone()), labels: Some(identity), ..Default::default() };
    StatefulSet { metadata, spec: Some(spec), status: None }
}

fn pod_template(
    config: &Config,
    around: &Surroundings,
    pool: &StoragePool,
    map: &PoolMap,
    member: &Member,
) -> PodTemplateSpec {
    let pod = pod_spec(config, around, pool, map, member);
    let slice = member.anti_affinity_set.map_or("none".into(), |slice| slice.to_string());
    let asked = scheduling(pool, member);
    let mut labels = asked.labels.unwrap_or_default();
    // These labels say which pods may be evicted, and which belong to a job.
    labels.retain(|key, _| !key.starts_with("ebbstore.io/"));
    labels.extend(string_map([
        (POOL, &pool.name_any()),
        (NODE, &member.name),
        (MANAGED_BY, MANAGER),
        ("app.kubernetes.io/name", "ebb"),
        ("app.kubernetes.io/component", "storage"),
        (SET, initial_set(member)),
        (SLICE, &slice),
        // A pod that restarts while the operator is down must serve again by itself.
        (SERVING, &member.role.is_fundamental().to_string()),
    ]));
    let mut annotations = asked.annotations.unwrap_or_default();
    annotations.extend(string_map([
        (PLACEMENT, &hash(&json!(pod))),
        (REVISION, &revision(config, pool, member)),
        ("cluster-autoscaler.kubernetes.io/safe-to-evict", "false"),
    ]));
    let metadata = ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..Default::default() };
    PodTemplateSpec { metadata: Some(metadata), spec: Some(pod) }
}

fn pod_spec(config: &Config, around: &Surroundings, pool: &StoragePool, map: &PoolMap, member: &Member) -> PodSpec {
    let Scheduling { node_selector, tolerations, resources, priority_class_name, .. } = scheduling(pool, member);
    let mut container = container(config, member, resources);
    around.rules.fit(&mut container, FALLBACKS);
    let claim = PersistentVolumeClaimVolumeSource { claim_name: member.name.clone(), ..Default::default() };
    let data = Volume { name: "data".into(), persistent_volume_claim: Some(claim), ..Default::default() };
    PodSpec {
        containers: vec![container],
        priority_class_name,
        volumes: Some(vec![data, secret_volume("tls", names::node_secret(&member.name))]),
        affinity: Some(affinity(around, pool, map, member)),
        topology_spread_constraints: spread(pool, member).map(|constraint| vec![constraint]),
        node_selector: Some(node_selector.unwrap_or_default()),
        tolerations: Some(tolerations.unwrap_or_default()),
        ..restricted_pod(config)
    }
}

fn container(config: &Config, member: &Member, resources: Option<ResourceRequirements>) -> Container {
    let port = |name: &str, port: u16| ContainerPort {
        name: Some(name.into()),
        container_port: port.into(),
        ..Default::default()
    };
    let readiness = probe("/readyz", 2);
    // Opening a large database after a crash takes as long as it takes, so a node has a day to start.
    let startup = Probe { failure_threshold: Some(86_400), ..probe("/healthz", 1) };
    // A node that has hung is failed over within seconds. Restarting it can wait until that is beyond doubt.
    let liveness = Probe { failure_threshold: Some(6), ..probe("/healthz", 20) };
    // The Service needs a moment to stop sending the pod connections.
    let pause = LifecycleHandler { sleep: Some(SleepAction { seconds: 2 }), ..Default::default() };
    let node = format!("--node={}", member.id);
    let log_filter = config.node_log_filter.as_ref().map(|filter| EnvVar {
        name: "EBB_LOG".into(),
        value: Some(filter.clone()),
        ..Default::default()
    });
    Container {
        env: log_filter.map(|variable| vec![variable]),
        ports: Some(vec![port("peer", PEER_PORT), port("s3", S3_PORT), port("metrics", METRICS_PORT)]),
        volume_mounts: Some(vec![mount("data", "/data"), mount("tls", "/tls")]),
        startup_probe: Some(startup),
        readiness_probe: Some(readiness),
        liveness_probe: Some(liveness),
        resources: Some(resources.unwrap_or_else(|| requests("100m", "512Mi"))),
        lifecycle: Some(Lifecycle { pre_stop: Some(pause), ..Default::default() }),
        ..ebb_container(config, "storage", &["sidecar", "--dir=/data", "--tls-dir=/tls", &node])
    }
}

fn probe(path: &str, period_seconds: i32) -> Probe {
    let port = IntOrString::String("metrics".into());
    Probe {
        http_get: Some(HTTPGetAction { path: Some(path.into()), port, ..Default::default() }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        ..Default::default()
    }
}

fn scheduling(pool: &StoragePool, member: &Member) -> Scheduling {
    let Sets { fundamental, extended, waiting } = &pool.spec.nodes.sets;
    match member.origin {
        Some(Set::Fundamental) => fundamental.clone(),
        Some(Set::Extended) => extended.clone(),
        Some(Set::Waiting) => waiting.clone(),
        // The node's set is not known, and its volume says where it runs.
        None => {
            let tolerations = [fundamental, extended, waiting].into_iter().flat_map(|set| set.tolerations.clone());
            Scheduling {
                node_selector: None,
                tolerations: Some(tolerations.flatten().collect()),
                ..fundamental.clone()
            }
        }
    }
}

/// The value of the label [`SET`].
fn initial_set(member: &Member) -> &'static str {
    if member.origin == Some(Set::Fundamental) { "fundamental" } else { "other" }
}

fn matching(labels: BTreeMap<String, String>) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), ..Default::default() }
}

/// Staged copies and metadata need data nodes in several failure domains, whatever their slices.
fn spread(pool: &StoragePool, member: &Member) -> Option<TopologySpreadConstraint> {
    Some(TopologySpreadConstraint {
        topology_key: pool.spec.nodes.domain_label()?.into(),
        max_skew: 1,
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: Some(matching(string_map([(POOL, &pool.name_any()), (SET, initial_set(member))]))),
        ..Default::default()
    })
}

/// No two nodes share a machine, and no two of one slice share a failure domain.
fn affinity(around: &Surroundings, pool: &StoragePool, map: &PoolMap, member: &Member) -> Affinity {
    let Some(domain_label) = pool.spec.nodes.domain_label() else { return Affinity::default() };
    // Until the map is known, a retired node's volume must not keep its successor from their machine.
    if map.is_provisional() {
        return Affinity::default();
    }
    Affinity {
        pod_anti_affinity: Some(apart_from_pods(pool, member, domain_label)),
        node_affinity: apart_from_placed_nodes(around, pool, map, member, domain_label),
        ..Default::default()
    }
}

fn apart_from_pods(pool: &StoragePool, member: &Member, domain_label: &str) -> PodAntiAffinity {
    let pool = pool.name_any();
    let apart = |topology_key: &str, labels| PodAffinityTerm {
        topology_key: topology_key.into(),
        label_selector: Some(matching(labels)),
        ..Default::default()
    };
    let mut terms = vec![apart(HOSTNAME, string_map([(POOL, &pool)]))];
    if let Some(slice) = member.anti_affinity_set
        && domain_label != HOSTNAME
    {
        terms.push(apart(domain_label, string_map([(POOL, &pool), (SLICE, &slice.to_string())])));
    }
    PodAntiAffinity { required_during_scheduling_ignored_during_execution: Some(terms), ..Default::default() }
}

/// Keeps a new node from the machines and domains of those that have a volume. A sleeping node has no pod to keep
/// the newcomer away, and could not wake beside it.
///
/// Karpenter makes no machine for a pod that selects by name or by host name. So machines are told by a label, and by
/// their names only for the moment until they have it.
fn apart_from_placed_nodes(
    around: &Surroundings,
    pool: &StoragePool,
    map: &PoolMap,
    member: &Member,
    domain_label: &str,
) -> Option<NodeAffinity> {
    if member.disk.is_some() || placed_machines(map).is_empty() {
        return None;
    }
    // The pod's own machine gets the label too, and a kubelet that restarts evicts a pod whose affinity no longer fits.
    let others = placed_nodes(map).map(|other| other.name.clone());
    let mut by_label = vec![requirement(&holder_label(pool), "NotIn", others.collect())];
    if domain_label != HOSTNAME && member.anti_affinity_set.is_some() {
        let same_slice = placed_nodes(map).filter(|other| other.anti_affinity_set == member.anti_affinity_set);
        let domains: BTreeSet<String> = same_slice.map(|other| other.domain.clone()).collect();
        if !domains.is_empty() {
            by_label.push(requirement(domain_label, "NotIn", domains.into_iter().collect()));
        }
    }
    // A requirement on a field takes only one value.
    let by_name = around.unlabelled_machines.iter().map(|name| requirement(MACHINE_NAME, "NotIn", vec![name.clone()]));
    let match_fields = Some(Vec::from_iter(by_name)).filter(|by_name| !by_name.is_empty());
    Some(only_on(NodeSelectorTerm { match_expressions: Some(by_label), match_fields }))
}

fn placed_nodes(map: &PoolMap) -> impl Iterator<Item = &Member> {
    map.members.iter().filter(|member| member.disk.is_some() && !member.life.has_ended())
}

/// The machines that a new node must keep away from, each with the name of a node on it.
pub(super) fn placed_machines(map: &PoolMap) -> BTreeMap<&String, &String> {
    placed_nodes(map).filter_map(|member| Some((member.machine.as_ref()?, &member.name))).collect()
}

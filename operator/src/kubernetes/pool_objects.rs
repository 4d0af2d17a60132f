//! A pool's Services, its disruption budget and its nodes' PVCs, built without a client.

use ebb_core::pool::Member;
use ebb_crds::{ServiceType, StoragePool};
use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, Service, ServicePort, ServiceSpec, VolumeResourceRequirements,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;

use super::labels::{EVICTABLE, MANAGED_BY, MANAGER, NODE, POOL, SERVING};
use super::pod_parts::{string_map, strings};
use crate::names::namespace_of;

pub const S3_PORT: u16 = 9000;
pub(super) const PEER_PORT: u16 = 7400;
pub(super) const METRICS_PORT: u16 = 9100;

/// On a PVC: the storage class that its pool named. Kubernetes fills in the default class where none was.
pub(super) const ASKED_CLASS: &str = "ebbstore.io/storage-class";

pub(super) fn peer_service_name(pool: &StoragePool) -> String {
    format!("{}-peers", pool.name_any())
}

pub(super) fn s3_service_name(pool: &str) -> String {
    format!("{pool}-s3")
}

pub(super) fn s3_host(pool: &StoragePool) -> String {
    format!("{}.{}.svc", s3_service_name(&pool.name_any()), namespace_of(pool))
}

/// The URL of the pool's S3 Service.
pub(super) fn endpoint(pool: &StoragePool) -> String {
    let scheme = if pool.spec.s3.tls.is_some() { "https" } else { "http" };
    format!("{scheme}://{}:{S3_PORT}", s3_host(pool))
}

fn metadata(pool: &StoragePool, name: String) -> ObjectMeta {
    ObjectMeta { name: Some(name), labels: Some(string_map([(POOL, &pool.name_any())])), ..Default::default() }
}

fn port(name: &str, port: u16) -> ServicePort {
    ServicePort { name: Some(name.into()), port: port.into(), ..Default::default() }
}

/// The headless Service that gives each node's pod its DNS name.
pub(super) fn peer_service(pool: &StoragePool) -> Service {
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        publish_not_ready_addresses: Some(true),
        selector: Some(string_map([(POOL, &pool.name_any())])),
        ports: Some(vec![port("peer", PEER_PORT), port("metrics", METRICS_PORT)]),
        ..Default::default()
    };
    Service { metadata: metadata(pool, peer_service_name(pool)), spec: Some(spec), status: None }
}

pub(super) fn s3_service(pool: &StoragePool) -> Service {
    let settings = &pool.spec.s3.service;
    let service_type = match settings.kind {
        ServiceType::ClusterIP => "ClusterIP",
        ServiceType::NodePort => "NodePort",
        ServiceType::LoadBalancer => "LoadBalancer",
    };
    let spec = ServiceSpec {
        type_: Some(service_type.into()),
        selector: Some(string_map([(POOL, &pool.name_any()), (SERVING, "true")])),
        ports: Some(vec![port("s3", S3_PORT)]),
        ..Default::default()
    };
    let metadata = ObjectMeta {
        annotations: Some(settings.annotations.clone()),
        ..metadata(pool, s3_service_name(&pool.name_any()))
    };
    Service { metadata, spec: Some(spec), status: None }
}

/// No pod may be evicted but the one that the operator has marked, once its data is covered.
pub(super) fn disruption_budget(pool: &StoragePool) -> PodDisruptionBudget {
    let unmarked =
        LabelSelectorRequirement { key: EVICTABLE.into(), operator: "NotIn".into(), values: Some(strings(&["true"])) };
    let spec = PodDisruptionBudgetSpec {
        max_unavailable: Some(IntOrString::Int(0)),
        unhealthy_pod_eviction_policy: Some("AlwaysAllow".into()),
        selector: Some(LabelSelector {
            match_labels: Some(string_map([(POOL, &pool.name_any())])),
            match_expressions: Some(vec![unmarked]),
        }),
        ..Default::default()
    };
    PodDisruptionBudget { metadata: metadata(pool, pool.name_any()), spec: Some(spec), status: None }
}

/// The PVC of a node that is to have a new volume.
pub(super) fn volume_claim(pool: &StoragePool, member: &Member) -> PersistentVolumeClaim {
    let storage = &pool.spec.storage;
    let requests = [("storage".into(), Quantity(storage.size.clone().into()))];
    let spec = PersistentVolumeClaimSpec {
        access_modes: Some(strings(&["ReadWriteOnce"])),
        storage_class_name: storage.storage_class_name.clone(),
        resources: Some(VolumeResourceRequirements { requests: Some(requests.into()), ..Default::default() }),
        ..Default::default()
    };
    let metadata = ObjectMeta {
        name: Some(member.name.clone()),
        labels: Some(string_map([(MANAGED_BY, MANAGER), (POOL, &pool.name_any()), (NODE, &member.name)])),
        annotations: storage.storage_class_name.as_ref().map(|class| string_map([(ASKED_CLASS, class)])),
        ..Default::default()
    };
    PersistentVolumeClaim { metadata, spec: Some(spec), status: None }
}

//! What the owner of a pool asks for.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ResourceRequirements, Toleration};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Jobs, Power, Repair, SecretRef, StoragePoolStatus, Tenant};
use crate::{Period, Size};

/// The storage nodes of one store, and when they sleep.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "ebbstore.io", version = "v1alpha1", kind = "StoragePool", namespaced, status = "StoragePoolStatus")]
#[kube(shortname = "pool", category = "ebb", doc = "An erasure-coded or replicated S3 store whose parity sleeps.")]
#[serde(rename_all = "camelCase")]
pub struct StoragePoolSpec {
    /// How data is protected. It cannot change.
    pub redundancy: Redundancy,
    /// How many nodes there are, and where they run.
    pub nodes: Nodes,
    /// Each node's volume, and how data is laid out on it.
    pub storage: Storage,
    /// Which nodes sleep.
    #[serde(default)]
    pub power: Power,
    /// When a silent node is given up, and when data is repaired, verified and compacted.
    #[serde(default)]
    pub repair: Repair,
    /// When jobs start, and how they share the nodes.
    #[serde(default)]
    pub jobs: Jobs,
    /// The S3 endpoint.
    #[serde(default)]
    pub s3: S3,
    /// Hadoop's REST interface, at the same address.
    #[serde(default)]
    pub webhdfs: WebHdfs,
    /// The certificates by which the pool's nodes, its operator and its jobs know each other.
    #[serde(default)]
    pub certificates: Certificates,
    /// The teams that may keep Datasets and run jobs in this pool from their own namespaces. A namespace belongs to the
    /// first that selects it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub tenants: Vec<Tenant>,
    /// When the pool takes up the formats of a new release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("default" = {"hold": false}))]
    pub upgrade: Option<Upgrade>,
    /// Whether the volumes, and so all data, go when the pool is deleted.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// While this is true, the pool cannot be deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deletion_protection: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Upgrade {
    /// Keeps the pool version where it is, so that the release can be rolled back. It never lowers the version.
    pub hold: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Certificates {
    /// Each is renewed half way through this time. The pool stops if its operator is down for the other half.
    pub lifetime: Period,
}

impl Default for Certificates {
    fn default() -> Self {
        Self { lifetime: Period::of("8760h") }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Redundancy {
    /// A Reed-Solomon code.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasure: Option<Erasure>,
    /// Whole copies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Erasure {
    /// Data segments in a stripe.
    #[schemars(range(min = 1, max = 64))]
    pub data: u16,
    /// Parity segments in a stripe: the number of nodes that may be lost.
    #[schemars(range(min = 1, max = 16))]
    pub parity: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Replication {
    /// Copies of all data. One copy stays awake. The pool tolerates the loss of `copies` - 1 nodes.
    #[schemars(range(min = 2, max = 16))]
    pub copies: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Nodes {
    /// Nodes that hold one copy of all data, and never sleep. At least `data`, and the tolerance plus one.
    /// Changing it moves data.
    #[schemars(range(min = 1, max = 1000))]
    pub fundamental: u16,
    /// Nodes that hold parity or further copies. The default is tolerance × ceil(fundamental / data).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub extended: Option<u16>,
    /// Spares to keep. One takes the place of a lost node, and is replaced when a machine is free.
    #[serde(default = "one")]
    #[schemars(range(max = 1000))]
    pub waiting: u16,
    /// The label whose value no two holders of the same data share. `None` is for a trial on one machine.
    #[serde(default = "hostname")]
    #[schemars(length(min = 1, max = 317))]
    pub failure_domain: String,
    /// Where the pods of each set run. A spare keeps its place when it takes another role.
    #[serde(default)]
    pub sets: Sets,
}

fn one() -> u16 {
    1
}

fn hostname() -> String {
    "kubernetes.io/hostname".into()
}

impl Nodes {
    /// The label that names failure domains; `None` if every node counts as one of its own.
    pub fn domain_label(&self) -> Option<&str> {
        Some(self.failure_domain.as_str()).filter(|label| *label != "None")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Sets {
    /// For the nodes that start as fundamental.
    pub fundamental: Scheduling,
    /// For the nodes that start as extended.
    pub extended: Scheduling,
    /// For the spares.
    pub waiting: Scheduling,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Scheduling {
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Labels for the pods. They cannot replace Ebb's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "labels")]
    pub labels: Option<BTreeMap<String, String>>,
    /// Annotations for the pods. They cannot replace Ebb's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "annotations")]
    pub annotations: Option<BTreeMap<String, String>>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(crate::NAME_PATTERN))]
    pub priority_class_name: Option<String>,
}

fn labels(_: &mut SchemaGenerator) -> Schema {
    let pattern = "^([A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?)?$";
    pod_metadata(json!({"type": "string", "maxLength": 63, "pattern": pattern}))
}

fn annotations(_: &mut SchemaGenerator) -> Schema {
    pod_metadata(json!({"type": "string", "maxLength": 4096}))
}

/// A map that Kubernetes takes in a pod's metadata. If it refused the StatefulSet, the node could not be woken.
fn pod_metadata(value: Value) -> Schema {
    let key_rule = json!({
        "rule": "self.all(key, !format.qualifiedName().validate(key).hasValue())",
        "message": "each key must be a name of up to 63 characters, with an optional prefix such as example.org/",
    });
    json_schema!({
        "type": "object",
        "maxProperties": 32,
        "additionalProperties": value,
        "x-kubernetes-validations": [key_rule],
    })
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The size of each node's volume. It can only grow, unless Kubernetes has refused to enlarge the volumes.
    pub size: Size,
    /// The class of new volumes. The default is the cluster's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// The unit in which objects are written and handed to workers: 64Ki to 8Mi.
    #[serde(default = "block_size")]
    pub block_size: Size,
    /// The unit in which data is encoded and rebuilt: from `blockSize` to 1Gi.
    #[serde(default = "segment_size")]
    pub segment_size: Size,
    /// How long new data is kept as whole copies before parity wakes to encode it.
    #[serde(default = "encode_after")]
    pub encode_after: Period,
    /// While parity is awake, blocks of at least this size are encoded as they arrive, and a sustained ingest of them
    /// wakes it. A size above `blockSize` turns both off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("default" = ENCODE_ON_ARRIVAL_FROM))]
    pub encode_on_arrival_from: Option<Size>,
    /// Objects of up to this size are kept with their metadata, and not in segments: "0" to "2Ki". A change applies to
    /// new objects.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("default" = INLINE_UP_TO))]
    pub inline_up_to: Option<Size>,
    /// A multipart upload that has had no part for this long is aborted.
    #[serde(default = "a_week")]
    pub abandon_uploads_after: Period,
}

const ENCODE_ON_ARRIVAL_FROM: &str = "2Mi";
const INLINE_UP_TO: &str = "1Ki";

impl Storage {
    pub(super) fn smallest_block_encoded_on_arrival(&self) -> u64 {
        self.encode_on_arrival_from.as_ref().map_or_else(|| Size::of(ENCODE_ON_ARRIVAL_FROM).get(), Size::get)
    }

    pub(super) fn largest_inline_object(&self) -> u64 {
        self.inline_up_to.as_ref().map_or_else(|| Size::of(INLINE_UP_TO).get(), Size::get)
    }
}

fn block_size() -> Size {
    Size::of("8Mi")
}

fn segment_size() -> Size {
    Size::of("128Mi")
}

fn a_week() -> Period {
    Period::of("168h")
}

fn encode_after() -> Period {
    Period::of("1h")
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct S3 {
    /// The Service in front of the fundamental nodes. Its address is in `status.endpoint`.
    pub service: Service,
    /// A request for the host `BUCKET.DOMAIN` names its bucket so. Your DNS must lead those names to the Service.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 189), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$")))]
    pub domains: Vec<String>,
    /// With this, the endpoint takes https only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The URL at which clients outside the cluster reach the Service. The keys' Secrets give it as
    /// `EBB_EXTERNAL_ENDPOINT_URL`.
    #[serde(rename = "externalEndpoint", skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300), pattern(r"^https?://[^/\s]+/?$"))]
    pub external_endpoint: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt` and `tls.key`. A renewal takes effect within seconds, with no restart. If it has
    /// `ca.crt`, the keys' Secrets get a copy.
    pub secret_ref: SecretRef,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct WebHdfs {
    /// Whether it is served. Each key's Secret then has a token for it, as `HADOOP_USER_NAME`.
    pub enabled: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Service {
    /// As in a Service.
    #[serde(rename = "type")]
    pub kind: ServiceType,
    /// Annotations for the Service.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

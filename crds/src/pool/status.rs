//! What the operator says of a pool.

use std::path::PathBuf;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Conditions, Size};

/// The pool as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StoragePoolStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready` (serving), `Protected` (full tolerance everywhere), `Encoded` (nothing is staged), `RepairDeferred`,
    /// `Balanced` (no node is being added or retired), `PrometheusAvailable`, `DisruptionAllowed` (what a drain or a
    /// restart is waiting for), `Upgraded` (the pool is at its operator's newest version), `CertificateReady` (the
    /// Secret for S3's TLS can be used) and `Enlarged` (false while the volumes may not grow).
    pub conditions: Conditions,
    /// The UID of the resource that this describes. A status that was restored onto another resource is discarded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_uid: Option<String>,
    /// This resource has created the volumes, or has served from them. Until then, deleting it erases nothing.
    pub owns_volumes: bool,
    /// Under `deletionPolicy: Delete`: a Dataset with `deletionProtection`, for whose sake the volumes are retained.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protected_dataset: Option<String>,
    /// The URL of the S3 endpoint.
    pub endpoint: String,
    /// The nodes have been given a certificate since `s3.tls` was set.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_certificate: bool,
    /// While Kubernetes refuses to enlarge a volume: the size to which `storage.size` may go back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smallest_claim: Option<Size>,
    /// The version of the pool's map of members and metadata owners.
    pub epoch: u64,
    /// Which formats the pool writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<PoolVersion>,
    /// How many nodes are awake, of how many live ones.
    pub awake: String,
    /// What is to be repaired, verified and compacted.
    pub repair: super::RepairStatus,
    /// Every change to the metadata up to this time is in a checkpoint, from which `ebb recover` could restore it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checkpointed_at: Option<Time>,
    /// It is there while some metadata has no copy on any node that answers, and during a recovery.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery: Option<super::RecoveryStatus>,
    /// The sum of the nodes' accounts.
    pub energy: Energy,
    /// Every node, lost ones included.
    pub nodes: Vec<NodeStatus>,
    /// The 100 largest buckets that have no Dataset: those retained from a deleted one, and those made through S3.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub detached_buckets: Vec<DetachedBucket>,
    /// One entry for each of `spec.tenants`, in order. There are none at pool version 1.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tenants: Vec<super::TenantStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DetachedBucket {
    /// A new Dataset of this name adopts it. A tenant's bucket is listed as `NAMESPACE_DATASET`.
    pub name: String,
    /// How many objects it holds.
    pub objects: u64,
    /// Their size together.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PoolVersion {
    /// The pool version. A release that does not have it can no longer run the pool.
    pub active: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Energy {
    /// How long machines have been on.
    pub awake_seconds: u64,
    /// How often machines were switched on. With no driver, how often nodes were woken.
    pub boots: u64,
    /// What they have used.
    pub joules_used: u64,
    /// The part of `joulesUsed` that BMCs reported.
    pub joules_measured: u64,
    /// Against idle machines that are never off, less the boots. It is always modelled, and with no driver
    /// it assumes that a sleeping node's machine is off.
    pub joules_saved: i64,
    /// Where `joulesUsed` comes from.
    pub source: EnergySource,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EnergySource {
    #[default]
    Modelled,
    PartlyMeasured,
    Measured,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum MachinePower {
    On,
    Off,
    Changing,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    /// The pool's name and the node's number. Its StatefulSet and its claim have this name.
    pub name: String,
    /// What it holds now.
    pub set: NodeSet,
    /// Whether it runs and answers.
    pub state: NodeState,
    /// It is `Unreachable` because the operator has let it go for a drain or a restart.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub planned_outage: bool,
    /// The release of Ebb that it ran when it last answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<String>,
    /// When it last answered the operator. While it answers, this moves on once a minute.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_seen: Option<Time>,
    /// How often it has been woken.
    pub wakeups: u64,
    /// The size of its segments when it last answered, rounded up to a MiB.
    #[serde(default)]
    pub used_bytes: u64,
    /// The Kubernetes node that it last ran on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    /// What its machine's BMC last said, if it has a driver.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub power: Option<MachinePower>,
    /// Its energy account, which is up to ten seconds old.
    #[serde(default)]
    pub energy: Energy,
    /// The spare that took its place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<String>,
    /// What keeps it from running or answering, or its machine from being switched. It also names a wrong clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Set while so many of its files have no row that it waits for `ebb node allow-sweep`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stopped_sweep: Option<StoppedSweep>,
    /// Its process, in the embedded pool.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    /// Its folder, in the embedded pool.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dir: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoppedSweep {
    /// Names this stop. It changes when a further file loses its row, and when the node restarts.
    pub id: String,
    /// How many files the sweep would move to quarantine.
    pub files: u64,
}

impl From<ebb_core::catalogue::StoppedSweep> for StoppedSweep {
    fn from(stop: ebb_core::catalogue::StoppedSweep) -> Self {
        Self { id: stop.id.to_string(), files: stop.files }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum NodeSet {
    Fundamental,
    Extended,
    Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum NodeState {
    /// It has never run, and waits for a machine.
    Pending,
    Awake,
    Waking,
    /// Asked to sleep, and still running.
    Stopping,
    Asleep,
    Unreachable,
    Lost,
    /// It has given up its role, and hands over its data.
    Leaving,
    /// It holds nothing, and runs no more.
    Retired,
}

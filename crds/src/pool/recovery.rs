//! What a pool's status says of metadata that has lost all of its copies.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::StoragePool;

/// Approves the recovery with this `status.recovery.offer.id`.
pub const RECOVER_ANNOTATION: &str = "ebbstore.io/recover";

impl StoragePool {
    /// The offer that `ebb recover --yes` has approved.
    pub fn approved_recovery(&self) -> Option<String> {
        self.annotations().get(RECOVER_ANNOTATION).cloned()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RecoveryStatus {
    /// A recovery has been approved, and has not ended.
    pub running: bool,
    /// Silent nodes that may have the only copy of some metadata. Nothing is offered until they return or are retired.
    pub awaited_owners: Vec<String>,
    /// The nodes that have yet to say which checkpoints they hold.
    pub searching: Vec<String>,
    /// What a recovery would do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offer: Option<RecoveryOffer>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RecoveryOffer {
    /// The recovery begins when the pool's annotation `ebbstore.io/recover` has this value.
    pub id: String,
    /// How many metadata shards the pool has.
    pub shards: u32,
    /// How many of them have no copy left.
    pub lost_shards: u32,
    /// How many of the lost shards would start empty.
    pub shards_without_checkpoint: u32,
    /// When the oldest of the checkpoints was taken. Changes since then may be undone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub as_of: Option<Time>,
    /// How many objects the checkpoints have.
    pub objects: u64,
    /// The size of those objects.
    pub bytes: u64,
    /// The list of buckets and access keys is among what is lost.
    pub includes_buckets: bool,
    /// The failed nodes, whose files the recovery would do without.
    pub silent_nodes: Vec<String>,
}

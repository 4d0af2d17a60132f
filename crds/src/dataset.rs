//! The Dataset.

use ebb_core::object::is_bucket_name;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Conditions, DeletionPolicy, Invalid, Kind, Period, Records, is_resource_name, require};

pub(crate) const DATASET_NAME_RULE: &str =
    "metadata.name: a dataset is a bucket, so use 3 to 63 characters, not an IP address";

/// A resource's name, which may follow a namespace and a slash.
const POOL_PATTERN: &str =
    r"^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
/// The namespace has up to 63 characters, and the pool's name up to 40.
const POOL_LENGTH_PATTERN: &str = r"^([^/]{1,63}/)?[^/]{1,40}$";

/// The bucket's pool, and what its objects hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "ebbstore.io", version = "v1alpha1", kind = "Dataset", namespaced, status = "DatasetStatus")]
#[kube(category = "ebb", doc = "A bucket of the same name, with its keys in the Secrets NAME-s3 and NAME-s3-readonly.")]
#[serde(rename_all = "camelCase")]
pub struct DatasetSpec {
    /// A StoragePool in the same namespace, or `NAMESPACE/NAME` of one that has this namespace as a tenant. It cannot
    /// change.
    #[schemars(length(min = 1, max = 104), pattern(POOL_PATTERN))]
    #[schemars(extend("allOf" = [{"pattern": POOL_LENGTH_PATTERN}]))]
    pub pool: String,
    /// How jobs cut its objects into records.
    #[serde(default)]
    pub records: Records,
    /// The rotation of its two keys.
    #[serde(default)]
    pub keys: Keys,
    /// Whether its objects go when the dataset is deleted.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// While this is true, the dataset cannot be deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deletion_protection: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Keys {
    /// Any change of this puts new keys in the dataset's Secrets.
    pub generation: u32,
    /// How long the keys that a rotation replaces go on working. Use `0s` if one has leaked.
    pub overlap: Period,
}

impl Default for Keys {
    fn default() -> Self {
        Self { generation: 0, overlap: Period::of("24h") }
    }
}

/// The dataset as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct DatasetStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`: the bucket exists, and the keys in its Secrets open it.
    pub conditions: Conditions,
    /// The UID of the resource that this describes. A status that was restored onto another gives no right to erase.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_uid: Option<String>,
    /// The `keys.generation` of the keys in its Secrets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_generation: Option<u32>,
    /// How many objects it holds.
    pub objects: u64,
    /// Their size together.
    pub bytes: u64,
}

impl Kind for Dataset {
    fn is_protected_from_deletion(&self) -> bool {
        self.spec.deletion_protection
    }

    fn check(&self, old: Option<&Self>) -> Result<(), Invalid> {
        require(is_bucket_name(&self.name_any()) && is_resource_name(&self.name_any()), DATASET_NAME_RULE)?;
        let names_a_pool = self.spec.pool.splitn(2, '/').all(is_resource_name);
        require(names_a_pool, "spec.pool: name a StoragePool, as NAME or NAMESPACE/NAME")?;
        self.spec.records.check("spec.records")?;
        require(old.is_none_or(|old| old.spec.pool == self.spec.pool), "spec.pool: cannot change")
    }
}

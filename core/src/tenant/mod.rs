//! Tenants: teams that keep Datasets in namespaces of their own, in a pool that another namespace holds.
//!
//! The bucket of a tenant's Dataset is stored as `NAMESPACE_DATASET`. Neither a namespace nor any other bucket can have
//! an underscore in its name, so no two teams ever contend for one. The Dataset's own keys know the bucket as `DATASET`.

mod account;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub use self::account::{Account, Fit, Measurement};
use crate::object::is_bucket_name;
use crate::pool::PoolMap;

const SEPARATOR: char = '_';
const MAX_NAMESPACE_BYTES: usize = 63;

/// One team, as the pool map has it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenant {
    /// No namespace belongs to two tenants.
    pub namespaces: BTreeSet<String>,
    /// The most that the buckets of those namespaces may hold together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<u64>,
}

impl Tenant {
    /// Whether the bucket that is stored under this name is one of the tenant's.
    pub fn owns(&self, bucket: &str) -> bool {
        namespace_of(bucket).is_some_and(|namespace| self.namespaces.contains(namespace))
    }
}

impl PoolMap {
    pub fn tenant(&self, namespace: &str) -> Option<&Tenant> {
        self.tenants.iter().find(|tenant| tenant.namespaces.contains(namespace))
    }
}

/// What the stored names of a tenant namespace's buckets begin with, and the ids of its keys.
pub fn prefix(namespace: &str) -> String {
    format!("{namespace}{SEPARATOR}")
}

/// The tenant namespace of the bucket that is stored under this name, if it has one.
pub fn namespace_of(bucket: &str) -> Option<&str> {
    bucket.split_once(SEPARATOR).map(|(namespace, _)| namespace)
}

/// The name by which its Dataset knows the bucket that is stored under this name.
pub fn own_name(bucket: &str) -> &str {
    bucket.split_once(SEPARATOR).map_or(bucket, |(_, name)| name)
}

/// Whether a bucket can be stored under this name, for a tenant or not.
pub fn is_stored_name(bucket: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    let is_namespace = |name: &str| (1..=MAX_NAMESPACE_BYTES).contains(&name.len()) && name.bytes().all(is_plain);
    is_bucket_name(own_name(bucket)) && namespace_of(bucket).is_none_or(is_namespace)
}

/// Whether a key with this id may open this bucket. Users may choose their keys' ids, which the whole pool shares, so
/// a tenant's must begin as its buckets' names do. Then it cannot take an id that another team needs.
pub fn may_have_key(bucket: &str, key_id: &str) -> bool {
    namespace_of(bucket).is_none_or(|namespace| key_id.starts_with(&prefix(namespace)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_name_has_at_most_one_namespace() {
        assert_eq!((namespace_of("vision_logs"), own_name("vision_logs")), (Some("vision"), "logs"));
        assert_eq!((namespace_of("logs"), own_name("logs")), (None, "logs"));
        assert!(is_stored_name("logs") && is_stored_name("a_logs.2026"));
        for name in ["_logs", "vision_", "a_b_logs", "Vision_logs", "a/b_logs", &format!("{}_logs", "a".repeat(64))] {
            assert!(!is_stored_name(name), "{name}");
        }
    }

    #[test]
    fn a_tenant_has_only_the_buckets_and_key_ids_of_its_own_namespaces() {
        let tenant = Tenant { namespaces: ["vision".into()].into(), quota_bytes: None };
        assert!(tenant.owns("vision_logs"));
        assert!(!tenant.owns("vision") && !tenant.owns("vision-2_logs"));
        assert!(may_have_key("vision_logs", "vision_key") && may_have_key("logs", "key"));
        assert!(!may_have_key("vision_logs", "key") && !may_have_key("vision_logs", "speech_key"));
    }
}

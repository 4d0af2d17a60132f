//! Whether the data that bears a resource's name is its own to erase.
//!
//! Volumes and buckets may be those of an earlier resource of that name. The status records that the resource has taken
//! them over, and names the resource by its UID, since a backup tool may give that status to a new resource.

use std::collections::BTreeMap;

use ebb_core::id::NodeId;
use ebb_core::pool::{PoolMap, Report};
use ebb_crds::{Dataset, DeletionPolicy, Kind, Observed, StoragePool, StoragePoolStatus};

use crate::names::{ResourceName, pool_of, tenant_namespace};

/// Whether the resource was restored from a backup together with its status, which says nothing of what is there now.
pub(crate) fn has_status_of_another(resource: &impl Kind) -> bool {
    let described = resource.status().and_then(Observed::observed_uid);
    described.is_some() && described != resource.meta().uid.as_deref()
}

/// Whether this very resource has created its volumes, or has served from them.
pub(crate) fn owns_volumes(pool: &StoragePool) -> bool {
    match &pool.status {
        None => false,
        // Release 0.1.0 recorded no UID and no ownership, and listed the nodes once it ran them.
        Some(StoragePoolStatus { observed_uid: None, nodes, .. }) => !nodes.is_empty(),
        Some(status) => status.owns_volumes && !has_status_of_another(pool),
    }
}

/// What the nodes' reports show of the volumes. A stored map alone shows nothing, since it may have been restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// Every shard's primary has answered from the disk that the map names.
    Serving,
    /// The pool has not formed, and one of its volumes holds another pool's data.
    Foreign,
    Inconclusive,
}

impl Evidence {
    pub fn of(map: &PoolMap, reports: &BTreeMap<NodeId, &Report>) -> Self {
        if map.shards.is_empty() {
            let has_foreign_disk = reports.values().any(|report| report.pool.is_some_and(|pool| pool != map.pool));
            return if has_foreign_disk { Self::Foreign } else { Self::Inconclusive };
        }
        let answers_from_its_disk = |node: NodeId| {
            let disk = map.member(node).and_then(|member| member.disk);
            reports.get(&node).is_some_and(|report| report.pool == Some(map.pool) && Some(report.disk) == disk)
        };
        let is_serving = map.shards.iter().all(|shard| answers_from_its_disk(shard.primary()));
        if is_serving { Self::Serving } else { Self::Inconclusive }
    }
}

/// What becomes of the pool's volumes if it is deleted now. `protected_dataset` is any such Dataset in it.
pub(crate) fn volume_policy(pool: &StoragePool, protected_dataset: Option<&String>) -> DeletionPolicy {
    let is_protected = pool.is_protected_from_deletion() || protected_dataset.is_some();
    if owns_volumes(pool) && !is_protected { pool.spec.deletion_policy } else { DeletionPolicy::Retain }
}

pub(crate) fn is_protected_in(dataset: &Dataset, pool: &StoragePool) -> bool {
    dataset.is_protected_from_deletion() && pool_of(dataset) == ResourceName::of(pool) && may_have_bucket(dataset)
}

/// Whether the dataset's pool may hold a bucket of its own. Any namespace can name a pool, so a dataset outside the
/// pool's namespace counts only once it has been attached.
pub(crate) fn may_have_bucket(dataset: &Dataset) -> bool {
    tenant_namespace(dataset).is_none() || has_attached(dataset)
}

fn has_attached(dataset: &Dataset) -> bool {
    dataset.status.as_ref().is_some_and(|status| status.key_generation.is_some())
}

/// What becomes of the dataset's objects if it is deleted now. It erases none unless it has had their bucket.
pub(crate) fn object_policy(dataset: &Dataset) -> DeletionPolicy {
    let may_erase = has_attached(dataset) && !has_status_of_another(dataset);
    if may_erase { dataset.spec.deletion_policy } else { DeletionPolicy::Retain }
}

#[cfg(test)]
mod tests {
    use ebb_core::id::Uid;
    use ebb_core::pool::Replicas;
    use serde_json::{Value, json};

    use super::*;

    fn pool_with(status: Value) -> StoragePool {
        let spec = json!({"redundancy": {}, "nodes": {"fundamental": 2}, "storage": {"size": "1Gi"}});
        serde_json::from_value(json!({"metadata": {"uid": "this"}, "spec": spec, "status": status})).unwrap()
    }

    fn nodes() -> Value {
        json!([{"name": "lake-0", "set": "Fundamental", "state": "Awake", "wakeups": 0}])
    }

    #[test]
    fn a_pool_owns_its_volumes_only_by_a_status_of_its_own() {
        let pool = |uid, owns| pool_with(json!({"observedUid": uid, "ownsVolumes": owns, "nodes": nodes()}));
        assert!(owns_volumes(&pool("this", true)));
        assert!(!owns_volumes(&pool("this", false)));
        assert!(!owns_volumes(&pool("another", true)));
    }

    #[test]
    fn a_pool_that_release_1_has_run_owns_its_volumes() {
        assert!(owns_volumes(&pool_with(json!({"nodes": nodes()}))));
        assert!(!owns_volumes(&pool_with(json!({}))));
    }

    #[test]
    fn a_pool_retains_its_volumes_while_it_or_a_dataset_in_it_is_protected() {
        let mut pool = pool_with(json!({"observedUid": "this", "ownsVolumes": true}));
        pool.spec.deletion_policy = DeletionPolicy::Delete;
        assert_eq!(volume_policy(&pool, None), DeletionPolicy::Delete);
        assert_eq!(volume_policy(&pool, Some(&"logs".into())), DeletionPolicy::Retain);
        pool.spec.deletion_protection = true;
        assert_eq!(volume_policy(&pool, None), DeletionPolicy::Retain);
    }

    #[test]
    fn a_stored_map_shows_nothing_until_its_primaries_answer_from_their_disks() {
        const POOL: Uid = Uid([1; 16]);
        const DISK: Uid = Uid([2; 16]);
        const OTHER: Uid = Uid([3; 16]);
        let answer = |map: &PoolMap, pool, disk| {
            let report = Report { pool, disk, ..Report::default() };
            Evidence::of(map, &[(NodeId(0), &report)].into())
        };
        let mut map = PoolMap::create(POOL, &pool_with(Value::Null).model());
        assert_eq!(answer(&map, None, DISK), Evidence::Inconclusive);
        assert_eq!(answer(&map, Some(OTHER), DISK), Evidence::Foreign);

        map.members[0].disk = Some(DISK);
        map.shards = vec![Replicas::new(map.epoch, vec![NodeId(0), NodeId(1)])];
        assert_eq!(Evidence::of(&map, &BTreeMap::new()), Evidence::Inconclusive);
        assert_eq!(answer(&map, Some(OTHER), DISK), Evidence::Inconclusive);
        assert_eq!(answer(&map, Some(POOL), OTHER), Evidence::Inconclusive);
        assert_eq!(answer(&map, Some(POOL), DISK), Evidence::Serving);
    }

    #[test]
    fn a_dataset_erases_only_a_bucket_that_it_has_had() {
        let policy = |status: Value| {
            let spec = json!({"pool": "lake", "deletionPolicy": "Delete"});
            let dataset = json!({"metadata": {"uid": "this"}, "spec": spec, "status": status});
            object_policy(&serde_json::from_value(dataset).unwrap())
        };
        assert_eq!(policy(json!({"observedUid": "this", "keyGeneration": 0})), DeletionPolicy::Delete);
        assert_eq!(policy(json!({"keyGeneration": 0})), DeletionPolicy::Delete, "release 0.1.0 records no UID");
        assert_eq!(policy(json!({"observedUid": "this"})), DeletionPolicy::Retain);
        assert_eq!(policy(json!({"observedUid": "another", "keyGeneration": 0})), DeletionPolicy::Retain);
    }
}

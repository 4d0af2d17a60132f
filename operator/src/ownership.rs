//! Whether the volumes that bear a pool's name are its own to erase.
//!
//! They may be those of an earlier pool of that name. The status records that the resource has taken them over, and
//! names the resource by its UID, since a backup tool may give that status to a new resource.

use ebb_crds::{StoragePool, StoragePoolStatus};

/// Whether the pool was restored from a backup together with its status, which says nothing of what is there now.
pub(crate) fn has_status_of_another(pool: &StoragePool) -> bool {
    let described = pool.status.as_ref().and_then(|status| status.observed_uid.as_ref());
    described.is_some() && described != pool.metadata.uid.as_ref()
}

/// Whether this very resource has created its volumes, or has served from them.
pub(crate) fn owns_volumes(pool: &StoragePool) -> bool {
    match &pool.status {
        None => false,
        // Release 0.1.0 recorded neither, and listed the nodes once it ran them.
        Some(StoragePoolStatus { observed_uid: None, nodes, .. }) => !nodes.is_empty(),
        Some(status) => status.owns_volumes && !has_status_of_another(pool),
    }
}

#[cfg(test)]
mod tests {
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
}

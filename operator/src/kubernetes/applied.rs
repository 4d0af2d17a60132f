//! Keeping a pool's StatefulSets, Services and disruption budget as the operator wants them.

use std::collections::HashMap;

use ebb_crds::StoragePool;
use k8s_openapi::NamespaceResourceScope;
use kube::api::{Patch, PatchParams};
use kube::runtime::reflector::Store;
use kube::{Resource, ResourceExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use super::cache::{Watched, get};
use super::error::Error;
use super::labels::{MANAGED_BY, MANAGER};
use super::platform::Kubernetes;
use crate::names::{ResourceName, namespace_of};
use crate::platform::Result;

struct Applied {
    /// The pool that the object belongs to.
    owner: ResourceName,
    object: Value,
    /// The version that the API server then had. Any other may be an edit by hand.
    resource_version: Option<String>,
}

/// What was last applied, by kind, namespace and name.
#[derive(Default)]
pub(super) struct AppliedObjects(Mutex<HashMap<String, Applied>>);

fn key<K: Watched>(namespace: &str, name: &str) -> String {
    format!("{}/{namespace}/{name}", K::kind(&()))
}

impl AppliedObjects {
    /// Whether this process has tried to apply the object, and succeeded the last time.
    pub fn has<K: Watched>(&self, namespace: &str, name: &str) -> bool {
        self.0.lock().contains_key(&key::<K>(namespace, name))
    }

    /// Forgets what has been applied for `pool`, whose objects go with it.
    pub fn forget(&self, pool: &StoragePool) {
        let pool = ResourceName::of(pool);
        self.0.lock().retain(|_, applied| applied.owner != pool);
    }
}

impl Kubernetes {
    /// Server-side apply of an object that belongs to `owner`, unless `watched` shows it as it was last applied.
    pub async fn ensure<K>(&self, owner: &StoragePool, watched: &Store<K>, mut object: K) -> Result<()>
    where
        K: Watched + Serialize + Resource<Scope = NamespaceResourceScope>,
    {
        let namespace = namespace_of(owner);
        let name = object.name_any();
        object.labels_mut().insert(MANAGED_BY.into(), MANAGER.into());
        object.meta_mut().owner_references = Some(owner.owner_ref(&()).into_iter().collect());
        let object = json!(object);

        let key = key::<K>(&namespace, &name);
        let seen_version = get(watched, Some(&namespace), &name).and_then(|seen| seen.resource_version());
        let is_current = |last: &Applied| last.object == object && last.resource_version == seen_version;
        if self.applied.0.lock().get(&key).is_some_and(is_current) {
            return Ok(());
        }
        self.applied.0.lock().remove(&key);
        let api = self.cluster.api::<K>(&namespace);
        let stored = api.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(&object)).await;
        let stored = stored.map_err(|error| Error::Apply { kind: K::kind(&()).into(), name, source: error.into() })?;
        let applied = Applied { owner: ResourceName::of(owner), object, resource_version: stored.resource_version() };
        self.applied.0.lock().insert(key, applied);
        Ok(())
    }
}

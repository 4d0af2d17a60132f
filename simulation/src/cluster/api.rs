//! What the API server stores: resources, Secrets and the pool's map.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_core::pool::PoolMap;
use ebb_crds::Kind;
use ebb_operator::platform::{self, Secret, StoredMap};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;

pub const NAMESPACE: &str = "simulation";

/// Why a call to the API server has failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the API server does not answer")]
    Down,
    #[error("the Secret {name} exists")]
    SecretExists { name: String },
    #[error("there is no Secret {name}")]
    NoSecret { name: String },
    #[error("the pool's map has changed")]
    MapChanged,
    #[error(transparent)]
    UnreadableMap(ebb_core::format::FormatError),
}

impl From<Error> for platform::Error {
    fn from(error: Error) -> Self {
        Self::Backend(Box::new(error))
    }
}

pub struct StoredSecret {
    pub fields: Secret,
    /// The operator made the Secret, and may delete it.
    pub is_managed: bool,
}

#[derive(Default)]
pub struct Api {
    /// By kind and name.
    resources: BTreeMap<(String, String), Arc<dyn Any + Send + Sync>>,
    pub secrets: BTreeMap<String, StoredSecret>,
    /// Every map that has been stored, the oldest first. A map's number here is its version.
    maps: Vec<Arc<PoolMap>>,
    /// The last of `maps` has not been deleted.
    has_map: bool,
    /// Every call by an operator fails. A write may take effect all the same.
    pub is_down: bool,
}

fn key<K: Kind>(name: &str) -> (String, String) {
    (K::kind(&()).into(), name.into())
}

impl Api {
    pub fn get<K: Kind>(&self, name: &str) -> Option<Arc<K>> {
        self.resources.get(&key::<K>(name))?.clone().downcast().ok()
    }

    pub fn list<K: Kind>(&self) -> Vec<K> {
        self.resources.values().filter_map(|resource| resource.downcast_ref().cloned()).collect()
    }

    pub fn create<K: Kind>(&mut self, mut resource: K) {
        let meta = resource.meta_mut();
        meta.namespace = Some(NAMESPACE.into());
        meta.uid = Some(ebb_runtime::new_uid().to_string());
        meta.generation = Some(1);
        let replaced = self.resources.insert(key::<K>(&resource.name_any()), Arc::new(resource));
        assert!(replaced.is_none(), "a {} of this name exists", K::kind(&()));
    }

    /// Says whether there was such a resource. One that is deleted and has no finalizer goes.
    pub fn update<K: Kind>(&mut self, name: &str, change: impl FnOnce(&mut K)) -> bool {
        let Some(old) = self.get::<K>(name) else { return false };
        let mut new = K::clone(&old);
        change(&mut new);
        if new.spec() != old.spec() {
            new.meta_mut().generation = old.meta().generation.map(|generation| generation + 1);
        }
        if new.meta().deletion_timestamp.is_some() && new.finalizers().is_empty() {
            self.resources.remove(&key::<K>(name));
        } else {
            self.resources.insert(key::<K>(name), Arc::new(new));
        }
        true
    }

    /// Asks for a resource's deletion, and says whether there was one. No simulated controller reads the time of that.
    pub fn delete<K: Kind>(&mut self, name: &str) -> bool {
        self.update::<K>(name, |resource| resource.meta_mut().deletion_timestamp = Some(Time(Default::default())))
    }

    pub fn map(&self) -> Option<Arc<PoolMap>> {
        if self.has_map { self.maps.last().cloned() } else { None }
    }

    /// The token that names the version of the stored map.
    fn map_token(&self) -> Option<String> {
        self.has_map.then(|| self.maps.len().to_string())
    }

    /// The map as an operator loads it.
    pub fn stored_map(&self) -> Option<StoredMap> {
        Some(StoredMap { token: self.map_token()?, map: PoolMap::clone(&*self.map()?) })
    }

    pub fn past_maps(&self) -> &[Arc<PoolMap>] {
        &self.maps
    }

    pub fn require_map_version(&self, token: Option<String>) -> Result<(), Error> {
        if self.map_token() != token {
            return Err(Error::MapChanged);
        }
        Ok(())
    }

    pub fn store_map(&mut self, map: Arc<PoolMap>) {
        self.maps.push(map);
        self.has_map = true;
    }

    pub fn delete_map(&mut self) {
        self.has_map = false;
    }
}

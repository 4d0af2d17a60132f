//! Resources, as the API server keeps them.

use async_trait::async_trait;
use ebb_crds::Kind;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, future};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1;
use kube::api::{DeleteParams, Patch, PatchParams, WatchParams};
use kube::{Api, Client, Resource, ResourceExt};

use super::error::{ApiError, Error};
use crate::names::namespace_of;
use crate::platform::{Resources, Result, Secret, check_name};

#[derive(Clone)]
pub struct Cluster(pub Client);

impl Cluster {
    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self, namespace: &str) -> Api<K> {
        Api::namespaced(self.0.clone(), namespace)
    }
}

/// `None` where the API server has no such thing.
pub(super) fn found<T>(result: kube::Result<T>) -> Result<Option<T>, ApiError> {
    match result {
        Ok(found) => Ok(Some(found)),
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[async_trait]
impl Resources for Cluster {
    async fn get<K: Kind>(&self, namespace: &str, name: &str) -> Result<Option<K>> {
        check_name::<K>(name)?;
        Ok(found(self.api(namespace).get(name).await)?)
    }

    async fn list<K: Kind>(&self, namespace: &str) -> Result<Vec<K>> {
        let list = found(self.api(namespace).list(&Default::default()).await)?;
        Ok(list.ok_or(Error::NotInstalled)?.items)
    }

    async fn apply<K: Kind>(&self, namespace: &str, resource: &K) -> Result<()> {
        let api = self.api::<K>(namespace);
        let params = PatchParams::apply("ebb").force();
        let applied = found(api.patch(&resource.name_any(), &params, &Patch::Apply(resource)).await)?;
        match applied {
            Some(_) => Ok(()),
            None => Err(Error::NoNamespace { namespace: namespace.into() }.into()),
        }
    }

    async fn annotate<K: Kind>(&self, resource: &K, key: &str, value: &str) -> Result<()> {
        let api = self.api::<K>(&namespace_of(resource));
        let patch = Patch::Merge(serde_json::json!({"metadata": {"annotations": {key: value}}}));
        api.patch(&resource.name_any(), &Default::default(), &patch).await.map_err(ApiError::from)?;
        Ok(())
    }

    async fn delete<K: Kind>(&self, namespace: &str, name: &str) -> Result<bool> {
        check_name::<K>(name)?;
        let deleted = found(self.api::<K>(namespace).delete(name, &DeleteParams::background()).await)?;
        Ok(deleted.is_some())
    }

    async fn secret(&self, namespace: &str, name: &str) -> Result<Option<Secret>> {
        let Some(stored) = found(self.api::<v1::Secret>(namespace).get(name).await)? else { return Ok(None) };
        let mut secret = Secret::new();
        for (field, bytes) in stored.data.unwrap_or_default() {
            secret.insert(field, String::from_utf8_lossy(&bytes.0).into());
        }
        Ok(Some(secret))
    }

    /// The stream ends at the first error, and when the API server ends the watch.
    fn changes<K: Kind>(&self, namespace: &str, name: Option<&str>) -> BoxStream<'static, ()> {
        let api = self.api::<K>(namespace);
        let params =
            WatchParams { field_selector: name.map(|name| format!("metadata.name={name}")), ..Default::default() };
        let events = async move { api.watch(&params, "0").await }.try_flatten_stream();
        events.take_while(|event| future::ready(event.is_ok())).map(drop).boxed()
    }
}

//! A DNS name for each bucket: `BUCKET.POOL-s3.NAMESPACE.svc`.
//!
//! Cluster DNS gives each endpoint of a Service the name `HOSTNAME.SERVICE.NAMESPACE.svc`. So a Dataset has an
//! EndpointSlice of the pool's S3 Service, whose one endpoint has the bucket's name and the Service's own address. The
//! slice has no ports, and so no proxy sends it traffic.
//!
//! A slice must be in its Service's namespace, and so must its owner. So a tenant's slice is owned by the pool, and is
//! deleted when its Dataset is finalized. Tenants whose Datasets have the same name each have a slice for it.

use std::net::IpAddr;

use ebb_crds::{Dataset, Kind, StoragePool};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointConditions, EndpointSlice};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::{Resource, ResourceExt};

use super::api::found;
use super::cache::get;
use super::error::Error;
use super::labels::{MANAGED_BY, MANAGER};
use super::platform::Kubernetes;
use super::pod_parts::string_map;
use super::pool_objects::{s3_host, s3_service_name};
use crate::names::{namespace_of, pool_of, tenant_namespace};
use crate::platform::{BucketHosts, Result};

fn slice_name(dataset: &Dataset) -> String {
    match tenant_namespace(dataset) {
        Some(namespace) => format!("{}.{namespace}.bucket", dataset.name_any()),
        None => format!("{}.bucket", dataset.name_any()),
    }
}

fn owner(dataset: &Dataset, pool_uid: &str) -> Option<OwnerReference> {
    if tenant_namespace(dataset).is_none() {
        return dataset.owner_ref(&());
    }
    Some(OwnerReference {
        api_version: StoragePool::api_version(&()).into(),
        kind: StoragePool::kind(&()).into(),
        name: pool_of(dataset).name,
        uid: pool_uid.into(),
        ..Default::default()
    })
}

fn slice(dataset: &Dataset, address: IpAddr, pool_uid: &str) -> EndpointSlice {
    let labels = string_map([
        (MANAGED_BY, MANAGER),
        ("endpointslice.kubernetes.io/managed-by", "ebbstore.io"),
        ("kubernetes.io/service-name", &s3_service_name(&pool_of(dataset).name)),
    ]);
    let metadata = ObjectMeta {
        name: Some(slice_name(dataset)),
        labels: Some(labels),
        owner_references: Some(owner(dataset, pool_uid).into_iter().collect()),
        ..Default::default()
    };
    let endpoint = Endpoint {
        addresses: vec![address.to_string()],
        hostname: Some(dataset.name_any()),
        conditions: Some(EndpointConditions { ready: Some(true), ..Default::default() }),
        ..Default::default()
    };
    let address_type = if address.is_ipv4() { "IPv4" } else { "IPv6" };
    EndpointSlice { metadata, address_type: address_type.into(), endpoints: vec![endpoint], ports: None }
}

impl Kubernetes {
    pub fn bucket_hosts(&self, pool: &StoragePool) -> BucketHosts {
        let service = get(&self.cache.services, Some(&namespace_of(pool)), &s3_service_name(&pool.name_any()));
        let address = service.and_then(|service| service.spec.as_ref()?.cluster_ip.as_ref()?.parse().ok());
        BucketHosts { domain: s3_host(pool), address }
    }

    pub async fn apply_bucket_name(&self, dataset: &Dataset, address: IpAddr, pool_uid: &str) -> Result<()> {
        if dataset.name_any().contains('.') {
            return Err(Error::DottedBucket.into());
        }
        let slice = slice(dataset, address, pool_uid);
        let name = slice.name_any();
        let api = self.cluster.api::<EndpointSlice>(&pool_of(dataset).namespace);
        let applied = api.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(&slice)).await;
        applied.map_err(|error| Error::Apply { kind: "EndpointSlice".into(), name, source: error.into() })?;
        Ok(())
    }

    pub async fn delete_bucket_name(&self, dataset: &Dataset) -> Result<()> {
        // A confined operator has made no slice in another namespace, and may not ask about one.
        let may_have_slice = self.config.watch_namespace.is_none() && dataset.check(None).is_ok();
        if may_have_slice && tenant_namespace(dataset).is_some() {
            let api = self.cluster.api::<EndpointSlice>(&pool_of(dataset).namespace);
            found(api.delete(&slice_name(dataset), &Default::default()).await)?;
        }
        Ok(())
    }
}

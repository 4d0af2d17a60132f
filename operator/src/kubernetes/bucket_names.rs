//! A DNS name for each bucket: `BUCKET.POOL-s3.NAMESPACE.svc`.
//!
//! Cluster DNS gives each endpoint of a Service the name `HOSTNAME.SERVICE.NAMESPACE.svc`. So a Dataset has an
//! EndpointSlice of the pool's S3 Service, whose one endpoint has the bucket's name and the Service's own address. The
//! slice has no ports, and so no proxy sends it traffic.

use std::net::IpAddr;

use ebb_crds::{Dataset, StoragePool};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointConditions, EndpointSlice};
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::{Resource, ResourceExt};

use super::cache::get;
use super::error::Error;
use super::labels::{MANAGED_BY, MANAGER};
use super::platform::Kubernetes;
use super::pod_parts::string_map;
use super::pool_objects::{s3_host, s3_service_name};
use crate::names::namespace_of;
use crate::platform::{BucketHosts, Result};

fn slice(dataset: &Dataset, address: IpAddr) -> EndpointSlice {
    let labels = string_map([
        (MANAGED_BY, MANAGER),
        ("endpointslice.kubernetes.io/managed-by", "ebbstore.io"),
        ("kubernetes.io/service-name", &s3_service_name(&dataset.spec.pool)),
    ]);
    let metadata = ObjectMeta {
        name: Some(format!("{}.bucket", dataset.name_any())),
        labels: Some(labels),
        owner_references: Some(dataset.owner_ref(&()).into_iter().collect()),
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

    pub async fn apply_bucket_name(&self, dataset: &Dataset, address: IpAddr) -> Result<()> {
        if dataset.name_any().contains('.') {
            return Err(Error::DottedBucket.into());
        }
        let slice = slice(dataset, address);
        let name = slice.name_any();
        let api = self.cluster.api::<EndpointSlice>(&namespace_of(dataset));
        let applied = api.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(&slice)).await;
        applied.map_err(|error| Error::Apply { kind: "EndpointSlice".into(), name, source: error.into() })?;
        Ok(())
    }
}

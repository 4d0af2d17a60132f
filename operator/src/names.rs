//! The names of resources, and of what the operator makes.

use std::fmt;

use ebb_core::tenant;
use ebb_crds::{Dataset, Kind};
use kube::ResourceExt;

/// The keys of an S3 Secret, which are the variables that clients read.
pub const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
pub const ENDPOINT_URL: &str = "AWS_ENDPOINT_URL";
pub const EXTERNAL_ENDPOINT_URL: &str = "EBB_EXTERNAL_ENDPOINT_URL";
/// Rust's object_store, and so Polars and delta-rs, refuse an http endpoint without this.
pub const ALLOW_HTTP: &str = "AWS_ALLOW_HTTP";
pub const HADOOP_USER_NAME: &str = "HADOOP_USER_NAME";
/// Any region is accepted, but clients want one.
pub const REGION: &str = "us-east-1";

pub const FINALIZER: &str = "ebbstore.io/cleanup";

/// Names one resource of a kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceName {
    pub namespace: String,
    pub name: String,
}

impl ResourceName {
    pub fn of(resource: &impl Kind) -> Self {
        Self::beside(resource, &resource.name_any())
    }

    /// `name`, in the namespace of `resource`.
    pub fn beside(resource: &impl Kind, name: &str) -> Self {
        Self { namespace: namespace_of(resource), name: name.into() }
    }

    /// What `resource` means by `reference`, which is `NAME` or `NAMESPACE/NAME`.
    pub fn referred_to(resource: &impl Kind, reference: &str) -> Self {
        match reference.split_once('/') {
            Some((namespace, name)) => Self { namespace: namespace.into(), name: name.into() },
            None => Self::beside(resource, reference),
        }
    }

    /// The shortest reference by which a resource in `namespace` can refer to this one.
    pub fn seen_from(&self, namespace: &str) -> String {
        if self.namespace == namespace { self.name.clone() } else { self.to_string() }
    }
}

impl fmt::Display for ResourceName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

pub(crate) fn namespace_of(resource: &impl Kind) -> String {
    resource.namespace().unwrap_or_default()
}

pub fn pool_of(dataset: &Dataset) -> ResourceName {
    ResourceName::referred_to(dataset, &dataset.spec.pool)
}

/// The dataset's namespace, if its pool is in another.
pub fn tenant_namespace(dataset: &Dataset) -> Option<String> {
    Some(namespace_of(dataset)).filter(|namespace| *namespace != pool_of(dataset).namespace)
}

/// What the stored name of the dataset's bucket and the ids of its keys begin with. It is empty unless it is a tenant's.
pub(crate) fn tenant_prefix(dataset: &Dataset) -> String {
    tenant_namespace(dataset).map(|namespace| tenant::prefix(&namespace)).unwrap_or_default()
}

/// The name under which the pool stores the dataset's bucket.
pub(crate) fn stored_bucket(dataset: &Dataset) -> String {
    tenant_prefix(dataset) + &dataset.name_any()
}

pub fn dataset_secret(dataset: &str) -> String {
    format!("{dataset}-s3")
}

pub fn read_only_secret(dataset: &str) -> String {
    format!("{dataset}-s3-readonly")
}

pub fn pool_secret(pool: &str) -> String {
    format!("{pool}-pool-key")
}

pub(crate) fn authority_secret(pool: &str) -> String {
    format!("{pool}-pool-ca")
}

pub(crate) fn node_secret(node: &str) -> String {
    format!("{node}-node-tls")
}

pub(crate) fn job_secret(job: &str) -> String {
    format!("{job}-job-tls")
}

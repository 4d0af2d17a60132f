//! The names of resources, and of what the operator makes.

use std::fmt;

use ebb_crds::Kind;
use kube::ResourceExt;

/// The keys of an S3 Secret, which are the variables that clients read.
pub const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
pub const ENDPOINT_URL: &str = "AWS_ENDPOINT_URL";
/// Rust's object_store, and so Polars and delta-rs, refuse an http endpoint without this.
pub const ALLOW_HTTP: &str = "AWS_ALLOW_HTTP";
pub const HADOOP_USER_NAME: &str = "HADOOP_USER_NAME";
/// Any region is accepted, but clients want one.
pub const REGION: &str = "us-east-1";

pub const FINALIZER: &str = "ebbstore.io/cleanup";

/// Names one resource of a kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ResourceName {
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
}

impl fmt::Display for ResourceName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

pub(crate) fn namespace_of(resource: &impl Kind) -> String {
    resource.namespace().unwrap_or_default()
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

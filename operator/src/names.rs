//! The names of what the operator makes.

/// The keys of an S3 Secret, which are the variables that clients read.
pub const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
pub const ENDPOINT_URL: &str = "AWS_ENDPOINT_URL";
pub const HADOOP_USER_NAME: &str = "HADOOP_USER_NAME";
/// Any region is accepted, but clients want one.
pub const REGION: &str = "us-east-1";

pub const FINALIZER: &str = "ebbstore.io/cleanup";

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

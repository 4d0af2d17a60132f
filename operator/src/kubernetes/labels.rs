//! The labels on what the operator makes.

pub(super) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub(super) const MANAGER: &str = "ebb-operator";
pub(super) const POOL: &str = "ebbstore.io/pool";
pub(super) const NODE: &str = "ebbstore.io/node";
pub(super) const SET: &str = "ebbstore.io/initial-set";
/// The pods of one slice lie in distinct failure domains.
pub(super) const SLICE: &str = "ebbstore.io/slice";
/// "true" on the pods that the disruption budget lets go.
pub(super) const EVICTABLE: &str = "ebbstore.io/evictable";
/// "true" on the pods behind a pool's S3 Service.
pub(super) const SERVING: &str = "ebbstore.io/serving";
pub(super) const JOB: &str = "ebbstore.io/job";
pub(super) const JOB_UID: &str = "ebbstore.io/job-uid";
/// On a Job of workers: the PVC that its pods mount for the local path.
pub(super) const CLAIM: &str = "ebbstore.io/claim";

/// The label of a machine that gives its host name.
pub(super) const HOSTNAME: &str = "kubernetes.io/hostname";
/// The labels of a machine that give its region and its zone.
pub(super) const TOPOLOGY: [&str; 2] = ["topology.kubernetes.io/region", "topology.kubernetes.io/zone"];

/// Selects the pods behind a pool's S3 Service.
pub fn serving_selector(pool: &str) -> String {
    format!("{POOL}={pool},{SERVING}=true")
}

//! When a pool's data is repaired, verified and compacted.

use ebb_core::pool::RepairPolicy;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SecretRef, StoragePoolSpec};
use crate::{Invalid, Period, Size, require};

/// The annotation by which `ebb repair --now` lifts deferral. What was lost or found damaged up to the time
/// that it holds, in RFC 3339, does not wait.
pub const REPAIR_ANNOTATION: &str = "ebbstore.io/repair-now";
pub(crate) const CHECK_SLEEPERS_RULE: &str = "spec.repair.checkSleepersEvery: use at least 1s";
pub(crate) const PROMETHEUS_RULE: &str = "spec.repair.prometheus.url: starts with https:// or http://";

/// node-exporter names a machine only in this series.
const BY_MACHINE: &str = "* on (instance) group_left (nodename) max by (instance, nodename) (node_uname_info)";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Repair {
    /// A node that is silent this long is unreachable: others do its work. It is cut to `gracePeriod`.
    pub failover_after: Period,
    /// A node that is silent this long is lost: its data is rebuilt.
    pub grace_period: Period,
    /// Work that can wait starts at this mean load or less, in percent, and pauses 10 points above it.
    /// With 100 nothing waits, and with 0 everything waits for its deadline.
    #[schemars(range(max = 100))]
    pub utilization_threshold: u8,
    /// No repair waits for a quiet pool for longer than this.
    pub max_deferral: Period,
    /// What the whole pool may rebuild, verify and compact in a second. At least 64Ki.
    pub max_rate: Size,
    /// Every checksum is verified at least this often.
    pub scrub_interval: Period,
    /// Each sleeping node, spares too, is woken at least this often to show that it works. Any other wake counts.
    pub check_sleepers_every: Period,
    /// Where the load is read from. Without it, the nodes' own readings are used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prometheus: Option<Prometheus>,
}

impl Default for Repair {
    fn default() -> Self {
        let [failover_after, grace_period, max_deferral, scrub_interval] = ["10s", "5m", "6h", "336h"].map(Period::of);
        let max_rate = Size::of("1Gi");
        Self {
            failover_after,
            grace_period,
            utilization_threshold: 50,
            max_deferral,
            max_rate,
            scrub_interval,
            check_sleepers_every: Period::of("24h"),
            prometheus: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Prometheus {
    /// Its address, with any path that comes before `/api/v1`.
    #[schemars(length(min = 1, max = 512))]
    pub url: String,
    /// A Secret with `token`, or `username` and `password`; and `ca.crt` for https. Its `tenant`, if it has one, is
    /// sent as the header `X-Scope-OrgID`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// Accept any certificate.
    #[serde(default)]
    pub insecure_skip_verify: bool,
    /// What the queries average over, which they get as `$window`. It should span four scrapes.
    #[serde(default = "two_minutes")]
    pub window: Period,
    /// Each gives percentages: one series a machine, named by its label `node`, `nodename` or `instance`,
    /// or one with none of those for all machines. The defaults fit node-exporter.
    #[serde(default)]
    pub queries: Queries,
}

fn two_minutes() -> Period {
    Period::of("2m")
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Queries {
    /// How busy the processors are.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub cpu: Option<String>,
    /// How busy the disks are. The default is the share of time for which the busiest disk has a request, which
    /// overstates the load of SSDs and RAID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub disk: Option<String>,
}

impl Prometheus {
    /// The queries for processors and disks, ready to send.
    pub fn queries(&self) -> [String; 2] {
        let idle = r#"sum without (mode) (rate(node_cpu_seconds_total{mode=~"idle|iowait"}[$window]))"#;
        let cpu = format!("100 * (1 - avg by (instance) ({idle})) {BY_MACHINE}");
        let disk = format!("100 * max by (instance) (rate(node_disk_io_time_seconds_total[$window])) {BY_MACHINE}");
        let window = format!("{}s", self.window.get().as_secs());
        [self.queries.cpu.as_ref().unwrap_or(&cpu), self.queries.disk.as_ref().unwrap_or(&disk)]
            .map(|query| query.replace("$window", &window))
    }
}

impl StoragePoolSpec {
    pub(super) fn repair_policy(&self) -> RepairPolicy {
        RepairPolicy {
            threshold: self.repair.utilization_threshold,
            max_deferral: self.repair.max_deferral.get(),
            max_rate: self.repair.max_rate.get(),
            scrub_interval: self.repair.scrub_interval.get(),
            abandon_after: self.storage.abandon_uploads_after.get(),
        }
    }
}

impl Repair {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        require(self.failover_after.get().as_secs() >= 1, "spec.repair.failoverAfter: use at least 1s")?;
        require(self.grace_period.get().as_secs() >= 1, "spec.repair.gracePeriod: use at least 1s")?;
        require(self.scrub_interval.get().as_secs() >= 1, "spec.repair.scrubInterval: use at least 1s")?;
        require(self.check_sleepers_every.get().as_secs() >= 1, CHECK_SLEEPERS_RULE)?;
        require(self.utilization_threshold <= 100, "spec.repair.utilizationThreshold: use 0 to 100")?;
        require(self.max_rate.get() >= 64 << 10, "spec.repair.maxRate: use at least 64Ki")?;
        let Some(it) = &self.prometheus else { return Ok(()) };
        require(it.url.starts_with("https://") || it.url.starts_with("http://"), PROMETHEUS_RULE)?;
        require(it.window.get().as_secs() >= 1, "spec.repair.prometheus.window: use at least 1s")?;
        let is_secret = it.secret_ref.iter().all(|secret| crate::is_resource_name(&secret.name));
        require(is_secret, "spec.repair.prometheus.secretRef: name a Secret")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RepairStatus {
    /// Users' load on the awake nodes, in percent. While nothing is to be repaired it is rounded to tens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utilization: Option<u8>,
    /// The stripes and staged segments that lack some of their redundancy.
    pub backlog: Backlog,
    /// What is to be rebuilt of them.
    pub backlog_bytes: u64,
    /// When deferred repairs start however busy the pool is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deadline: Option<Time>,
    /// What repair, scrub and compaction may do now, in bytes a second. It is 0 while none of them runs.
    pub rate: u64,
    /// Everything has been written or verified since then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verified_since: Option<Time>,
    /// What the next compaction would return, parity included.
    pub reclaimable_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Backlog {
    /// Those that can bear no further loss, and are read more often than the mean.
    pub g1: u64,
    /// The others that can bear no further loss.
    pub g2: u64,
    /// Those that can bear a further loss, and are read more often than the mean.
    pub g3: u64,
    /// The rest.
    pub g4: u64,
}

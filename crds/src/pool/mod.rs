//! The StoragePool.

mod jobs;
mod power;
mod recovery;
mod repair;
mod spec;
mod status;
mod tenants;

use ebb_core::pool::{self as model, Overrides, Policy, PoolSpec, Sizes};
use ebb_core::power::Switching;
use kube::ResourceExt;

pub use self::jobs::*;
pub use self::power::*;
pub use self::recovery::*;
pub use self::repair::*;
pub use self::spec::*;
pub use self::status::*;
pub use self::tenants::*;
use crate::{Invalid, Kind, is_resource_name, require};

pub(crate) const POOL_NAME_RULE: &str =
    "metadata.name: use up to 40 lower-case letters, digits and hyphens, a letter first";

/// The nodes to retire, with commas between.
pub const RETIRE_ANNOTATION: &str = "ebbstore.io/retire";
/// The ids of the stopped sweeps that may go on, with commas between.
pub const ALLOW_SWEEP_ANNOTATION: &str = "ebbstore.io/allow-sweep";
pub(crate) const LIFETIME_RULE: &str = "spec.certificates.lifetime: use 20s to 87600h";

impl StoragePool {
    /// The spec as the decision functions take it.
    pub fn model(&self) -> PoolSpec {
        let StoragePoolSpec { redundancy, nodes, storage, power, repair, .. } = &self.spec;
        let redundancy = match (&redundancy.erasure, &redundancy.replication) {
            (Some(code), _) => model::Redundancy { data: code.data.max(1).into(), parity: code.parity.into() },
            (_, copies) => model::Redundancy {
                data: 1,
                parity: copies.as_ref().map_or(0, |it| it.copies.saturating_sub(1)).into(),
            },
        };
        let fundamental = nodes.fundamental.into();
        PoolSpec {
            name: self.name_any(),
            redundancy,
            fundamental,
            extended: nodes.extended.map_or(redundancy.extended_for(fundamental), usize::from),
            waiting: nodes.waiting.into(),
            sizes: Sizes {
                node_bytes: storage.size.get(),
                block_bytes: storage.block_size.get(),
                segment_bytes: storage.segment_size.get(),
            },
            policy: Policy {
                always_on: power.mode == PowerMode::AlwaysOn,
                awake_partitions: power.awake_partitions.into(),
                idle_timeout: power.idle_timeout.get(),
                model: power.model.model(),
                failover_after: repair.failover_after.get().min(repair.grace_period.get()),
                grace_period: repair.grace_period.get(),
                check_sleepers_every: repair.check_sleepers_every.get(),
                encode_after: storage.encode_after.get(),
                encode_on_arrival_from: storage.smallest_block_encoded_on_arrival(),
                tiny_object_bytes: storage.largest_inline_object(),
                repair: self.spec.repair_policy(),
                jobs: self.spec.jobs.model(),
            },
            overrides: Overrides::default(),
        }
    }

    /// Whether `spec.upgrade.hold` is set.
    pub fn has_hold(&self) -> bool {
        self.spec.upgrade.as_ref().is_some_and(|upgrade| upgrade.hold)
    }

    pub fn switching(&self) -> Switching {
        let Power { force_off, shutdown_timeout, boot_timeout, .. } = &self.spec.power;
        Switching { force_off: *force_off, shutdown_timeout: shutdown_timeout.get(), boot_timeout: boot_timeout.get() }
    }

    /// When `ebb repair --now` was last run.
    pub fn hurried(&self) -> Option<ebb_core::time::Timestamp> {
        let time: k8s_openapi::jiff::Timestamp = self.annotations().get(REPAIR_ANNOTATION)?.parse().ok()?;
        Some(std::time::SystemTime::from(time).into())
    }

    /// The nodes that `ebb node retire` has named.
    pub fn to_retire(&self) -> Vec<String> {
        let names = self.annotations().get(RETIRE_ANNOTATION).into_iter().flat_map(|names| names.split(','));
        names.map(|name| name.trim().into()).collect()
    }

    /// The stops that `ebb node allow-sweep` has named.
    pub fn allowed_sweeps(&self) -> Option<Vec<ebb_core::id::Uid>> {
        let ids = self.annotations().get(ALLOW_SWEEP_ANNOTATION)?.split(',');
        Some(ids.filter_map(|id| id.trim().parse().ok()).collect())
    }

    /// The nodes that `ebb wake` is keeping awake.
    pub fn kept_awake(&self) -> Vec<String> {
        let wake = self.annotations().get(WAKE_ANNOTATION).and_then(|json| serde_json::from_str::<Wake>(json).ok());
        let now = std::time::SystemTime::from(ebb_runtime::now());
        wake.filter(|wake| std::time::SystemTime::from(wake.until.0) > now).map_or_else(Vec::new, |wake| wake.nodes)
    }
}

impl Kind for StoragePool {
    fn is_protected_from_deletion(&self) -> bool {
        self.spec.deletion_protection
    }

    fn check(&self, old: Option<&Self>) -> Result<(), Invalid> {
        let name = self.name_any();
        let spec = &self.spec;
        let model = self.model();
        let is_label = name.len() <= 40 && !name.contains('.') && name.starts_with(|c: char| c.is_ascii_lowercase());
        require(is_label && is_resource_name(&name), POOL_NAME_RULE)?;
        let Redundancy { erasure, replication } = &spec.redundancy;
        require(erasure.is_some() != replication.is_some(), "spec.redundancy: set either erasure or replication")?;
        let is_code = |code: &Erasure| (1..=64).contains(&code.data) && (1..=16).contains(&code.parity);
        require(
            erasure.as_ref().is_none_or(is_code),
            "spec.redundancy.erasure: data goes from 1 to 64, and parity from 1 to 16",
        )?;
        let is_copies = |it: &Replication| (2..=16).contains(&it.copies);
        require(replication.as_ref().is_none_or(is_copies), "spec.redundancy.replication.copies: use 2 to 16")?;
        require(
            model.fundamental.max(model.extended).max(model.waiting) <= 1000,
            "spec.nodes: a set has at most 1000 nodes",
        )?;
        model.check().map_err(|error| Invalid(format!("spec.{error}")))?;
        let Sizes { node_bytes, block_bytes, segment_bytes } = model.sizes;
        require((64 << 10..=Sizes::MAX_BLOCK_BYTES).contains(&block_bytes), "spec.storage.blockSize: use 64Ki to 8Mi")?;
        require(
            (block_bytes..=1 << 30).contains(&segment_bytes),
            "spec.storage.segmentSize: use from blockSize to 1Gi",
        )?;
        require(model.policy.tiny_object_bytes <= 2 << 10, "spec.storage.inlineUpTo: use at most 2Ki")?;
        require(node_bytes >= segment_bytes, "spec.storage.size: must be at least segmentSize")?;
        require(
            spec.storage.abandon_uploads_after.get().as_secs() >= 1,
            "spec.storage.abandonUploadsAfter: use at least 1s",
        )?;
        spec.repair.check()?;
        spec.jobs.check()?;
        require((20..=87_600 * 3600).contains(&spec.certificates.lifetime.get().as_secs()), LIFETIME_RULE)?;
        let is_domain = |name: &String| name.len() <= 189 && name.split('.').all(is_resource_name);
        require(
            spec.s3.domains.len() <= 16 && spec.s3.domains.iter().all(is_domain),
            "spec.s3.domains: list up to 16 lower-case host names",
        )?;
        spec.power.check()?;
        check_tenants(&spec.tenants)?;

        let Some(old) = old else { return Ok(()) };
        let was = &old.spec;
        let nodes = &spec.nodes;
        require(
            was.redundancy == spec.redundancy,
            "spec.redundancy: cannot change; make another pool and copy the data",
        )?;
        require(was.nodes.failure_domain == nodes.failure_domain, "spec.nodes.failureDomain: cannot change")?;
        let smallest_claim = old.status.as_ref().and_then(|status| status.smallest_claim.as_ref());
        let may_go_back = smallest_claim.is_some_and(|size| size.get() <= node_bytes);
        require(was.storage.size.get() <= node_bytes || may_go_back, "spec.storage.size: can only grow")
    }
}

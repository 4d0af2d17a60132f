//! What a pool's administrator asks for.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::role::Role;
use crate::id::{SegmentId, Uid};
use crate::job::admit::JobPolicy;
use crate::power::Model;
use crate::repair::Loads;
use crate::tenant::Tenant;
use crate::time::Timestamp;

/// The shape of a stripe. Replication with `n` copies is one data segment and `n - 1` parities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Redundancy {
    pub data: usize,
    pub parity: usize,
}

impl Redundancy {
    /// How many copies staged data and metadata have: the tolerance, and one.
    pub fn copies(self) -> usize {
        self.parity + 1
    }

    /// The fewest parity nodes that give `fundamental` nodes room for their parity.
    pub fn extended_for(self, fundamental: usize) -> usize {
        self.parity * fundamental.div_ceil(self.data)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sizes {
    pub node_bytes: u64,
    pub block_bytes: u64,
    pub segment_bytes: u64,
}

impl Sizes {
    pub const MAX_BLOCK_BYTES: u64 = 8 << 20;

    /// What repair and compaction leave free of a disk of `capacity`, for metadata.
    pub fn last_reserve(capacity: u64) -> u64 {
        capacity / 50
    }

    /// What new data and its parity leave free. Compaction needs a segment's room before it can return any.
    pub fn reserve(&self, capacity: u64) -> u64 {
        (self.segment_bytes + 2 * Self::last_reserve(capacity)).min(capacity / 4).max(capacity / 20)
    }

    /// What a compaction must leave free while it writes `new_bytes` on a node where it will then delete `old_bytes`.
    /// One that adds to the node must leave it the room for the next.
    pub fn compaction_reserve(&self, capacity: u64, new_bytes: u64, old_bytes: u64) -> u64 {
        let least = Self::last_reserve(capacity);
        if new_bytes <= old_bytes {
            return least;
        }
        let free_afterwards = self.reserve(capacity) - least / 2;
        free_afterwards.saturating_sub(old_bytes).max(least)
    }

    /// What a node of the stated size has for data or parity.
    pub fn room(&self) -> u64 {
        self.node_bytes - self.reserve(self.node_bytes)
    }

    /// A segment that merges several is more easily made as long as the others. It must fit in a full node's reserve.
    pub fn longest_levelled_piece(&self) -> u64 {
        // A relocation record counts in 32 bits.
        const LONGEST_BYTES: u64 = 2 << 30;
        let fitting_bytes = self.segment_bytes + Self::last_reserve(self.node_bytes) / 2;
        fitting_bytes.min(4 * self.segment_bytes).min(LONGEST_BYTES)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct RepairPolicy {
    /// Work that can wait starts only at this load or less, in percent.
    #[n(0)]
    pub threshold: u8,
    #[n(1)]
    pub max_deferral: Duration,
    /// The bytes that the whole pool may rebuild, verify or rewrite in a second.
    #[n(2)]
    pub max_rate: u64,
    #[n(3)]
    pub scrub_interval: Duration,
    /// A multipart upload that has had no part for this long is aborted.
    #[n(4)]
    pub abandon_after: Duration,
}

/// What a node goes by until it has had directives: it does nothing that can wait.
impl Default for RepairPolicy {
    fn default() -> Self {
        let never = Duration::MAX;
        Self { threshold: 0, max_deferral: never, max_rate: 0, scrub_interval: never, abandon_after: never }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// No node ever sleeps.
    pub always_on: bool,
    /// This many parity partitions never sleep.
    pub awake_partitions: usize,
    /// How long nodes that were woken for readers stay awake after the last such read.
    pub idle_timeout: Duration,
    pub model: Model,
    pub failover_after: Duration,
    pub grace_period: Duration,
    /// No node sleeps for longer than this without being woken to show that it works.
    pub check_sleepers_every: Duration,
    pub encode_after: Duration,
    /// The size of the smallest block that is encoded as it arrives.
    pub encode_on_arrival_from: u64,
    /// The size of the largest object that is kept in its row.
    pub tiny_object_bytes: u64,
    pub repair: RepairPolicy,
    pub jobs: JobPolicy,
}

impl Policy {
    pub fn keeps_awake(&self, role: Role) -> bool {
        match role {
            Role::Fundamental { .. } => true,
            Role::Extended { partition, .. } => self.always_on || partition < self.awake_partitions,
            Role::Waiting => self.always_on,
        }
    }
}

/// What is asked of a pool for the moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    pub monitoring: Monitoring,
    /// When an administrator last asked for repairs not to wait.
    pub hurried: Option<Timestamp>,
    /// The nodes that an administrator wants awake.
    pub awake: Vec<String>,
    /// The nodes that an administrator wants retired.
    pub retire: Vec<String>,
    /// The ids of the stopped sweeps that an administrator has allowed to go on.
    pub allowed_sweeps: Option<Vec<Uid>>,
    /// The [offer](super::Offer) of a recovery that an administrator has approved.
    pub recover: Option<String>,
    /// How long the slowest job that could use more workers would still take.
    pub backlog: Duration,
    /// The damaged segments that jobs wait for, the most pressing first.
    pub wanted: Vec<SegmentId>,
    /// The platform has no machines to wait for, so a used spare is replaced only in a protected pool.
    pub fixed_machines: bool,
    /// The pool version is not to be raised, so that an older release can still take over.
    pub hold_version: bool,
    /// The jobs whose workers run another release than the operator, or would if they were restarted.
    pub jobs_with_older_workers: Vec<String>,
    /// The pool's tenants, each with the namespaces that its selector matches now.
    pub tenants: Vec<Tenant>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PoolSpec {
    /// Node `n` is called `{name}-{n}`.
    pub name: String,
    pub redundancy: Redundancy,
    /// At least `redundancy.data` and `redundancy.copies()`.
    pub fundamental: usize,
    /// At least [`Redundancy::extended_for`] that many.
    pub extended: usize,
    pub waiting: usize,
    pub sizes: Sizes,
    pub policy: Policy,
    pub overrides: Overrides,
}

/// What Prometheus has said.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Monitoring {
    #[default]
    Unset,
    /// Prometheus has yet to answer or fail for the first time.
    Pending,
    /// With a reason in CamelCase, and the cause.
    Broken(&'static str, String),
    /// The machines of some or all nodes, averaged over this long.
    Read(Duration, Loads),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compaction_that_adds_to_a_node_leaves_it_room_for_the_longest_piece() {
        let sizes = Sizes { node_bytes: 10_000, block_bytes: 10, segment_bytes: 500 };
        let least = Sizes::last_reserve(10_000);
        assert_eq!(sizes.compaction_reserve(10_000, 400, 400), least);
        for old_bytes in [0, 100, 499] {
            let free_afterwards = sizes.compaction_reserve(10_000, 500, old_bytes) + old_bytes;
            assert!(free_afterwards >= sizes.longest_levelled_piece() + least);
        }
    }
}

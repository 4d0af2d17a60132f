//! What passes between the operator and the nodes. None of it grows with the number of segments.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{RepairPolicy, Shift};
use crate::id::{Epoch, GroupId, NodeId, SegmentId, ShardId, Uid};
use crate::reclaim::Waste;
use crate::repair::{Backlog, Loads};
use crate::time::Timestamp;

/// What the platform and the node itself say of one node.
#[derive(Clone, Debug, Default)]
pub struct Sighting {
    /// `host:port` of its peer listener.
    pub address: String,
    /// The failure domain of its machine, once it has one.
    pub domain: Option<String>,
    /// The region and zone of its machine.
    pub zone: Option<[String; 2]>,
    /// Its volume or its machine no longer exists.
    pub gone: bool,
    /// The machine that it runs on, or last ran on.
    pub machine: Option<String>,
    /// Its machine has a power driver.
    pub switched: bool,
    /// Its machine was switched on not long ago, and has not finished booting.
    pub booting: bool,
    /// Someone other than Ebb has cordoned its machine.
    pub cordoned: bool,
    /// It runs, but not as its spec now says.
    pub outdated: bool,
    /// Its answer, if it gave one in this round.
    pub report: Option<Report>,
}

/// A node's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub disk: Uid,
    /// The pool that the disk belongs to; `None` for a new disk.
    pub pool: Option<Uid>,
    /// The epoch of its map.
    pub epoch: Epoch,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// The processors that it may use.
    pub cores: u32,
    /// Shards of which it has received a whole copy, each with the `since` under which it did.
    pub caught_up: Vec<(ShardId, Epoch)>,
    /// The recovery groups whose catalogue it keeps.
    pub groups: Vec<GroupReport>,
    /// Groups in which a read has just failed for want of a sleeping node.
    pub starved: Vec<GroupId>,
    /// What its readers have taken from each group since it started.
    pub read_bytes: Vec<(GroupId, u64)>,
    pub usage: Usage,
}

/// What a node has measured since it started. A time is that for which the whole resource was busy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub uptime: Duration,
    /// Its machine's processors, with anyone's work.
    pub cpu: Duration,
    pub users_disk: Duration,
    /// What users' requests have read from and written to its segments.
    pub users_bytes: u64,
    /// What encoding, repair, scrub and compaction have added.
    pub upkeep_cpu: Duration,
    pub upkeep_disk: Duration,
}

/// A summary of one recovery group's catalogue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    pub group: GroupId,
    /// That of the map under which the catalogue was read.
    pub epoch: Epoch,
    /// When the oldest segment that is still staged was opened.
    pub oldest_staged: Option<Timestamp>,
    pub spreads: Vec<Spread>,
    /// The nodes that are being given a file.
    pub awaited: BTreeSet<NodeId>,
    /// Enough sealed segments wait, on distinct nodes, to make a full stripe.
    pub fills_a_stripe: bool,
    pub backlog: Backlog,
    /// Everything has been verified since then.
    pub oldest_verified: Option<Timestamp>,
    pub waste: Waste,
    /// Sealing, encoding or repair is under way, or waits only for a quiet pool.
    pub busy: bool,
    /// Why the last piece of that work failed, if it did.
    pub trouble: Option<String>,
}

/// All staged segments, or all stripes, that lie on the same nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    pub staged: bool,
    /// The holder of each staged copy or data segment; `None` where it is damaged.
    pub data: Vec<Option<NodeId>>,
    /// The holder of each parity, by partition.
    pub parity: Vec<Option<NodeId>>,
    /// The holders of the damaged ones.
    #[serde(default)]
    pub damaged: Vec<NodeId>,
    /// How many segments or stripes lie like this.
    pub count: u64,
    /// Their data bytes, counted once. A segment that is still open counts as empty.
    pub bytes: u64,
}

impl Spread {
    /// How many holders it takes to read all of the data.
    pub fn needed(&self) -> usize {
        if self.staged { 1 } else { self.data.len() }
    }

    pub fn holders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.data.iter().chain(&self.parity).flatten().copied()
    }

    /// Its holders, with those of damaged files.
    pub fn named(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.holders().chain(self.damaged.iter().copied())
    }
}

/// Where one object lies: each spread with the bytes of the object in it, and their home.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Whereabouts {
    pub format: u32,
    pub parts: Vec<(Option<NodeId>, Spread)>,
}

impl Whereabouts {
    pub const FORMAT: u32 = 1;
    /// The parameter that asks for this in place of an object's bytes.
    pub const QUERY: &str = "ebb-where";
}

/// The operator's standing instructions to the nodes, beside the map.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// In each of these groups, seal and encode everything that was opened up to this time.
    pub encode: BTreeMap<GroupId, Timestamp>,
    pub upkeep: BTreeMap<GroupId, Upkeep>,
    pub shifts: BTreeMap<GroupId, Shift>,
    pub policy: RepairPolicy,
    /// What was lost or found damaged up to this time does not wait.
    pub hurried: Option<Timestamp>,
    /// What each awake node's load is predicted to be.
    pub loads: Loads,
    /// The damaged segments that jobs wait for, each with its place in their order.
    pub wanted: BTreeMap<SegmentId, usize>,
    /// The size of each node's stream buffer.
    pub buffer_bytes: u64,
}

impl Orders {
    pub fn upkeep(&self, group: GroupId) -> Upkeep {
        self.upkeep.get(&group).copied().unwrap_or_default()
    }

    /// When a repair that has been needed `since` stops waiting for a quiet pool.
    pub fn deadline(&self, since: Timestamp) -> Timestamp {
        if Some(since) <= self.hurried { Timestamp(0) } else { since + self.policy.max_deferral }
    }
}

/// One group's part of the budget for repair, scrub and compaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upkeep {
    /// Bytes a second, for all of them together.
    pub rate: u64,
    /// Work may run before it is due.
    pub quiet: bool,
    /// Space is short, so compaction is due.
    pub crowded: bool,
    /// Verify everything that has not been verified since this time.
    pub scrub: Option<Timestamp>,
    /// Parity is up, or is being woken, for stripes to be rewritten.
    pub compact: bool,
}

impl Upkeep {
    pub fn allows(&self, due: Timestamp, now: Timestamp) -> bool {
        self.quiet || due <= now
    }

    /// Whether some of `backlog` may be repaired.
    pub fn repairs(&self, backlog: &Backlog, now: Timestamp) -> bool {
        backlog.due.is_some_and(|due| self.allows(due, now))
    }
}

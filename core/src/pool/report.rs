//! What the nodes and their platform tell the operator. None of it grows with the number of segments.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::map::PoolMap;
use super::symptoms::Symptoms;
use crate::checkpoint::FragmentHeader;
use crate::format::{Version, tagged};
use crate::id::{Epoch, GroupId, NodeId, ShardId, Uid};
use crate::reclaim::Waste;
use crate::repair::Backlog;
use crate::time::Timestamp;

/// What the platform and the node itself say of one node.
#[derive(Clone, Debug, Default)]
pub struct NodeObservation {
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
    /// The platform finds its machine not ready, and Ebb has not switched that machine off or just on.
    pub machine_down: bool,
    /// Its process has ended unasked, and has not come back to work since.
    pub crashed: bool,
    /// Someone other than Ebb has cordoned its machine.
    pub cordoned: bool,
    /// It runs, but not as its spec now says.
    pub outdated: bool,
    /// It runs another release than the operator, or would if it were started now.
    pub other_release: bool,
    /// The platform finds it ready to serve, whether or not the operator can reach it.
    pub ready: bool,
    /// The platform has been asked to stop it, and has not finished.
    pub stopping: bool,
    /// Its answer, if it gave one in this round.
    pub report: Option<Report>,
    /// What went wrong when the operator last spoke to it.
    pub fault: Option<Fault>,
}

/// Why the operator's last exchange with a node failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It could not be reached, or it did not answer in time.
    NoAnswer(String),
    /// It answered, but one of the two could not understand the other.
    Incompatible(String),
    /// It answered with an error.
    Refused(String),
}

impl NodeObservation {
    /// Why the node, which is alive, cannot take part in a pool at `version`.
    pub fn incompatibility(&self, version: Version) -> Option<String> {
        let software = self.report.as_ref().map(Report::software);
        if let Some(Software { release, newest }) = software.filter(|software| software.newest < version) {
            return Some(format!(
                "it runs {release}, which works up to pool version {newest}, and the pool is at {version}"
            ));
        }
        let disk_version = self.report.as_ref().and_then(|report| report.version);
        if let Some(reached) = disk_version.filter(|&reached| reached > version) {
            let advice = "if that map was restored from a backup, delete it";
            return Some(format!("its disk is at pool version {reached}, and the stored map at {version}: {advice}"));
        }
        if let Some(Fault::Incompatible(cause)) = &self.fault { Some(cause.clone()) } else { None }
    }
}

/// A node's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Report {
    #[n(0)]
    pub disk: Uid,
    /// The pool that the disk belongs to; `None` for a new disk.
    #[n(1)]
    pub pool: Option<Uid>,
    /// The epoch of its map.
    #[n(2)]
    pub epoch: Epoch,
    #[n(3)]
    pub used_bytes: u64,
    #[n(4)]
    pub free_bytes: u64,
    /// The CPU cores that the node may use.
    #[n(5)]
    pub cores: u32,
    /// Shards of which it has received a whole copy, each with the `since` under which it did.
    #[n(6)]
    pub caught_up: Vec<(ShardId, Epoch)>,
    /// The recovery groups whose catalogue it keeps.
    #[n(7)]
    pub groups: Vec<GroupReport>,
    /// Groups in which a read has just failed for want of a sleeping node.
    #[n(8)]
    pub starved: Vec<GroupId>,
    /// What its readers have taken from each group since it started.
    #[n(9)]
    pub read_bytes: Vec<(GroupId, u64)>,
    #[n(10)]
    pub usage: ResourceUsage,
    /// Release 0.1.0 does not say. See [`Report::software`].
    #[n(11)]
    pub software: Option<Software>,
    /// The pool version that its disk has reached. Release 0.1.0 does not say.
    #[n(12)]
    pub version: Option<Version>,
    /// Release 0.1.0 does not say. See [`Report::symptoms`].
    #[cbor(n(13), decode_with = "tagged::strictly")]
    pub symptoms: Option<Symptoms>,
    /// The [branch](super::PoolMap::branch) of its map.
    #[n(14)]
    pub branch: Option<Uid>,
    /// What its wall clock showed. Release 0.1.0 does not say.
    #[n(15)]
    pub clock: Option<Timestamp>,
    /// Release 0.1.0 has no checkpoints.
    #[cbor(n(16), decode_with = "tagged::strictly")]
    pub checkpoints: Option<CheckpointReport>,
    /// Whether it serves a socket in its volume to the workers on its machine. Release 0.1.0 does not say.
    #[n(17)]
    pub has_local_path: Option<bool>,
    /// What it has taken in for each group since it started, in blocks that awake parity would encode as they arrive.
    #[n(18)]
    pub encodable_bytes: Option<Vec<(GroupId, u64)>>,
}

impl Report {
    /// Whether its disk belongs to a pool, and its database is a new one that has no map yet.
    pub fn has_lost_its_database(&self) -> bool {
        self.pool.is_some() && self.epoch == Epoch::default()
    }

    pub fn symptoms(&self) -> &Symptoms {
        static NONE: LazyLock<Symptoms> = LazyLock::new(Symptoms::default);
        self.symptoms.as_ref().unwrap_or(&NONE)
    }

    pub fn software(&self) -> Software {
        self.software.clone().unwrap_or_else(Software::release_1)
    }
}

/// The release of Ebb that a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Software {
    #[n(0)]
    pub release: String,
    /// The highest pool version that it can work at.
    #[n(1)]
    pub newest: Version,
}

impl Software {
    pub fn current() -> Self {
        Self { release: env!("CARGO_PKG_VERSION").into(), newest: Version::NEWEST }
    }

    fn release_1() -> Self {
        Self { release: "0.1.0".into(), newest: Version::V1 }
    }
}

/// What a node has measured since it started. A time is that for which the whole resource was busy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ResourceUsage {
    #[n(0)]
    pub uptime: Duration,
    /// The CPU of the node's machine, with anyone's work.
    #[n(1)]
    pub cpu: Duration,
    #[n(2)]
    pub users_disk: Duration,
    /// What users' requests have read from and written to its segments.
    #[n(3)]
    pub users_bytes: u64,
    /// What encoding, repair, scrub and compaction have added.
    #[n(4)]
    pub maintenance_cpu: Duration,
    #[n(5)]
    pub maintenance_disk: Duration,
}

/// A summary of one recovery group's catalogue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct GroupReport {
    #[n(0)]
    pub group: GroupId,
    /// The epoch at which the catalogue was read, or the earliest at which a running rebuild was planned, if that is
    /// lower. The summary does not show where such a rebuild will put its pieces.
    #[n(1)]
    pub epoch: Epoch,
    /// When the oldest segment that is still staged was opened.
    #[n(2)]
    pub oldest_staged: Option<Timestamp>,
    #[n(3)]
    pub copysets: Vec<Copyset>,
    /// The nodes that are being given a file.
    #[n(4)]
    pub awaited: BTreeSet<NodeId>,
    /// Enough sealed segments wait, on distinct nodes, to make a full stripe.
    #[n(5)]
    pub fills_a_stripe: bool,
    #[n(6)]
    pub backlog: Backlog,
    /// Everything has been verified since then.
    #[n(7)]
    pub oldest_verified: Option<Timestamp>,
    #[n(8)]
    pub waste: Waste,
    /// Sealing, encoding or repair is under way, or waits only for a quiet pool.
    #[n(9)]
    pub busy: bool,
    /// Why the last piece of that work failed, if it did.
    #[n(10)]
    pub trouble: Option<String>,
}

/// All staged segments, or all stripes, that lie on the same nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Encode, Decode)]
pub struct Copyset {
    #[n(0)]
    pub staged: bool,
    /// The holder of each staged copy or data segment; `None` where it is damaged.
    #[n(1)]
    pub data: Vec<Option<NodeId>>,
    /// The holder of each parity, by partition.
    #[n(2)]
    pub parity: Vec<Option<NodeId>>,
    /// The holders of the damaged files, those of data first.
    #[serde(default)]
    #[n(3)]
    pub damaged: Vec<NodeId>,
    /// How many segments or stripes lie like this.
    #[n(4)]
    pub count: u64,
    /// Their data bytes, counted once. A segment that is still open counts as empty.
    #[n(5)]
    pub bytes: u64,
}

impl Copyset {
    /// How many holders it takes to read all of the data.
    pub fn needed(&self) -> usize {
        if self.staged { 1 } else { self.data.len() }
    }

    pub fn holders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.data.iter().chain(&self.parity).flatten().copied()
    }

    /// Whether too few of its holders are left to read all of the data.
    pub fn is_beyond_tolerance(&self, map: &PoolMap) -> bool {
        let is_sound = |&node: &NodeId| map.member(node).is_some_and(|member| !member.has_failed());
        self.holders().filter(is_sound).count() < self.needed()
    }

    /// The holders of the data and then of the parity, with each holder of a damaged file in its place.
    pub(crate) fn holders_in_order(&self) -> Vec<NodeId> {
        let mut damaged = self.damaged.iter().copied();
        self.data.iter().chain(&self.parity).filter_map(|holder| holder.or_else(|| damaged.next())).collect()
    }

    /// Its holders, with those of damaged files.
    pub fn named(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.holders().chain(self.damaged.iter().copied())
    }
}

/// Where one object lies: each copyset with the bytes of the object in it, and the node that holds those.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Whereabouts {
    pub format: u32,
    pub parts: Vec<(Option<NodeId>, Copyset)>,
}

impl Whereabouts {
    pub const FORMAT: u32 = 1;
    /// The parameter that asks for this in place of an object's bytes.
    pub const QUERY: &str = "ebb-where";
}

/// What a node says of checkpoints and of its part in a recovery.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct CheckpointReport {
    /// The pass in which the node has dealt with every shard that it leads.
    #[n(0)]
    pub finished_pass: Option<Timestamp>,
    /// Why one of those shards got no checkpoint.
    #[n(1)]
    pub pass_trouble: Option<String>,
    /// How long the node has spent writing checkpoints in that pass.
    #[n(6)]
    pub pass_work: Duration,
    /// The node's fragments of whole checkpoints, if the directives ask for them.
    #[n(2)]
    pub fragments: Option<Vec<FragmentHeader>>,
    /// The shards that the node has restored, each with the `since` under which it did.
    #[n(3)]
    pub restored: Vec<(ShardId, Epoch)>,
    /// The [recovery](super::Recovery::since) for which the node has given every stray object a bucket.
    #[n(4)]
    pub has_sheltered_strays: Option<Epoch>,
    /// Why the node last failed to restore a shard, or to shelter strays.
    #[n(5)]
    pub recovery_trouble: Option<String>,
}

impl PoolMap {
    /// Whether the node that sent `report` holds a map of this pool that is on another line than this one.
    pub fn is_forked_from(&self, report: &Report) -> bool {
        report.pool == Some(self.pool) && self.lineage.disowns(report.epoch, report.branch)
    }
}

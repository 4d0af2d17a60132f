//! What the operator tells the nodes to do, beside the map. None of it grows with the number of sound segments.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use super::spec::RepairPolicy;
use crate::id::{GroupId, NodeId, SegmentId, Uid};
use crate::repair::{Backlog, Loads, Urgency};
use crate::time::Timestamp;

/// The operator's standing instructions to the nodes, beside the map.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct Directives {
    /// In each of these groups, seal and encode everything that was opened up to this time.
    #[n(0)]
    pub encode: BTreeMap<GroupId, Timestamp>,
    #[n(1)]
    pub maintenance: BTreeMap<GroupId, GroupMaintenance>,
    #[n(2)]
    pub shifts: BTreeMap<GroupId, Shift>,
    #[n(3)]
    pub policy: RepairPolicy,
    /// What was lost or found damaged up to this time does not wait.
    #[n(4)]
    pub hurried: Option<Timestamp>,
    /// What each awake node's load is predicted to be.
    #[n(5)]
    pub loads: Loads,
    /// The damaged segments that jobs wait for, each with its place in their order.
    #[n(6)]
    pub wanted: BTreeMap<SegmentId, usize>,
    /// The size of each node's stream buffer.
    #[n(7)]
    pub buffer_bytes: u64,
    /// This node is to replace its database, if it still knows of a rotten page there.
    #[n(8)]
    pub replace_database: Option<NodeId>,
    /// The ids of the stopped sweeps that an administrator has allowed to go on.
    #[n(9)]
    pub allowed_sweeps: Option<Vec<Uid>>,
    /// The pass in which each node is to checkpoint the shards that it leads.
    #[n(10)]
    pub checkpoint_pass: Option<Timestamp>,
    /// If it is true, each node reports its fragments of checkpoints.
    #[n(11)]
    pub report_fragments: Option<bool>,
    /// Blocks of at least this many bytes are encoded as they arrive, where parity is awake. With `None`, none is.
    #[n(12)]
    pub encode_on_arrival_from: Option<u64>,
    /// Objects of up to this many bytes are kept in their rows. With `None`, none is.
    #[n(13)]
    pub tiny_object_bytes: Option<u64>,
}

impl Directives {
    pub fn maintenance(&self, group: GroupId) -> GroupMaintenance {
        self.maintenance.get(&group).copied().unwrap_or_default()
    }

    /// When a repair that has been needed `since` stops waiting for a quiet pool.
    pub fn deadline(&self, since: Timestamp) -> Urgency {
        let is_hurried = self.hurried.is_some_and(|hurried| since <= hurried);
        if is_hurried { Urgency::Now } else { Urgency::By(since + self.policy.max_deferral) }
    }
}

/// One group's part of the budget for repair, scrub and compaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct GroupMaintenance {
    /// Bytes a second, for all of them together.
    #[n(0)]
    pub rate: u64,
    /// Work may run before it is due.
    #[n(1)]
    pub quiet: bool,
    /// Space is short, so compaction is due.
    #[n(2)]
    pub crowded: bool,
    /// Verify everything that has not been verified since this time.
    #[n(3)]
    pub scrub: Option<Timestamp>,
    /// Parity is up, or is being woken, for stripes to be rewritten.
    #[n(4)]
    pub compact: bool,
}

impl GroupMaintenance {
    pub fn allows(&self, due: Urgency, now: Timestamp) -> bool {
        self.quiet || due.is_due(now)
    }

    /// Whether some of `backlog` may be repaired.
    pub fn repairs(&self, backlog: &Backlog, now: Timestamp) -> bool {
        backlog.due.is_some_and(|due| self.allows(due, now))
    }
}

/// A directive to move some of the stripes that lie alike.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Shift {
    /// With `parity`, the holders of the stripes, as in a [`Copyset`](super::Copyset).
    #[n(0)]
    pub data: Vec<Option<NodeId>>,
    #[n(1)]
    pub parity: Vec<Option<NodeId>>,
    /// How many stripes stay. A directive that is acted on twice thus moves no more.
    #[n(2)]
    pub keep: u64,
    /// Each holder that changes, and its successor.
    #[n(3)]
    pub moves: BTreeMap<NodeId, NodeId>,
    #[n(4)]
    pub due: Urgency,
}

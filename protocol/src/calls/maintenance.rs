//! What repair and compaction need to know: the budget, what is read often, and which bytes are still named.

use ebb_core::id::{GroupId, NodeId, SegmentId, Uid};
use ebb_core::meta::{Key, Route};
use ebb_core::reclaim::{Marks, Subject};
use ebb_core::repair::Urgency;
use minicbor::{Decode, Encode};

use super::{StreamCall, calls};

/// Says whose budget a piece of work is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct RateToken {
    #[n(0)]
    pub group_coordinator: NodeId,
    #[n(1)]
    pub group: GroupId,
    /// Until the work is due, it stops whenever the pool is busy.
    #[n(2)]
    pub due: Urgency,
}

/// The reply says whether these bytes are granted, or must be asked for again.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AskForBytes {
    #[n(0)]
    pub rate_token: RateToken,
    #[n(1)]
    pub bytes: u64,
}

/// Asks how often the node's readers have read each segment of a group.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetReads {
    #[n(0)]
    pub group: GroupId,
}

/// Reads the rows of one shard, on the node that has them, for the bytes that they name.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MarkRows {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub route: Route,
    #[n(2)]
    pub after: Option<Key>,
}

/// What some of a shard's rows name.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MarkedRows {
    #[n(0)]
    pub marks: Marks,
    /// The last key that was read, unless that ends the shard.
    #[n(1)]
    pub resume_after: Option<Key>,
}

/// Asks for the bytes that requests in progress on the node are using.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MarkPins {
    #[n(0)]
    pub subject: Subject,
}

/// Asks for the uploads whose parts are being read on the node.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PinnedUploads;

/// Asks a group's group coordinator whether its last catalogue scan found any file on a node. One that has made none
/// says yes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct NamesNode {
    #[n(0)]
    pub group: GroupId,
    #[n(1)]
    pub node: NodeId,
}

calls! {
    "steward.grant": AskForBytes -> bool, within 30;
    "steward.names": NamesNode -> bool, within 3;
    "heat.get": GetReads -> Vec<(SegmentId, f64)>, within 3;
    "mark.rows": MarkRows -> MarkedRows, within 60;
    "mark.pins": MarkPins -> Marks, within 3;
    "mark.uploads": PinnedUploads -> Vec<Uid>, within 3;
}

impl StreamCall for MarkRows {}

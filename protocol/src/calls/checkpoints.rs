//! How nodes store checkpoints for each other, and what a recovery asks of them. All of this is from pool version 2.

use ebb_core::checkpoint::{FragmentHeader, Stamp};
use ebb_core::format::tagged;
use ebb_core::id::{GroupId, SegmentId, ShardId, Uid};
use minicbor::{Decode, Encode};

use super::calls;

/// Adds the body, which is whole pages, to the node's fragment of a checkpoint.
#[derive(Clone, Debug, Encode, Decode)]
pub struct WriteFragment {
    #[n(0)]
    pub file: SegmentId,
    /// Counted from the end of the header's page.
    #[n(1)]
    pub offset: u64,
    /// It comes with the last bytes. The node then syncs the fragment, and counts it from there on.
    #[cbor(n(2), decode_with = "tagged::strictly")]
    pub header: Option<FragmentHeader>,
}

/// The reply's body is these bytes of the node's fragment, verified.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReadFragment {
    #[n(0)]
    pub file: SegmentId,
    #[n(1)]
    pub offset: u64,
    #[n(2)]
    pub len: u64,
}

/// Asks for the node's fragments of a shard's checkpoints and amendments.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ListFragments {
    #[n(0)]
    pub shard: ShardId,
}

/// Says that the shard has a complete checkpoint with this stamp. The node deletes its earlier fragments.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PruneFragments {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub newest: Stamp,
}

/// Has the node delete its fragment of a checkpoint that could not be completed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AbandonFragment {
    #[n(0)]
    pub file: SegmentId,
}

/// Has the group's coordinator add a stripe that has begun to grow to the catalogue's checkpoint. Without that, a
/// recovery could not tell which files are its parity.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CheckpointStripe {
    #[n(0)]
    pub group: GroupId,
    #[n(1)]
    pub stripe: Uid,
}

/// Asks for the node's next segment files of a group, in order. An empty reply says that there are no more.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ListSegments {
    #[n(0)]
    pub group: GroupId,
    #[n(1)]
    pub after: Option<Uid>,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct ListedSegment {
    #[n(0)]
    pub uid: Uid,
    /// How many bytes of the segment the file has room for.
    #[n(1)]
    pub capacity: u64,
}

calls! {
    "checkpoint.write": WriteFragment -> (), within 60;
    "checkpoint.read": ReadFragment -> (), within 30;
    "checkpoint.list": ListFragments -> Vec<FragmentHeader>, within 30;
    "checkpoint.prune": PruneFragments -> (), within 30, brief |_| true;
    "checkpoint.abandon": AbandonFragment -> (), within 30, brief |_| true;
    "checkpoint.stripe": CheckpointStripe -> (), within 60;
    "segment.list": ListSegments -> Vec<ListedSegment>, within 300;
}

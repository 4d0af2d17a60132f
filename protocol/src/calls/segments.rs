//! How nodes write, read, rebuild and delete each other's segment files.

use ebb_core::band::Cuts;
use ebb_core::catalogue::{Location, Measure, Seal};
use ebb_core::extent::Extent;
use ebb_core::format::tagged;
use ebb_core::id::{NodeId, SegmentId};
use minicbor::{Decode, Encode};

use super::calls;
use super::maintenance::RateToken;

/// Adds the body to the node's open segment, on all of its copies. The reply says where it lies.
#[derive(Clone, Debug, Encode, Decode)]
pub struct WriteBlock;

/// Adds the body to the stripe that the node leads, with its parity. The reply says where each of its spans lies. From
/// pool version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct EncodeBlock {
    /// The node that is to hold both ends of the block.
    #[n(0)]
    pub home: NodeId,
    #[n(1)]
    pub cuts: Cuts,
}

/// Makes an empty copy, which takes appends until it is fenced or the node's process ends.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Create {
    #[n(0)]
    pub segment: SegmentId,
    /// It fails unless there is room for this many bytes.
    #[n(1)]
    pub room: u64,
}

/// Adds the body to a copy, and syncs it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Append {
    #[n(0)]
    pub segment: SegmentId,
    /// The copy must end here.
    #[n(1)]
    pub offset: u64,
    /// It is true if the bytes are part of an ingest that should not fill the page cache.
    #[n(2)]
    pub is_bulk: Option<bool>,
}

/// Closes the copy to appends for good, and measures it if there is one.
#[derive(Clone, Debug, Encode, Decode)]
pub struct FenceCopy {
    #[n(0)]
    pub segment: SegmentId,
}

/// The reply's body is these bytes, verified.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Read {
    #[n(0)]
    pub extent: Extent,
    #[n(1)]
    pub purpose: Purpose,
}

/// Whom a read or write of a segment is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Purpose {
    #[n(0)]
    Users,
    #[n(1)]
    GroupMaintenance,
}

/// The reply's body is these bytes, which the node fetches or decodes for another that is rebuilding them.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Reconstruct {
    #[n(0)]
    pub location: Location,
    #[n(1)]
    pub extent: Extent,
    /// The holders to ask first.
    #[n(2)]
    pub sources: Vec<NodeId>,
}

/// Leaves the node with a verified, synced file of the segment, which the catalogue must list it for.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Restore {
    #[n(0)]
    pub location: Location,
    #[cbor(n(1), decode_with = "tagged::strictly")]
    pub rate_token: Option<RateToken>,
}

/// Leaves the node with a verified, synced file of `contents`, which the catalogue must list it for.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Pack {
    #[n(0)]
    pub container: SegmentId,
    #[n(1)]
    pub contents: Vec<Extent>,
    #[n(2)]
    pub rate_token: RateToken,
    /// The length of the node's files that the container is to replace. Release 1 only ever shortens them.
    #[n(3)]
    pub replaced_bytes: Option<u64>,
}

/// Looks at the node's files of these segments. Those that are damaged are marked in the catalogue, and named.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Inspect {
    #[n(0)]
    pub segments: Vec<(SegmentId, Option<Seal>)>,
    /// Read them in full. Otherwise only their presence and length count.
    #[n(1)]
    pub deep: bool,
    #[cbor(n(2), decode_with = "tagged::strictly")]
    pub rate_token: Option<RateToken>,
}

/// Reads the node's file in full, and says whether it is sound. If so, the reply's body is its signature under `seed`,
/// by which parity is tested against data. If not, it is marked in the catalogue. From pool version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Sign {
    #[n(0)]
    pub segment: SegmentId,
    #[n(1)]
    pub seal: Seal,
    #[n(2)]
    pub seed: u64,
    #[cbor(n(3), decode_with = "tagged::strictly")]
    pub rate_token: Option<RateToken>,
}

/// Deletes the node's file if the catalogue agrees. The segment will never have a row if it has none now: its
/// home has given it up, or its row has been removed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Release {
    #[n(0)]
    pub segment: SegmentId,
}

// Work under a budget takes as long as that says. A call ends anyway when its node stops being awake.
calls! {
    "block.write": WriteBlock -> Extent, within 60, brief |_| true;
    "block.encode": EncodeBlock -> Vec<Extent>, within 60;
    "segment.create": Create -> (), within 30;
    "segment.append": Append -> (), within 30, brief |_| true;
    "segment.fence": FenceCopy -> Option<Measure>, within 300;
    "segment.read": Read -> (), within 20, brief |read| read.extent.len <= 64 << 10;
    "segment.decode": Reconstruct -> (), within 60;
    "segment.restore": Restore -> Seal, within 86400;
    "segment.pack": Pack -> Seal, within 86400;
    "segment.inspect": Inspect -> Vec<SegmentId>, within 86400;
    "segment.sign": Sign -> bool, within 86400;
    "segment.release": Release -> (), within 60;
}

//! The catalogue's rows.

use serde::{Deserialize, Serialize};

use crate::format::Record;
use crate::id::{NodeId, SegmentId, Uid};
use crate::time::Timestamp;

/// A record as it was read, with the version that a change to it must find.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versioned<T> {
    pub version: Uid,
    pub record: T,
}

/// The final length and CRC32C of a segment. They cover every acknowledged byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub len: u64,
    pub crc: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Segment {
    Staged(Staged),
    /// A member of this stripe.
    Striped(Uid),
}

impl Record for Segment {
    const NAME: &'static str = "segment record";
    const VERSION: u8 = 1;
}

/// A segment that is protected by whole copies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged {
    pub id: SegmentId,
    pub opened: Timestamp,
    pub seal: Option<Seal>,
    /// Its home first. Each holds every acknowledged byte and, once it is sealed, the sealed length.
    pub copies: Vec<NodeId>,
    /// Nodes that are being given a copy.
    pub incoming: Vec<NodeId>,
    /// The copies that have been found missing or damaged, and when.
    pub damaged: Vec<(NodeId, Timestamp)>,
    /// When it was opened, or every copy was last read in full.
    pub verified: Timestamp,
}

impl Staged {
    pub fn open(id: SegmentId, copies: Vec<NodeId>, now: Timestamp) -> Self {
        Self { id, opened: now, seal: None, copies, incoming: Vec::new(), damaged: Vec::new(), verified: now }
    }

    pub fn damaged_at(&self, node: NodeId) -> Option<Timestamp> {
        self.damaged.iter().find(|(damaged, _)| *damaged == node).map(|(_, at)| *at)
    }
}

/// One member of a stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub segment: SegmentId,
    pub seal: Seal,
    /// `None` while it is yet to be made.
    pub holder: Option<NodeId>,
    /// A node that is being given it.
    pub incoming: Option<NodeId>,
    /// When its file was found missing or damaged. Its other pages are still read.
    pub damaged: Option<Timestamp>,
}

impl Piece {
    pub fn held(segment: SegmentId, seal: Seal, holder: NodeId) -> Self {
        Self { segment, seal, holder: Some(holder), incoming: None, damaged: None }
    }

    /// A piece of `len` bytes that `maker` is yet to make.
    pub fn planned(segment: SegmentId, len: u64, maker: NodeId) -> Self {
        Self { segment, seal: Seal { len, crc: 0 }, holder: None, incoming: Some(maker), damaged: None }
    }
}

/// Data segments and their parity. Data that is shorter than the parity, or absent from a short
/// stripe, counts as zeros.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub id: Uid,
    /// Until it is committed its data segments are still staged, and it may be abandoned.
    pub committed: bool,
    /// When every piece was last read in full.
    pub verified: Timestamp,
    /// How many of the pieces are data.
    pub data: usize,
    /// The data, then one parity for each partition.
    pub pieces: Vec<Piece>,
}

impl Record for Stripe {
    const NAME: &'static str = "stripe record";
    const VERSION: u8 = 1;
}

impl Stripe {
    pub fn parity(&self) -> &[Piece] {
        &self.pieces[self.data..]
    }

    /// The position of the piece at `index` in a code with `width` data segments.
    pub fn code_index(&self, index: usize, width: usize) -> usize {
        if index < self.data { index } else { width + index - self.data }
    }
}

/// Where a segment's bytes are to be had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    Staged(Staged),
    /// The piece at this index.
    Striped(Stripe, usize),
}

impl Location {
    /// The nodes that hold the segment itself, its home first.
    pub fn holders(&self) -> &[NodeId] {
        match self {
            Self::Staged(staged) => &staged.copies,
            Self::Striped(stripe, index) => stripe.pieces[*index].holder.as_slice(),
        }
    }

    /// `None` while the segment is open.
    pub fn seal(&self) -> Option<Seal> {
        match self {
            Self::Staged(staged) => staged.seal,
            Self::Striped(stripe, index) => Some(stripe.pieces[*index].seal),
        }
    }

    /// The files that hold or protect the segment, each with its holder and whether it is known to be damaged.
    pub fn files(&self) -> Vec<(SegmentId, NodeId, bool)> {
        match self {
            Self::Staged(it) => it.copies.iter().map(|&node| (it.id, node, it.damaged_at(node).is_some())).collect(),
            Self::Striped(stripe, _) => {
                stripe.pieces.iter().filter_map(|it| Some((it.segment, it.holder?, it.damaged.is_some()))).collect()
            }
        }
    }

    /// How many of its [`files`](Self::files) it takes to read all of them.
    pub fn needed(&self) -> usize {
        if let Self::Striped(stripe, _) = self { stripe.data } else { 1 }
    }

    /// Whether `node` must keep its file of the segment.
    pub fn lists(&self, node: NodeId) -> bool {
        let incoming = match self {
            Self::Staged(staged) => &staged.incoming,
            Self::Striped(stripe, index) => stripe.pieces[*index].incoming.as_slice(),
        };
        self.holders().contains(&node) || incoming.contains(&node)
    }
}

//! The catalogue's rows.

use minicbor::{Decode, Encode};

use crate::extent::Extent;
use crate::format::{Record, Version, tagged};
use crate::id::{NodeId, SegmentId, Uid};
use crate::placement::{placement_candidates_near, spread_over};
use crate::pool::{Member, PoolMap, Redundancy};
use crate::time::Timestamp;

/// A record as it was read, with the version that a change to it must find.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versioned<T> {
    pub version: Uid,
    pub record: T,
}

/// The final length and CRC32C of a segment. They cover every acknowledged byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Seal {
    #[n(0)]
    pub len: u64,
    #[n(1)]
    pub crc: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Segment {
    #[n(0)]
    Staged(#[n(0)] Staged),
    /// A member of this stripe.
    #[n(1)]
    Striped(#[n(0)] Uid),
}

impl Record for Segment {
    const NAME: &'static str = "segment record";
}

/// A segment that is protected by whole copies.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Staged {
    #[n(0)]
    pub id: SegmentId,
    #[n(1)]
    pub opened: Timestamp,
    #[n(2)]
    pub seal: Option<Seal>,
    /// Its home first. Each holds every acknowledged byte and, once it is sealed, the sealed length.
    #[n(3)]
    pub copies: Vec<NodeId>,
    /// Nodes that are being given a copy.
    #[n(4)]
    pub incoming: Vec<NodeId>,
    #[n(5)]
    pub damaged: Vec<DamagedCopy>,
    /// When it was opened, or every copy was last read in full.
    #[n(6)]
    pub verified: Timestamp,
}

/// A copy of a staged segment that has been found missing or damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DamagedCopy {
    #[n(0)]
    pub node: NodeId,
    #[n(1)]
    pub found_at: Timestamp,
}

impl Staged {
    pub fn open(id: SegmentId, copies: Vec<NodeId>, now: Timestamp) -> Self {
        Self { id, opened: now, seal: None, copies, incoming: Vec::new(), damaged: Vec::new(), verified: now }
    }

    /// Lists further nodes until it has all of its copies, and marks theirs as damaged. So it counts as degraded until
    /// repair has made them.
    pub fn with_missing_copies(mut self, map: &PoolMap, now: Timestamp) -> Self {
        let present = self.copies.len();
        let candidates = placement_candidates_near(map, Some(self.id.group), &self.id.uid.0);
        self.copies = spread_over(map, self.copies, candidates, map.redundancy.copies());
        self.damaged.extend(self.copies[present..].iter().map(|&node| DamagedCopy { node, found_at: now }));
        self
    }

    /// Whether no byte can be added to it any more.
    pub fn is_final(&self, map: &PoolMap) -> bool {
        self.seal.is_some() || self.copies.iter().all(|&node| map.member(node).is_some_and(Member::is_given_up))
    }

    /// The segment's length once it is sealed. An open one counts as empty.
    pub fn sealed_bytes(&self) -> u64 {
        self.seal.map_or(0, |seal| seal.len)
    }

    pub fn damaged_at(&self, node: NodeId) -> Option<Timestamp> {
        self.damaged.iter().find(|copy| copy.node == node).map(|copy| copy.found_at)
    }
}

/// One member of a stripe.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Piece {
    #[n(0)]
    pub segment: SegmentId,
    #[n(1)]
    pub seal: Seal,
    /// `None` while it is yet to be made.
    #[n(2)]
    pub holder: Option<NodeId>,
    /// A node that is being given it.
    #[n(3)]
    pub incoming: Option<NodeId>,
    /// When its file was found missing or damaged. Its other pages are still read.
    #[n(4)]
    pub damaged: Option<Timestamp>,
    /// It is true if a recovery has found how long the piece is, and not its checksum. The piece counts as damaged
    /// until a rebuild has supplied that.
    #[n(5)]
    pub lacks_crc: Option<bool>,
}

impl Piece {
    pub fn held(segment: SegmentId, seal: Seal, holder: NodeId) -> Self {
        Self { segment, seal, holder: Some(holder), incoming: None, damaged: None, lacks_crc: None }
    }

    /// A piece of `len` bytes that `maker` is yet to make.
    pub fn planned(segment: SegmentId, len: u64, maker: NodeId) -> Self {
        let seal = Seal { len, crc: 0 };
        Self { segment, seal, holder: None, incoming: Some(maker), damaged: None, lacks_crc: None }
    }

    /// Makes the incoming node the holder, now that it has a file with this `seal`.
    pub fn note_made(&mut self, seal: Seal) {
        self.seal = seal;
        self.holder = self.incoming.take();
        self.damaged = None;
        self.lacks_crc = None;
    }
}

/// Data segments and their parity. Data that is shorter than the parity, or absent from a short
/// stripe, counts as zeros.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Stripe {
    #[n(0)]
    pub id: Uid,
    /// Until it is committed its data segments are still staged, and it may be abandoned.
    #[n(1)]
    pub committed: bool,
    /// When every piece was last read in full.
    #[n(2)]
    pub verified: Timestamp,
    /// How many of the pieces are data.
    #[n(3)]
    pub data: usize,
    /// The data, then one parity for each partition.
    #[n(4)]
    pub pieces: Vec<Piece>,
    /// `None` in a stripe that was made at pool version 1. See [`Stripe::code_in`].
    #[cbor(n(5), decode_with = "tagged::strictly")]
    pub code: Option<StripeCode>,
    /// When its leader last added to it, if it is a [`GrowingStripe`](super::GrowingStripe) or has been one.
    #[n(6)]
    pub grown_at: Option<Timestamp>,
}

/// How a stripe's parity is computed from its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum StripeCode {
    /// The code of [`crate::codec`], with this many data and parity segments in a full stripe.
    #[n(0)]
    ReedSolomon {
        #[n(0)]
        data: usize,
        #[n(1)]
        parity: usize,
    },
}

impl StripeCode {
    fn of(redundancy: Redundancy) -> Self {
        Self::ReedSolomon { data: redundancy.data, parity: redundancy.parity }
    }

    /// What a new stripe of this pool says of its code.
    pub fn for_new_stripe(map: &PoolMap) -> Option<Self> {
        (map.version >= Version::V2).then(|| Self::of(map.redundancy))
    }

    /// How many data segments a full stripe has.
    pub fn width(self) -> usize {
        let Self::ReedSolomon { data, .. } = self;
        data
    }
}

impl Record for Stripe {
    const NAME: &'static str = "stripe record";
}

impl Stripe {
    /// A stripe that names no code has the one that its pool was created with.
    pub fn code_in(&self, map: &PoolMap) -> StripeCode {
        self.code.unwrap_or(StripeCode::of(map.redundancy))
    }

    pub fn parity(&self) -> &[Piece] {
        &self.pieces[self.data..]
    }

    /// The position of the piece at `index` in a code with `width` data segments.
    pub fn code_index(&self, index: usize, width: usize) -> usize {
        if index < self.data { index } else { width + index - self.data }
    }
}

/// Where a segment's bytes are to be had.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Location {
    #[n(0)]
    Staged(#[n(0)] Staged),
    /// The piece at this index.
    #[n(1)]
    Striped(#[n(0)] Stripe, #[n(1)] usize),
}

/// A file that the catalogue lists: a copy of a staged segment, or a piece of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedFile {
    pub segment: SegmentId,
    pub holder: NodeId,
    /// Whether the catalogue marks the file as damaged.
    pub is_damaged: bool,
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

    /// Whether `extent` lies within the segment, as far as this row can tell.
    pub fn covers(&self, extent: Extent) -> bool {
        self.seal().is_none_or(|seal| extent.end() <= seal.len)
    }

    /// The files that hold or protect the segment.
    pub fn files(&self) -> Vec<ListedFile> {
        match self {
            Self::Staged(staged) => {
                let file = |&holder: &NodeId| ListedFile {
                    segment: staged.id,
                    holder,
                    is_damaged: staged.damaged_at(holder).is_some(),
                };
                staged.copies.iter().map(file).collect()
            }
            Self::Striped(stripe, _) => {
                let file = |piece: &Piece| {
                    Some(ListedFile {
                        segment: piece.segment,
                        holder: piece.holder?,
                        is_damaged: piece.damaged.is_some(),
                    })
                };
                stripe.pieces.iter().filter_map(file).collect()
            }
        }
    }

    /// How many of its [`files`](Self::files) it takes to read all of them.
    pub fn needed(&self) -> usize {
        if let Self::Striped(stripe, _) = self { stripe.data } else { 1 }
    }

    /// Whether so many of its holders have been given up that waiting for the others, which are awake, cannot help.
    pub fn is_past_hope(&self, map: &PoolMap) -> bool {
        let is_given_up = |node: &NodeId| map.member(*node).is_some_and(Member::is_given_up);
        let others = Vec::from_iter(self.files().into_iter().map(|file| file.holder).filter(|it| !is_given_up(it)));
        self.holders().iter().all(is_given_up)
            && others.len() < self.needed()
            && others.iter().all(|&node| map.is_awake(node))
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

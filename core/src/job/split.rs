//! Slices, which hold whole records of one object, and splits: about a block of slices with one home.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use minicbor::{Decode, Encode};

use super::ledger::{Pending, Share};
use crate::extent::Extent;
use crate::format::{Record, tagged};
use crate::id::{NodeId, SegmentId};
use crate::object::Layout;
use crate::pool::PoolMap;
use crate::records::RecordIndex;

const MAX_SLICES: usize = 256;
const MAX_SPLIT_ROW_BYTES: usize = 128 << 10;
/// The most splits that one transaction adds.
const MAX_TXN_SPLITS: usize = 1024;
/// The most blocks with no boundary among them, which keeps a split's rows within a transaction.
pub const MAX_SLICE_BLOCKS: usize = 16 << 10;

/// Whether `extents` are more than [`MAX_SLICE_BLOCKS`]. A block that was encoded as it arrived has several, which count
/// as one.
pub fn exceed_one_slice<'a>(extents: impl ExactSizeIterator<Item = &'a Extent>, map: &PoolMap) -> bool {
    let count = extents.len();
    if count <= MAX_SLICE_BLOCKS {
        return false;
    }
    let mut bytes = 0;
    let mut segments = BTreeSet::new();
    for extent in extents {
        bytes += extent.len;
        segments.insert(extent.segment);
    }
    let blocks = bytes.div_ceil(map.sizes.block_bytes) as usize;
    blocks.max(segments.len()).max(count.div_ceil(map.redundancy.data + 1)) > MAX_SLICE_BLOCKS
}

/// Whole records of an object as it was when the job's input was fixed.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Slice {
    #[n(0)]
    pub key: String,
    #[n(1)]
    pub layout: Layout,
    #[n(2)]
    pub range: Range<u64>,
    /// The declared record starts within the slice.
    #[n(3)]
    pub starts: Vec<u64>,
    /// The slice cannot be read, and is passed over.
    #[n(4)]
    pub rejected: bool,
}

impl Slice {
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Split {
    #[n(0)]
    pub slices: Vec<Slice>,
}

impl Record for Split {
    const NAME: &'static str = "split";
}

impl Split {
    /// The extents that the split's row names. The extents of larger objects are in part rows.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let inline = self.slices.iter().filter_map(|slice| match &slice.layout {
            Layout::Inline(extents) => Some(extents),
            _ => None,
        });
        inline.flatten().copied()
    }
}

/// The bytes between two record boundaries.
#[derive(Debug)]
pub struct Cut {
    pub range: Range<u64>,
    pub extents: Vec<Extent>,
    pub starts: Vec<u64>,
}

/// Takes an object's parts in order, and cuts them at their boundaries.
pub struct Slicer {
    /// The object's size.
    size: u64,
    /// The bytes that have been fed, and are in no cut yet.
    uncut: Range<u64>,
    /// The extents of the uncut bytes.
    extents: VecDeque<Extent>,
    /// The offsets at which the uncut bytes may be cut.
    boundaries: VecDeque<u64>,
    /// The declared record starts among the uncut bytes.
    starts: VecDeque<u64>,
}

impl Slicer {
    /// A slicer for an object of `size` bytes, which leaves out what comes before the boundary `from`.
    pub fn new(size: u64, from: u64) -> Self {
        Self { size, uncut: from..from, extents: VecDeque::new(), boundaries: VecDeque::new(), starts: VecDeque::new() }
    }

    /// The offset at which the next cut begins.
    pub fn position(&self) -> u64 {
        self.uncut.start
    }

    /// The extents that wait for a boundary.
    pub fn waiting(&self) -> impl ExactSizeIterator<Item = &Extent> {
        self.extents.iter()
    }

    /// Adds the part that holds `range` of the object.
    pub fn feed(&mut self, range: Range<u64>, extents: &[Extent], record_index: Option<&RecordIndex>) {
        let from = self.uncut.start;
        let part_bytes = range.end - range.start;
        let skipped_bytes = from.saturating_sub(range.start);
        self.extents.extend(crate::extent::slice(extents, skipped_bytes..part_bytes));
        if let Some(record_index) = record_index {
            let in_object = |in_part: &u64| range.start + in_part;
            self.boundaries.extend(record_index.offsets.iter().map(in_object));
            self.starts.extend(record_index.starts.iter().map(in_object).filter(|&start| start > from));
        }
        if range.end == self.size {
            self.boundaries.push_back(self.size);
        }
        self.uncut.end = range.end;
    }

    /// The bytes up to the next boundary; `None` if none has been fed.
    pub fn cut(&mut self) -> Option<Cut> {
        let start = self.uncut.start;
        let boundary = self.take_boundary()?;
        let extents = self.take_extents(boundary - start)?;
        let mut starts = Vec::new();
        while let Some(record_start) = self.starts.pop_front_if(|record_start| *record_start < boundary) {
            starts.push(record_start);
        }
        self.uncut.start = boundary;
        Some(Cut { range: start..boundary, extents, starts })
    }

    /// The first boundary that ends some of the uncut bytes. Those before it are dropped.
    fn take_boundary(&mut self) -> Option<u64> {
        while let Some(boundary) = self.boundaries.pop_front() {
            if self.uncut.start < boundary && boundary <= self.uncut.end {
                return Some(boundary);
            }
        }
        None
    }

    /// The extents of the first `bytes` that are uncut.
    fn take_extents(&mut self, bytes: u64) -> Option<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut left = bytes;
        while left > 0 {
            let first = self.extents.pop_front()?;
            let len = first.len.min(left);
            extents.push(Extent { len, ..first });
            if len < first.len {
                self.extents.push_front(Extent { offset: first.offset + len, len: first.len - len, ..first });
            }
            left -= len;
        }
        Some(extents)
    }
}

/// One extent of a slice, by both of its addresses. They differ after a compaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode)]
pub struct LocatedExtent {
    /// The extent as the object's row names it.
    #[n(0)]
    pub named: Extent,
    /// Where its bytes are stored now.
    #[n(1)]
    pub stored: Extent,
}

/// Whether slices may share a split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// Small slices with one home are gathered into one split.
    Gather,
    SplitPerSlice,
}

/// A split that takes more slices.
struct OpenSplit {
    split: Split,
    pending: Pending,
    /// The segments of which `pending` has an extent.
    segments: BTreeSet<SegmentId>,
    /// The size of the split's rows.
    row_bytes: usize,
}

impl OpenSplit {
    fn new(home: NodeId, copies: &[NodeId]) -> Self {
        let share = Share { home, blocks: 0, bytes: 0 };
        let pending = Pending { share, start: None, copies: copies.into(), segments: Vec::new() };
        Self { split: Split::default(), pending, segments: BTreeSet::new(), row_bytes: 0 }
    }

    fn add(&mut self, slice: Slice, copies: &[NodeId], extents: &[LocatedExtent], block_bytes: u64) {
        let pending = &mut self.pending;
        let rounded_blocks = (slice.bytes() + block_bytes / 2) / block_bytes;
        pending.share.blocks += rounded_blocks.max(1) as u32;
        pending.share.bytes += slice.bytes();
        if pending.start.is_none() {
            pending.start = extents.first().map(|extent| extent.stored);
        }
        pending.copies.retain(|node| copies.contains(node));
        let named = extents.iter().map(|extent| extent.named);
        pending.segments.extend(named.filter(|extent| self.segments.insert(extent.segment)));
        self.split.slices.push(slice);
    }
}

/// Gathers small slices with one home into splits, for one transaction.
pub struct Packer {
    block_bytes: u64,
    max_slices: usize,
    /// The split that is being filled for each home.
    filling: BTreeMap<NodeId, OpenSplit>,
    full: Vec<OpenSplit>,
    /// The size of all rows of the transaction.
    row_bytes: usize,
}

impl Packer {
    pub fn new(block_bytes: u64, packing: Packing) -> Self {
        let max_slices = match packing {
            Packing::Gather => MAX_SLICES,
            Packing::SplitPerSlice => 1,
        };
        Self { block_bytes, max_slices, filling: BTreeMap::new(), full: Vec::new(), row_bytes: 0 }
    }

    /// Adds `slice`, all of which the nodes in `copies` hold.
    pub fn add(&mut self, slice: Slice, home: NodeId, copies: &[NodeId], extents: &[LocatedExtent]) {
        let mut open = self.filling.remove(&home).unwrap_or_else(|| OpenSplit::new(home, copies));
        let row_bytes = tagged::to_vec(&(&slice, extents)).len();
        open.add(slice, copies, extents, self.block_bytes);
        open.row_bytes += row_bytes;
        self.row_bytes += row_bytes;

        let has_long_rows = open.split.slices.len() >= self.max_slices || open.row_bytes >= MAX_SPLIT_ROW_BYTES;
        let has_enough_bytes = open.pending.share.bytes >= self.block_bytes / 2;
        if has_long_rows || has_enough_bytes {
            self.full.push(open);
        } else {
            self.filling.insert(home, open);
        }
    }

    /// Counts another row that goes in the same transaction.
    pub fn make_room(&mut self, bytes: usize) {
        self.row_bytes += bytes;
    }

    /// Whether the packer holds as much as one transaction should.
    pub fn is_full(&self) -> bool {
        let splits = self.full.len() + self.filling.len();
        self.row_bytes >= crate::meta::MAX_TXN_BYTES / 4 || splits >= MAX_TXN_SPLITS
    }

    /// The two rows of each split.
    pub fn finish(self) -> Vec<(Split, Pending)> {
        let all = self.full.into_iter().chain(self.filling.into_values());
        all.map(|open| (open.split, open.pending)).collect()
    }
}

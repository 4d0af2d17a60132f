//! Splits: about a block of input each, all on one node.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::extent::Extent;
use crate::format::Record;
use crate::id::NodeId;
use crate::object::Layout;

const MAX_SLICES: usize = 256;
const MAX_SPLIT_ROW_BYTES: usize = 256 << 10;

/// One block of an object as it was when the job was admitted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    pub key: String,
    /// The whole object's, since a record may reach into later blocks.
    pub size: u64,
    pub layout: Layout,
    pub range: Range<u64>,
    pub extent: Extent,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Split {
    pub home: NodeId,
    pub slices: Vec<Slice>,
}

impl Record for Split {
    const NAME: &'static str = "split";
    const VERSION: u8 = 1;
}

impl Split {
    /// What its row names. The extents of larger objects are in part rows.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let inline =
            self.slices.iter().filter_map(|it| if let Layout::Inline(all) = &it.layout { Some(all) } else { None });
        inline.flatten().copied()
    }

    pub fn bytes(&self) -> u64 {
        self.slices.iter().map(|slice| slice.range.end - slice.range.start).sum()
    }
}

/// Gathers small slices with one home into splits.
pub struct Packer {
    block_bytes: u64,
    /// Each with the size of its row.
    filling: BTreeMap<NodeId, (Split, usize)>,
    full: Vec<Split>,
    row_bytes: usize,
}

impl Packer {
    pub fn new(block_bytes: u64) -> Self {
        Self { block_bytes, filling: BTreeMap::new(), full: Vec::new(), row_bytes: 0 }
    }

    pub fn add(&mut self, home: NodeId, slice: Slice) {
        let size = postcard::to_stdvec(&slice).map_or(0, |bytes| bytes.len());
        let (split, row_bytes) = self.filling.entry(home).or_insert_with(|| (Split { home, slices: Vec::new() }, 0));
        split.slices.push(slice);
        *row_bytes += size;
        self.row_bytes += size;
        if split.bytes() >= self.block_bytes || split.slices.len() >= MAX_SLICES || *row_bytes >= MAX_SPLIT_ROW_BYTES {
            self.full.extend(self.filling.remove(&home).map(|(split, _)| split));
        }
    }

    /// Counts another row that goes in the same transaction.
    pub fn make_room(&mut self, bytes: usize) {
        self.row_bytes += bytes;
    }

    /// Whether it holds as much as one transaction should.
    pub fn is_full(&self) -> bool {
        self.row_bytes >= crate::meta::MAX_TXN_BYTES / 4 || self.full.len() + self.filling.len() >= 1024
    }

    pub fn finish(self) -> Vec<Split> {
        self.full.into_iter().chain(self.filling.into_values().map(|(split, _)| split)).collect()
    }
}

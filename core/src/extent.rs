//! Where bytes lie.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::id::SegmentId;

/// A stretch of one segment. It keeps its meaning through sealing, encoding and repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Extent {
    #[n(0)]
    pub segment: SegmentId,
    #[n(1)]
    pub offset: u64,
    #[n(2)]
    pub len: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    /// The same bytes, in pieces of at most `limit`.
    pub fn pieces(self, limit: u64) -> impl Iterator<Item = Extent> {
        (0..self.len.div_ceil(limit)).map(move |index| {
            let skipped = index * limit;
            Self { offset: self.offset + skipped, len: limit.min(self.len - skipped), ..self }
        })
    }
}

/// The extents that hold `range` of the concatenation of `extents`.
pub fn slice(extents: &[Extent], range: Range<u64>) -> Vec<Extent> {
    let mut parts = Vec::new();
    let mut start = 0;
    for extent in extents {
        let from = range.start.max(start);
        let to = range.end.min(start + extent.len);
        if from < to {
            parts.push(Extent { offset: extent.offset + (from - start), len: to - from, ..*extent });
        }
        start += extent.len;
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::{GroupId, Uid};

    fn extent(offset: u64, len: u64) -> Extent {
        Extent { segment: SegmentId { group: GroupId(0), uid: Uid::default() }, offset, len }
    }

    #[test]
    fn a_slice_crosses_extent_edges() {
        let extents = [extent(100, 10), extent(0, 5), extent(50, 10)];
        assert_eq!(slice(&extents, 8..17), [extent(108, 2), extent(0, 5), extent(50, 2)]);
        assert_eq!(slice(&extents, 10..15), [extent(0, 5)]);
        assert_eq!(slice(&extents, 25..99), []);
    }

    #[test]
    fn pieces_cover_the_extent() {
        assert_eq!(extent(7, 9).pieces(4).collect::<Vec<_>>(), [extent(7, 4), extent(11, 4), extent(15, 1)]);
        assert_eq!(extent(7, 0).pieces(4).count(), 0);
    }
}

//! The bytes of a group's segments that rows and pins name.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use minicbor::{Decode, Encode};

use super::{MAX_RANGES, Ranges};
use crate::extent::Extent;
use crate::id::{GroupId, Uid};

/// The segments that are being marked.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Subject {
    #[n(0)]
    pub group: GroupId,
    /// The segments for which ranges are gathered. With `None`, only bytes are counted, for all of the group's
    /// segments.
    #[n(1)]
    pub only: Option<BTreeSet<Uid>>,
}

/// The live bytes that have been found in each segment.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[cbor(transparent)]
pub struct Marks(#[n(0)] BTreeMap<Uid, SegmentMarks>);

#[derive(Clone, Debug, Default, Encode, Decode)]
struct SegmentMarks {
    /// Bytes are counted as often as they are named.
    #[n(0)]
    named_bytes: u64,
    #[n(1)]
    ranges: Vec<Range<u64>>,
}

impl Marks {
    /// Marks those of `extents` that lie in the subject's segments.
    pub fn note(&mut self, Subject { group, only }: &Subject, extents: Vec<Extent>) {
        for extent in extents.into_iter().filter(|extent| extent.segment.group == *group) {
            match only {
                None => self.add(extent.segment.uid, extent.len, None),
                Some(only) if only.contains(&extent.segment.uid) => {
                    self.add(extent.segment.uid, extent.len, Some(extent.offset..extent.end()));
                }
                Some(_) => {}
            }
        }
    }

    fn add(&mut self, segment: Uid, bytes: u64, ranges: impl IntoIterator<Item = Range<u64>>) {
        let marks = self.0.entry(segment).or_default();
        marks.named_bytes += bytes;
        marks.ranges.extend(ranges);
        if marks.ranges.len() > MAX_RANGES {
            let coarser = Ranges::covering(marks.ranges.drain(..), MAX_RANGES / 2);
            marks.ranges = coarser.iter().collect();
        }
    }

    pub fn join(&mut self, other: Self) {
        for (segment, marks) in other.0 {
            self.add(segment, marks.named_bytes, marks.ranges);
        }
    }

    /// The named bytes of `segment`, counted as often as they are named.
    pub fn named(&self, segment: Uid) -> u64 {
        self.0.get(&segment).map_or(0, |marks| marks.named_bytes)
    }

    /// At most `limit` ranges that cover the named bytes of `segment`.
    pub fn ranges(&self, segment: Uid, limit: usize) -> Ranges {
        match self.0.get(&segment) {
            Some(marks) => Ranges::covering(marks.ranges.iter().cloned(), limit),
            None => Ranges::default(),
        }
    }
}

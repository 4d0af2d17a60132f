//! Sets of a segment's bytes.

use std::ops::Range;

use minicbor::{Decode, Encode};

/// Ranges in order, none touching the next.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Ranges(#[n(0)] Vec<StoredRange>);

/// A range relative to the one before it, which keeps its numbers short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
struct StoredRange {
    #[n(0)]
    gap_before: u32,
    #[n(1)]
    len: u32,
}

/// The bytes between two ranges. Gaps are ordered by their width, and then by their place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    width: u64,
    end: u64,
}

impl Gap {
    fn between(before: &Range<u64>, after: &Range<u64>) -> Self {
        Self { width: after.start - before.end, end: after.start }
    }
}

/// Joins sorted ranges that touch, and those with a gap between them that `should_close`.
fn join(ranges: &mut Vec<Range<u64>>, should_close: impl Fn(Gap) -> bool) {
    ranges.dedup_by(|next, last| {
        let joins = next.start <= last.end || should_close(Gap::between(last, next));
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
}

impl Ranges {
    /// All of `ranges`, and the smallest gaps between them if that is needed to make at most `limit`.
    pub fn covering(ranges: impl IntoIterator<Item = Range<u64>>, limit: usize) -> Self {
        let mut ranges = Vec::from_iter(ranges.into_iter().filter(|range| !range.is_empty()));
        ranges.sort_unstable_by_key(|range| range.start);
        join(&mut ranges, |_| false);
        let gaps_to_close = ranges.len().saturating_sub(limit.max(1));
        if gaps_to_close > 0 {
            let mut gaps = Vec::from_iter(ranges.windows(2).map(|pair| Gap::between(&pair[0], &pair[1])));
            let (_, &mut widest_closed, _) = gaps.select_nth_unstable(gaps_to_close - 1);
            join(&mut ranges, |gap| gap <= widest_closed);
        }

        let narrow = |number: u64| u32::try_from(number).expect("a segment has less than 4 GiB");
        let mut stored = Vec::with_capacity(ranges.len());
        let mut previous_end = 0;
        for range in ranges {
            let gap_before = narrow(range.start - previous_end);
            stored.push(StoredRange { gap_before, len: narrow(range.end - range.start) });
            previous_end = range.end;
        }
        Self(stored)
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let mut end = 0;
        self.0.iter().map(move |stored| {
            let start = end + u64::from(stored.gap_before);
            end = start + u64::from(stored.len);
            start..end
        })
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|stored| u64::from(stored.len)).sum()
    }

    /// How many of the set's bytes come before `range`; `None` unless it holds all of `range`.
    pub fn position(&self, range: Range<u64>) -> Option<u64> {
        let mut before = 0;
        for held in self.iter().take_while(|held| held.start <= range.start) {
            if range.end <= held.end {
                return Some(before + range.start - held.start);
            }
            before += held.end - held.start;
        }
        None
    }

    /// The bytes that are in `other` too, each range with its position in `other`.
    pub fn within(&self, other: &Self) -> Vec<(Range<u64>, u64)> {
        let mut ours = self.iter().peekable();
        let mut common = Vec::new();
        let mut before = 0;
        for held in other.iter() {
            while let Some(range) = ours.peek().filter(|range| range.start < held.end).cloned() {
                let start = range.start.max(held.start);
                let end = range.end.min(held.end);
                if start < end {
                    common.push((start..end, before + start - held.start));
                }
                if range.end > held.end {
                    // The rest of this range may lie in the next one of `other`.
                    break;
                }
                ours.next();
            }
            before += held.end - held.start;
        }
        common
    }
}

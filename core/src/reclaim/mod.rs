//! Returning the space of bytes that no row names.
//!
//! Compaction copies the live bytes of stripes into a new stripe, and leaves a [`Forward`] for each old
//! segment. So an extent keeps its meaning, and no object's row is rewritten.
//!
//! A slow upload's bytes look dead until its row is written. This keeps such a row from naming bytes that
//! have gone. The steward (1) lists the segments in the group's [`Closing`] row, (2) rewrites the [`barrier`]
//! row of every shard, (3) reads every row for its [`references`], and (4) commits only while its `Closing`
//! row stands. A transaction that names extents checks the barrier of its shard. If it commits before (2),
//! then (3) sees it. Otherwise its writer has learnt the barrier's version after (1), and so after its segments
//! were sealed. Such a writer first deletes a `Closing` row that lists one of them, which defeats (4), and then
//! makes sure that its bytes still exist.

mod plan;
mod ranges;

use serde::{Deserialize, Serialize};

pub use plan::{Candidate, MAX_RANGES, Merge, Planner, Waste, repack};
pub use ranges::Ranges;

use crate::catalogue::prefix;
use crate::extent::Extent;
use crate::format::{FormatError, Record};
use crate::id::{GroupId, SegmentId, Uid};
use crate::job::ledger::Ledger;
use crate::meta::{Key, Span, Table};
use crate::object::{Layout, Object, Part};

/// Where the live bytes of a compacted segment went: one after the other, from `base` in `container`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forward {
    pub container: SegmentId,
    pub base: u64,
    pub kept: Ranges,
    /// How many of those bytes rows named. Small gaps may have been kept too.
    pub named: u64,
}

impl Record for Forward {
    const NAME: &'static str = "forward";
    const VERSION: u8 = 1;
}

impl Forward {
    /// Where `extent` of the old segment lies now; `None` if it was not kept.
    pub fn follow(&self, extent: Extent) -> Option<Extent> {
        let offset = self.base + self.kept.position(extent.offset..extent.end())?;
        Some(Extent { segment: self.container, offset, len: extent.len })
    }

    /// About how many bytes would be kept now that rows name `named`.
    pub fn live(&self, named: u64) -> u64 {
        (u128::from(self.kept.bytes()) * u128::from(named.min(self.named))).div_ceil(self.named.max(1).into()) as u64
    }
}

/// The segments that a compaction is about to replace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closing(pub Vec<Uid>);

impl Record for Closing {
    const NAME: &'static str = "list of closing segments";
    const VERSION: u8 = 1;
}

pub fn forward_key(segment: SegmentId) -> Key {
    prefix(Table::Forward, segment.group).with(segment.uid.0)
}

/// The segment whose forward has this key.
pub fn forwarded(group: GroupId, key: &Key) -> SegmentId {
    SegmentId { group, uid: Uid(key.0.last_chunk().copied().unwrap_or_default()) }
}

pub fn closing_key(group: GroupId) -> Key {
    prefix(Table::Closing, group)
}

/// One in each shard. Only its version matters.
pub fn barrier() -> Key {
    Key::new(Table::Barrier)
}

/// The keys of all rows that may name extents.
pub fn referrers() -> Span {
    Span::all().from(Key::new(Table::Object))
}

/// The extents that a row keeps alive.
pub fn references(key: &Key, value: &[u8]) -> Result<Vec<Extent>, FormatError> {
    if key.is_in(Table::Object) {
        Ok(if let Layout::Inline(extents) = Object::decode(value)?.layout { extents } else { Vec::new() })
    } else if key.is_in(Table::Part) {
        Ok(Part::decode(value)?.content.extents)
    } else {
        Ledger::references(key, value)
    }
}

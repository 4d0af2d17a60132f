//! Returning the space of bytes that no row names.
//!
//! Compaction copies the live bytes of stripes into a new stripe, and leaves a [`Relocation`] for each old
//! segment. So an extent keeps its meaning, and no object's row is rewritten.
//!
//! # Why no row names bytes that have gone
//!
//! A slow upload's bytes look dead until its row is written. So the group coordinator:
//!
//! 1. lists the segments in the group's [`Closing`] row;
//! 2. rewrites the [`barrier`] row of every shard;
//! 3. reads every row for its [`references`];
//! 4. commits only while its `Closing` row stands.
//!
//! A transaction that names extents checks the barrier of its shard. If it commits before (2), then (3) sees it.
//! Otherwise its writer has learnt the barrier's version after (1), and so after its segments were sealed. Such a
//! writer first deletes a `Closing` row that lists one of them, which defeats (4), and then makes sure that its bytes
//! still exist.
//!
//! A [growing stripe](crate::catalogue::GrowingStripe) may take bytes after (1). That changes its row, which was read
//! before (1) and is checked in (4).

mod marks;
mod plan;
mod ranges;
mod repack;
mod salvage;

use minicbor::{Decode, Encode};

pub use marks::{Marks, Subject};
pub use plan::{Candidate, MAX_RANGES, Merge, Planner, Resident, Waste};
pub use ranges::Ranges;
pub use repack::repack;
pub use salvage::Salvage;

use crate::catalogue::prefix;
use crate::extent::Extent;
use crate::format::{FormatError, Record, Version};
use crate::id::{GroupId, SegmentId, Uid};
use crate::job::Split;
use crate::job::ledger::OutputBlock;
use crate::meta::{Key, RowKind, Span, Table};
use crate::object::{Layout, Object, Part};

/// Where the live bytes of a compacted segment went: one after the other, from `base` in `container`.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Relocation {
    #[n(0)]
    pub container: SegmentId,
    #[n(1)]
    pub base: u64,
    /// The ranges of the old segment that were copied.
    #[n(2)]
    pub kept: Ranges,
    /// How many of those bytes rows named. Small gaps may have been kept too.
    #[n(3)]
    pub named: u64,
}

impl Record for Relocation {
    const NAME: &'static str = "forward";
}

impl Relocation {
    /// Where `extent` of the old segment lies now; `None` if it was not kept.
    pub fn follow(&self, extent: Extent) -> Option<Extent> {
        let offset = self.base + self.kept.position(extent.offset..extent.end())?;
        Some(Extent { segment: self.container, offset, len: extent.len })
    }

    /// About how many bytes would be kept now that rows name `named`.
    pub fn live(&self, named: u64) -> u64 {
        let still_named = u128::from(named.min(self.named));
        let once_named = u128::from(self.named.max(1));
        (u128::from(self.kept.bytes()) * still_named).div_ceil(once_named) as u64
    }
}

/// The segments that a compaction is about to replace.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Closing(#[n(0)] pub Vec<Uid>);

impl Record for Closing {
    const NAME: &'static str = "list of closing segments";
}

pub fn relocation_key(segment: SegmentId) -> Key {
    prefix(Table::Relocation, segment.group).with(segment.uid.0)
}

/// The segment whose relocation record has this key.
pub fn relocated(group: GroupId, key: &Key) -> SegmentId {
    SegmentId { group, uid: Uid(key.0.last_chunk().copied().unwrap_or_default()) }
}

pub fn closing_key(group: GroupId) -> Key {
    prefix(Table::Closing, group)
}

/// The key of the barrier row, of which each shard has one. Only the row's version matters.
pub fn barrier() -> Key {
    Key::new(Table::Barrier)
}

/// The keys of all rows that may name extents: everything after the catalogue, whether its table is known or not.
pub fn referrers() -> Span {
    Span::all().from(barrier())
}

/// The extents that a row keeps alive. A row that this release does not know may keep any, so it is an error, and
/// nothing is reclaimed while it exists.
pub fn references(key: &Key, value: &[u8]) -> Result<Vec<Extent>, FormatError> {
    use RowKind as Kind;
    Ok(match RowKind::of(key)? {
        Kind::Object => match Object::from_bytes(value)?.layout {
            Layout::Inline(extents) => extents,
            Layout::Parts(_) | Layout::Tiny(_) => Vec::new(),
        },
        Kind::Part => Part::from_bytes(value)?.content.extents,
        Kind::Split => Split::from_bytes(value)?.extents().collect(),
        Kind::OutputBlock => vec![OutputBlock::from_bytes(value)?.0],
        // Each kind is listed, so that a new one does not compile until someone has decided what it keeps.
        Kind::Receipt
        | Kind::Counter
        | Kind::Fence
        | Kind::Segment
        | Kind::Stripe
        | Kind::Relocation
        | Kind::Closing
        | Kind::Bucket
        | Kind::PoolKey
        | Kind::AccessKey
        | Kind::Upload
        | Kind::Retired
        | Kind::Job
        | Kind::Failure
        | Kind::BadObject
        | Kind::Pending
        | Kind::Output => {
            require_known_version(value)?;
            Vec::new()
        }
    })
}

/// In a later version, a kind of row that names no extents today may name some.
fn require_known_version(value: &[u8]) -> Result<(), FormatError> {
    let found = Version::of_record(value);
    if found > Version::NEWEST {
        return Err(FormatError::Version { name: "metadata row", found: found.0, known: Version::NEWEST.0 });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::ledger::Ledger;
    use crate::object::{Fence, rows};

    #[test]
    fn a_table_a_key_or_a_version_that_is_not_known_stops_the_marking() {
        let job = Uid([1; 16]);
        let known = Fence.to_bytes();
        let unknown_rows = [
            (Key(vec![9, 1]), &known[..]),
            (Key(vec![25, 1]), &known[..]),
            (Key(vec![200]), &known[..]),
            (Key::new(Table::JobInput).with(job.0).with([2]), &known[..]),
            (Key::new(Table::JobOutput).with(job.0).with([2, 0, 0, 0, 0]), &known[..]),
            (Ledger(job).pending(1).with([0]), &known[..]),
            (rows::fence(job), &[3, 0x80][..]),
        ];
        for (key, value) in unknown_rows {
            assert!(referrers().start <= key && key < referrers().end, "{key:?} is not read");
            assert!(references(&key, value).is_err_and(|error| error.is_incompatibility()), "{key:?} is passed over");
        }
        assert_eq!(references(&rows::fence(job), &known), Ok(Vec::new()));
    }
}

//! Checkpoints: copies of a shard's rows that outlive all of its replicas' databases.
//!
//! A checkpoint is a stream of compressed rows, erasure-coded into one *fragment* for each of several nodes. A fragment
//! is a file in the format of a segment, and its first page says what it is a fragment of. So checkpoints are found by
//! listing a directory, and no catalogue names them. They are never repaired: a shard gets a new one.
//!
//! Only `ebb recover` reads them. It then finds each segment by its file, so a checkpoint stays good while data is
//! sealed, rebuilt and moved. But files do not tell which of them form a stripe, or where compaction has put their
//! bytes. So before encoding or compaction deletes old files, it stores its change to the catalogue as an *amendment*,
//! in the same form as a checkpoint.

mod layout;
mod rows;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use minicbor::{Decode, Encode};

pub use layout::{CodedSlice, FragmentCode, FragmentLayout};
pub use rows::{CheckpointRow, read_frame, write_frame};

use crate::format::Record;
use crate::id::{Epoch, GroupId, NodeId, SegmentId, ShardId, Uid};
use crate::meta::Totals;
use crate::time::Timestamp;

/// The start of the name of a bucket that a recovery makes for objects whose own bucket it could not restore.
pub const STRAY_BUCKET_PREFIX: &str = "recovered-";

/// A moment in a shard's history. A later moment compares greater, whatever the clocks show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Stamp {
    /// The epoch at which the shard's replicas had last changed.
    #[n(0)]
    pub since: Epoch,
    /// How many batches the primary's copy had applied.
    #[n(1)]
    pub batches: u64,
    #[n(2)]
    pub time: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Kind {
    /// All rows of the shard.
    #[n(0)]
    Whole,
    /// The rows that one encoding or compaction changed. Its stamp is from after the commit.
    #[n(1)]
    Amendment,
}

/// The description of one checkpoint, which each of its fragments carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Manifest {
    #[n(0)]
    pub id: Uid,
    #[n(1)]
    pub shard: ShardId,
    #[n(2)]
    pub stamp: Stamp,
    #[n(3)]
    pub kind: Kind,
    #[n(4)]
    pub code: FragmentCode,
    /// The length of the stream of rows, before it is coded.
    #[n(5)]
    pub stream_bytes: u64,
    /// The objects that its rows describe.
    #[n(6)]
    pub objects: Totals,
}

impl Manifest {
    pub fn file(&self) -> SegmentId {
        file_of(self.shard, self.id)
    }
}

/// The name of each fragment's file, which also salts the checksums of its pages. A node has at most one fragment.
pub fn file_of(shard: ShardId, checkpoint: Uid) -> SegmentId {
    SegmentId { group: GroupId(shard.0), uid: checkpoint }
}

/// The contents of a fragment's first page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct FragmentHeader {
    #[n(0)]
    pub manifest: Manifest,
    /// The fragment's number in the code: the data first, and then the parity.
    #[n(1)]
    pub index: usize,
}

impl Record for FragmentHeader {
    const NAME: &'static str = "header of a checkpoint's piece";
}

/// A checkpoint of which enough fragments have been found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Readable {
    pub manifest: Manifest,
    /// The node that holds each fragment, by the fragment's index.
    pub holders: BTreeMap<usize, NodeId>,
}

/// The checkpoints that can be read from these fragments, each of which comes with its holder. The oldest is first.
pub fn readable(fragments: impl IntoIterator<Item = (NodeId, FragmentHeader)>) -> Vec<Readable> {
    let mut by_id = BTreeMap::new();
    for (holder, FragmentHeader { manifest, index }) in fragments {
        let found = by_id.entry(manifest.id).or_insert(Readable { manifest, holders: BTreeMap::new() });
        found.holders.insert(index, holder);
    }
    let mut found = Vec::from_iter(by_id.into_values());
    found.retain(|checkpoint| checkpoint.holders.len() >= checkpoint.manifest.code.data);
    found.sort_by_key(|checkpoint| checkpoint.manifest.stamp);
    found
}

/// The newest whole checkpoint of each of `shards` that has one in `found`, which [`readable`] has ordered.
pub fn newest(found: &[Readable], shards: &BTreeSet<ShardId>) -> BTreeMap<ShardId, Manifest> {
    let mut newest = BTreeMap::new();
    for &Readable { manifest, .. } in found {
        if manifest.kind == Kind::Whole && shards.contains(&manifest.shard) {
            newest.insert(manifest.shard, manifest);
        }
    }
    newest
}

/// The amendments in `found` that are to be applied to the checkpoint `base`, in order.
///
/// `base` may already have the changes of the first few. Applying those again does no harm, since every later change
/// to the same stripes is applied after them.
pub fn amendments<'a>(found: &'a [Readable], base: Option<&Manifest>) -> Vec<&'a Readable> {
    let is_later = |manifest: &Manifest| base.is_none_or(|base| manifest.stamp > base.stamp);
    found
        .iter()
        .filter(|checkpoint| checkpoint.manifest.kind == Kind::Amendment && is_later(&checkpoint.manifest))
        .collect()
}

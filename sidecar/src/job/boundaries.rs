//! What planning reads of its input: record boundaries that no upload has found, and CSV headers.

use std::ops::Range;

use bytes::Bytes;
use ebb_core::extent::{Extent, slice};
use ebb_core::job::health::{SegmentCondition, condition, is_beyond_help};
use ebb_core::job::ledger::Job;
use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Layout, Object};
use ebb_core::records::{Format, OTHER_HEADER, Placer, RecordIndex, ScanState, Scanner, csv_header};
use futures::TryStreamExt;

use super::Jobs;
use crate::blocks::ReadOptions;
use crate::{Error, Result};

/// A scan's reads are this short after a long skip. Each further read is twice as long, up to [`LONGEST_READ_BYTES`].
const SHORTEST_READ_BYTES: u64 = 16 << 10;
const LONGEST_READ_BYTES: u64 = 2 << 20;
/// This much of an object is enough for the longest header in any coding.
const HEAD_BYTES: u64 = 512 << 10;

impl Jobs {
    /// Gives the record index of `range` in an object of `size`, given the scanner's `state` at the range's start. That
    /// is the `stored` index if it fits, and otherwise the result of a scan. It is `None` if there can be none.
    pub(super) async fn record_index(
        &self,
        format: Format,
        range: Range<u64>,
        size: u64,
        extents: &[Extent],
        stored: Option<Box<RecordIndex>>,
        state: &Scanner,
    ) -> Result<Option<Box<RecordIndex>>> {
        if let Some(stored) = stored {
            let has_declared_starts = !stored.starts.is_empty();
            if stored.format == format && (stored.start == *state || has_declared_starts) {
                return Ok(Some(stored));
            }
        }
        let block_bytes = extents.iter().map(|extent| extent.len).fold(self.objects.block_bytes(), u64::max);
        if state.is_spent() || size <= block_bytes {
            return Ok(None);
        }
        let placer = Placer::new(ScanState::known(format, block_bytes, range.start, state.clone()), Vec::new());
        self.scan_records(placer, extents, range.end - range.start).await
    }

    /// Feeds `placer` those of the `len` bytes in `extents` that it cannot skip. It gives `None` if any is lost.
    async fn scan_records(&self, mut placer: Placer, extents: &[Extent], len: u64) -> Result<Option<Box<RecordIndex>>> {
        let mut offset = 0;
        let mut read_bytes = SHORTEST_READ_BYTES;
        while offset < len {
            let skipped = placer.skip(len - offset);
            offset += skipped;
            read_bytes =
                if skipped > read_bytes { SHORTEST_READ_BYTES } else { LONGEST_READ_BYTES.min(2 * read_bytes) };
            for extent in slice(extents, offset..offset + read_bytes) {
                let Some(bytes) = self.read_unless_lost(extent).await? else { return Ok(None) };
                placer.push_all(&bytes);
            }
            offset += read_bytes;
        }
        let (record_index, _) = placer.finish();
        Ok(Some(Box::new(record_index)))
    }

    /// Takes the job's header from its first CSV object. For an object with another header, it gives the cause to
    /// reject it with. Any other fault, and the header of an object too small to be cut, is left for a worker to find.
    pub(super) async fn check_header(&self, job: &mut Job, key: &str, object: &Object) -> Result<Option<&'static str>> {
        let may_have_index = object.record_index.is_some() || matches!(object.layout, Layout::Parts(_));
        let may_be_cut = may_have_index || object.size > self.objects.block_bytes();
        if !job.format.kind.has_header() || (job.header.is_some() && !may_be_cut) {
            return Ok(None);
        }
        let part_location = PartLocation::of(job.input.bucket, key);
        let mut head = object.layout.tiny_bytes(0..HEAD_BYTES).map(Vec::from).unwrap_or_default();
        let mut extents = self.objects.extents(&part_location, &object.layout, 0..object.size.min(HEAD_BYTES));
        while let Some(extent) = extents.try_next().await? {
            let Some(bytes) = self.read_unless_lost(extent).await? else { return Ok(None) };
            head.extend_from_slice(&bytes);
        }
        let Ok(Some(header)) = csv_header(job.format, &head[..]) else { return Ok(None) };
        let expected = job.header.get_or_insert_with(|| header.clone());
        if *expected == header { Ok(None) } else { Ok(Some(OTHER_HEADER)) }
    }

    /// Gives `None` for bytes that are lost. Planning goes on past them, so that the check of the input can name them.
    async fn read_unless_lost(&self, extent: Extent) -> Result<Option<Bytes>> {
        match self.read_unless_hopeless(extent).await {
            Err(Error::Damaged(_)) => Ok(None),
            read => read,
        }
    }

    /// An ordinary read waits for nodes to return. A segment that no node's return would help gets one attempt only.
    async fn read_unless_hopeless(&self, extent: Extent) -> Result<Option<Bytes>> {
        let map = self.peers.map();
        let (stored, location) = self.blocks.locate(extent).await?;
        let is_hopeless = condition(&map, &location) == SegmentCondition::Hopeless && is_beyond_help(&map, &location);
        if !is_hopeless {
            return Ok(Some(self.blocks.read(extent).await?));
        }
        match self.blocks.fetch(&location, stored, ReadOptions::MAINTENANCE).await {
            Ok(bytes) => Ok(Some(bytes)),
            Err(error @ Error::Incompatible(_)) => Err(error),
            Err(_) => Ok(None),
        }
    }
}

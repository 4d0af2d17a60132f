//! Cutting one object of a job's input into slices, and packing each slice into a split on the node that holds it.

use std::ops::Range;

use ebb_core::extent::Extent;
use ebb_core::id::NodeId;
use ebb_core::job::cover::{any_home, best_home};
use ebb_core::job::ledger::{CopiedParts, ObjectProgress};
use ebb_core::job::{Cut, LocatedExtent, MAX_SLICE_BLOCKS, Slice, Slicer, exceed_one_slice};
use ebb_core::meta::Txn;
use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Layout, Object, Part, Parts};
use ebb_core::pool::{Member, PoolMap};
use ebb_core::records::{RecordKind, Scanner};

use super::Jobs;
use super::plan::PlanStep;
use crate::{Error, Result};

/// An object of the job's input.
#[derive(Clone, Copy)]
struct Input<'a> {
    key: &'a str,
    object: &'a Object,
}

/// One extent of a slice, and where it lies.
struct Placed {
    /// The extent as the object's row names it.
    named: Extent,
    /// The extent to which compaction has moved those bytes, or else the same.
    stored: Extent,
    holders: Vec<NodeId>,
}

impl Jobs {
    /// Packs the object's slices while the step has room. It returns the progress if it stops before the object's end.
    pub(super) async fn slice_object(
        &self,
        step: &mut PlanStep,
        key: &str,
        progress: ObjectProgress,
    ) -> Result<Option<ObjectProgress>> {
        let object = progress.object.clone();
        let input = Input { key, object: &object };
        step.pin.add_layout(&object.layout);
        if object.size == 0 {
            self.pack_empty(step, input).await?;
            return Ok(None);
        }
        let is_at_start = progress.copied.end == 0;
        if is_at_start && let Some(cause) = self.check_header(&mut step.job, key, &object).await? {
            step.reject(key, cause);
            return Ok(None);
        }
        match &object.layout {
            Layout::Inline(extents) => {
                self.slice_inline(step, input, extents, &progress).await?;
                Ok(None)
            }
            Layout::Parts(parts) => self.slice_parts(step, input, parts, progress).await,
            Layout::Tiny(_) => {
                self.pack(step, input, Cut { range: 0..object.size, extents: Vec::new(), starts: Vec::new() }).await?;
                Ok(None)
            }
        }
    }

    /// An empty object is a record only where each object is one, and not if it marks a folder or a job's success.
    async fn pack_empty(&self, step: &mut PlanStep, input: Input<'_>) -> Result<()> {
        let is_marker = input.key.ends_with('/') || input.key.rsplit('/').next() == Some("_SUCCESS");
        if step.job.format.kind == RecordKind::Object && !is_marker {
            let nothing = Cut { range: 0..0, extents: Vec::new(), starts: Vec::new() };
            self.pack(step, input, nothing).await?;
        }
        Ok(())
    }

    /// Slices an object whose own row names its extents. The job's row keeps no extents alive, so such an object is
    /// finished even if the step is full.
    async fn slice_inline(
        &self,
        step: &mut PlanStep,
        input: Input<'_>,
        extents: &[Extent],
        progress: &ObjectProgress,
    ) -> Result<()> {
        let size = input.object.size;
        let stored_index = input.object.record_index.clone();
        let scanner = &progress.copied.scanner;
        let record_index = self.record_index(step.job.format, 0..size, size, extents, stored_index, scanner).await?;
        let mut slicer = Slicer::new(size, progress.sliced_to);
        slicer.feed(0..size, extents, record_index.as_deref());
        while let Some(cut) = slicer.cut() {
            self.pack(step, input, cut).await?;
        }
        Ok(())
    }

    /// Slices an object that has a row for each part. It returns the progress if the step fills up first.
    async fn slice_parts(
        &self,
        step: &mut PlanStep,
        input: Input<'_>,
        parts: &Parts,
        mut progress: ObjectProgress,
    ) -> Result<Option<ObjectProgress>> {
        let size = input.object.size;
        let start = progress.sliced_to;
        let mut slicer = Slicer::new(size, start);
        for (number, range) in parts.ranges() {
            if range.end <= start || range.is_empty() {
                continue;
            }
            let is_new = range.start >= progress.copied.end;
            let part = if is_new {
                self.copy_part(step, input, parts, number, range.clone(), &mut progress).await?
            } else {
                self.copied_part(step, parts, number).await?
            };
            let Some(part) = part else {
                step.reject(input.key, "it was replaced or deleted while the input was being fixed");
                return Ok(None);
            };

            slicer.feed(range.clone(), &part.content.extents, part.content.record_index.as_deref());
            while let Some(cut) = slicer.cut() {
                progress.sliced_to = cut.range.end;
                self.pack(step, input, cut).await?;
                if step.is_full() && progress.sliced_to < size {
                    return Ok(Some(progress));
                }
            }
            if exceed_one_slice(slicer.waiting(), &self.peers.map()) {
                step.reject(input.key, &too_long(progress.sliced_to));
                return Ok(None);
            }
            if is_new && step.is_full() && range.end < size {
                return Ok(Some(progress));
            }
        }
        Ok(None)
    }

    /// Reads the row of a part that an earlier step has copied into the ledger.
    async fn copied_part(&self, step: &PlanStep, parts: &Parts, number: u16) -> Result<Option<Part>> {
        let location = step.ledger.part_location();
        let row = self.meta.record::<Part>(location.route, location.part(parts.upload, number)).await?;
        Ok(row.map(|(_, part)| part))
    }

    /// Copies a part's row into the ledger with its record index, and notes that in `progress`. With its own copy, the
    /// job keeps its input whatever becomes of the object. It returns `None` if the part has gone.
    async fn copy_part(
        &self,
        step: &mut PlanStep,
        input: Input<'_>,
        parts: &Parts,
        number: u16,
        range: Range<u64>,
        progress: &mut ObjectProgress,
    ) -> Result<Option<Part>> {
        let format = step.job.format;
        let source = PartLocation::of(step.job.input.bucket, input.key);
        let row = source.part(parts.upload, number);
        let Some((version, mut part)) = self.meta.record::<Part>(source.route, row.clone()).await? else {
            return Ok(None);
        };
        step.pin.add(part.content.extents.iter().copied());

        let stored_index = part.content.record_index.take();
        let scanner = &progress.copied.scanner;
        let extents = &part.content.extents;
        let found_index =
            self.record_index(format, range.clone(), input.object.size, extents, stored_index.clone(), scanner).await?;
        let scanner_at_end = found_index.as_ref().map_or(Scanner::Lost, |index| index.end.clone());
        progress.copied = CopiedParts { end: range.end, scanner: scanner_at_end };

        // A corrected index is written back, so that the next job need not find the boundaries again. An index of
        // another format, such as the offsets that an uploader has declared, is never replaced.
        let is_corrected = match (&stored_index, &found_index) {
            (Some(stored), Some(found)) => stored.format == format && stored != found,
            _ => false,
        };
        part.content.record_index = found_index;
        if is_corrected {
            let correction = Txn::default().check(row.clone(), Some(version)).put(row, &part);
            self.meta.commits(source.route, correction).await?;
        }
        step.put(step.ledger.part_location().part(parts.upload, number), &part);
        Ok(Some(part))
    }

    /// Adds `cut` to a split of the node that is best placed to read it.
    async fn pack(&self, step: &mut PlanStep, input: Input<'_>, cut: Cut) -> Result<()> {
        let map = self.peers.map();
        if exceed_one_slice(cut.extents.iter(), &map) {
            step.reject(input.key, &too_long(cut.range.start));
            return Ok(());
        }
        let mut placed = Vec::new();
        for named in cut.extents {
            placed.push(self.place_extent(step, named).await?);
        }
        let preferred_node = match input.object.layout {
            Layout::Tiny(_) => any_home(&map, input.key),
            Layout::Inline(_) | Layout::Parts(_) => preferred_node(&map, &placed),
        };
        let preferred_node = preferred_node.unwrap_or(self.peers.id);
        let extents =
            Vec::from_iter(placed.iter().map(|extent| LocatedExtent { named: extent.named, stored: extent.stored }));
        let slice = Slice {
            key: input.key.into(),
            layout: input.object.layout.clone(),
            range: cut.range,
            starts: cut.starts,
            rejected: false,
        };
        step.packer.add(slice, preferred_node, &holders_of_all(&placed), &extents);
        Ok(())
    }

    async fn place_extent(&self, step: &PlanStep, named: Extent) -> Result<Placed> {
        match self.blocks.locate_since(named, step.started).await {
            Ok((stored, location)) => Ok(Placed { named, stored, holders: location.holders().to_vec() }),
            // Planning goes on past a lost extent, which the check of the input reports later.
            Err(Error::Damaged(_)) => Ok(Placed { named, stored: named, holders: Vec::new() }),
            Err(error) => Err(error),
        }
    }
}

fn preferred_node(map: &PoolMap, extents: &[Placed]) -> Option<NodeId> {
    let bytes_and_holders = Vec::from_iter(extents.iter().map(|extent| (extent.named.len, &extent.holders[..])));
    let serves = |node| map.member(node).is_some_and(Member::is_serving);
    best_home(&bytes_and_holders, serves, |from, to| map.distance(from, to))
}

/// The nodes that hold every one of `extents`.
fn holders_of_all(extents: &[Placed]) -> Vec<NodeId> {
    let Some(first) = extents.first() else { return Vec::new() };
    let mut nodes = first.holders.clone();
    nodes.retain(|node| extents.iter().all(|extent| extent.holders.contains(node)));
    nodes
}

fn too_long(start: u64) -> String {
    format!("it cannot be cut within {MAX_SLICE_BLOCKS} blocks of byte {start}")
}

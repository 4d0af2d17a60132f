//! Finds and streams an object's bytes, in memory that depends neither on its size nor on the reader's pace.

use std::ops::Range;

use bytes::Bytes;
use ebb_core::extent::{self, Extent};
use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Layout, Part};
use ebb_protocol::transport::request_id;
use ebb_runtime::spawn;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio_util::task::AbortOnDropHandle;

use super::{Error, Objects, Result};
use crate::pins::Pin;

const AHEAD_PIECES: usize = 3;
const AHEAD_PIECE_BYTES: u64 = 1 << 20;
const SMALL_PIECE_BYTES: u64 = 64 << 10;

impl Objects {
    /// The extents that hold `range` of the object with `layout`, whose part rows are at `part_location`. A tiny object
    /// has none.
    pub fn extents(
        &self,
        part_location: &PartLocation,
        layout: &Layout,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Extent>> {
        let parts = match layout {
            Layout::Inline(extents) => return stream::iter(extent::slice(extents, range)).map(Ok).boxed(),
            Layout::Parts(parts) => parts,
            Layout::Tiny(_) => return stream::empty().boxed(),
        };
        let objects = self.clone();
        let part_location = part_location.clone();
        let upload = parts.upload;
        let extents_of_part = move |(number, within): (u16, Range<u64>)| {
            let objects = objects.clone();
            let route = part_location.route;
            let key = part_location.part(upload, number);
            async move {
                match objects.record::<Part>(route, key).await? {
                    Some((_, Part { content, .. })) if content.size >= within.end => {
                        Ok(stream::iter(extent::slice(&content.extents, within)).map(Ok))
                    }
                    _ => Err(part_gone(number)),
                }
            }
        };
        stream::iter(parts.covering(range)).then(extents_of_part).try_flatten().boxed()
    }

    /// The bytes of `range` of the object, verified. They are pinned, in case the object is replaced meanwhile.
    pub fn read(
        &self,
        part_location: &PartLocation,
        layout: &Layout,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        if let Some(bytes) = layout.tiny_bytes(range.clone()) {
            return stream::iter([Ok(bytes)]).boxed();
        }
        let pin = Pin::new(&self.pins);
        pin.add_layout(layout);
        let is_large = range.end.saturating_sub(range.start) > SMALL_PIECE_BYTES;
        let permit = if is_large { self.buffers.read_ahead() } else { None };
        let piece_bytes = if permit.is_some() { AHEAD_PIECE_BYTES } else { SMALL_PIECE_BYTES };
        let ahead = if permit.is_some() { AHEAD_PIECES } else { 1 };
        let pieces = self.extents(part_location, layout, range);
        let pieces = pieces.map_ok(move |extent| stream::iter(extent.pieces(piece_bytes)).map(Ok::<_, Error>));
        let blocks = self.blocks.clone();
        let request = request_id::current();
        // Each piece is a task, so that a reader who stalls leaves no call to a peer half done.
        let read = move |piece| {
            // The closure owns the permit and the pin, so they last as long as the stream.
            let _held = (&permit, &pin);
            let blocks = blocks.clone();
            let read = async move { blocks.read(piece).await };
            let task = AbortOnDropHandle::new(spawn(request_id::within(request, read)));
            async move { Ok(task.await??) }
        };
        pieces.try_flatten().map_ok(read).try_buffered(ahead).boxed()
    }
}

fn part_gone(number: u16) -> Error {
    let cause = format!("part {number} is gone: the object was replaced or deleted while it was being read");
    crate::Error::Unavailable(cause).into()
}

//! A split's bytes, for a worker. It names only the split, so it can reach nothing but its own job's data.

use std::collections::HashMap;

use bytes::Bytes;
use ebb_core::extent::Extent;
use ebb_core::id::{NodeId, SegmentId};
use ebb_core::job::Split;
use ebb_core::job::cover::sources;
use ebb_core::job::ledger::Ledger;
use ebb_core::job::stream::{Demand, READ_BYTES};
use futures::{StreamExt, TryStreamExt, stream};

use super::calls::{Brief, Briefing, Cursor, Opening, Piece, ReadSplit, Reading};
use super::stream::join;
use super::{Jobs, ended, ledger_of};
use crate::meter::Purpose;
use crate::rpc::{Access, Router};
use crate::{Error, Result};

const READS_AT_ONCE: usize = 8;

pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, Brief, _| {
        let (_, job) = jobs.running(ledger_of(caller)?).await?;
        Ok((Briefing { bucket: job.input.name, format: job.format, header: job.header }, Bytes::new()))
    });
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, call: ReadSplit, _| {
        jobs.read(ledger_of(caller)?, call).await
    });
}

/// What one reply is made of.
#[derive(Default)]
struct Portion {
    pieces: Vec<Piece>,
    extents: Vec<Extent>,
    /// How far the split is known to go on in each segment.
    ends: HashMap<SegmentId, u64>,
    next: Option<Cursor>,
}

impl Jobs {
    async fn read(&self, ledger: Ledger, call: ReadSplit) -> Result<(Reading, Bytes)> {
        self.running(ledger).await?;
        let Portion { pieces, extents, ends, next } = self.portion(ledger, call).await?;
        let (map, blocks) = (self.node.map(), &self.node.blocks);
        let mut files = Vec::new();
        for &extent in &extents {
            let (stored, location) = match blocks.locate(extent).await {
                Err(Error::Damaged(cause)) => return Ok((Reading::Blocked(extent.segment, cause), Bytes::new())),
                located => located?,
            };
            files.push((extent, stored, blocks.sound_copies(&location)));
        }
        let holders = Vec::from_iter(files.iter().map(|(.., copies)| Vec::from_iter(copies.iter().map(|it| it.0))));
        let holders = Vec::from_iter(holders.iter().map(Vec::as_slice));
        let senders = sources(&holders, |node| map.distance(self.node.id, node));

        let mut reads = Vec::new();
        for ((named, stored, copies), sender) in files.into_iter().zip(senders) {
            let granted = call.grant.until.filter(|(segment, _)| *segment == stored.segment).map_or(0, |it| it.1);
            let until = granted.max(stored.offset + ends[&named.segment] - named.offset);
            let file = copies.into_iter().find(|(node, _)| Some(*node) == sender);
            let demand =
                |(node, segment)| (node, Demand { job: ledger.0, extent: Extent { segment, ..stored }, until });
            let read = self.fetch(named, stored, file.map(demand), call.grant.decode);
            reads.push(async move { read.await.map_err(|error| (named.segment, error)) });
        }
        let read: Vec<_> = match stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await {
            Err((_, error)) if error.is_transient() && call.grant.decode => return Err(error),
            Err((segment, error)) => return Ok((Reading::Blocked(segment, error.to_string()), Bytes::new())),
            Ok(read) => read,
        };
        let local = read.iter().filter(|(sender, _)| *sender == Some(call.beside) && call.beside == self.node.id);
        let local_bytes = local.map(|(_, bytes)| bytes.len() as u64).sum();
        Ok((Reading::Bytes { pieces, next, local_bytes }, join(read.into_iter().map(|(_, bytes)| bytes).collect())))
    }

    async fn portion(&self, ledger: Ledger, ReadSplit { grant, cursor, .. }: ReadSplit) -> Result<Portion> {
        let split = self.node.meta.record::<Split>(ledger.route(), ledger.split(grant.split)).await?;
        let slices = (0..).zip(split.ok_or_else(ended)?.1.slices).skip(cursor.slice as usize);
        let (mut portion, mut room) = (Portion::default(), READ_BYTES);
        for (index, slice) in slices.filter(|(_, slice)| !slice.rejected) {
            let taken = if index == cursor.slice { cursor.taken.min(slice.bytes()) } else { 0 };
            let (start, len) = (slice.range.start + taken, room.min(slice.bytes() - taken));
            if room == 0 {
                return Ok(Portion { next: Some(Cursor { slice: index, taken }), ..portion });
            }
            let ahead = start..slice.range.end.min(start + ebb_core::job::stream::LONGEST_TURN_BYTES);
            let extents: Vec<_> = self.objects.extents(&ledger.shelf(), &slice.layout, ahead).try_collect().await?;
            for extent in &extents {
                let end = portion.ends.entry(extent.segment).or_default();
                *end = extent.end().max(*end);
            }
            portion.extents.extend(ebb_core::extent::slice(&extents, 0..len));
            let is_over = taken + len == slice.bytes();
            let (key, range, starts) = (slice.key, slice.range, slice.starts);
            let opens = (taken == 0).then_some(Opening { split: grant.split, slice: index, key, range, starts });
            portion.pieces.push(Piece { opens, len });
            if !is_over {
                return Ok(Portion { next: Some(Cursor { slice: index, taken: taken + len }), ..portion });
            }
            room -= len;
        }
        Ok(portion)
    }

    /// The bytes, with the node that has streamed them if one has.
    async fn fetch(
        &self,
        named: Extent,
        stored: Extent,
        stream: Option<(NodeId, Demand)>,
        decode: bool,
    ) -> Result<(Option<NodeId>, Bytes)> {
        let blocks = &self.node.blocks;
        if let Some((holder, demand)) = stream
            && let Ok(bytes) = self.streams.read(holder, demand).await
        {
            blocks.count_read(stored);
            return Ok((Some(holder), bytes));
        }
        if decode {
            return Ok((None, blocks.read(named).await?));
        }
        let (stored, location) = blocks.relocate(named).await?;
        let bytes = blocks.read_holders(&location, stored, Purpose::Users).await?;
        blocks.count_read(stored);
        Ok((location.holders().iter().copied().find(|_| location.holders().len() == 1), bytes))
    }
}

//! Serving a split's bytes to a worker. The worker names only the split, so it can reach nothing but its own job's
//! data.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::catalogue::Location;
use ebb_core::extent::Extent;
use ebb_core::id::{NodeId, SegmentId};
use ebb_core::job::Grant;
use ebb_core::job::cover::sources;
use ebb_core::job::ledger::Ledger;
use ebb_core::job::stream::{Demand, MergedRead, REPLY_BYTES, merge_reads};
use ebb_protocol::calls::segments::Purpose;
use ebb_protocol::calls::worker::{Brief, Briefing, ReadSplit, Reading};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::{Access, Router};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::read_plan::{NextBytes, ReadPlan};
use super::stream::join;
use super::{Jobs, ledger_of};
use crate::blocks::SegmentCopy;
use crate::{Error, Result};

const READS_AT_ONCE: usize = 8;

pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, Brief, _| {
        let (_, job) = jobs.running(ledger_of(caller)?).await?;
        let bucket = ebb_core::tenant::own_name(&job.input.name).into();
        Ok((Briefing { bucket, format: job.format, header: job.header }, Bytes::new()))
    });
    router.route_stream(Access::Job, jobs, read_to_end);
}

/// The replies to `first` and to each call that would follow from it. None is read before it is asked for.
fn read_to_end(jobs: Jobs, caller: Identity, first: ReadSplit) -> impl Stream<Item = Result<(Reading, Bytes)>> {
    let read_next = move |(jobs, call): (Jobs, Option<ReadSplit>)| async move {
        let Some(call) = call else { return Ok(None) };
        let (reading, body) = jobs.read(ledger_of(caller)?, call).await?;
        let next_call = match reading {
            Reading::Bytes { next, .. } => next.map(|cursor| ReadSplit { cursor, ..call }),
            Reading::Blocked(..) => None,
        };
        Ok(Some(((reading, body), (jobs, next_call))))
    };
    stream::try_unfold((jobs, Some(first)), read_next)
}

/// The bytes of one of a reply's extents.
struct Fetched {
    /// The extent's place in the reply.
    index: usize,
    /// The node that has sent the bytes, if that is known.
    sender: Option<NodeId>,
    bytes: Bytes,
}

/// A read through the stream manager of the node that holds a file.
struct StreamedRead {
    holder: NodeId,
    demand: Demand,
}

/// A read that has failed, with the segment that is at fault.
struct FailedRead {
    segment: SegmentId,
    error: Error,
}

impl Jobs {
    /// Reads the next bytes of a split, as many as fit into one reply.
    pub(super) async fn read(
        &self,
        ledger: Ledger,
        ReadSplit { grant, cursor, beside }: ReadSplit,
    ) -> Result<(Reading, Bytes)> {
        let mut read_plan = self.read_plan(ledger, grant.split, cursor).await?;
        // The objects' rows have the `named` extents. Compaction may have moved their bytes to other, `stored` ones.
        let NextBytes { pieces, extents: named, tiny } = read_plan.take(REPLY_BYTES);
        let mut stored = Vec::new();
        let mut locations = BTreeMap::new();
        for &extent in &named {
            let (extent, location) = match self.blocks.locate(extent).await {
                Err(Error::Damaged(cause)) => return Ok(blocked(extent.segment, cause)),
                located => located?,
            };
            stored.push(extent);
            locations.insert(extent.segment, location);
        }

        let copies = self.choose_copies(locations);
        let mut reads = Vec::new();
        for merged in merge_reads(&stored) {
            let until = wanted_until(&merged, &named, &read_plan, &grant);
            let streamed = copies.get(&merged.extent.segment).map(|copy| {
                let extent = Extent { segment: copy.segment, ..merged.extent };
                StreamedRead { holder: copy.node, demand: Demand { job: ledger.0, extent, until } }
            });
            reads.push(self.fetch(&named, merged, streamed, &grant));
        }
        let mut fetched = match stream::iter(reads).buffered(READS_AT_ONCE).try_concat().await {
            Ok(fetched) => fetched,
            Err(FailedRead { error, .. }) if error.is_transient() && grant.decode => return Err(error),
            Err(FailedRead { error: error @ Error::Incompatible(_), .. }) => return Err(error),
            Err(FailedRead { segment, error }) => return Ok(blocked(segment, error.to_string())),
        };

        fetched.sort_by_key(|part| part.index);
        let local_bytes = self.local_bytes(&fetched, beside);
        let next = read_plan.cursor();
        self.read_plans.keep(ledger, grant.split, read_plan);
        let body = join(interleave(fetched, tiny));
        Ok((Reading::Bytes { pieces, next, local_bytes }, body))
    }

    /// Counts the bytes that have not crossed the network on their way to a worker that runs `beside` a node.
    fn local_bytes(&self, fetched: &[Fetched], beside: NodeId) -> u64 {
        if beside != self.peers.id {
            return 0;
        }
        fetched.iter().filter(|part| part.sender == Some(beside)).map(|part| part.bytes.len() as u64).sum()
    }

    /// Chooses the copy that each segment is read from. A segment with no sound copy is left out.
    fn choose_copies(&self, locations: BTreeMap<SegmentId, Arc<Location>>) -> BTreeMap<SegmentId, SegmentCopy> {
        let map = self.peers.map();
        let mut candidates = Vec::new();
        let mut holders = Vec::new();
        for (segment, location) in locations {
            let copies = self.blocks.sound_copies(&location);
            holders.push(Vec::from_iter(copies.iter().map(|copy| copy.node)));
            candidates.push((segment, copies));
        }
        let holders = Vec::from_iter(holders.iter().map(Vec::as_slice));
        let senders = sources(&holders, |node| map.distance(self.peers.id, node));

        let mut chosen = BTreeMap::new();
        for ((segment, copies), sender) in candidates.into_iter().zip(senders) {
            if let Some(copy) = copies.into_iter().find(|copy| Some(copy.node) == sender) {
                chosen.insert(segment, copy);
            }
        }
        chosen
    }

    /// Fetches the parts of `merged` in one `streamed` read. If there is none, or it fails, they are read one by one.
    async fn fetch(
        &self,
        named: &[Extent],
        merged: MergedRead,
        streamed: Option<StreamedRead>,
        grant: &Grant,
    ) -> Result<Vec<Fetched>, FailedRead> {
        let mut fetched = Vec::new();
        if let Some(StreamedRead { holder, demand }) = streamed
            && let Ok(bytes) = self.streams.read(holder, demand).await
        {
            self.blocks.count_read(merged.extent);
            for (index, within) in merged.parts {
                fetched.push(Fetched { index, sender: Some(holder), bytes: bytes.slice(within) });
            }
            return Ok(fetched);
        }
        for (index, _) in merged.parts {
            let extent = named[index];
            let read = self.fetch_alone(index, extent, grant).await;
            fetched.push(read.map_err(|error| FailedRead { segment: extent.segment, error })?);
        }
        Ok(fetched)
    }

    /// Reads one extent with no stream manager: from any of its holders, or by decoding if the grant allows that.
    async fn fetch_alone(&self, index: usize, named: Extent, grant: &Grant) -> Result<Fetched> {
        if grant.decode {
            let bytes = self.blocks.read(named).await?;
            return Ok(Fetched { index, sender: None, bytes });
        }
        let (stored, location) = self.blocks.relocate(named).await?;
        let bytes = self.blocks.read_holders(&location, stored, Purpose::Users).await?;
        self.blocks.count_read(stored);
        let sender = match location.holders()[..] {
            [only] => Some(only),
            _ => None,
        };
        Ok(Fetched { index, sender, bytes })
    }
}

/// The bytes of a reply in order: those that were `fetched` for each extent, and between them those of `tiny` objects.
fn interleave(fetched: Vec<Fetched>, tiny: Vec<(usize, Bytes)>) -> Vec<Bytes> {
    let mut fetched = fetched.into_iter().peekable();
    let mut in_order = Vec::new();
    for (extents_before, bytes) in tiny {
        while let Some(part) = fetched.next_if(|part| part.index < extents_before) {
            in_order.push(part.bytes);
        }
        in_order.push(bytes);
    }
    in_order.extend(fetched.map(|part| part.bytes));
    in_order
}

/// The offset up to which the job wants the stored segment of `merged`. The stream manager may read ahead that far.
fn wanted_until(merged: &MergedRead, named: &[Extent], read_plan: &ReadPlan, grant: &Grant) -> u64 {
    let (first_index, _) = merged.parts[0];
    let first = named[first_index];
    let planned = merged.extent.offset + read_plan.ends[&first.segment] - first.offset;
    match grant.until {
        Some((segment, granted)) if segment == merged.extent.segment => planned.max(granted),
        _ => planned,
    }
}

/// The reply that tells a worker that `segment` cannot be read.
fn blocked(segment: SegmentId, cause: String) -> (Reading, Bytes) {
    (Reading::Blocked(segment, cause), Bytes::new())
}

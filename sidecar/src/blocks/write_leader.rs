//! A node as a write leader. It has one open segment: blocks are appended to all of its copies, many to one sync.
//!
//! An offset is written once only. After any failure the segment is sealed at the last append that all
//! copies synced, and the blocks go to a new one.

use std::sync::Arc;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::catalogue::{self, Seal, Segment, Staged, segment_key};
use ebb_core::extent::Extent;
use ebb_core::group_commit::pause_after;
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::meta::TxnResult;
use ebb_core::page::padded;
use ebb_core::placement::staging;
use ebb_core::pool::{Role, Sizes};
use ebb_protocol::calls::Call;
use ebb_protocol::calls::segments::{Append, Create, Release, WriteBlock};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::{new_uid, now, spawn};
use futures::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::batch_queue::BatchQueue;
use super::require_block_size;
use crate::failure::Failure;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::{Error, Result};

const QUEUE_LENGTH: usize = 256;
/// A larger append gains little from sharing its sync with more blocks.
const SMALL_APPEND_BYTES: usize = 256 << 10;

/// A block that waits to be appended.
struct Waiting {
    block: Bytes,
    reply: oneshot::Sender<Result<Extent>>,
}

pub(crate) fn start(router: &mut Router, peers: Arc<Peers>, meta: Meta, failure: &Failure) {
    let (queue, waiting) = mpsc::channel(QUEUE_LENGTH);
    failure.spawn("leads writes", WriteLeader { peers, meta, open: None }.run(waiting));
    router.route_raw(Access::Pool, &queue, async |queue: mpsc::Sender<Waiting>, _, WriteBlock, block: Bytes| {
        require_block_size(&block)?;
        let (reply, written) = oneshot::channel();
        let _ = queue.send(Waiting { block, reply }).await;
        let extent = written.await.map_err(|_| Error::Unavailable("the node is stopping".into()))??;
        Ok((extent, Bytes::new()))
    });
}

struct OpenSegment {
    staged: Staged,
    version: Uid,
    len: u64,
    crc: Digest,
}

struct WriteLeader {
    peers: Arc<Peers>,
    meta: Meta,
    open: Option<OpenSegment>,
}

/// The nodes that failed a batch, which its next segment leaves out, and the last one's error.
#[derive(Default)]
struct Failures {
    nodes: Vec<NodeId>,
    /// The nodes among `nodes` that had no room.
    full: Vec<NodeId>,
    error: Option<Error>,
}

fn bytes_of(batch: &[Waiting]) -> usize {
    batch.iter().map(|waiting| waiting.block.len()).sum()
}

impl WriteLeader {
    async fn run(mut self, receiver: mpsc::Receiver<Waiting>) {
        let mut queue = BatchQueue::new(receiver);
        while let Some(first) = queue.first().await {
            let batch = queue.fill_batch(first, |batch| bytes_of(batch) as u64 <= Sizes::MAX_BLOCK_BYTES);
            let is_small_load = bytes_of(&batch) < SMALL_APPEND_BYTES && !queue.has_left_over();
            let started = Instant::now();
            let count = batch.len();
            self.write_batch(batch).await;

            let pause = pause_after(count, started.elapsed());
            if is_small_load && !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    /// Appends the blocks as one, and tells each block's writer its extent.
    async fn write_batch(&mut self, batch: Vec<Waiting>) {
        let bytes = match &batch[..] {
            [only] => only.block.clone(),
            _ => batch.iter().map(|waiting| &waiting.block[..]).collect::<Vec<_>>().concat().into(),
        };
        let written = self.write(bytes).await;
        let mut skipped = 0;
        for Waiting { block, reply } in batch {
            let len = block.len() as u64;
            let _ = reply.send(written.clone().map(|all| Extent { offset: all.offset + skipped, len, ..all }));
            skipped += len;
        }
    }

    async fn write(&mut self, bytes: Bytes) -> Result<Extent> {
        let map = self.peers.map();
        let len = bytes.len() as u64;
        if let Some(full) = self.open.take_if(|open| open.len + len > map.sizes.segment_bytes) {
            spawn(seal(self.meta.clone(), full));
        }
        // An old segment may simply have been sealed, which is nobody's fault.
        if let Some(open) = self.open.take()
            && let Some(extent) = self.append(open, &bytes, &mut Failures::default()).await
        {
            return Ok(extent);
        }
        let mut failures = Failures::default();
        loop {
            if let Some(open) = self.begin(len, &mut failures).await?
                && let Some(extent) = self.append(open, &bytes, &mut failures).await
            {
                return Ok(extent);
            }
        }
    }

    /// Appends `bytes` to every copy, and keeps the segment open. If a copy fails, it seals the segment and gives
    /// `None`.
    async fn append(&mut self, mut open: OpenSegment, bytes: &Bytes, failures: &mut Failures) -> Option<Extent> {
        let extent = Extent { segment: open.staged.id, offset: open.len, len: bytes.len() as u64 };
        let append = Append { segment: extent.segment, offset: extent.offset, is_bulk: None };
        if !self.on_all(&open.staged.copies, &append, bytes, failures).await {
            if open.len > 0 {
                spawn(seal(self.meta.clone(), open));
            }
            return None;
        }
        open.crc.update(bytes);
        open.crc.update(&vec![0; (padded(extent.len) - extent.len) as usize]);
        open.len += padded(extent.len);
        self.open = Some(open);
        Some(extent)
    }

    /// Opens a segment for `len` bytes or more; `None` if one of the nodes that it chose failed.
    async fn begin(&self, len: u64, failures: &mut Failures) -> Result<Option<OpenSegment>> {
        let node = self.peers.id;
        let map = self.peers.map();
        let Some(Role::Fundamental { group }) = map.member(node).map(|member| member.role) else {
            return Err(Error::Moved(format!("{} is not a fundamental node", map.name(node))));
        };
        let id = SegmentId { group, uid: new_uid() };
        let copies = staging(&map, node, &id.uid.0, &failures.nodes).filter(|_| !failures.nodes.contains(&node));
        let Some(copies) = copies else {
            let lack = format!("new data needs {} nodes", map.redundancy.copies());
            return Err(match failures.error.take() {
                Some(Error::Full(cause)) => Error::Full(format!("{lack} with room, and {cause}")),
                Some(cause) => Error::Unavailable(format!("{lack}, and {cause}")),
                None => Error::Unavailable(format!("{lack}, and fewer are awake")),
            });
        };
        if !self.on_all(&copies, &Create { segment: id, room: len }, &Bytes::new(), failures).await {
            // A full node has made no file. Each release holds up the catalogue's commits while its replicas are asked.
            let holders = Vec::from_iter(copies.into_iter().filter(|copy| !failures.full.contains(copy)));
            let peers = self.peers.clone();
            spawn(async move {
                let discard = Release { segment: id };
                join_all(holders.iter().map(|&copy| peers.call(copy, &discard))).await
            });
            return Ok(None);
        }
        let staged = Staged::open(id, copies, now());
        let txn = catalogue::revise(group)
            .check(segment_key(id), None)
            .put(segment_key(id), &Segment::Staged(staged.clone()));
        match self.meta.commit(catalogue::route(group), txn).await? {
            TxnResult::Committed(version) => {
                Ok(Some(OpenSegment { staged, version, len: 0, crc: Digest::new(CrcAlgorithm::Crc32Iscsi) }))
            }
            TxnResult::Refused { .. } => Err(Error::Unavailable(format!("the segment id {id} is taken"))),
        }
    }

    /// Makes the call on every copy, and says whether it has succeeded on all.
    async fn on_all(&self, copies: &[NodeId], call: &impl Call, body: &Bytes, failures: &mut Failures) -> bool {
        let results = join_all(copies.iter().map(|&copy| self.peers.exchange(copy, call, body.clone()))).await;
        let before = failures.nodes.len();
        for (&copy, result) in copies.iter().zip(results) {
            let Err(error) = result else { continue };
            failures.nodes.push(copy);
            if matches!(error, Error::Full(_)) {
                failures.full.push(copy);
            }
            failures.error = Some(error);
        }
        failures.nodes.len() == before
    }
}

/// Seals a segment at the length that every copy has synced, so that none needs measuring. If this fails, the group
/// coordinator seals it later.
async fn seal(meta: Meta, OpenSegment { staged, version, len, crc }: OpenSegment) -> Result<TxnResult> {
    let group = staged.id.group;
    let key = segment_key(staged.id);
    let sealed = Segment::Staged(Staged { seal: Some(Seal { len, crc: crc.finalize() as u32 }), ..staged });
    let txn = catalogue::revise(group).check(key.clone(), Some(version)).put(key, &sealed);
    meta.commit(catalogue::route(group), txn).await
}

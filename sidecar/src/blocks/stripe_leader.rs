//! A node as the leader of a [`GrowingStripe`], whose module argues why this is safe. Blocks are added to the stripe
//! in bands, many to one sync.
//!
//! A block that fails here is staged instead, so nothing is tried for long.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::band::{Band, Cuts};
use ebb_core::catalogue::{self, GrowingStripe, Segment, StripeNodes, segment_key, stripe_key};
use ebb_core::extent::Extent;
use ebb_core::id::{NodeId, Uid};
use ebb_core::meta::{Txn, TxnResult};
use ebb_core::pool::{PoolMap, Sizes};
use ebb_protocol::calls::checkpoints::CheckpointStripe;
use ebb_protocol::calls::segments::{Append, Create, EncodeBlock, Release};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::{new_uid, now, spawn, spawn_blocking};
use futures::future::{join_all, try_join_all};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::batch_queue::BatchQueue;
use super::{Blocks, require_block_size};
use crate::failure::Failure;
use crate::peers::Peers;
use crate::{Error, Result};

const QUEUE_LENGTH: usize = 256;
/// A band takes no further block past this size, which bounds the memory for its cells.
const BAND_BYTES: u64 = 3 * Sizes::MAX_BLOCK_BYTES;
/// After a failure, blocks are refused at once for a pause that doubles until one succeeds. Each attempt may hold them
/// up for as long as a dead node takes to time out.
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

/// A block that waits for a band.
struct Waiting {
    block: Bytes,
    home: NodeId,
    cuts: Cuts,
    /// The most that it adds to a cell.
    cell_bytes: u64,
    reply: oneshot::Sender<Result<Vec<Extent>>>,
}

pub(super) fn start(router: &mut Router, blocks: &Arc<Blocks>, failure: &Failure) {
    let (queue, waiting) = mpsc::channel(QUEUE_LENGTH);
    let leader =
        StripeLeader { blocks: blocks.clone(), recorded: None, pause: Duration::ZERO, paused_until: Instant::now() };
    failure.spawn("leads a stripe", leader.run(waiting));
    let intake = Arc::new(Intake { blocks: blocks.clone(), queue });
    router.route_raw(Access::Pool, &intake, async |intake: Arc<Intake>, _, call: EncodeBlock, block: Bytes| {
        Ok((intake.take(call, block).await?, Bytes::new()))
    });
}

/// Checks blocks, and queues them for the leader.
struct Intake {
    blocks: Arc<Blocks>,
    queue: mpsc::Sender<Waiting>,
}

impl Intake {
    async fn take(&self, EncodeBlock { home, cuts }: EncodeBlock, block: Bytes) -> Result<Vec<Extent>> {
        require_block_size(&block)?;
        let width = self.blocks.peers.map().redundancy.data;
        if !cuts.are_valid(block.len(), width) {
            return Err(Error::Invalid(format!("the block is not cut for {width} data pieces")));
        }
        let cell_bytes = cuts.cell_bytes(block.len(), width);
        let (reply, encoded) = oneshot::channel();
        let _ = self.queue.send(Waiting { block, home, cuts, cell_bytes, reply }).await;
        encoded.await.map_err(|_| Error::Unavailable("the node is stopping".into()))?
    }
}

/// A stripe that the catalogue has as its leader knows it.
struct Recorded {
    stripe: GrowingStripe,
    /// The version of its row.
    version: Uid,
}

/// Why a band has not been added.
enum Setback {
    /// The stripe takes no more: a task has changed its row, or a node has closed its file.
    Ended(Error),
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Setback {
    fn from(error: E) -> Self {
        match error.into() {
            closed @ Error::NotFound(_) => Self::Ended(closed),
            error => Self::Failed(error),
        }
    }
}

struct StripeLeader {
    blocks: Arc<Blocks>,
    recorded: Option<Recorded>,
    /// The length of the last pause, or zero after a success.
    pause: Duration,
    paused_until: Instant,
}

impl StripeLeader {
    async fn run(mut self, receiver: mpsc::Receiver<Waiting>) {
        let mut queue = BatchQueue::new(receiver);
        while let Some(first) = queue.first().await {
            let map = self.blocks.peers.map();
            let batch = queue.fill_batch(first, |batch| fit_one_band(batch, map.sizes));
            self.answer(&map, batch).await;
        }
    }

    /// Adds the blocks as one band, and tells each block's writer its extents.
    async fn answer(&mut self, map: &PoolMap, batch: Vec<Waiting>) {
        let encoded = if Instant::now() < self.paused_until {
            Err(Error::Unavailable("encoding on arrival has just failed".into()))
        } else {
            let encoded = self.encode(map, &batch).await;
            self.note_outcome(encoded.as_ref().err());
            encoded
        };
        for (index, Waiting { reply, .. }) in batch.into_iter().enumerate() {
            let _ = reply.send(encoded.as_ref().map(|extents| extents[index].clone()).map_err(Error::clone));
        }
    }

    fn note_outcome(&mut self, failure: Option<&Error>) {
        let Some(error) = failure else {
            self.pause = Duration::ZERO;
            return;
        };
        self.pause = (2 * self.pause).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.paused_until = Instant::now() + self.pause;
        tracing::warn!(%error, pause = ?self.pause, "blocks cannot be encoded as they arrive, and are staged for now");
    }

    /// Gives the extents of each block.
    async fn encode(&mut self, map: &PoolMap, batch: &[Waiting]) -> Result<Vec<Vec<Extent>>> {
        let cell_bytes = batch.iter().map(|waiting| waiting.cell_bytes).sum();
        if let Some(recorded) = self.recorded.take().filter(|recorded| recorded.stripe.takes(map, cell_bytes)) {
            match self.add_band(recorded, batch).await {
                Ok(extents) => return Ok(extents),
                Err(Setback::Ended(cause)) => tracing::debug!(%cause, "a stripe has stopped growing"),
                Err(Setback::Failed(error)) => return Err(error),
            }
        }
        let recorded = self.begin(map, cell_bytes).await?;
        self.add_band(recorded, batch).await.map_err(|(Setback::Ended(error) | Setback::Failed(error))| error)
    }

    /// Creates the files of a new stripe, with room for cells of `cell_bytes`, and then records it.
    async fn begin(&self, map: &PoolMap, cell_bytes: u64) -> Result<Recorded> {
        let peers = &self.blocks.peers;
        let nodes = StripeNodes::choose(map, peers.id, &new_uid().0);
        let nodes = nodes.ok_or_else(|| Error::Unavailable("too few nodes of the group are awake".into()))?;
        let stripe = GrowingStripe::new(map, nodes, new_uid, now());

        let create = |(node, segment)| async move { peers.call(node, &Create { segment, room: cell_bytes }).await };
        let created = join_all(stripe.files().map(create)).await;
        if let Some(error) = created.into_iter().find_map(Result::err) {
            for (node, segment) in stripe.files() {
                let peers = peers.clone();
                spawn(async move { peers.call(node, &Release { segment }).await });
            }
            return Err(error);
        }

        let mut txn = catalogue::revise(stripe.group());
        for (_, segment) in stripe.files() {
            txn = txn.put(segment_key(segment), &Segment::Striped(stripe.row().id));
        }
        let version = self.record(&stripe, None, txn).await?;
        let version =
            version.ok_or_else(|| Error::Unavailable(format!("the stripe id {} is taken", stripe.row().id)))?;
        spawn(checkpoint(peers.clone(), CheckpointStripe { group: stripe.group(), stripe: stripe.row().id }));
        Ok(Recorded { stripe, version })
    }

    /// Appends a band to every piece, and then records it. The stripe is kept only if all of that succeeds.
    async fn add_band(&mut self, recorded: Recorded, batch: &[Waiting]) -> Result<Vec<Vec<Extent>>, Setback> {
        let Recorded { stripe, version } = recorded;
        let offset = stripe.piece_bytes();
        let (band, extents) = lay_out(&stripe, batch)?;
        let (stripe, cells) = self.compute(stripe, band).await?;

        let peers = &self.blocks.peers;
        let append = |((node, segment), cell): (_, Vec<u8>)| async move {
            peers.exchange(node, &Append { segment, offset, is_bulk: Some(true) }, cell.into()).await
        };
        try_join_all(stripe.files().zip(cells).map(append)).await?;

        let Some(version) = self.record(&stripe, Some(version), catalogue::revise(stripe.group())).await? else {
            return Err(Setback::Ended(Error::Unavailable(format!("stripe {} has been changed", stripe.row().id))));
        };
        self.recorded = Some(Recorded { stripe, version });
        Ok(extents)
    }

    /// Gives the stripe as it will be with `band`, and the band's cells.
    async fn compute(&self, mut stripe: GrowingStripe, band: Band) -> Result<(GrowingStripe, Vec<Vec<u8>>)> {
        let code = self.blocks.code(stripe.row().code_in(&self.blocks.peers.map()))?;
        let now = now();
        spawn_blocking(move || {
            let cells = band.encode(&code, stripe.row().parity().len());
            let cells = cells.map_err(|error| Error::Invalid(format!("stripe {}: {error}", stripe.row().id)))?;
            stripe.grow(&cells, now);
            Ok((stripe, cells))
        })
        .await?
    }

    /// Commits the stripe's row together with `txn`, and gives its version; `None` unless that was `expected` before.
    async fn record(&self, stripe: &GrowingStripe, expected: Option<Uid>, txn: Txn) -> Result<Option<Uid>> {
        let key = stripe_key(stripe.group(), stripe.row().id);
        let txn = txn.check(key.clone(), expected).put(key, stripe.row());
        Ok(match self.blocks.meta.commit(catalogue::route(stripe.group()), txn).await? {
            TxnResult::Committed(version) => Some(version),
            TxnResult::Refused { .. } => None,
        })
    }
}

/// No write waits for this, and none fails with it: a checkpoint only serves in a disaster.
async fn checkpoint(peers: Arc<Peers>, call: CheckpointStripe) {
    let Some(group_coordinator) = catalogue::group_coordinator(&peers.map(), call.group) else { return };
    if let Err(error) = peers.call(group_coordinator, &call).await {
        tracing::warn!(stripe = %call.stripe, %error, "a new stripe is in no checkpoint until the next is taken");
    }
}

/// Whether the blocks fit into memory together, and their cells into one append.
fn fit_one_band(batch: &[Waiting], sizes: Sizes) -> bool {
    let bytes: u64 = batch.iter().map(|waiting| waiting.block.len() as u64).sum();
    let cell_bytes: u64 = batch.iter().map(|waiting| waiting.cell_bytes).sum();
    bytes <= BAND_BYTES && cell_bytes <= sizes.segment_bytes.min(Sizes::MAX_BLOCK_BYTES)
}

/// The next band of `stripe`, and the extents that each block will have in it.
fn lay_out(stripe: &GrowingStripe, batch: &[Waiting]) -> Result<(Band, Vec<Vec<Extent>>), Setback> {
    let mut band = Band::new(stripe.row().data);
    let mut extents = Vec::new();
    for Waiting { block, home, cuts, .. } in batch {
        let Some(piece) = stripe.data_piece_on(*home) else {
            return Err(Setback::Ended(Error::Unavailable(format!("the stripe has no data piece on node {home}"))));
        };
        extents.push(band.add(block, cuts, piece).into_iter().map(|span| stripe.extent_of(span)).collect());
    }
    Ok((band, extents))
}

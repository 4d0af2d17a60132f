//! Writing blocks durably, and reading them by their extents, wherever in the pool they lie.

mod arrival;
mod batch_queue;
mod decode;
mod locate;
mod read;
mod read_counts;
mod stripe_leader;
mod write_leader;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::catalogue::StripeCode;
use ebb_core::codec::Code;
use ebb_core::extent::Extent;
use ebb_core::id::GroupId;
use ebb_core::placement::write_leaders;
use ebb_core::pool::{PoolMap, Sizes};
use ebb_protocol::calls::segments::WriteBlock;
use ebb_protocol::transport::Router;
use ebb_runtime::serve::register;
use parking_lot::Mutex;
use prometheus::{IntCounter, Registry};
use tokio::time::Instant;

pub(crate) use self::locate::Located;
pub(crate) use self::read::{ReadOptions, SegmentCopy};
pub(crate) use self::read_counts::ReadCounter;
use crate::directives::CurrentDirectives;
use crate::meta::{Meta, Store};
use crate::peers::Peers;
use crate::{Error, Result};

/// `store` is where the counts of reads are saved.
pub(crate) fn start(router: &mut Router, blocks: &Arc<Blocks>, store: &Arc<Store>) {
    write_leader::start(router, blocks.peers.clone(), blocks.meta.clone(), &store.failure);
    stripe_leader::start(router, blocks, &store.failure);
    read_counts::start(router, blocks, store);
}

pub(crate) struct Blocks {
    peers: Arc<Peers>,
    meta: Meta,
    directives: CurrentDirectives,
    arrivals: arrival::ArrivalCounts,
    cache: Mutex<locate::LocationCache>,
    pub reads: ReadCounter,
    read_bytes: Mutex<BTreeMap<GroupId, u64>>,
    /// The codes that stripes have named so far.
    codes: Mutex<HashMap<StripeCode, Arc<Code>>>,
    /// When a read of each group last failed for want of a sleeping node.
    starved: Mutex<BTreeMap<GroupId, Instant>>,
    decoded_bytes: IntCounter,
    damaged_reads: IntCounter,
}

impl Blocks {
    pub fn new(
        peers: Arc<Peers>,
        meta: Meta,
        directives: CurrentDirectives,
        store: &Store,
        registry: &Registry,
    ) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        Self {
            peers,
            meta,
            directives,
            arrivals: arrival::ArrivalCounts::new(registry),
            cache: Mutex::default(),
            reads: ReadCounter::load(store),
            codes: Mutex::default(),
            starved: Mutex::default(),
            read_bytes: Mutex::default(),
            decoded_bytes: counter("ebb_node_decoded_bytes_total", "Bytes computed from other members of a stripe."),
            damaged_reads: counter("ebb_node_damaged_reads_total", "Reads that found a file damaged or missing."),
        }
    }

    /// Writes `block` with this node as its write leader, if it can be one.
    pub async fn write_here(&self, block: Bytes) -> Result<Extent> {
        let hint = write_leaders(&self.peers.map(), 0).iter().position(|&node| node == self.peers.id);
        self.write(hint.unwrap_or(0) as u64, block).await
    }

    /// Returns once `block` is synced on `tolerance + 1` nodes. Blocks with one `hint` share a write leader.
    pub async fn write(&self, hint: u64, block: Bytes) -> Result<Extent> {
        let block = &block;
        let attempt = |map: Arc<PoolMap>| async move {
            let mut failure = None::<Error>;
            for write_leader in write_leaders(&map, hint) {
                match self.peers.exchange(write_leader, &WriteBlock, block.clone()).await {
                    Ok((extent, _)) => {
                        tracing::debug!(%write_leader, segment = %extent.segment, bytes = extent.len, "a block is durable");
                        return Ok(extent);
                    }
                    // The first error that may pass is kept, so that the write is tried again.
                    Err(_) if failure.as_ref().is_some_and(Error::is_transient) => {}
                    Err(error) => failure = Some(error),
                }
            }
            Err(failure.unwrap_or_else(|| Error::Unavailable("no fundamental node is awake".into())))
        };
        self.peers.retry(attempt).await
    }
}

fn require_block_size(block: &[u8]) -> Result<()> {
    if !(1..=Sizes::MAX_BLOCK_BYTES).contains(&(block.len() as u64)) {
        return Err(Error::Invalid(format!("a block has 1 to {} bytes", Sizes::MAX_BLOCK_BYTES)));
    }
    Ok(())
}

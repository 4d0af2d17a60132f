//! Extents that are in use and that no row names yet, and the safe way to commit a row that names them.
//!
//! A pin lives in this process's memory, and only advises compaction. What makes a commit safe is the
//! barrier, as [`ebb_core::reclaim`] argues.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ebb_core::catalogue;
use ebb_core::extent::Extent;
use ebb_core::id::{GroupId, SegmentId, ShardId, Uid};
use ebb_core::meta::{Route, Txn, TxnResult};
use ebb_core::object::Layout;
use ebb_core::reclaim::{Closing, Relocation, barrier, closing_key, relocation_key};
use ebb_protocol::calls::metadata::primary_of;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::blocks::Blocks;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::{Error, Result};

const ATTEMPTS: usize = 16;
const LOOKUPS_AT_ONCE: usize = 16;

#[derive(Default)]
struct Held {
    extents: Vec<Extent>,
    /// The uploads whose part rows are being read.
    uploads: Vec<Uid>,
}

#[derive(Clone, Copy)]
struct KnownBarrier {
    /// `None` if the shard had no barrier.
    version: Option<Uid>,
    learnt: Instant,
}

/// All pins of this node.
pub(crate) struct Pins {
    peers: Arc<Peers>,
    meta: Meta,
    blocks: Arc<Blocks>,
    next: AtomicU64,
    held: Mutex<HashMap<u64, Held>>,
    /// What this node last learnt of each shard's barrier.
    barriers: Mutex<HashMap<ShardId, KnownBarrier>>,
}

impl Pins {
    pub fn new(peers: Arc<Peers>, meta: Meta, blocks: Arc<Blocks>) -> Self {
        Self { peers, meta, blocks, next: AtomicU64::default(), held: Mutex::default(), barriers: Mutex::default() }
    }

    pub fn extents(&self, group: GroupId) -> Vec<Extent> {
        let held = self.held.lock();
        let all = held.values().flat_map(|pin| &pin.extents);
        all.filter(|extent| extent.segment.group == group).copied().collect()
    }

    pub fn uploads(&self) -> Vec<Uid> {
        self.held.lock().values().flat_map(|held| &held.uploads).copied().collect()
    }
}

/// Advises compaction to keep some extents until it is dropped, and commits the rows that name them.
pub(crate) struct Pin {
    pins: Arc<Pins>,
    id: u64,
    /// All of the pinned extents were written after this time.
    since: Option<Instant>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.pins.held.lock().remove(&self.id);
    }
}

impl Pin {
    /// For extents of any age.
    pub fn new(pins: &Arc<Pins>) -> Self {
        Self { pins: pins.clone(), id: pins.next.fetch_add(1, Ordering::Relaxed), since: None }
    }

    /// For extents whose writing begins after this call.
    pub fn for_writing(pins: &Arc<Pins>) -> Self {
        let mut pin = Self::new(pins);
        pin.since = Some(Instant::now());
        pin
    }

    pub fn add(&self, extents: impl IntoIterator<Item = Extent>) {
        self.pins.held.lock().entry(self.id).or_default().extents.extend(extents);
    }

    pub fn add_layout(&self, layout: &Layout) {
        match layout {
            Layout::Inline(extents) => self.add(extents.iter().copied()),
            Layout::Parts(_) => self.keep_parts(layout),
            Layout::Tiny(_) => {}
        }
    }

    /// Keeps the object's part rows, if it has any.
    pub fn keep_parts(&self, layout: &Layout) {
        if let Layout::Parts(parts) = layout {
            self.pins.held.lock().entry(self.id).or_default().uploads.push(parts.upload);
        }
    }

    /// Commits `txn`, whose rows may name the pinned extents, unless those have been reclaimed. A refusal
    /// names one of `txn`'s own checks.
    pub async fn commit(&self, route: Route, txn: Txn) -> Result<TxnResult> {
        let meta = &self.pins.meta;
        let pins = &self.pins;
        if pins.held.lock().get(&self.id).is_none_or(|held| held.extents.is_empty()) {
            return meta.commit(route, txn).await;
        }
        let (shard, _) = primary_of(&self.pins.peers.map(), route)?;
        let mut known = pins.barriers.lock().get(&shard).copied();
        for _ in 0..ATTEMPTS {
            // The extents are safe without a rescue only if their writing began after the barrier's version was learnt.
            let may_be_closed = self.since.is_none_or(|since| known.is_some_and(|known| known.learnt >= since));
            if may_be_closed {
                self.rescue().await?;
            }
            let guarded = txn.clone().check(barrier(), known.and_then(|known| known.version));
            match meta.commit(route, guarded).await? {
                TxnResult::Refused { key, found } if key == barrier() => {
                    let current = KnownBarrier { version: found.map(|row| row.version), learnt: Instant::now() };
                    pins.barriers.lock().insert(shard, current);
                    known = Some(current);
                }
                outcome => return Ok(outcome),
            }
        }
        Err(Error::Unavailable("compaction keeps interrupting the write".into()))
    }

    /// Defeats any compaction that has closed one of the segments, and then checks that the bytes are still there.
    async fn rescue(&self) -> Result<()> {
        let meta = &self.pins.meta;
        let mut segments = BTreeMap::<SegmentId, Vec<Extent>>::new();
        for &extent in self.pins.held.lock().get(&self.id).into_iter().flat_map(|held| &held.extents) {
            segments.entry(extent.segment).or_default().push(extent);
        }
        let mut groups = Vec::from_iter(segments.keys().map(|segment| segment.group));
        groups.dedup();
        for group in groups {
            let route = catalogue::route(group);
            let key = closing_key(group);
            if let Some((version, Closing(closing))) = meta.record(route, key.clone()).await?
                && closing.into_iter().any(|uid| segments.contains_key(&SegmentId { group, uid }))
            {
                // If this is refused, that compaction is over, and a later one has yet to raise its barriers.
                meta.commits(route, Txn::default().check(key.clone(), Some(version)).delete(key)).await?;
            }
        }
        let checks = stream::iter(segments).map(|(segment, extents)| self.require_kept(segment, extents));
        checks.buffer_unordered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// Fails unless `extents` are still in `segment`, or compaction has moved all of them.
    async fn require_kept(&self, segment: SegmentId, extents: Vec<Extent>) -> Result<()> {
        // This fails if the stripe goes just now, and then there may be a relocation record.
        let location = self.pins.blocks.look_up(segment).await;
        if let Ok(Some(location)) = &location
            && extents.iter().all(|&extent| location.covers(extent))
        {
            return Ok(());
        }
        let relocation =
            self.pins.meta.record::<Relocation>(catalogue::route(segment.group), relocation_key(segment)).await?;
        if let Some((_, relocation)) = relocation
            && extents.iter().all(|&extent| relocation.follow(extent).is_some())
        {
            return Ok(());
        }
        location?;
        Err(Error::Unavailable(format!("bytes in segment {segment} were reclaimed before a row named them")))
    }
}

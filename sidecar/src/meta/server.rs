//! The shards that this node leads, and the calls that reach them.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_core::format::Version;
use ebb_core::id::{Epoch, ShardId};
use ebb_core::meta::{Outcome, Page, RECEIPT_LIFETIME, Row};
use ebb_core::pool::{BadCopy, ClosedShard, PoolMap};
use ebb_protocol::calls::metadata::{AskLease, Commit, Get, LastBatch, ReadJournal, Replicate, Scan, Settle};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::{now, spawn_blocking};
use futures::future::try_join_all;
use parking_lot::RwLock;
use prometheus::Registry;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::lease::{self, HANDOVER, Leases};
use super::primary::{Primary, SentRows, verified_read};
use super::replica::{self, Snapshot, moved};
use super::scrub::Scrub;
use super::store::Store;
use super::{discard, housekeeping, journal, shrink};
use crate::peers::Peers;
use crate::{Error, Result};

/// A primary with its task, which ends when this is dropped.
struct Leading {
    primary: Arc<Primary>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone)]
pub(crate) struct Primaries {
    by_shard: Arc<RwLock<BTreeMap<ShardId, Leading>>>,
    sent_rows: SentRows,
}

impl Primaries {
    pub fn new(registry: &Registry) -> Self {
        Self { by_shard: Arc::default(), sent_rows: SentRows::new(registry) }
    }

    pub(super) fn all(&self) -> Vec<Arc<Primary>> {
        self.by_shard.read().values().map(|leading| leading.primary.clone()).collect()
    }

    /// The copies that this node has found bad as a primary.
    pub fn bad_copies(&self) -> Vec<BadCopy> {
        self.all().iter().flat_map(|primary| primary.bad_copies()).collect()
    }

    /// The shard that this node has been unable to serve for longest.
    pub fn closed_shard(&self) -> Option<ClosedShard> {
        self.all().iter().filter_map(|primary| primary.closure()).max_by_key(|closed| closed.lasted)
    }

    pub(super) fn of(&self, shard: ShardId) -> Result<Arc<Primary>> {
        self.by_shard.read().get(&shard).map(|leading| leading.primary.clone()).ok_or_else(|| moved(shard))
    }

    async fn get(self, Get { shard, key }: Get) -> Result<Option<Row>> {
        Ok(self.of(shard)?.read().await?.get(&key)?)
    }

    async fn scan(self, Scan { shards, span, limit, agreed }: Scan) -> Result<Page> {
        let primaries: Vec<_> = shards.into_iter().map(|shard| self.of(shard)).collect::<Result<_>>()?;
        if agreed == Some(true) {
            let pages =
                try_join_all(primaries.iter().map(|primary| primary.scan_verified(span.clone(), limit))).await?;
            return Ok(Page::merge(pages, limit));
        }
        let snapshots = try_join_all(primaries.iter().map(|primary| primary.read())).await?;
        Ok(spawn_blocking(move || Snapshot::scan(snapshots.iter().map(Arc::as_ref), &span, limit)).await??)
    }

    async fn commit(self, Commit { shard, id, txn, version }: Commit) -> Result<Outcome> {
        let skew = now().since(id.started).max(id.started.since(now()));
        if skew > RECEIPT_LIFETIME / 2 {
            return Err(Error::Io(format!("the clocks of two nodes differ by about {}s: set them", skew.as_secs())));
        }
        self.of(shard)?.commit(id, txn, version.unwrap_or(Version::V1)).await
    }

    /// Keeps a [`Primary`] running for each shard that the map says this node leads.
    async fn follow_maps(self, store: Arc<Store>, peers: Arc<Peers>) {
        let leases = Arc::new(Leases::new(peers.clone()));
        let mut maps = peers.maps();
        let mut previous = Epoch::default();
        loop {
            let map = maps.borrow_and_update().clone();
            self.follow_map(&map, previous, &store, &peers, &leases);
            previous = map.epoch;
            if maps.changed().await.is_err() {
                return;
            }
        }
    }

    /// Keeps the primaries whose lists of replicas are unchanged, starts those that `map` newly asks for, and stops the
    /// rest. `previous` is the epoch of the last map that was followed.
    fn follow_map(&self, map: &PoolMap, previous: Epoch, store: &Arc<Store>, peers: &Arc<Peers>, leases: &Arc<Leases>) {
        let mut primaries = self.by_shard.write();
        let mut old = std::mem::take(&mut *primaries);
        for (shard, replicas) in map.shards() {
            if replicas.primary() != peers.id || map.is_restoring(shard) {
                continue;
            }
            let starts = match old.remove(&shard) {
                Some(leading) if leading.primary.replicas.since == replicas.since => {
                    primaries.insert(shard, leading);
                    continue;
                }
                // With no map in between, no other node can have led.
                Some(leading) if map.epoch.0 == previous.0 + 1 => leading.primary.starts,
                _ => Instant::now() + HANDOVER,
            };
            let sent_rows = self.sent_rows.clone();
            let (primary, proposals) =
                Primary::new(shard, replicas.clone(), starts, store.clone(), peers.clone(), leases.clone(), sent_rows);
            let lead = store.failure.spawn("leads a shard", primary.clone().lead(proposals));
            primaries.insert(shard, Leading { primary, _task: AbortOnDropHandle::new(lead) });
        }
    }
}

pub(crate) fn start(
    router: &mut Router,
    store: &Arc<Store>,
    peers: &Arc<Peers>,
    primaries: Primaries,
    scrub: Arc<Scrub>,
) {
    router.route(Access::Pool, &primaries, Primaries::get);
    router.route(Access::Pool, &primaries, Primaries::scan);
    router.route(Access::Pool, &primaries, Primaries::commit);
    router.route(Access::Pool, peers, async |peers: Arc<Peers>, call: AskLease| lease::grant(call, &peers));
    router.route(Access::Pool, store, async |store: Arc<Store>, call: Settle| {
        store.write(|writing| replica::settle(call, writing)).await
    });
    router.route(Access::Pool, store, async |store: Arc<Store>, call: Replicate| store.replicate(call).await);
    router.route(Access::Pool, store, async |store: Arc<Store>, call: LastBatch| {
        Ok(replica::last_batch(call, &store.snapshot()?)?)
    });
    router.route(Access::Pool, store, async |store: Arc<Store>, call: ReadJournal| {
        Ok(spawn_blocking(move || journal::read(call, &store.snapshot()?)).await??)
    });
    router.route(Access::Pool, store, verified_read::fingerprint);
    let follow_maps = primaries.clone().follow_maps(store.clone(), peers.clone());
    store.failure.spawn("follows the pool map", follow_maps);
    store.failure.spawn("scrubs the metadata", scrub.run(primaries));
    store.failure.spawn("shrinks the database", shrink::shrink_when_bloated(store.clone()));
    store.failure.spawn("empties discarded copies", discard::empty_discarded(store.clone()));
    store.failure.spawn("sheds journals", journal::shed_when_short_of_room(store.clone()));
    store.failure.spawn("watches for the database's deletion", housekeeping::watch_for_deletion(store.clone()));
    store.failure.spawn("keeps the volume's label", housekeeping::keep_label(store.clone()));
    store.failure.spawn("discards damaged databases", housekeeping::discard_damaged(store.clone()));
}

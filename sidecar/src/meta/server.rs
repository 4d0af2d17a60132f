//! The shards that this node leads, and the calls that reach them.

use std::collections::HashMap;
use std::sync::Arc;

use ebb_core::id::{Epoch, ShardId};
use ebb_core::meta::{Key, Outcome, Page, RECEIPT_LIFETIME, Row, Span, Txn, TxnId};
use futures::future::try_join_all;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;

use super::copy::{LastBatch, Replicate, Settle, Snapshot, moved};
use super::leader::Leader;
use super::lease::{AskLease, HANDOVER, Leases};
use super::store::Store;
use crate::host::{Instant, spawn, spawn_blocking};
use crate::peers::Peers;
use crate::rpc::{Access, Router, calls};
use crate::{Error, Node, Result, now};

#[derive(Serialize, Deserialize)]
pub(super) struct Get(pub ShardId, pub Key);

#[derive(Serialize, Deserialize)]
pub(super) struct Scan {
    pub shards: Vec<ShardId>,
    pub span: Span,
    pub limit: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Commit(pub ShardId, pub TxnId, pub Txn);

calls! {
    "meta.get": Get -> Option<Row>, within 30, brief |_| true;
    "meta.scan": Scan -> Page, within 30;
    "meta.commit": Commit -> Outcome, within 30, brief |_| true;
}

type Leading = (Arc<Leader>, AbortOnDropHandle<()>);

#[derive(Clone, Default)]
struct Leaders(Arc<RwLock<HashMap<ShardId, Leading>>>);

impl Leaders {
    fn of(&self, shard: ShardId) -> Result<Arc<Leader>> {
        self.0.read().get(&shard).map(|(leader, _)| leader.clone()).ok_or_else(|| moved(shard))
    }

    async fn get(self, Get(shard, key): Get) -> Result<Option<Row>> {
        self.of(shard)?.read().await?.get(&key)
    }

    async fn scan(self, Scan { shards, span, limit }: Scan) -> Result<Page> {
        let leaders: Vec<_> = shards.into_iter().map(|shard| self.of(shard)).collect::<Result<_>>()?;
        let snapshots = try_join_all(leaders.iter().map(|leader| leader.read())).await?;
        spawn_blocking(move || Snapshot::scan(snapshots.iter().map(Arc::as_ref), &span, limit)).await?
    }

    async fn commit(self, Commit(shard, id, txn): Commit) -> Result<Outcome> {
        let skew = now().since(id.started).max(id.started.since(now()));
        if skew > RECEIPT_LIFETIME / 2 {
            return Err(Error::Io(format!("the clocks of two nodes differ by about {}s: set them", skew.as_secs())));
        }
        self.of(shard)?.commit(id, txn).await
    }

    /// Keeps a leader running for each shard whose first owner the map says this node is.
    async fn follow_maps(self, node: Arc<Node>) {
        let (leases, mut maps) = (Arc::new(Leases::new(node.peers.clone())), node.peers.maps());
        let mut previous = Epoch::default();
        loop {
            let map = maps.borrow_and_update().clone();
            {
                let mut leaders = self.0.write();
                let mut old = std::mem::take(&mut *leaders);
                for (shard, owners) in map.shards().filter(|(_, owners)| owners.first() == node.id) {
                    let starts = match old.remove(&shard) {
                        Some(leading) if leading.0.owners.since == owners.since => {
                            leaders.insert(shard, leading);
                            continue;
                        }
                        // With no map in between, no other node can have led.
                        Some((leader, _)) if map.epoch.0 == previous.0 + 1 => leader.starts,
                        _ => Instant::now() + HANDOVER,
                    };
                    let parts = (node.store.clone(), node.peers.clone(), leases.clone());
                    let (leader, proposals) = Leader::new(shard, owners.clone(), starts, parts);
                    leaders.insert(shard, (leader.clone(), AbortOnDropHandle::new(spawn(leader.lead(proposals)))));
                }
            }
            previous = map.epoch;
            if maps.changed().await.is_err() {
                return;
            }
        }
    }
}

pub(crate) fn start(router: &mut Router, node: &Arc<Node>) {
    let (leaders, store) = (Leaders::default(), &node.store);
    router.route(Access::Pool, &leaders, Leaders::get);
    router.route(Access::Pool, &leaders, Leaders::scan);
    router.route(Access::Pool, &leaders, Leaders::commit);
    router.route(Access::Pool, &node.peers, async |peers: Arc<Peers>, call: AskLease| call.answer(&peers));
    router.route(Access::Pool, store, async |store: Arc<Store>, call: Settle| {
        store.write(|writing| call.run(writing)).await
    });
    router.route(Access::Pool, store, async |store: Arc<Store>, call: Replicate| {
        store.write(|writing| call.run(writing)).await
    });
    router.route(Access::Pool, store, async |store: Arc<Store>, call: LastBatch| call.run(&store.snapshot()?));
    spawn(leaders.follow_maps(node.clone()));
}

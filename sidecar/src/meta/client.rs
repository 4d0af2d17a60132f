//! The metadata as any node uses it. Requests wait out a failover, and a repeated commit applies once.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_core::format::Record;
use ebb_core::id::{NodeId, ShardId, Uid};
use ebb_core::meta::{Key, MAX_TXN_BYTES, Page, Route, Row, Span, Txn, TxnId, TxnResult};
use ebb_core::pool::PoolMap;
use ebb_protocol::calls::Call;
use ebb_protocol::calls::metadata::{Commit, Get, Scan, forming, primary_of};
use ebb_runtime::{new_uid, now};
use futures::future::try_join_all;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::replica::version_moved;
use crate::peers::Peers;
use crate::{Error, Result};

const PAGE_ROWS: usize = 512;
const SHARDS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(crate) struct Meta {
    peers: Arc<Peers>,
    verifies_reads: bool,
}

impl Meta {
    pub fn new(peers: Arc<Peers>) -> Self {
        Self { peers, verifies_reads: false }
    }

    /// The same metadata, of which a read gives only what all replicas confirm. It is for whoever deletes data because
    /// of what it reads.
    pub fn verified(&self) -> Self {
        Self { verifies_reads: true, ..self.clone() }
    }

    fn scan_of(&self, shards: Vec<ShardId>, span: &Span, limit: usize) -> Scan {
        Scan { shards, span: span.clone(), limit, agreed: self.verifies_reads.then_some(true) }
    }

    /// Calls the primary of the shard of `route`.
    pub async fn ask<C: Call>(&self, route: Route, call: impl Fn(ShardId) -> C) -> Result<C::Reply> {
        let call = &call;
        let attempt = |map: Arc<PoolMap>| async move {
            let (shard, primary) = primary_of(&map, route)?;
            self.peers.call(primary, &call(shard)).await
        };
        self.peers.retry(attempt).await
    }

    pub async fn get(&self, route: Route, key: Key) -> Result<Option<Row>> {
        if self.verifies_reads {
            let mut page = Box::pin(self.scan(route, Span::only(key), 1)).await?;
            return Ok(page.rows.pop().map(|(_, row)| row));
        }
        self.ask(route, |shard| Get { shard, key: key.clone() }).await
    }

    /// A record with the version of its row.
    pub async fn record<R: Record>(&self, route: Route, key: Key) -> Result<Option<(Uid, R)>> {
        let Some(row) = self.get(route, key).await? else { return Ok(None) };
        Ok(Some((row.version, R::from_bytes(&row.value)?)))
    }

    pub async fn scan(&self, route: Route, span: Span, limit: usize) -> Result<Page> {
        self.ask(route, |shard| self.scan_of(vec![shard], &span, limit)).await
    }

    /// Every row of `span` in one shard, fetched a page at a time.
    pub fn rows(&self, route: Route, span: Span) -> BoxStream<'_, Result<(Key, Row)>> {
        let pages = stream::try_unfold(Some(span), move |span| async move {
            let Some(span) = span.filter(|span| !span.is_empty()) else { return Ok::<_, Error>(None) };
            let Page { rows, more } = self.scan(route, span.clone(), PAGE_ROWS).await?;
            let rest = rows.last().filter(|_| more).map(|(key, _)| span.after(key));
            Ok(Some((stream::iter(rows).map(Ok), rest)))
        });
        pages.try_flatten().boxed()
    }

    /// Scans all shards, each at a moment of its own. No two may hold the same key in `span`.
    pub async fn scan_all(&self, span: Span, limit: usize) -> Result<Page> {
        let span = &span;
        let attempt = |map: Arc<PoolMap>| async move {
            let mut led = BTreeMap::<NodeId, Vec<ShardId>>::new();
            for (shard, replicas) in map.shards() {
                led.entry(replicas.primary()).or_default().push(shard);
            }
            if led.is_empty() {
                return Err(forming());
            }
            let scan = |(node, shards)| async move { self.peers.call(node, &self.scan_of(shards, span, limit)).await };
            Ok(Page::merge(try_join_all(led.into_iter().map(scan)).await?, limit))
        };
        self.peers.retry(attempt).await
    }

    /// Rows that have no route of their own get `route`. After an error, the transaction may or may not have been
    /// applied.
    pub async fn commit(&self, route: Route, txn: Txn) -> Result<TxnResult> {
        if txn.bytes() > MAX_TXN_BYTES {
            return Err(Error::Invalid(format!("a change to the metadata may have {MAX_TXN_BYTES} bytes")));
        }
        let id = TxnId { started: now(), uid: new_uid() };
        let txn = &txn.at(route);
        let attempt = |map: Arc<PoolMap>| async move {
            let (shard, primary) = primary_of(&map, route)?;
            let txn = match txn.clone().for_version(map.version) {
                Ok(txn) => txn,
                // This node may have read a newer row, and have yet to hear that the version was raised.
                Err(refusal) => {
                    Box::pin(self.peers.share_maps(primary)).await?;
                    let is_raised = self.peers.map().version > map.version;
                    return Err(if is_raised { version_moved() } else { refusal.into() });
                }
            };
            self.peers.call(primary, &Commit { shard, id, txn, version: Some(map.version) }).await
        };
        let outcome = self.peers.retry(attempt).await?;
        TxnResult::of(txn, outcome).ok_or_else(|| Error::Invalid("a refusal names a check that was not sent".into()))
    }

    /// Whether every check held, so that `txn` was committed.
    pub async fn commits(&self, route: Route, txn: Txn) -> Result<bool> {
        Ok(self.commit(route, txn).await?.is_committed())
    }

    /// Runs `task` with a route to each shard.
    pub async fn each_shard<T, E: From<Error>, F>(&self, task: impl Fn(Route) -> F) -> Result<Vec<T>, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let map = self.peers.map();
        let routes: Vec<_> = map.shards().map(|(shard, _)| map.route_to(shard)).collect();
        if routes.is_empty() {
            return Err(forming().into());
        }
        stream::iter(routes).map(task).buffer_unordered(SHARDS_AT_ONCE).try_collect().await
    }

    /// Deletes every row of `span` in one shard, in several transactions.
    pub async fn clear(&self, route: Route, span: Span) -> Result<()> {
        loop {
            let Page { rows, .. } = self.scan(route, span.clone(), PAGE_ROWS).await?;
            if rows.is_empty() {
                return Ok(());
            }
            let deletions = rows.into_iter().fold(Txn::default(), |txn, (key, _)| txn.delete(key));
            self.commits(route, deletions).await?;
        }
    }
}

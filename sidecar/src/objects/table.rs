//! The metadata, with this module's errors and records.

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Outcome, Route, Row, Span, Txn};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::{Objects, Result};

impl Objects {
    pub(super) async fn get(&self, route: Route, key: Key) -> Result<Option<Row>> {
        Ok(self.node.meta.get(route, key).await?)
    }

    /// A record with the version of its row.
    pub(super) async fn record<R: Record>(&self, route: Route, key: Key) -> Result<Option<(Uid, R)>> {
        Ok(self.node.meta.record(route, key).await?)
    }

    /// Every row of `span` in one shard, fetched a page at a time.
    pub(super) fn rows(&self, route: Route, span: Span) -> BoxStream<'_, Result<(Key, Row)>> {
        self.node.meta.rows(route, span).err_into().boxed()
    }

    pub(super) async fn commit(&self, route: Route, txn: Txn) -> Result<Outcome> {
        Ok(self.node.meta.commit(route, txn).await?)
    }

    /// Whether every check held, so that `txn` was committed.
    pub(super) async fn commits(&self, route: Route, txn: Txn) -> Result<bool> {
        Ok(self.node.meta.commits(route, txn).await?)
    }
}

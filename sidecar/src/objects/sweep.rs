//! Removes the rows that were retired, once they are due.
//!
//! No row names them any more and their ids are never used again, so a sweep needs no check, and may
//! be interrupted or run twice. The order to sweep is removed last.

use std::time::Duration;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Route, Span, Table, Txn};
use ebb_core::object::{Part, Retired, Upload, rows};
use ebb_core::time::Timestamp;
use ebb_runtime::now;
use futures::TryStreamExt;
use tokio::time::Instant;

use super::{Objects, Result};
use crate::steward::pinned_uploads;

const INTERVAL: Duration = Duration::from_secs(3);
const UPLOADS_INTERVAL: Duration = Duration::from_secs(10 * 60);

impl Objects {
    pub(super) async fn sweep_forever(self) {
        let mut looked = Instant::now();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let limit = self.node.steward.orders().policy.abandon_after;
            let limit = Some(limit).filter(|_| looked.elapsed() >= limit.min(UPLOADS_INTERVAL));
            looked = limit.map_or(looked, |_| Instant::now());
            if let Err(error) = self.sweep(now(), limit).await {
                tracing::warn!(%error, "could not sweep retired rows; will try again");
            }
        }
    }

    /// Sweeps what is due at `time`, in the shards whose first owner is this node. With `abandon_after`, it first
    /// aborts the uploads that have had no part for that long.
    async fn sweep(&self, time: Timestamp, abandon_after: Option<Duration>) -> Result<()> {
        let (map, mut pinned) = (self.node.map(), None);
        let led = map.shards().filter(|(_, owners)| owners.first() == self.node.id);
        let routes: Vec<_> = led.map(|(shard, _)| map.route_to(shard)).collect();
        for route in routes {
            if let Some(limit) = abandon_after {
                self.abort_idle_uploads(route, |at| time.since(at) > limit).await?;
            }
            let mut due = self.rows(route, rows::retired_by(time));
            while let Some((key, row)) = due.try_next().await? {
                if pinned.is_none() {
                    pinned = Some(pinned_uploads(&self.node).await);
                }
                match Retired::from_bytes(&row.value)? {
                    Retired::Parts(upload) if pinned.as_ref().is_some_and(|it| it.contains(&upload)) => continue,
                    Retired::Parts(upload) => self.node.meta.clear(route, rows::parts(upload)).await?,
                    Retired::Published(job) => self.node.meta.clear(route, Span::prefix(rows::published(job))).await?,
                    Retired::Bucket(id) => {
                        self.node.meta.each_shard(|route| self.clear_bucket(route, id)).await.map(drop)?
                    }
                }
                self.commits(route, Txn::default().delete(key)).await?;
            }
        }
        Ok(())
    }

    async fn abort_idle_uploads(&self, route: Route, is_old: impl Fn(Timestamp) -> bool) -> Result<()> {
        let mut uploads = self.rows(route, Span::prefix(Key::new(Table::Upload)));
        while let Some((key, row)) = uploads.try_next().await? {
            let upload = Upload::from_bytes(&row.value)?;
            let (mut is_idle, mut parts) = (is_old(upload.started), self.rows(route, rows::parts(upload.id)));
            while is_idle && let Some((_, part)) = parts.try_next().await? {
                is_idle = is_old(Part::from_bytes(&part.value)?.modified);
            }
            if is_idle {
                // The check keeps the parts of one that has been completed meanwhile.
                let txn = Txn::default().check(key.clone(), Some(row.version)).delete(key.clone());
                self.commits(rows::upload_route(&key), Retired::Parts(upload.id).at(now(), txn)).await?;
            }
        }
        Ok(())
    }

    /// Aborts a deleted bucket's uploads, which its fences keep from completing.
    async fn clear_bucket(&self, route: Route, bucket: Uid) -> Result<()> {
        let mut uploads = self.rows(route, Span::prefix(rows::uploads_under(bucket, "")));
        while let Some((key, row)) = uploads.try_next().await? {
            let parts = Retired::Parts(Upload::from_bytes(&row.value)?.id);
            self.commits(rows::upload_route(&key), parts.at(now(), Txn::default().delete(key))).await?;
        }
        self.commits(route, Txn::default().delete(rows::usage(bucket))).await.map(drop)
    }
}

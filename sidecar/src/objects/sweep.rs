//! Removes the rows that were retired, once they are due, and aborts abandoned uploads.
//!
//! No row names retired rows any more and their ids are never used again, so a sweep needs no check, and may
//! be interrupted or run twice. The order to sweep is removed last.
//!
//! This node's clock only says when to look. What is due is decided by the clocks of all of the shard's replicas.

use std::collections::HashSet;
use std::time::Duration;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Route, Span, Table, Txn};
use ebb_core::object::{Part, Retired, Upload, agreed_time, corrected_due, is_abandoned, rows};
use ebb_core::pool::Replicas;
use ebb_core::time::Timestamp;
use ebb_protocol::calls::clock::GetTime;
use ebb_runtime::now;
use futures::TryStreamExt;
use futures::future::join_all;
use tokio::time::Instant;

use super::{Objects, Result};
use crate::maintenance::pinned_uploads;

const INTERVAL: Duration = Duration::from_secs(3);
const UPLOADS_INTERVAL: Duration = Duration::from_secs(10 * 60);

impl Objects {
    pub(super) async fn sweep_forever(self) {
        let mut uploads_checked_at = Instant::now();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let abandon_after = self.directives.get().policy.abandon_after;
            let is_time_for_uploads = uploads_checked_at.elapsed() >= abandon_after.min(UPLOADS_INTERVAL);
            if is_time_for_uploads {
                uploads_checked_at = Instant::now();
            }
            if let Err(error) = self.sweep(is_time_for_uploads.then_some(abandon_after)).await {
                tracing::warn!(%error, "could not sweep retired rows; will try again");
            }
        }
    }

    /// Sweeps what is due in the shards whose primary is this node. With `abandon_after`, it first aborts the
    /// uploads that have had no part for that long, and corrects the times that a wrong clock has set.
    async fn sweep(&self, abandon_after: Option<Duration>) -> Result<()> {
        let map = self.peers.map();
        // The pins are read once, after this. They say nothing of rows that fall due later.
        let started = now();
        let mut pinned = None;
        for (shard, replicas) in map.shards() {
            if replicas.primary() != self.peers.id {
                continue;
            }
            let route = map.route_to(shard);
            if let Some(limit) = abandon_after {
                self.abort_abandoned_uploads(route, replicas, limit).await?;
                self.correct_due_times(route, replicas).await?;
            }
            if self.has_rows(route, rows::retired_by(started)).await?
                && let Some(time) = self.agreed_time_of(replicas).await
            {
                self.sweep_retired(route, time.min(started), &mut pinned).await?;
            }
        }
        Ok(())
    }

    async fn has_rows(&self, route: Route, span: Span) -> Result<bool> {
        Ok(!self.meta.scan(route, span, 1).await?.rows.is_empty())
    }

    /// The time that a shard's replicas agree has come. It is `None` while one of them is away or runs release 0.1.0.
    async fn agreed_time_of(&self, replicas: &Replicas) -> Option<Timestamp> {
        agreed_time(self.clocks_of(replicas).await, self.peers.map().redundancy)
    }

    /// The clocks of the replicas that answer.
    async fn clocks_of(&self, replicas: &Replicas) -> Vec<Timestamp> {
        let answers = join_all(replicas.active().map(|replica| self.peers.call(replica, &GetTime))).await;
        let mut clocks = Vec::new();
        for answer in answers {
            match answer {
                Ok(time) => clocks.push(time),
                Err(error) => tracing::debug!(%error, "could not read an owner's clock"),
            }
        }
        clocks
    }

    /// Brings forward the sweeps that lie too far ahead by the clock of every replica.
    async fn correct_due_times(&self, route: Route, replicas: &Replicas) -> Result<()> {
        let mut waiting = self.rows(route, rows::retired_after(now()));
        while let Some((key, row)) = waiting.try_next().await? {
            let retired = Retired::from_bytes(&row.value)?;
            let Some(due) = rows::retired_due(&key) else { continue };
            if corrected_due(retired, due, now()).is_none() {
                continue;
            }
            // The clocks are read after the row, so a right one shows no less than when the row was written.
            let clocks = self.clocks_of(replicas).await;
            if clocks.len() < self.peers.map().redundancy.copies() {
                break;
            }
            // While some clock is still ahead, the other rows wait too.
            let Some(latest) = clocks.into_iter().max() else { break };
            let Some(corrected) = corrected_due(retired, due, latest) else { break };
            let txn = Txn::default().check(key.clone(), Some(row.version)).delete(key);
            self.commits(route, retired.at(corrected, txn)).await?;
        }
        Ok(())
    }

    /// `pinned` has the uploads whose parts are being read, once they have been asked for in this sweep.
    async fn sweep_retired(&self, route: Route, time: Timestamp, pinned: &mut Option<HashSet<Uid>>) -> Result<()> {
        let mut due = self.rows(route, rows::retired_by(time));
        while let Some((key, row)) = due.try_next().await? {
            if pinned.is_none() {
                *pinned = Some(pinned_uploads(&self.peers).await);
            }
            match Retired::from_bytes(&row.value)? {
                Retired::Parts(upload) if pinned.as_ref().is_some_and(|uploads| uploads.contains(&upload)) => continue,
                Retired::Parts(upload) => self.meta.clear(route, rows::parts(upload)).await?,
                Retired::Published(job) => self.meta.clear(route, Span::prefix(rows::published(job))).await?,
                Retired::Bucket(id) => self.meta.each_shard(|route| self.clear_bucket(route, id)).await.map(drop)?,
            }
            self.commits(route, Txn::default().delete(key)).await?;
        }
        Ok(())
    }

    async fn abort_abandoned_uploads(&self, route: Route, replicas: &Replicas, abandon_after: Duration) -> Result<()> {
        let all_uploads = Span::prefix(Key::new(Table::Upload));
        if !self.has_rows(route, all_uploads.clone()).await? {
            return Ok(());
        }
        let Some(time) = self.agreed_time_of(replicas).await else { return Ok(()) };
        let mut uploads = self.rows(route, all_uploads);
        while let Some((key, row)) = uploads.try_next().await? {
            let upload = Upload::from_bytes(&row.value)?;
            let mut is_idle = is_abandoned(upload.started, abandon_after, time);
            let mut parts = self.rows(route, rows::parts(upload.id));
            while is_idle && let Some((_, part)) = parts.try_next().await? {
                is_idle = is_abandoned(Part::from_bytes(&part.value)?.modified, abandon_after, time);
            }
            if is_idle {
                // The check keeps the parts of an upload that has been completed meanwhile.
                let txn = Txn::default().check(key.clone(), Some(row.version)).delete(key.clone());
                self.commits(rows::upload_route(&key), Retired::Parts(upload.id).at(time, txn)).await?;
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

//! One recovery group's coordinator: its state, and the steps that all of its tasks share.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ebb_core::catalogue::{self, Versioned, prefix};
use ebb_core::checkpoint::CheckpointRow;
use ebb_core::format::Record;
use ebb_core::id::{GroupId, NodeId, SegmentId, Uid};
use ebb_core::meta::{Key, Span, Table, Txn, TxnResult};
use ebb_core::pool::GroupReport;
use ebb_core::reclaim::Waste;
use ebb_core::repair::Urgency;
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::Release;
use futures::future::join_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::metrics::Metrics;
use crate::blocks::Blocks;
use crate::checkpoint::{self, Checkpoints};
use crate::directives::CurrentDirectives;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::{Error, Result};

/// One node's file of a segment.
pub(super) struct NodeFile {
    pub node: NodeId,
    pub segment: SegmentId,
}

/// What a group's last catalogue scan and last garbage scan found.
#[derive(Default)]
pub(super) struct ScanResults {
    pub report: Mutex<Option<GroupReport>>,
    pub waste: Mutex<Waste>,
}

pub(super) struct GroupCoordinator {
    pub id: GroupId,
    pub peers: Arc<Peers>,
    pub meta: Meta,
    pub blocks: Arc<Blocks>,
    pub checkpoints: Arc<Checkpoints>,
    pub directives: CurrentDirectives,
    pub metrics: Metrics,
    pub scan_results: Arc<ScanResults>,
    /// The stripes and segments that a task is at work on. The set only keeps tasks out of each other's way.
    pub engaged: Arc<Mutex<HashSet<Uid>>>,
    /// The stripes whose rewrite has failed or has not paid.
    pub failed_rewrites: Mutex<HashMap<Uid, FailedRewrite>>,
    /// Held while a segment whose end is in doubt is sealed. Each such seal would defeat the one before it.
    pub doubtful_seal_turn: tokio::sync::Mutex<()>,
}

pub(super) struct FailedRewrite {
    pub at: Instant,
    /// The live bytes of each of the stripe's data segments at that time.
    pub live_bytes: Vec<u64>,
}

/// Keeps other tasks away from some stripes and segments until it is dropped.
pub(super) struct Engaged {
    all: Arc<Mutex<HashSet<Uid>>>,
    pub subjects: Vec<Uid>,
}

impl Drop for Engaged {
    fn drop(&mut self) {
        self.all.lock().retain(|subject| !self.subjects.contains(subject));
    }
}

impl GroupCoordinator {
    /// `None` if a task is at work on one of `subjects`.
    pub fn engage(&self, subjects: Vec<Uid>) -> Option<Engaged> {
        let mut engaged = self.engaged.lock();
        if subjects.iter().any(|subject| engaged.contains(subject)) {
            return None;
        }
        engaged.extend(&subjects);
        Some(Engaged { all: self.engaged.clone(), subjects })
    }

    pub fn rate_token(&self, due: Urgency) -> RateToken {
        RateToken { group_coordinator: self.peers.id, group: self.id, due }
    }

    pub fn rows<R: Record + Send + 'static>(&self, table: Table) -> BoxStream<'_, Result<(Key, Versioned<R>)>> {
        let rows = self.meta.rows(catalogue::route(self.id), Span::prefix(prefix(table, self.id)));
        rows.and_then(async |(key, row)| {
            Ok((key, Versioned { version: row.version, record: R::from_bytes(&row.value)? }))
        })
        .boxed()
    }

    /// Commits a transaction that began with [`catalogue::revise`], and gives the version of its rows.
    pub async fn commit(&self, txn: Txn) -> Result<Uid> {
        match self.meta.commit(catalogue::route(self.id), txn).await? {
            TxnResult::Committed(version) => Ok(version),
            TxnResult::Refused { .. } => Err(Error::Unavailable("the catalogue changed during a task".into())),
        }
    }

    /// Commits a transaction after which files are deleted, and adds it to the catalogue's checkpoint, which may know
    /// only those files. If that fails they go all the same: a pool that is too full for it needs their room most.
    pub async fn commit_and_amend(&self, txn: Txn) -> Result<()> {
        let changes = Vec::from_iter(txn.writes.iter().filter_map(CheckpointRow::of));
        self.commit(txn).await?;
        // That a stripe has merely gone can be told from the files.
        if !changes.iter().all(CheckpointRow::is_deletion)
            && let Err(error) = checkpoint::amend(&self.checkpoints, catalogue::route(self.id), &changes).await
        {
            tracing::warn!(group = %self.id, %error, "a new stripe is in no checkpoint until the next is taken");
        }
        Ok(())
    }

    /// Tells nodes of files that they may no longer need. One that does not hear finds them in its sweep.
    pub async fn release(&self, files: Vec<NodeFile>) {
        let release = |NodeFile { node, segment }| async move { self.peers.call(node, &Release { segment }).await };
        join_all(files.into_iter().map(release)).await;
    }

    pub fn count<T>(&self, task: &str, result: &Result<T>) {
        self.metrics.tasks.count(task, result);
    }
}

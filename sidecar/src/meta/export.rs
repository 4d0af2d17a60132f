//! All rows of a shard as they were at one moment, for a checkpoint.

use std::sync::Arc;

use ebb_core::checkpoint::Stamp;
use ebb_core::id::ShardId;
use ebb_core::meta::{Page, Position, Span};
use ebb_runtime::{now, spawn_blocking};

use super::replica::{self, Snapshot};
use super::{Primaries, Store};
use crate::Result;

pub(crate) struct Export {
    pub stamp: Stamp,
    pub position: Position,
    rows: Arc<Snapshot>,
}

impl Export {
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        let rows = self.rows.clone();
        Ok(spawn_blocking(move || Snapshot::scan([&*rows], &span, limit)).await??)
    }
}

impl Primaries {
    /// The export has every write that was acknowledged before the call, and perhaps one batch that is not yet.
    pub async fn export(&self, store: &Store, shard: ShardId) -> Result<Export> {
        let primary = self.of(shard)?;
        // A copy that has not been settled with the other replicas' may be out of date.
        primary.read().await?;
        let view = store.snapshot()?;
        let position = replica::position(&view.txn, shard)?;
        let stamp = Stamp { since: primary.replicas.since, batches: position.count, time: now() };
        Ok(Export { stamp, position, rows: Arc::new(Snapshot::of(&view, shard)?) })
    }
}

//! Taking checkpoints of the metadata, and restoring lost shards from them. [`ebb_core::checkpoint`] says what they
//! are.

mod inventory;
mod pieces;
mod reader;
mod restore;
mod strays;
mod take;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use ebb_core::checkpoint::Kind;
use ebb_core::pool::{CheckpointReport, Directives, PoolMap};
use ebb_protocol::calls::checkpoints::{AbandonPiece, ListPieces, PrunePieces, ReadPiece, WritePiece};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::{spawn, spawn_blocking};

use self::pieces::Pieces;
use self::restore::Restorer;
use self::take::Taker;
pub(crate) use self::take::amend;
use crate::Result;
use crate::files::Files;
use crate::host::Disk;
use crate::meta::{Meta, Primaries, Store};
use crate::peers::Peers;
use crate::task_counts::TaskCounts;

/// A node's part in checkpoints: as a holder of pieces, as the primary of shards, and in a recovery.
pub(crate) struct Checkpoints {
    store: Arc<Store>,
    peers: Arc<Peers>,
    meta: Meta,
    primaries: Primaries,
    task_counts: TaskCounts,
    pieces: Arc<Pieces>,
    taker: Taker,
    restorer: Restorer,
    /// Whether the operator has asked for a list of this node's pieces in its reports.
    reports_pieces: AtomicBool,
}

impl Checkpoints {
    pub fn open(
        disk: Arc<dyn Disk>,
        store: Arc<Store>,
        peers: Arc<Peers>,
        meta: Meta,
        primaries: Primaries,
        task_counts: TaskCounts,
    ) -> Self {
        Self {
            store,
            peers,
            meta,
            primaries,
            task_counts,
            pieces: Arc::new(Pieces::open(disk)),
            taker: Taker::default(),
            restorer: Restorer::default(),
            reports_pieces: AtomicBool::default(),
        }
    }

    pub fn obey(&self, directives: &Directives) {
        self.taker.order(directives.checkpoint_pass);
        self.reports_pieces.store(directives.report_pieces == Some(true), Ordering::Relaxed);
    }

    pub fn report(&self, map: &PoolMap) -> CheckpointReport {
        let mut report = CheckpointReport::default();
        self.taker.describe(self.peers.id, map, &mut report);
        self.restorer.describe(map, &mut report);
        if self.reports_pieces.load(Ordering::Relaxed) {
            report.pieces = Some(self.pieces.sound(|manifest| manifest.kind == Kind::Whole));
        }
        report
    }

    async fn write_piece(&self, call: WritePiece, bytes: Bytes) -> Result<()> {
        let sizes = self.peers.map().sizes;
        let pieces = self.pieces.clone();
        spawn_blocking(move || pieces.write(call, &bytes, sizes)).await?
    }
}

pub(crate) fn start(router: &mut Router, checkpoints: &Arc<Checkpoints>, files: &Arc<Files>) {
    let pieces = &checkpoints.pieces;
    router.route_raw(Access::Pool, checkpoints, async |checkpoints: Arc<Checkpoints>, _, call: WritePiece, bytes| {
        checkpoints.write_piece(call, bytes).await?;
        Ok(((), Bytes::new()))
    });
    router.route_raw(Access::Pool, pieces, async |pieces: Arc<Pieces>, _, call: ReadPiece, _| {
        let bytes = spawn_blocking(move || pieces.read(call)).await??;
        Ok(((), bytes))
    });
    router.route(Access::Pool, pieces, async |pieces: Arc<Pieces>, ListPieces { shard }| {
        Ok(pieces.sound(|manifest| manifest.shard == shard))
    });
    router.route(Access::Pool, pieces, async |pieces: Arc<Pieces>, PrunePieces { shard, newest }| -> Result<()> {
        Ok(spawn_blocking(move || pieces.prune(shard, newest)).await?)
    });
    router.route(Access::Pool, pieces, async |pieces: Arc<Pieces>, AbandonPiece { file }| -> Result<()> {
        Ok(spawn_blocking(move || pieces.abandon(file)).await?)
    });
    router.route(Access::Pool, files, inventory::list_segments);
    let failure = &checkpoints.store.failure;
    spawn(failure.clone().guard("takes checkpoints", take::run(checkpoints.clone())));
    spawn(failure.clone().guard("restores lost shards", restore::run(checkpoints.clone())));
}

//! Taking checkpoints of the metadata, and restoring lost shards from them. [`ebb_core::checkpoint`] says what they
//! are.

mod fragments;
mod inventory;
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
use ebb_protocol::calls::checkpoints::{AbandonFragment, ListFragments, PruneFragments, ReadFragment, WriteFragment};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::spawn_blocking;

use self::fragments::Fragments;
use self::restore::Restorer;
use self::take::CheckpointTaker;
pub(crate) use self::take::amend;
use crate::Result;
use crate::files::Files;
use crate::host::Disk;
use crate::meta::{Meta, Primaries, Store};
use crate::peers::Peers;
use crate::task_counts::TaskCounts;

/// A node's part in checkpoints: as a holder of fragments, as the primary of shards, and in a recovery.
pub(crate) struct Checkpoints {
    store: Arc<Store>,
    peers: Arc<Peers>,
    meta: Meta,
    primaries: Primaries,
    task_counts: TaskCounts,
    fragments: Arc<Fragments>,
    taker: CheckpointTaker,
    restorer: Restorer,
    /// Whether the operator has asked for a list of this node's fragments in its reports.
    reports_fragments: AtomicBool,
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
            fragments: Arc::new(Fragments::open(disk)),
            taker: CheckpointTaker::default(),
            restorer: Restorer::default(),
            reports_fragments: AtomicBool::default(),
        }
    }

    pub fn obey(&self, directives: &Directives) {
        self.taker.order(directives.checkpoint_pass);
        self.reports_fragments.store(directives.report_fragments == Some(true), Ordering::Relaxed);
    }

    pub fn report(&self, map: &PoolMap) -> CheckpointReport {
        let mut report = CheckpointReport::default();
        self.taker.describe(self.peers.id, map, &mut report);
        self.restorer.describe(map, &mut report);
        if self.reports_fragments.load(Ordering::Relaxed) {
            report.fragments = Some(self.fragments.sound(|manifest| manifest.kind == Kind::Whole));
        }
        report
    }

    async fn write_fragment(&self, call: WriteFragment, bytes: Bytes) -> Result<()> {
        let sizes = self.peers.map().sizes;
        let fragments = self.fragments.clone();
        spawn_blocking(move || fragments.write(call, &bytes, sizes)).await?
    }
}

pub(crate) fn start(router: &mut Router, checkpoints: &Arc<Checkpoints>, files: &Arc<Files>) {
    let fragments = &checkpoints.fragments;
    router.route_raw(
        Access::Pool,
        checkpoints,
        async |checkpoints: Arc<Checkpoints>, _, call: WriteFragment, bytes| {
            checkpoints.write_fragment(call, bytes).await?;
            Ok(((), Bytes::new()))
        },
    );
    router.route_raw(Access::Pool, fragments, async |fragments: Arc<Fragments>, _, call: ReadFragment, _| {
        let bytes = spawn_blocking(move || fragments.read(call)).await??;
        Ok(((), bytes))
    });
    router.route(Access::Pool, fragments, async |fragments: Arc<Fragments>, ListFragments { shard }| {
        Ok(fragments.sound(|manifest| manifest.shard == shard))
    });
    router.route(
        Access::Pool,
        fragments,
        async |fragments: Arc<Fragments>, PruneFragments { shard, newest }| -> Result<()> {
            Ok(spawn_blocking(move || fragments.prune(shard, newest)).await?)
        },
    );
    router.route(Access::Pool, fragments, async |fragments: Arc<Fragments>, AbandonFragment { file }| -> Result<()> {
        Ok(spawn_blocking(move || fragments.abandon(file)).await?)
    });
    router.route(Access::Pool, checkpoints, take::amend_with_stripe);
    router.route(Access::Pool, files, inventory::list_segments);
    let failure = &checkpoints.store.failure;
    failure.spawn("takes checkpoints", take::run(checkpoints.clone()));
    failure.spawn("restores lost shards", restore::run(checkpoints.clone()));
}

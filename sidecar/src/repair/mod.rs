//! Keeping this node's files as the catalogues say that they should be.
//!
//! The node finds its missing files ([`audit`]) and its damaged ones ([`inspect`]), and marks them in the catalogue. At
//! a group coordinator's call it makes files from those of other nodes ([`restore`]). It removes the files that no
//! catalogue lists ([`collect`], [`sweep`]).
//!
//! Which repair runs when is not decided here: see [`ebb_core::repair`] and [`ebb_core::maintenance`].

mod audit;
mod collect;
mod inspect;
mod listing;
mod restore;
mod return_detector;
mod sweep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ebb_core::catalogue::{MAX_APPEND_BYTES, StoppedSweep};
use ebb_core::extent::Extent;
use ebb_core::id::NodeId;
use ebb_core::pool::Sizes;
use ebb_protocol::calls::segments::{Inspect, Pack, Reconstruct, Release, Restore, Sign};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::serve::register;
use parking_lot::Mutex;
use prometheus::{IntCounter, Registry};

use self::collect::Occasion;
use crate::Result;
use crate::blocks::{Blocks, ReadOptions};
use crate::directives::CurrentDirectives;
use crate::failure::Failure;
use crate::files::{Files, Suspects};
use crate::meta::Meta;
use crate::meter::UsageMeter;
use crate::peers::Peers;
use crate::pool_map::{require_enrolled, require_staying};

/// This node as the holder of segment files.
pub(crate) struct Repairer {
    id: NodeId,
    files: Arc<Files>,
    meter: Arc<UsageMeter>,
    peers: Arc<Peers>,
    meta: Meta,
    blocks: Arc<Blocks>,
    directives: CurrentDirectives,
    has_checked_files: AtomicBool,
    stopped_sweep: Mutex<Option<StoppedSweep>>,
    damaged_files: IntCounter,
}

impl Repairer {
    pub fn new(
        files: Arc<Files>,
        meter: Arc<UsageMeter>,
        peers: Arc<Peers>,
        meta: Meta,
        blocks: Arc<Blocks>,
        directives: CurrentDirectives,
        registry: &Registry,
    ) -> Self {
        let damaged_files =
            IntCounter::new("ebb_node_damaged_files_total", "Its files that were found damaged or missing.");
        Self {
            id: peers.id,
            files,
            meter,
            peers,
            meta,
            blocks,
            directives,
            has_checked_files: AtomicBool::default(),
            stopped_sweep: Mutex::default(),
            damaged_files: register(registry, damaged_files),
        }
    }

    /// Whether the node has looked for all of its files since it started.
    pub fn has_checked_files(&self) -> bool {
        self.has_checked_files.load(Ordering::Relaxed)
    }

    pub fn stopped_sweep(&self) -> Option<StoppedSweep> {
        *self.stopped_sweep.lock()
    }

    pub fn start(
        self: &Arc<Self>,
        router: &mut Router,
        suspects: Arc<Suspects>,
        failure: &Failure,
        registry: &Registry,
    ) {
        failure.spawn("inspects suspect files", inspect::follow_up(self.clone(), suspects));
        self.routes(router);
        sweep::start(self, failure, registry);
        audit::start(self, failure, registry);
    }

    fn routes(self: &Arc<Self>, router: &mut Router) {
        router.route_raw(Access::Pool, self, async |repairer: Arc<Self>, _, call: Reconstruct, _| {
            repairer.require_enrolled()?;
            let extent = Extent { len: call.extent.len.min(MAX_APPEND_BYTES), ..call.extent };
            let options = ReadOptions { sources: &call.sources, ..ReadOptions::MAINTENANCE };
            Ok(((), repairer.blocks.fetch(&call.location, extent, options).await?))
        });
        router.route(Access::Pool, self, async |repairer: Arc<Self>, call: Restore| {
            restore::restore(&repairer, call).await
        });
        router.route(Access::Pool, self, async |repairer: Arc<Self>, call: Pack| restore::pack(&repairer, call).await);
        router.route(Access::Pool, self, async |repairer: Arc<Self>, call: Inspect| {
            repairer.require_enrolled()?;
            inspect::inspect(&repairer, call).await
        });
        router.route_raw(Access::Pool, self, async |repairer: Arc<Self>, _, call: Sign, _| {
            repairer.require_enrolled()?;
            let signature = inspect::sign(&repairer, call).await?;
            Ok((signature.is_some(), signature.unwrap_or_default().into()))
        });
        router.route(Access::Pool, self, async |repairer: Arc<Self>, Release { segment }| {
            collect::collect(&repairer, segment, Occasion::Release).await
        });
    }

    fn require_enrolled(&self) -> Result<()> {
        require_enrolled(&self.peers.map(), self.id)
    }

    /// The pool's sizes, if this node may be given a new file.
    fn sizes_for_new_file(&self) -> Result<Sizes> {
        let map = self.peers.map();
        require_staying(&map, self.id)?;
        Ok(map.sizes)
    }
}

//! The calls that create, append to, fence and read one of this node's files.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::catalogue::{MAX_APPEND_BYTES, Measure};
use ebb_core::extent::Extent;
use ebb_core::id::NodeId;
use ebb_protocol::calls::segments::{Append, Create, FenceCopy, Purpose, Read};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::spawn_blocking;
use prometheus::Registry;

use super::seek_stats::SeekStats;
use super::store::{Files, Verify};
use super::suspects::Suspects;
use crate::host::OpenMode;
use crate::meter::UsageMeter;
use crate::pool_map::{CurrentMap, require_enrolled, require_staying};
use crate::{Error, Result};

/// Up to this much is read from the page cache sooner than it is handed to another thread.
const INLINE_READ_BYTES: u64 = 1 << 20;

/// From this size on, an append that will seldom be read soon bypasses the page cache.
const UNCACHED_APPEND_BYTES: usize = 1 << 20;

pub(crate) struct FileServer {
    id: NodeId,
    maps: CurrentMap,
    pub files: Arc<Files>,
    pub meter: Arc<UsageMeter>,
    pub suspects: Arc<Suspects>,
    seek_stats: SeekStats,
}

impl FileServer {
    pub fn new(id: NodeId, maps: CurrentMap, files: Arc<Files>, meter: Arc<UsageMeter>, registry: &Registry) -> Self {
        Self { id, maps, files, meter, suspects: Arc::default(), seek_stats: SeekStats::new(registry) }
    }

    pub fn routes(self: &Arc<Self>, router: &mut Router) {
        router.route(Access::Pool, self, Self::create);
        router.route_raw(Access::Pool, self, Self::append);
        router.route(Access::Pool, self, Self::fence);
        router.route_raw(Access::Pool, self, async |server: Arc<Self>, _, call: Read, _| {
            Ok(((), server.read(call).await?))
        });
    }

    async fn create(self: Arc<Self>, Create { segment, room }: Create) -> Result<()> {
        let map = self.maps.borrow().clone();
        require_staying(&map, self.id)?;
        let mut file = self.files.lock(segment).await;
        spawn_blocking(move || file.create(room, map.sizes)).await?
    }

    async fn append(self: Arc<Self>, write_leader: Identity, call: Append, bytes: Bytes) -> Result<((), Bytes)> {
        let map = self.maps.borrow().clone();
        require_enrolled(&map, self.id)?;
        // An extra copy is seldom read, so it should not push other data out of the page cache.
        let is_extra = write_leader != Identity::Node(self.id);
        let bypasses_cache = (is_extra || call.is_bulk == Some(true)) && bytes.len() >= UNCACHED_APPEND_BYTES;
        let mode = if bypasses_cache { OpenMode::WriteDirect } else { OpenMode::Write };
        let mut file = self.files.lock(call.segment).await;
        let append = move || {
            self.meter.disk(Purpose::Users, bytes.len() as u64, || file.append(call.offset, &bytes, map.sizes, mode))
        };
        spawn_blocking(append).await??;
        Ok(((), Bytes::new()))
    }

    async fn fence(self: Arc<Self>, FenceCopy { segment }: FenceCopy) -> Result<Option<Measure>> {
        require_enrolled(&self.maps.borrow(), self.id)?;
        let mut file = self.files.lock(segment).await;
        spawn_blocking(move || file.fence(Verify::AllPages)).await?
    }

    async fn read(self: Arc<Self>, Read { extent, purpose }: Read) -> Result<Bytes> {
        require_enrolled(&self.maps.borrow(), self.id)?;
        if extent.len > MAX_APPEND_BYTES {
            return Err(Error::Invalid(format!("one read may have {MAX_APPEND_BYTES} bytes")));
        }
        if let Some(bytes) = self.read_cached(extent, None, purpose) {
            return Ok(bytes);
        }
        self.seek_stats.count(extent);
        let server = self.clone();
        let read = spawn_blocking(move || server.meter.disk(purpose, extent.len, || server.files.read(extent))).await?;
        if let Err(Error::Damaged(_)) = read {
            self.suspects.add(extent);
        }
        read
    }

    /// The bytes, verified, if they are few and in the page cache, together with those up to `until`.
    pub fn read_cached(&self, extent: Extent, until: Option<u64>, purpose: Purpose) -> Option<Bytes> {
        if extent.len > INLINE_READ_BYTES {
            return None;
        }
        let bytes = self.files.read_cached(extent, until)?;
        self.seek_stats.count(extent);
        Some(self.meter.disk(purpose, extent.len, || bytes))
    }
}

//! The directory of segment files. All of this blocks, and every change is synced before it returns.

mod draft;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::catalogue::{Measure, Seal, has_served_quarantine};
use ebb_core::extent::Extent;
use ebb_core::id::SegmentId;
use ebb_core::page::{self, PAGE_BYTES, PAYLOAD_BYTES};
use ebb_core::pool::Sizes;
use ebb_core::time::Timestamp;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;

pub(crate) use self::draft::Draft;
use super::quarantine::Quarantine;
use super::verify::has_sound_header;
use crate::host::{Disk, File, OpenMode};
use crate::{Error, Result};

/// How much of a segment is handled at a time: whole pages, about 1 MiB.
pub const CHUNK_BYTES: u64 = 256 * PAYLOAD_BYTES as u64;

const SEGMENTS: &str = "segments";
const SCRATCH: &str = "scratch";

/// How much of a file is read when it is measured.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Verify {
    AllPages,
    HeaderOnly,
}

struct OpenCopy {
    len: u64,
    last_used: Instant,
}

/// The lock of one segment's file.
type Turn = tokio::sync::Mutex<()>;

pub(crate) struct Files {
    disk: Arc<dyn Disk>,
    /// The size of the files in service. Quarantined files are deleted when their room is needed, so they count as
    /// free.
    used: AtomicU64,
    quarantine: Quarantine,
    /// The final size of all drafts.
    promised: AtomicU64,
    /// The copies that take appends. A restart closes them all.
    open: Mutex<HashMap<SegmentId, OpenCopy>>,
    turns: Mutex<HashMap<SegmentId, Weak<Turn>>>,
}

impl Files {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        for name in disk.list(SCRATCH)? {
            disk.remove(&format!("{SCRATCH}/{name}"))?;
        }
        let mut used = 0;
        for name in disk.list(SEGMENTS)? {
            match disk.size(&format!("{SEGMENTS}/{name}")) {
                Ok(size) => used += size,
                Err(error) => tracing::warn!(name, %error, "cannot find the size of a segment's file"),
            }
        }
        let quarantine = Quarantine::open(disk.clone());
        disk.sync_folder("")?;
        // A process that was killed may have renamed a file and not synced that.
        disk.sync_folder(SEGMENTS)?;
        Ok(Self {
            disk,
            used: used.into(),
            quarantine,
            promised: AtomicU64::default(),
            open: Mutex::default(),
            turns: Mutex::default(),
        })
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// The room left under the node's size, or on its file system if that is less.
    pub fn free_bytes(&self, node_bytes: u64) -> Result<u64> {
        let on_file_system = self.disk.free_bytes()?.saturating_add(self.quarantined_bytes());
        Ok(node_bytes.saturating_sub(self.used_bytes()).min(on_file_system))
    }

    pub fn quarantined_bytes(&self) -> u64 {
        self.quarantine.bytes()
    }

    /// Deletes the oldest quarantined files until the rest leave room for `bytes`, all drafts and the whole reserve.
    pub fn trim_quarantine(&self, bytes: u64, sizes: Sizes) -> Result<()> {
        if self.quarantined_bytes() > 0 {
            let free = self.free_bytes(sizes.node_bytes)?;
            let needed = bytes + self.promised.load(Ordering::Relaxed) + sizes.reserve(free + self.used_bytes());
            self.quarantine.shrink_to(free.saturating_sub(needed));
        }
        Ok(())
    }

    /// Fails unless `bytes` fit beside all drafts and the reserve, which `reserve` computes from the capacity.
    fn require_room(&self, bytes: u64, sizes: Sizes, reserve: impl Fn(u64) -> u64) -> Result<()> {
        let free = self.free_bytes(sizes.node_bytes)?;
        // A volume may be smaller than the size that the pool states.
        let reserve = reserve(free + self.used_bytes()) + self.promised.load(Ordering::Relaxed);
        if free < bytes + reserve {
            return Err(Error::Full(format!("a node has only {free} bytes free")));
        }
        self.trim_quarantine(bytes, sizes)
    }

    pub fn list(&self) -> Result<impl Iterator<Item = SegmentId> + use<>> {
        Ok(self.disk.list(SEGMENTS)?.into_iter().filter_map(|name| name.parse().ok()))
    }

    pub fn list_quarantined(&self) -> Vec<SegmentId> {
        self.quarantine.segments()
    }

    /// Closes the copies that have had no append for `idle`. Their write leader just starts another segment.
    pub fn close_idle(&self, idle: Duration) {
        self.open.lock().retain(|_, copy| copy.last_used.elapsed() < idle);
    }

    /// Waits for the sole right to change a segment's file.
    pub async fn lock(self: &Arc<Self>, segment: SegmentId) -> Locked {
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&segment).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(segment, Arc::downgrade(&turn));
            turn
        };
        Locked { files: self.clone(), segment, path: path(segment), _turn: turn.lock_owned().await }
    }

    /// Whether there is a file that is long enough for `len` bytes of the segment.
    pub fn has_room_for(&self, segment: SegmentId, len: u64) -> bool {
        self.disk.size(&path(segment)).is_ok_and(|size| size >= page::file_range(0..len).end)
    }

    /// Whether there is a file that has nothing beyond its header.
    pub fn is_empty(&self, segment: SegmentId) -> bool {
        self.disk.size(&path(segment)).is_ok_and(|size| size <= PAGE_BYTES as u64)
    }

    pub fn file(&self, segment: SegmentId, mode: OpenMode) -> io::Result<Box<dyn File>> {
        self.disk.open(&path(segment), mode)
    }

    pub fn read(&self, extent: Extent) -> Result<Bytes> {
        let Extent { segment, offset, .. } = extent;
        let damaged = |cause: &dyn std::fmt::Display| Error::Damaged(format!("segment {segment}: {cause}"));
        let file = self.file(segment, OpenMode::Read).map_err(|error| damaged(&error))?;
        let mut pages = file.read(page::file_range(offset..extent.end())).map_err(|error| damaged(&error))?;
        if let Err(error) = page::unpack(segment, offset..extent.end(), &mut pages) {
            // The pages of a later format would fail in the same way.
            has_sound_header(&*file, segment)?;
            return Err(damaged(&error));
        }
        Ok(pages.into())
    }

    /// As [`Self::read`], if that would succeed with no wait. This alone does not block.
    pub fn read_cached(&self, extent: Extent, until: Option<u64>) -> Option<Bytes> {
        let range = extent.offset..extent.end();
        let until = until.map(|until| page::file_range(0..until).end);
        let mut pages = self.disk.read_cached(&path(extent.segment), page::file_range(range.clone()), until)?;
        page::unpack(extent.segment, range, &mut pages).ok().map(|()| pages.into())
    }

    fn sync_dir(&self) -> Result<()> {
        Ok(self.disk.sync_folder(SEGMENTS)?)
    }
}

fn path(segment: SegmentId) -> String {
    format!("{SEGMENTS}/{segment}")
}

/// One segment's file, which nobody else changes meanwhile.
pub(crate) struct Locked {
    files: Arc<Files>,
    segment: SegmentId,
    path: String,
    _turn: OwnedMutexGuard<()>,
}

impl Locked {
    pub fn segment(&self) -> SegmentId {
        self.segment
    }

    pub fn is_open(&self) -> bool {
        self.files.open.lock().contains_key(&self.segment)
    }

    pub fn create(&mut self, room: u64, sizes: Sizes) -> Result<()> {
        self.files.require_room(page::file_range(0..room).end, sizes, |capacity| sizes.reserve(capacity))?;
        let file = self.files.disk.open(&self.path, OpenMode::Create)?;
        self.files.used.fetch_add(PAGE_BYTES as u64, Ordering::Relaxed);
        file.write(0, &page::header(self.segment))?;
        file.sync()?;
        self.files.sync_dir()?;
        self.files.open.lock().insert(self.segment, OpenCopy { len: 0, last_used: Instant::now() });
        Ok(())
    }

    /// Any failure closes the copy: after a failed sync, nobody knows what the disk holds.
    pub fn append(&mut self, offset: u64, bytes: &[u8], sizes: Sizes, mode: OpenMode) -> Result<()> {
        let copy = self.files.open.lock().remove(&self.segment);
        if copy.is_none_or(|copy| copy.len != offset) {
            return Err(Error::NotFound(format!("segment {} is closed", self.segment)));
        }
        let pages = page::pack(self.segment, offset, bytes);
        self.files.require_room(pages.len() as u64, sizes, |capacity| sizes.reserve(capacity))?;
        let file = self.files.disk.open(&self.path, mode)?;
        let start = page::file_range(offset..offset).start;
        let written = file.write(start, &pages).and_then(|()| file.sync());
        if written.is_err() {
            // The cache may keep pages that the disk lacks, and a later sync would succeed without them.
            file.evict();
        }
        self.files.used.fetch_add(file.size()?.saturating_sub(start), Ordering::Relaxed);
        written?;
        let len = offset + page::padded(bytes.len() as u64);
        self.files.open.lock().insert(self.segment, OpenCopy { len, last_used: Instant::now() });
        Ok(())
    }

    /// Closes the copy, syncs it and verifies it. `None` if there is no file.
    ///
    /// Only a copy that the catalogue lists is fenced, so one that is in quarantine is put back first.
    pub fn fence(&mut self, verify: Verify) -> Result<Option<Measure>> {
        self.files.open.lock().remove(&self.segment);
        self.put_back();
        self.measure(verify)
    }

    /// As [`Self::fence`], but it leaves the copy open.
    pub fn measure(&self, verify: Verify) -> Result<Option<Measure>> {
        let file = match self.files.disk.open(&self.path, OpenMode::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        // A process that was killed may have left its last append in the page cache only.
        file.sync().inspect_err(|_| file.evict())?;
        let capacity = page::capacity(file.size()?);
        let limit = match verify {
            Verify::AllPages => capacity,
            Verify::HeaderOnly => 0,
        };
        let mut len = 0;
        let mut crc = Digest::new(CrcAlgorithm::Crc32Iscsi);
        let mut sound = has_sound_header(&*file, self.segment)?;
        while sound && len < limit {
            let range = len..(len + CHUNK_BYTES).min(limit);
            let mut pages = file.read(page::file_range(range.clone())).unwrap_or_default();
            sound = page::unpack(self.segment, range, &mut pages).is_ok();
            crc.update(&pages);
            len += pages.len() as u64;
        }
        Ok(Some(Measure { sound: Seal { len, crc: crc.finalize() as u32 }, capacity }))
    }

    /// Moves the file into quarantine. If it is there already and has waited long enough, this deletes it.
    pub fn quarantine(&mut self, now: Timestamp) -> Result<()> {
        let quarantine = &self.files.quarantine;
        if self.exists() {
            let len = self.len();
            quarantine.admit(self.segment, &self.path, now)?;
            self.forget(len);
            tracing::info!(segment = %self.segment, "a file has no row, and has been quarantined");
        } else if quarantine.since(self.segment).is_some_and(|since| has_served_quarantine(since, now)) {
            quarantine.discard(self.segment);
        }
        Ok(())
    }

    /// Returns the file to service if it is in quarantine. If that fails the file is missing, as its next reader finds.
    pub fn put_back(&mut self) {
        if let Err(error) = self.try_put_back() {
            tracing::warn!(segment = %self.segment, %error, "cannot put a quarantined file back");
        }
    }

    fn try_put_back(&mut self) -> Result<()> {
        let quarantine = &self.files.quarantine;
        if quarantine.since(self.segment).is_none() {
            return Ok(());
        }
        if self.exists() {
            // It has been rebuilt meanwhile.
            quarantine.discard(self.segment);
        } else if quarantine.take_out(self.segment, &self.path)? {
            self.files.used.fetch_add(self.len(), Ordering::Relaxed);
            self.files.sync_dir()?;
            tracing::warn!(segment = %self.segment, "a quarantined file has a row after all, and has been put back");
        }
        Ok(())
    }

    /// Deletes the file, whether it is in service or in quarantine.
    pub fn delete(&mut self) -> Result<()> {
        self.files.open.lock().remove(&self.segment);
        self.files.quarantine.discard(self.segment);
        let len = self.len();
        match self.files.disk.remove(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => {
                self.forget(len);
                Ok(())
            }
        }
    }

    fn exists(&self) -> bool {
        !self.files.disk.size(&self.path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    fn len(&self) -> u64 {
        self.files.disk.size(&self.path).unwrap_or(0)
    }

    /// Takes `len` bytes off the count of used bytes.
    fn forget(&self, len: u64) {
        let _ =
            self.files.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |used| Some(used.saturating_sub(len)));
    }
}

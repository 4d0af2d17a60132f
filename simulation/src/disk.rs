//! A volume that keeps, through a power cut, what was synced and any sectors and names of the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use ebb_core::id::SegmentId;
use ebb_core::page::PAGE_BYTES;
use ebb_sidecar::host::{Disk, DiskCondition, File, OpenMode, Space};
use parking_lot::{Mutex, MutexGuard};
use rand::seq::IteratorRandom;

use crate::life::Life;
use crate::tally::note;

/// The text of an EIO.
pub const IO_ERROR: &str = "input/output error";

const SECTOR: usize = 512;
const DATABASE: &str = "meta.redb";
const WRITE_AHEAD_LOG: &str = "meta.wal";
const DATABASE_PAGE: usize = 4096;

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    synced: Vec<u8>,
    dirty: Vec<Range<usize>>,
    /// A sync has failed, so the cache has bytes that the disk lacks and will never be sent.
    is_ahead_of_disk: bool,
}

impl Inode {
    fn write_back(&mut self, len: usize, mut survives: impl FnMut() -> bool) {
        self.synced.resize(len, 0);
        for range in std::mem::take(&mut self.dirty) {
            let end = range.end.min(len).min(self.cached.len());
            for start in (range.start / SECTOR * SECTOR..end).step_by(SECTOR).filter(|_| survives()) {
                let sector = start..end.min(start + SECTOR);
                self.synced[sector.clone()].copy_from_slice(&self.cached[sector]);
            }
        }
    }

    /// As on Linux, what could not be written counts as clean, so the next sync succeeds without it.
    fn fail_sync(&mut self) {
        self.write_back(self.cached.len(), rand::random);
        self.is_ahead_of_disk = true;
    }

    /// Drops the clean part of the cache.
    fn evict(&mut self) {
        if std::mem::take(&mut self.is_ahead_of_disk) {
            let mut reread = self.clone();
            reread.write_back(self.cached.len(), || true);
            self.cached = reread.synced;
        }
    }

    fn cut_power(&mut self) {
        let share = [0.0, 0.5, 0.95, 1.0][rand::random_range(0..4)];
        if !self.dirty.is_empty() && share < 1.0 {
            note(if share == 0.0 { "lost write" } else { "torn write" });
        }
        let len = if rand::random_bool(share) { self.cached.len() } else { self.synced.len() };
        self.write_back(len, || rand::random_bool(share));
        self.cached.clone_from(&self.synced);
    }
}

type Names = BTreeMap<String, Arc<Mutex<Inode>>>;

/// A disk that answers with EIO.
#[derive(Clone, Copy, Debug)]
pub struct Errors {
    /// The share of reads, writes and syncs that fail.
    pub share: f64,
    /// Only segments' files are affected, so the node goes on running.
    pub spares_database: bool,
}

#[derive(Default)]
pub struct Volume {
    names: Names,
    synced: Names,
    /// No file can grow. It says so beforehand only if this is `Some(true)`.
    pub full: Option<bool>,
    /// The power is cut at this many changes from now.
    pub fuse: Option<u32>,
    pub errors: Option<Errors>,
}

fn is_in(folder: &str, path: &str) -> bool {
    path.rsplit_once('/').unwrap_or_default().0 == folder
}

impl Volume {
    pub fn cut_power(&mut self) {
        for name in BTreeSet::from_iter(self.names.keys().chain(self.synced.keys()).cloned()) {
            if rand::random() {
                self.sync_name(name);
            }
        }
        self.names = self.synced.clone();
        self.fuse = None;
        self.names.values().for_each(|inode| inode.lock().cut_power());
    }

    fn sync_name(&mut self, name: String) {
        match self.names.get(&name) {
            Some(inode) => self.synced.insert(name, inode.clone()),
            None => self.synced.remove(&name),
        };
    }

    fn segments(&self) -> impl Iterator<Item = &Arc<Mutex<Inode>>> {
        self.names.iter().filter(|(name, _)| is_in("segments", name)).map(|(_, inode)| inode)
    }

    pub fn segment_bytes(&self) -> usize {
        self.segments().map(|inode| inode.lock().cached.len()).sum()
    }

    /// What a snapshot of the volume would hold, which is what a power cut would leave.
    pub fn snapshot(&self) -> Self {
        let copy = |(name, inode): (&String, &Arc<Mutex<Inode>>)| {
            let mut inode = inode.lock().clone();
            inode.cut_power();
            (name.clone(), Arc::new(Mutex::new(inode)))
        };
        let names = Names::from_iter(self.synced.iter().map(copy));
        Self { synced: names.clone(), names, ..Self::default() }
    }

    /// A volume with nothing but what has been synced of the database and its log.
    pub fn copy_database(&self) -> Self {
        let mut copy = Self::default();
        for name in [DATABASE, WRITE_AHEAD_LOG] {
            let Some(inode) = self.synced.get(name) else { continue };
            let inode = Inode { cached: inode.lock().synced.clone(), ..Inode::default() };
            copy.names.insert(name.into(), Arc::new(inode.into()));
        }
        copy
    }

    /// What has been synced of a segment's file, if its name has been.
    pub fn synced_segment(&self, segment: SegmentId) -> Option<Vec<u8>> {
        Some(self.synced.get(&format!("segments/{segment}"))?.lock().synced.clone())
    }

    /// Cuts a few segments' files short, some of them at the end of a page.
    pub fn truncate_files(&self) {
        for inode in self.segments().sample(&mut rand::rng(), 3) {
            let inode = &mut *inode.lock();
            let unit = if rand::random() { PAGE_BYTES } else { 1 };
            let len = rand::random_range(0..=inode.synced.len()) / unit * unit;
            inode.cached.truncate(len);
            inode.synced.truncate(len);
        }
    }

    /// Deletes a few segments' files.
    pub fn lose_files(&mut self) {
        for name in self.names.keys().filter(|name| is_in("segments", name)).cloned().sample(&mut rand::rng(), 3) {
            self.names.remove(&name);
            self.synced.remove(&name);
        }
    }

    pub fn delete_database(&mut self) {
        self.names.remove(DATABASE);
        self.synced.remove(DATABASE);
    }

    /// Flips a bit in a page of the database or of its log that has been written, or zeroes that page. It spares the
    /// first page, on some of whose bytes redb panics: a node survives that, but a run does not.
    pub fn rot_database(&self) {
        let name = if rand::random_ratio(1, 3) { WRITE_AHEAD_LOG } else { DATABASE };
        let Some(inode) = self.names.get(name) else { return };
        let inode = &mut *inode.lock();
        let pages = inode.synced.chunks_exact(DATABASE_PAGE).enumerate().skip(1);
        let written = pages.filter(|(_, page)| page.iter().any(|&byte| byte != 0));
        let Some((page, _)) = written.choose(&mut rand::rng()) else { return };
        let page = page * DATABASE_PAGE..(page + 1) * DATABASE_PAGE;
        // Pages fill from their start.
        let flipped = rand::random::<bool>().then(|| rand::random_range(0..256));
        for bytes in [&mut inode.synced, &mut inode.cached].into_iter().filter_map(|it| it.get_mut(page.clone())) {
            match flipped {
                Some(at) => bytes[at] ^= 1,
                None => bytes.fill(0),
            }
        }
    }

    /// Flips a bit in each of a few segments.
    pub fn rot(&self) {
        for inode in self.segments().sample(&mut rand::rng(), 4) {
            let inode = &mut *inode.lock();
            if let Some(at) = (0..inode.synced.len().min(inode.cached.len())).choose(&mut rand::rng()) {
                inode.cached[at] ^= 1;
                inode.synced[at] ^= 1;
            }
        }
    }
}

/// A volume as one process sees it.
#[derive(Clone)]
pub struct Mount(pub Arc<Mutex<Volume>>, pub Arc<Life>);

impl Mount {
    fn volume(&self) -> io::Result<MutexGuard<'_, Volume>> {
        if self.1.ended.is_cancelled() { Err(io::Error::other("the process has ended")) } else { Ok(self.0.lock()) }
    }

    fn change(&self) -> io::Result<MutexGuard<'_, Volume>> {
        let mut volume = self.volume()?;
        if volume.fuse == Some(0) {
            tracing::info!("the power is cut in the middle of a change");
            volume.cut_power();
            self.1.ended.cancel();
        }
        volume.fuse = volume.fuse.map(|left| left - 1);
        drop(volume);
        self.volume()
    }
}

impl Disk for Mount {
    fn open(&self, path: &str, mode: OpenMode) -> io::Result<Box<dyn File>> {
        if mode == OpenMode::Create {
            let mut volume = self.change()?;
            if volume.names.contains_key(path) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            volume.names.insert(path.into(), Arc::default());
        }
        let inode = self.volume()?.names.get(path).ok_or(ErrorKind::NotFound)?.clone();
        let file =
            Open { mount: self.clone(), inode, is_database: path.ends_with(DATABASE) || path == WRITE_AHEAD_LOG };
        if mode == OpenMode::Direct {
            file.evict();
        }
        Ok(Box::new(file))
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.open(path, OpenMode::Read)?.size()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut volume = self.change()?;
        let inode = volume.names.remove(from).ok_or(ErrorKind::NotFound)?;
        volume.names.insert(to.into(), inode);
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        Ok(self.change()?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        Ok(self.volume()?.names.keys().filter(|it| is_in(folder, it)).map(|it| it[folder.len() + 1..].into()).collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let mut volume = self.change()?;
        let names =
            Vec::from_iter(volume.names.keys().chain(volume.synced.keys()).filter(|it| is_in(folder, it)).cloned());
        names.into_iter().for_each(|name| volume.sync_name(name));
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let free_bytes = if self.volume()?.full == Some(true) { 0 } else { u64::MAX };
        Ok(Space { free_bytes, total_bytes: u64::MAX })
    }

    fn condition(&self) -> DiskCondition {
        DiskCondition { longest_wait: self.1.disk_wait(), refusal: None }
    }
}

struct Open {
    mount: Mount,
    inode: Arc<Mutex<Inode>>,
    is_database: bool,
}

impl Open {
    /// Fails if the disk does so now.
    fn attempt(&self, volume: &Volume, operation: &str) -> io::Result<()> {
        match volume.errors {
            Some(errors) if !(errors.spares_database && self.is_database) && rand::random_bool(errors.share) => {
                note(&format!("failed {operation}"));
                Err(io::Error::other(IO_ERROR))
            }
            _ => Ok(()),
        }
    }
}

fn no_room() -> io::Error {
    note("refused write");
    ErrorKind::StorageFull.into()
}

impl File for Open {
    fn size(&self) -> io::Result<u64> {
        self.mount.volume().map(|_| self.inode.lock().cached.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let volume = self.mount.change()?;
        let mut inode = self.inode.lock();
        let old = inode.cached.len();
        let new = size as usize;
        if volume.full.is_some() && new > old {
            return Err(no_room());
        }
        let zeroed = old..new.min(inode.synced.len());
        inode.dirty.push(zeroed);
        inode.cached.resize(new, 0);
        Ok(())
    }

    fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.attempt(&*self.mount.volume()?, "read")?;
        let size = self.size()?;
        Ok(self.inode.lock().cached[range.start.min(size) as usize..range.end.min(size) as usize].to_vec())
    }

    /// One that fails has written a part.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let volume = self.mount.change()?;
        let mut inode = self.inode.lock();
        let lacks_room = volume.full.is_some() && offset as usize + bytes.len() > inode.cached.len();
        let outcome = if lacks_room { Err(no_room()) } else { self.attempt(&volume, "write") };
        let bytes = if outcome.is_err() { &bytes[..rand::random_range(0..bytes.len().max(1))] } else { bytes };
        let range = offset as usize..offset as usize + bytes.len();
        let len = inode.cached.len().max(range.end);
        inode.cached.resize(len, 0);
        inode.cached[range.clone()].copy_from_slice(bytes);
        inode.dirty.push(range);
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        let volume = self.mount.change()?;
        let mut inode = self.inode.lock();
        if let Err(error) = self.attempt(&volume, "sync") {
            inode.fail_sync();
            return Err(error);
        }
        let len = inode.cached.len();
        inode.write_back(len, || true);
        Ok(())
    }

    fn evict(&self) {
        self.inode.lock().evict();
    }
}

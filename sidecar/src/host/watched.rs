//! A disk that knows how long it has kept anyone waiting, and which changes it has refused.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::{Disk, DiskCondition, File, OpenMode, Space};

#[derive(Default)]
struct Operations {
    started: u64,
    /// When each unfinished one began, by its number.
    unfinished: BTreeMap<u64, Instant>,
}

#[derive(Default)]
struct Watch {
    operations: Mutex<Operations>,
    /// For each directory, the error of the last change in it, if that failed.
    refusals: Mutex<BTreeMap<String, String>>,
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl Watch {
    fn time<T>(&self, operation: impl FnOnce() -> T) -> T {
        let number = {
            let mut operations = self.operations.lock();
            operations.started += 1;
            let number = operations.started;
            operations.unfinished.insert(number, Instant::now());
            number
        };
        let result = operation();
        self.operations.lock().unfinished.remove(&number);
        result
    }

    /// Runs a change to the file at `path`, and notes an error that only a person can remove.
    fn change<T>(&self, path: &str, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        const EXPECTED: [ErrorKind; 4] =
            [ErrorKind::NotFound, ErrorKind::AlreadyExists, ErrorKind::StorageFull, ErrorKind::QuotaExceeded];
        let result = self.time(change);
        let folder = folder_of(path);
        match &result {
            Ok(_) => drop(self.refusals.lock().remove(folder)),
            Err(error) if EXPECTED.contains(&error.kind()) => {}
            Err(error) => {
                if self.refusals.lock().insert(folder.into(), format!("{folder}/: {error}")).is_none() {
                    tracing::error!(path, %error, "the disk refuses a change");
                }
            }
        }
        result
    }
}

pub(crate) struct Watched<D> {
    disk: D,
    watch: Arc<Watch>,
}

impl<D> Watched<D> {
    pub fn new(disk: D) -> Self {
        Self { disk, watch: Arc::default() }
    }
}

impl<D: Disk> Disk for Watched<D> {
    fn open(&self, path: &str, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let open = || self.disk.open(path, mode);
        let file = if mode == OpenMode::Create { self.watch.change(path, open) } else { self.watch.time(open) }?;
        Ok(Box::new(WatchedFile { file, path: path.into(), watch: self.watch.clone() }))
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.watch.time(|| self.disk.size(path))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.watch.change(to, || self.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.watch.change(path, || self.disk.remove(path))
    }

    /// It is not timed: a directory of a million files takes long on a sound disk.
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.disk.list(folder)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.watch.time(|| self.disk.sync_folder(folder))
    }

    fn space(&self) -> io::Result<Space> {
        self.watch.time(|| self.disk.space())
    }

    fn read_cached(&self, path: &str, range: Range<u64>, until: Option<u64>) -> Option<Vec<u8>> {
        self.disk.read_cached(path, range, until)
    }

    fn condition(&self) -> DiskCondition {
        let oldest = self.watch.operations.lock().unfinished.values().next().copied();
        DiskCondition {
            longest_wait: oldest.map(|started| started.elapsed()).unwrap_or_default(),
            refusal: self.watch.refusals.lock().values().next().cloned(),
        }
    }
}

struct WatchedFile {
    file: Box<dyn File>,
    path: String,
    watch: Arc<Watch>,
}

impl File for WatchedFile {
    fn size(&self) -> io::Result<u64> {
        self.watch.time(|| self.file.size())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.watch.change(&self.path, || self.file.resize(size))
    }

    fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.watch.time(|| self.file.read(range))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.watch.change(&self.path, || self.file.write(offset, bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.watch.change(&self.path, || self.file.sync())
    }

    fn request(&self, range: Range<u64>) {
        self.file.request(range);
    }

    fn evict(&self) {
        self.file.evict();
    }
}

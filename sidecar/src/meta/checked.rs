//! The database's file, with a checksum of each page.
//!
//! redb verifies its own checksums only when it opens a file. So a page's checksum is taken when redb writes it, or
//! first reads it, which for every page in use is during that verification. Each later read is tested against it, and
//! redb never sees a damaged page. The checksums take 4 bytes of memory for each page.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::Error;
use crate::failure::Failure;
use crate::host::File;

/// redb's page size. It reads and writes whole pages, except for its header.
pub(super) const PAGE_BYTES: u64 = 4096;

/// Stands for a page that has been neither read nor written. No page has it as its checksum.
const UNKNOWN: u32 = 0;

fn checksum(page: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(page).max(UNKNOWN + 1)
}

/// The checksum of each whole page in `bytes`, which lie at `offset`, with the page's number.
fn checksums(offset: u64, bytes: &[u8]) -> Vec<(usize, u32)> {
    let first = offset.div_ceil(PAGE_BYTES);
    let whole = bytes.get((first * PAGE_BYTES - offset) as usize..).unwrap_or_default();
    (first as usize..).zip(whole.chunks_exact(PAGE_BYTES as usize).map(checksum)).collect()
}

fn sum_of_page(sums: &mut Vec<u32>, page: usize) -> &mut u32 {
    if sums.len() <= page {
        sums.resize(page + 1, UNKNOWN);
    }
    &mut sums[page]
}

/// What has changed in the file since its last sync.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Unsynced {
    #[default]
    Nothing,
    /// Only its size, which is to be synced before the next write.
    Size,
    Pages,
}

pub(super) struct CheckedFile {
    file: Box<dyn File>,
    /// The checksums, by the page's number.
    sums: Mutex<Vec<u32>>,
    /// Held while the file and its checksums may disagree because it is being changed.
    changing: Mutex<()>,
    unsynced: Mutex<Unsynced>,
    is_sealed: AtomicBool,
    /// The disk has returned an error, which says nothing about what the file holds.
    has_disk_failed: AtomicBool,
    /// Raised when a read fails, since redb serves nothing after that.
    pub failure: Failure,
}

impl CheckedFile {
    pub fn new(file: Box<dyn File>, sums: Vec<u32>) -> Arc<Self> {
        Arc::new(Self {
            file,
            sums: Mutex::new(sums),
            changing: Mutex::default(),
            unsynced: Mutex::default(),
            is_sealed: AtomicBool::default(),
            has_disk_failed: AtomicBool::default(),
            failure: Failure::default(),
        })
    }

    pub fn has_disk_failed(&self) -> bool {
        self.has_disk_failed.load(Ordering::Relaxed)
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed.load(Ordering::Relaxed)
    }

    /// Refuses every change from now on, and gives the checksums of the file as it stays.
    pub fn seal(&self) -> Vec<u32> {
        let _changing = self.changing.lock();
        self.is_sealed.store(true, Ordering::Relaxed);
        self.sums.lock().clone()
    }

    /// The end of the last page that has a checksum.
    pub fn checked_bytes(&self) -> u64 {
        self.sums.lock().len() as u64 * PAGE_BYTES
    }

    /// Whether `range` has the right checksums when it is read through `other`, a second handle of this file.
    pub fn is_sound(&self, other: &dyn File, range: Range<u64>) -> bool {
        // The first look holds up no commit, and so may meet a page that is being written.
        if self.matches_checksums(other, range.clone()) {
            return true;
        }
        let _changing = self.changing.lock();
        self.matches_checksums(other, range)
    }

    fn matches_checksums(&self, other: &dyn File, range: Range<u64>) -> bool {
        let Ok(bytes) = other.read(range.clone()) else { return false };
        let is_cut_short = range.start + (bytes.len() as u64) < range.end.min(self.checked_bytes());
        if is_cut_short {
            return false;
        }
        let found = checksums(range.start, &bytes);
        let sums = self.sums.lock();
        found.iter().all(|&(page, sum)| match sums.get(page) {
            None | Some(&UNKNOWN) => true,
            Some(&expected) => expected == sum,
        })
    }

    /// Passes on the result of a call to the disk, and notes if it has failed.
    fn on_disk<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|_| self.has_disk_failed.store(true, Ordering::Relaxed))
    }

    fn change(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _changing = self.changing.lock();
        if self.is_sealed.load(Ordering::Relaxed) {
            return Err(io::Error::other("the database has been closed"));
        }
        self.on_disk(change())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let bytes = self.on_disk(self.file.read(offset..offset + out.len() as u64))?;
        if bytes.len() != out.len() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the file has been cut short"));
        }
        let found = checksums(offset, &bytes);
        let mut sums = self.sums.lock();
        for (page, sum) in found {
            let expected = sum_of_page(&mut sums, page);
            if *expected != UNKNOWN && *expected != sum {
                return Err(io::Error::new(io::ErrorKind::InvalidData, format!("page {page} fails its checksum")));
            }
            *expected = sum;
        }
        out.copy_from_slice(&bytes);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = checksums(offset, bytes);
        let touched = offset / PAGE_BYTES..(offset + bytes.len() as u64).div_ceil(PAGE_BYTES);
        self.change(|| {
            if *self.unsynced.lock() == Unsynced::Size {
                self.file.sync()?;
            }
            let written_to_file = self.file.write(offset, bytes);
            *self.unsynced.lock() = Unsynced::Pages;
            written_to_file?;
            let mut sums = self.sums.lock();
            for page in touched {
                *sum_of_page(&mut sums, page as usize) = UNKNOWN;
            }
            for (page, sum) in written {
                sums[page] = sum;
            }
            Ok(())
        })
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        self.change(|| {
            self.sums.lock().truncate((len / PAGE_BYTES) as usize);
            let mut unsynced = self.unsynced.lock();
            if *unsynced == Unsynced::Nothing {
                *unsynced = Unsynced::Size;
            }
            self.file.resize(len)
        })
    }

    /// When redb enlarges the file, it syncs that while it shuts out all readers, and a hung disk would silence the node.
    /// It needs the size to be durable only before its next write, so such a sync is put off until then.
    fn sync(&self) -> io::Result<()> {
        {
            let mut unsynced = self.unsynced.lock();
            if *unsynced == Unsynced::Size {
                return Ok(());
            }
            *unsynced = Unsynced::Nothing;
        }
        self.on_disk(self.file.sync())
    }
}

/// What redb is given.
pub(super) struct Backend(pub Arc<CheckedFile>);

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the node's database")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.on_disk(self.0.file.size())?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        // A second look tells damage to the file from a fault on the way to it.
        let read = self.0.read(offset, out).or_else(|_| {
            self.0.file.evict();
            self.0.read(offset, out)
        });
        if let Err(error) = &read {
            let kind = if error.kind() == io::ErrorKind::InvalidData { Error::Damaged } else { Error::Io };
            self.0.failure.raise(kind(format!("meta.redb: {error}")));
        }
        Ok(read?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::{Disk, Folder, OpenMode};

    const PAGE: usize = PAGE_BYTES as usize;

    /// A file that only notes what is done to it.
    struct Noting(Arc<Mutex<Vec<&'static str>>>);

    impl Noting {
        fn note(&self, call: &'static str) -> io::Result<()> {
            self.0.lock().push(call);
            Ok(())
        }
    }

    impl File for Noting {
        fn size(&self) -> io::Result<u64> {
            Ok(0)
        }

        fn resize(&self, _: u64) -> io::Result<()> {
            self.note("resize")
        }

        fn read(&self, _: Range<u64>) -> io::Result<Vec<u8>> {
            Ok(Vec::new())
        }

        fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
            self.note("write")
        }

        fn sync(&self) -> io::Result<()> {
            self.note("sync")
        }
    }

    #[test]
    fn only_the_sync_of_a_size_alone_is_put_off_and_only_until_the_next_write() {
        let calls = Arc::default();
        let checked = CheckedFile::new(Box::new(Noting(Arc::clone(&calls))), Vec::new());
        checked.resize(PAGE_BYTES).and_then(|()| checked.sync()).unwrap();
        assert_eq!(*calls.lock(), ["resize"]);
        checked
            .write(0, b"header")
            .and_then(|()| checked.resize(2 * PAGE_BYTES))
            .and_then(|()| checked.sync())
            .unwrap();
        assert_eq!(*calls.lock(), ["resize", "sync", "write", "resize", "sync"]);
    }

    #[test]
    fn a_page_that_changes_after_it_was_written_or_first_read_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let disk = Folder::occupy(dir.path()).unwrap();
        let behind = disk.open("file", OpenMode::Create).unwrap();
        behind.write(0, &[1; 3 * PAGE]).unwrap();
        let checked = CheckedFile::new(disk.open("file", OpenMode::Write).unwrap(), Vec::new());
        let read = |page: u64| checked.read(page * PAGE_BYTES, &mut [0; PAGE]).map_err(|error| error.to_string());
        read(1).unwrap();
        checked.write(2 * PAGE_BYTES, &[2; PAGE]).unwrap();
        checked.write(0, b"a header").unwrap();
        assert!(checked.is_sound(&*behind, 0..1 << 20));

        for page in [1, 2] {
            behind.write(page * PAGE_BYTES + 7, &[9]).unwrap();
            assert_eq!(read(page), Err(format!("page {page} fails its checksum")));
            assert!(!checked.is_sound(&*behind, page * PAGE_BYTES..(page + 1) * PAGE_BYTES));
        }
        behind.resize(PAGE_BYTES).unwrap();
        assert!(read(1).is_err() && !checked.is_sound(&*behind, 0..1 << 20) && !checked.has_disk_failed());
    }
}

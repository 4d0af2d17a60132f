//! Opening, creating and setting aside the database's file.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use ebb_runtime::now;
use redb::Database;

use super::checked::{Backend, CheckedFile};
use super::error::StoreResult;
use super::{sums, wal};
use crate::host::{Disk, File, OpenMode};
use crate::{Error, Result};

pub(super) const NAME: &str = "meta.redb";
const DRAFT: &str = "scratch/meta.redb";
/// The directory in which a damaged database waits until the pool has replaced its copies.
const DAMAGED: &str = "damaged";

const CACHE_BYTES: usize = 64 << 20;
/// A verification reads pages in no order, so up to this much of the file is first fetched in order.
const READ_AHEAD_BYTES: u64 = 1 << 30;
const READ_AHEAD_STEP: u64 = 128 << 10;

pub(super) struct Opened {
    pub database: Database,
    pub file: Arc<CheckedFile>,
}

/// `None` if there is no database. The error is `Damaged` only if the disk has worked, and the file is not sound.
pub(super) fn open(disk: &dyn Disk) -> Result<Option<Opened>> {
    let file = match disk.open(NAME, OpenMode::Write) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    if let Some(sums) = sums::take(disk, &*file)
        && let Ok(opened) = load(file, Some(sums))
    {
        return Ok(Some(opened));
    }
    verify(disk.open(NAME, OpenMode::Write)?).map(Some)
}

/// Has redb verify every page, as the disk itself holds it. After a failed sync, the page cache may hold another.
fn verify(file: Box<dyn File>) -> Result<Opened> {
    file.sync()?;
    file.evict();
    for start in (0..file.size()?.min(READ_AHEAD_BYTES)).step_by(READ_AHEAD_STEP as usize) {
        file.request(start..start + READ_AHEAD_STEP);
    }
    load(file, None)
}

/// Without the checksums of its pages, the file is verified.
fn load(file: Box<dyn File>, sums: Option<Vec<u32>>) -> Result<Opened> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(sums.is_none());
    let file = CheckedFile::new(file, sums.unwrap_or_default());
    // Parts of redb's header have no checksum, and it may panic on what it finds there.
    let cause = match catch_unwind(AssertUnwindSafe(|| builder.create_with_backend(Backend(file.clone())))) {
        Ok(Ok(database)) => return Ok(Opened { database, file }),
        Ok(Err(error)) => format!("{NAME}: {error}"),
        Err(_) => format!("{NAME} cannot be read"),
    };
    Err(if file.has_disk_failed() { Error::Io(cause) } else { Error::Damaged(cause) })
}

/// A new database gets its name only when it is whole: one that a power cut has torn could never be opened.
pub(super) fn create(disk: &dyn Disk) -> Result<Opened> {
    let opened = create_draft(disk)?;
    commit_nothing(&opened.database)?;
    disk.rename(DRAFT, NAME)?;
    Ok(opened)
}

/// An empty database that the next start discards, unless it has been installed.
pub(super) fn create_draft(disk: &dyn Disk) -> Result<Opened> {
    disk.list("scratch")?;
    load(disk.open(DRAFT, OpenMode::Create)?, Some(Vec::new()))
}

pub(super) fn install_draft(disk: &dyn Disk) -> io::Result<()> {
    disk.rename(DRAFT, NAME)?;
    disk.sync_folder("")
}

pub(super) fn discard_draft(disk: &dyn Disk) {
    let _ = disk.remove(DRAFT);
}

fn commit_nothing(database: &Database) -> StoreResult<()> {
    Ok(database.begin_write()?.commit()?)
}

/// Ends all changes to the file, and keeps its checksums for the next start.
pub(super) fn seal(disk: &dyn Disk, file: &CheckedFile) -> io::Result<()> {
    let sums = file.seal();
    sums::save(disk, &*disk.open(NAME, OpenMode::Read)?, &sums)
}

/// Moves a damaged database out of the way, with its write-ahead log, and says where to.
pub(super) fn set_aside(disk: &dyn Disk) -> io::Result<String> {
    let stem = format!("{DAMAGED}/meta-{}", now().0);
    let path = format!("{stem}.redb");
    disk.list(DAMAGED)?;
    disk.sync_folder("")?;
    disk.rename(NAME, &path)?;
    disk.sync_folder(DAMAGED)?;
    // The log goes only once the database is sure to have gone, which could otherwise return without it.
    disk.sync_folder("")?;
    let _ = disk.rename(wal::NAME, &format!("{stem}.wal"));
    Ok(path)
}

/// Deletes the databases that have been set aside.
pub(super) fn discard_damaged(disk: &dyn Disk) -> io::Result<()> {
    disk.list(DAMAGED)?.iter().try_for_each(|name| disk.remove(&format!("{DAMAGED}/{name}")))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::ops::Range;
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;
    use crate::host::Folder;
    use crate::meta::checked::PAGE_BYTES;

    /// A file after a failed sync: the page cache has pages that the disk never got.
    struct Unwritten {
        cache: Box<dyn File>,
        disk: Box<dyn File>,
        is_evicted: AtomicBool,
    }

    impl Unwritten {
        fn visible(&self) -> &dyn File {
            if self.is_evicted.load(Ordering::Relaxed) { &*self.disk } else { &*self.cache }
        }
    }

    impl File for Unwritten {
        fn size(&self) -> io::Result<u64> {
            self.visible().size()
        }

        fn resize(&self, size: u64) -> io::Result<()> {
            self.visible().resize(size)
        }

        fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
            self.visible().read(range)
        }

        fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
            self.visible().write(offset, bytes)
        }

        fn sync(&self) -> io::Result<()> {
            Ok(())
        }

        fn evict(&self) {
            self.is_evicted.store(true, Ordering::Relaxed);
        }
    }

    #[test]
    fn after_a_failed_sync_the_database_is_verified_as_the_disk_has_it_and_not_as_the_page_cache_does() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::occupy(dir.path()).unwrap();
        drop(create(&folder).unwrap());
        let mut on_disk = fs::read(dir.path().join(NAME)).unwrap();
        on_disk[PAGE_BYTES as usize..].fill(0);
        fs::write(dir.path().join("on-disk"), on_disk).unwrap();

        let open = |name| folder.open(name, OpenMode::Write).unwrap();
        let file = Unwritten { cache: open(NAME), disk: open("on-disk"), is_evicted: AtomicBool::new(false) };
        assert!(matches!(verify(Box::new(file)), Err(Error::Damaged(_))));
        assert!(verify(open(NAME)).is_ok());
    }
}

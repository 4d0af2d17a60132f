//! A node's volume. All of this blocks, and nothing outlives a power cut until it has been synced.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use ebb_core::page::PAGE_BYTES;

use super::cache;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    /// Whole pages from the disk itself, where the file system can: the page cache may hide what that holds.
    Direct,
    Write,
    /// Whole pages from aligned memory, past the page cache where the file system can. They still need a sync.
    WriteDirect,
    /// Fails if the file exists.
    Create,
}

/// The room on the file system that a volume lies on.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

/// What is wrong with a disk.
#[derive(Clone, Debug, Default)]
pub struct DiskCondition {
    /// How long the oldest unfinished operation has been running.
    pub longest_wait: Duration,
    /// Why it refuses changes, other than for lack of room.
    pub refusal: Option<String>,
}

/// Paths are relative to the volume, whose own is empty.
pub trait Disk: Send + Sync {
    fn open(&self, path: &str, mode: OpenMode) -> io::Result<Box<dyn File>>;
    fn size(&self, path: &str) -> io::Result<u64>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// The names in a directory, which is made if there is none.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.space()?.free_bytes)
    }
    /// All of `range`, if it is in memory, and so is the file up to `until`. This alone never waits for the disk.
    fn read_cached(&self, _path: &str, _range: Range<u64>, _until: Option<u64>) -> Option<Vec<u8>> {
        None
    }
    /// Nor does this wait.
    fn condition(&self) -> DiskCondition {
        DiskCondition::default()
    }
}

/// Gives a small file in the volume's own directory new contents. A power cut leaves the old ones or the new.
pub(crate) fn replace_file(disk: &dyn Disk, name: &str, contents: &[u8]) -> io::Result<()> {
    let draft = format!("scratch/{name}");
    let file = disk.open(&draft, OpenMode::Create)?;
    let replaced = file.write(0, contents).and_then(|()| file.sync()).and_then(|()| disk.rename(&draft, name));
    if replaced.is_err() {
        let _ = disk.remove(&draft);
    }
    replaced?;
    disk.sync_folder("")
}

pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size: u64) -> io::Result<()>;
    /// As much of `range` as the file has.
    fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Says that `range` will be read soon.
    fn request(&self, _range: Range<u64>) {}
    /// Drops what has been synced from the page cache, so that it is next read from the disk.
    fn evict(&self) {}
}

pub(crate) struct Folder {
    path: PathBuf,
    /// Its lock keeps a second process out.
    root: fs::File,
}

impl Folder {
    pub fn occupy(path: &Path) -> io::Result<Self> {
        let root = fs::File::open(path)?;
        root.try_lock().map_err(|_| io::Error::other("another process is using it"))?;
        Ok(Self { path: path.into(), root })
    }
}

impl Disk for Folder {
    fn open(&self, path: &str, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let path = self.path.join(path);
        let mut options = fs::File::options();
        options
            .read(true)
            .write(matches!(mode, OpenMode::Write | OpenMode::WriteDirect | OpenMode::Create))
            .create_new(mode == OpenMode::Create);
        if matches!(mode, OpenMode::Direct | OpenMode::WriteDirect)
            && let Some(file) = cache::open_direct(&options, &path)
            && let direct = (Real { file, alignment: PAGE_BYTES })
            && direct.read(0..PAGE_BYTES as u64).is_ok()
        {
            return Ok(Box::new(direct));
        }
        Ok(Box::new(Real { file: options.open(path)?, alignment: 1 }))
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join(path))?.len())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(path))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let path = self.path.join(folder);
        if !path.exists() {
            fs::create_dir(&path)?;
        }
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        fs::File::open(self.path.join(folder))?.sync_all()
    }

    fn space(&self) -> io::Result<Space> {
        let disk = rustix::fs::fstatvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Ok(Space { free_bytes: bytes(disk.f_bavail), total_bytes: bytes(disk.f_blocks) })
    }

    fn read_cached(&self, path: &str, range: Range<u64>, until: Option<u64>) -> Option<Vec<u8>> {
        cache::read(&self.root, path, range, until)
    }
}

struct Real {
    file: fs::File,
    /// Of the memory that is read into.
    alignment: usize,
}

impl File for Real {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let mut bytes = vec![0; len + self.alignment - 1];
        let skip = bytes.as_ptr().align_offset(self.alignment);
        let mut done = 0;
        while done < len
            && let read @ 1.. = self.file.read_at(&mut bytes[skip + done..skip + len], range.start + done as u64)?
        {
            done += read;
        }
        bytes.truncate(skip + done);
        bytes.drain(..skip);
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn request(&self, range: Range<u64>) {
        cache::request(&self.file, range);
    }

    fn evict(&self) {
        cache::evict(&self.file);
    }
}

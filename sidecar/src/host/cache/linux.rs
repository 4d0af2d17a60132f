//! The page cache on Linux.

use std::fs::{File, OpenOptions};
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{Advice, Mode, OFlags, ResolveFlags, fadvise, openat2};

use super::resident;

/// Opens a file past the cache, unless its file system refuses. Success proves nothing: OpenZFS before 2.3 accepts
/// the flag, and still reads from a cache of its own.
pub fn open_direct(options: &OpenOptions, path: &Path) -> Option<File> {
    options.clone().custom_flags(OFlags::DIRECT.bits() as i32).open(path).ok()
}

/// All of `range` of the file at `path` in `folder`, if that is in memory, and so is the file up to `until`.
pub fn read(folder: &File, path: &str, range: Range<u64>, until: Option<u64>) -> Option<Vec<u8>> {
    let file = File::from(openat2(folder, path, OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?);
    let holds_the_rest = until.is_none_or(|until| resident::holds(&file, range.start..until));
    if holds_the_rest { resident::read(&file, range) } else { None }
}

/// Says that `range` will be read soon.
pub fn request(file: &File, range: Range<u64>) {
    let _ = fadvise(file, range.start, NonZero::new(range.end - range.start), Advice::WillNeed);
}

/// Drops the pages of the file that have been synced.
pub fn evict(file: &File) {
    let _ = fadvise(file, 0, None, Advice::DontNeed);
}

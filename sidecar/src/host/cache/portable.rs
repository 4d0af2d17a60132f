//! The page cache on other systems, where Ebb leaves it alone. Every read is an ordinary one, so it may wait for the
//! disk, and a scrub may be answered from memory.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::path::Path;

pub fn open_direct(_options: &OpenOptions, _path: &Path) -> Option<File> {
    None
}

pub fn read(_folder: &File, _path: &str, _range: Range<u64>, _until: Option<u64>) -> Option<Vec<u8>> {
    None
}

pub fn request(_file: &File, _range: Range<u64>) {}

pub fn evict(_file: &File) {}

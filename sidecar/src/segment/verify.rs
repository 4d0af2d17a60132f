//! Reading a whole file against its seal, from the disk itself: the page cache may hide what that holds.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::catalogue::Seal;
use ebb_core::id::SegmentId;
use ebb_core::page::{self, PAGE_BYTES};
use rustix::fs::OFlags;

use super::files::CHUNK_BYTES;

/// All of this blocks. A file that cannot be read is not sound.
pub(super) struct Verifier {
    file: File,
    segment: SegmentId,
    seal: Seal,
    done: u64,
    crc: Digest,
}

impl Verifier {
    /// `None` if the file is missing or has the wrong header.
    pub fn open(path: &Path, segment: SegmentId, seal: Seal) -> Option<Self> {
        let start = |flags: OFlags| {
            let file = File::options().read(true).custom_flags(flags.bits() as i32).open(path).ok()?;
            let verifier = Self { file, segment, seal, done: 0, crc: Digest::new(CrcAlgorithm::Crc32Iscsi) };
            Some((verifier.read(0..PAGE_BYTES as u64)?, verifier))
        };
        // Not every file system reads directly.
        let (header, verifier) = start(OFlags::DIRECT).or_else(|| start(OFlags::empty()))?;
        page::check_header(segment, &header).ok().map(|()| verifier)
    }

    fn read(&self, range: std::ops::Range<u64>) -> Option<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let mut buffer = vec![0; len + PAGE_BYTES];
        let skip = buffer.as_ptr().align_offset(PAGE_BYTES);
        self.file.read_exact_at(&mut buffer[skip..skip + len], range.start).ok()?;
        buffer.truncate(skip + len);
        buffer.drain(..skip);
        Some(buffer)
    }

    /// How much the next step reads.
    pub fn next_bytes(&self) -> u64 {
        CHUNK_BYTES.min(self.seal.len - self.done)
    }

    /// Reads on, and says whether the file is sound once that is known.
    pub fn step(&mut self) -> Option<bool> {
        let range = self.done..self.done + self.next_bytes();
        let Some(mut pages) = self.read(page::file_range(range.clone())) else { return Some(false) };
        self.done = range.end;
        if page::unpack(self.segment, range, &mut pages).is_err() {
            return Some(false);
        }
        self.crc.update(&pages);
        (self.done == self.seal.len).then(|| self.crc.finalize() as u32 == self.seal.crc)
    }

    pub fn finish(mut self) -> bool {
        std::iter::repeat_with(|| self.step()).flatten().next() == Some(true)
    }
}

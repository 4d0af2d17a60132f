//! Making a segment's file beside the present one, which it replaces only when it is whole and has been read back.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::catalogue::Seal;
use ebb_core::page;
use ebb_core::pool::Sizes;

use super::{Files, Locked, SCRATCH};
use crate::files::verify::Verifier;
use crate::host::{File, OpenMode};
use crate::{Error, Result};

impl Locked {
    /// Starts a new file for `len` bytes, which takes the place of any present one only when it is installed.
    pub fn draft(self, len: u64, sizes: Sizes, reserve: impl Fn(u64) -> u64) -> Result<Draft> {
        let promise = Promise { files: self.files.clone(), bytes: page::file_range(0..len).end };
        self.files.promised.fetch_add(promise.bytes, Ordering::Relaxed);
        self.files.require_room(0, sizes, reserve)?;
        let path = format!("{SCRATCH}/{}", self.segment);
        let file = self.files.disk.open(&path, OpenMode::Create)?;
        let crc = Digest::new(CrcAlgorithm::Crc32Iscsi);
        let draft = Draft { target: self, file, path, _promise: promise, len: 0, crc };
        draft.file.write(0, &page::header(draft.target.segment))?;
        Ok(draft)
    }
}

/// Room that is set aside until this is dropped.
struct Promise {
    files: Arc<Files>,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.files.promised.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// A new file in the scratch directory, which is deleted unless it is installed.
pub(crate) struct Draft {
    _promise: Promise,
    target: Locked,
    file: Box<dyn File>,
    path: String,
    len: u64,
    crc: Digest,
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = self.target.files.disk.remove(&self.path);
    }
}

impl Draft {
    /// Adds whole pages, or the last bytes.
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.file
            .write(page::file_range(self.len..self.len).start, &page::pack(self.target.segment, self.len, bytes))?;
        self.crc.update(bytes);
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub fn seal(&self) -> Seal {
        Seal { len: self.len, crc: self.crc.finalize() as u32 }
    }

    /// Syncs the file, and reads it back from the disk before it counts.
    pub fn install(self) -> Result<()> {
        let seal = self.seal();
        let Self { target, file, path, .. } = &self;
        file.sync()?;
        let verifier = Verifier::open(target.files.disk.open(path, OpenMode::Direct), target.segment, seal)?;
        if !verifier.is_some_and(Verifier::finish) {
            return Err(Error::Io(format!(
                "the disk does not give back what was written of segment {}",
                target.segment
            )));
        }
        let replaced = target.len();
        target.files.disk.rename(path, &target.path)?;
        target.forget(replaced);
        target.files.used.fetch_add(target.len(), Ordering::Relaxed);
        target.files.sync_dir()
    }
}

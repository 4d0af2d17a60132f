//! The write-ahead log, which makes a batch durable at the cost of one page.
//!
//! A durable commit of the database writes every page on the way to each changed row. So batches are synced here, and
//! committed to the database only in memory. Every few seconds, and with any other change, the database is *flushed* by a
//! durable commit. The log then starts again from its beginning, over its old entries.
//!
//! # Why replaying is safe
//!
//! An entry is a primary's request as it arrived, and at the next start it is simply handled again. A replica takes only
//! the next request of the present term, and refuses any that comes twice or late. So an entry that the database has
//! already changes nothing, however old it is. Terms and maps change only with a flush, so the entries that the database
//! lacks meet the state that they met before, in their order.
//!
//! Each write begins a new page, so a torn one cannot reach an entry that was acknowledged. An entry that has rotted
//! leaves its shard's copy whole but behind, which the primary notices as it does with an old volume.

#[cfg(test)]
mod tests;

use std::io;

use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::format::{Version, tagged};
use ebb_core::id::Uid;
use ebb_protocol::calls::metadata::{Replicate, ReplicationStep};

use crate::host::{Disk, File, OpenMode};
use crate::{Error, Result};

pub(super) const NAME: &str = "meta.wal";
const PAGE_BYTES: usize = 4096;
const MAX_BYTES: u64 = 4 << 20;
/// Each row may leave a page of the database to be written by the next flush.
const MAX_ROWS: usize = 8192;
/// The most room that a flush should need.
pub(super) const FLUSH_BYTES: u64 = 64 << 20;

/// A request in the form in which it is logged: the pool version as one byte, and then the tagged encoding.
pub(super) struct Entry {
    bytes: Vec<u8>,
    /// How many rows it changes.
    rows: usize,
}

impl Entry {
    /// `None` unless `call` brings a batch, in a pool that release 0.1.0 can no longer take over.
    pub fn of(call: &Replicate, version: Version) -> Option<Self> {
        let ReplicationStep::Apply(batch) = &call.step else { return None };
        if version < Version::V2 {
            return None;
        }
        let mut bytes = vec![version.0 as u8];
        tagged::append(call, &mut bytes);
        Some(Self { bytes, rows: batch.changes.len() })
    }
}

/// The open log. Each method that writes blocks its thread until the disk has answered.
pub(super) struct Wal {
    file: Box<dyn File>,
    disk: Uid,
    /// Where the next write goes. Everything before that has come since the last flush.
    end: u64,
    /// How many rows those entries change.
    rows: usize,
}

impl Wal {
    /// An empty log for `disk`. The database must have every entry of an old one, durably.
    pub fn create(volume: &dyn Disk, disk: Uid) -> io::Result<Self> {
        let file = match volume.open(NAME, OpenMode::Write) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => volume.open(NAME, OpenMode::Create)?,
            file => file?,
        };
        file.resize(0)?;
        volume.sync_folder("")?;
        Ok(Self { file, disk, end: 0, rows: 0 })
    }

    /// Syncs `entries`, and says so. If it has not, because it is full or its disk fails, the database must be flushed.
    pub fn try_append(&mut self, entries: &[Entry]) -> bool {
        let mut pages = Vec::new();
        for Entry { bytes, .. } in entries {
            pages.extend((bytes.len() as u32).to_le_bytes());
            pages.extend(checksum(self.disk, bytes).to_le_bytes());
            pages.extend_from_slice(bytes);
        }
        pages.resize(pages.len().next_multiple_of(PAGE_BYTES), 0);
        let end = self.end + pages.len() as u64;
        let rows = self.rows + entries.iter().map(|entry| entry.rows).sum::<usize>();
        if end > MAX_BYTES || rows > MAX_ROWS {
            return false;
        }
        if let Err(error) = self.file.write(self.end, &pages).and_then(|()| self.file.sync()) {
            tracing::debug!(%error, "{NAME} has not taken a write");
            return false;
        }
        self.end = end;
        self.rows = rows;
        true
    }

    /// To be called after each flush of the database.
    pub fn rewind(&mut self) {
        self.end = 0;
        self.rows = 0;
    }

    /// To be called after the last flush, so that the next start depends on no sector of the log.
    pub fn close(self) {
        let _ = self.file.resize(0).and_then(|()| self.file.sync());
    }
}

/// The requests in the log of `disk`, in the order in which they lie. Those since the last flush come first.
pub(super) fn read(volume: &dyn Disk, disk: Uid) -> Result<Vec<Replicate>> {
    let log = match volume.open(NAME, OpenMode::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        file => file?.read(0..MAX_BYTES)?,
    };
    let mut calls = Vec::new();
    let mut offset = 0;
    while offset < log.len() {
        match entry_at(&log[offset..], disk) {
            Some((entry, rest)) => {
                calls.push(decode(entry)?);
                offset = log.len() - rest.len();
            }
            None => offset = (offset + 1).next_multiple_of(PAGE_BYTES),
        }
    }
    Ok(calls)
}

/// The entry with which `bytes` begin, and what follows it; `None` unless it is sound.
fn entry_at(bytes: &[u8], disk: Uid) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let (entry, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let is_sound = !entry.is_empty() && checksum(disk, entry) == u32::from_le_bytes(*sum);
    is_sound.then_some((entry, rest))
}

fn decode(entry: &[u8]) -> Result<Replicate> {
    let version = Version(entry[0].into());
    if !version.is_supported() {
        return Err(Error::Incompatible(format!("{NAME} has an entry of version {version}: upgrade Ebb")));
    }
    Ok(tagged::from_slice("entry of the write-ahead log", &entry[1..])?)
}

/// The rest of an old entry may come to begin a page, and holds users' bytes. They do not know the disk's id, so they
/// cannot make that pass for an entry.
fn checksum(disk: Uid, entry: &[u8]) -> u32 {
    let mut crc = Digest::new(CrcAlgorithm::Crc32Iscsi);
    crc.update(&disk.0);
    crc.update(entry);
    crc.finalize() as u32
}

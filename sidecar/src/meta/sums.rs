//! The checksums of the database's pages, kept from a clean stop to the next start to spare that a verification.
//!
//! The file has its version, a checksum of the database's header, one for each page, and one of all these, each as a
//! little-endian 32-bit number. Every commit changes the header, so checksums that are out of date are not used.

use std::io;

use super::checked::PAGE_BYTES;
use crate::host::{self, Disk, File, OpenMode};

const NAME: &str = "meta.sums";
const FORMAT: u32 = 1;

fn header_checksum(database: &dyn File) -> io::Result<u32> {
    Ok(crc_fast::crc32_iscsi(&database.read(0..PAGE_BYTES)?))
}

pub(super) fn save(disk: &dyn Disk, database: &dyn File, sums: &[u32]) -> io::Result<()> {
    let head = [FORMAT, header_checksum(database)?];
    let mut bytes: Vec<u8> = head.iter().chain(sums).flat_map(|number| number.to_le_bytes()).collect();
    bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
    host::replace_file(disk, NAME, &bytes)
}

/// Removes the file, and gives its checksums if they are sound and belong to `database` as it is.
pub(super) fn take(disk: &dyn Disk, database: &dyn File) -> Option<Vec<u32>> {
    let bytes = disk.open(NAME, OpenMode::Read).and_then(|file| file.read(0..file.size()?)).ok()?;
    disk.remove(NAME).ok()?;
    let (contents, sum) = bytes.split_last_chunk()?;
    if crc_fast::crc32_iscsi(contents) != u32::from_le_bytes(*sum) {
        return None;
    }
    let (words, _) = contents.as_chunks();
    let mut numbers = words.iter().copied().map(u32::from_le_bytes);
    let is_current = numbers.next()? == FORMAT && numbers.next()? == header_checksum(database).ok()?;
    is_current.then(|| numbers.collect())
}

//! Telling the pool where the records of an upload start, so that it keeps each on one node.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use ebb_core::format::{Record, Version};
use ebb_core::records::{Format, MAX_STARTS, Placer, RecordKind, ScanState};

/// A longer scan state is not sent, and the pool guesses instead.
const MAX_SCAN_STATE_BYTES: usize = 16 << 10;

pub(super) type Headers = Vec<(&'static str, String)>;

/// The numbers in a file, which rise and have white space or commas between them.
pub(super) fn read_offsets(path: &Path) -> Result<Arc<[u64]>> {
    let read = || {
        let text = std::fs::read_to_string(path)?;
        let mut offsets = Vec::new();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
            for word in line.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty()) {
                let offset = word.parse().ok().with_context(|| format!("line {number} is not a number of bytes"))?;
                ensure!(offsets.last() < Some(&offset), "the offset on line {number} is not past the one before it");
                offsets.push(offset);
            }
        }
        Ok(offsets.into())
    };
    read().with_context(|| format!("cannot use the offsets in {}", path.display()))
}

/// Follows an object through its parts, and makes the headers that say where the records of each begin.
pub(super) struct RecordMarker {
    scan_state: ScanState,
    offsets: Option<Arc<[u64]>>,
    position: u64,
}

impl RecordMarker {
    pub fn new(format: Format, block: u64, offsets: Option<Arc<[u64]>>) -> Self {
        let format = if offsets.is_some() { Format::of(RecordKind::Offsets) } else { format };
        Self { scan_state: ScanState::start(format, block), offsets, position: 0 }
    }

    /// What to send with the next part.
    pub fn headers(&mut self, part: &[u8], is_last: bool) -> Result<Headers> {
        let start = self.position;
        let end = self.position + part.len() as u64;
        let mut headers = Headers::new();
        // Nodes of every release read this version. One that gets no scan state guesses.
        if start > 0
            && let Ok(scan_state) = self.scan_state.to_bytes_for(Version::OLDEST)
            && scan_state.len() <= MAX_SCAN_STATE_BYTES
        {
            headers.push((ScanState::HEADER, BASE64_STANDARD.encode(scan_state)));
        }
        let mut starts = Vec::new();
        if let Some(offsets) = &self.offsets {
            let last = offsets.last().copied().unwrap_or(0);
            ensure!(!is_last || last <= end, "the offset {last} is past the end of the {end} bytes");
            let from = offsets.partition_point(|&offset| offset < start);
            let to = offsets.partition_point(|&offset| offset < end);
            ensure!(to - from <= MAX_STARTS, "more than {MAX_STARTS} records start between bytes {start} and {end}");
            starts.extend(offsets[from..to].iter().map(|offset| offset - start));
            headers.push((ScanState::STARTS_HEADER, Vec::from_iter(starts.iter().map(u64::to_string)).join(",")));
        }
        if !is_last {
            let mut placer = Placer::new(self.scan_state.clone(), starts);
            placer.push_all(part);
            (_, self.scan_state) = placer.finish();
            self.position = end;
        }
        Ok(headers)
    }
}

//! Following an object as it is written: where a job may cut it, and where its blocks change their write leader.
//!
//! Blocks go to one node in placement units. A unit ends at a record boundary, so no record lies on two nodes.

use std::collections::VecDeque;

use minicbor::{Decode, Encode};

use super::scanner::ScanStep;
use super::{Cutter, Format, RecordKind, Scanner};
use crate::format::Record;

/// The usual length of a placement unit.
pub const PLACEMENT_UNIT_BLOCKS: u64 = 16;
/// A unit that meets no record boundary ends after this many blocks, so that one object cannot fill a node.
const LONGEST_UNIT_BLOCKS: u64 = 256;
/// The most record starts that one request may declare.
pub const MAX_STARTS: usize = 8192;

/// Where the bytes of one request may be cut. Offsets count from their first byte.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct RecordIndex {
    #[n(0)]
    pub format: Format,
    /// The scanner's state before the first byte. The offsets are right only if the bytes before ended in this state.
    #[n(1)]
    pub start: Scanner,
    /// The scanner's state after the last byte.
    #[n(2)]
    pub end: Scanner,
    /// Record boundaries in order. They are about a block apart, or closer where a block lies on several nodes.
    #[n(3)]
    pub offsets: Vec<u64>,
    /// Every record start that the uploader has declared, in order.
    #[n(4)]
    pub starts: Vec<u64>,
}

/// The state of a [`Placer`] between two parts. An uploader that has seen the earlier parts sends it with the next.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ScanState {
    #[n(0)]
    format: Format,
    /// The pool's block size.
    #[n(1)]
    block: u64,
    #[n(2)]
    scanner: Scanner,
    /// The offset in the object of the next byte.
    #[n(3)]
    position: u64,
    /// The number of the present placement unit.
    #[n(4)]
    unit: u64,
    /// The offset in the object at which the present unit began.
    #[n(5)]
    unit_start: u64,
    /// The first record boundary from this offset on goes into the record index.
    #[n(6)]
    next_cut: u64,
}

impl Record for ScanState {
    const NAME: &'static str = "bookmark";
}

impl ScanState {
    /// The HTTP header that holds a scan state.
    pub const HEADER: &str = "x-ebb-bookmark";
    /// The HTTP header that holds the offsets at which records start in a request's body, with commas between.
    pub const STARTS_HEADER: &str = "x-ebb-record-starts";

    /// The state at the start of an object.
    pub fn start(format: Format, block: u64) -> Self {
        Self::guess(format, block, 0)
    }

    /// The likeliest state at `position`, for a part whose predecessors have not been seen.
    pub fn guess(format: Format, block: u64, position: u64) -> Self {
        Self::known(format, block, position, Scanner::guess(format, position))
    }

    /// The state at `position`, where the state of the scanner is known.
    pub fn known(format: Format, block: u64, position: u64, scanner: Scanner) -> Self {
        let unit = (position + block / 2) / (PLACEMENT_UNIT_BLOCKS * block);
        let next_cut = position.next_multiple_of(block).max(block);
        Self { format, block, scanner, position, unit, unit_start: position, next_cut }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Whether a placer can go on from an uploader's scan state. A false one can only misplace that
    /// uploader's blocks, since [`RecordIndex::start`] is checked before any cut is used.
    pub fn fits(&self, format: Format, block: u64) -> bool {
        // Sums of numbers below this cannot overflow.
        const LIMIT: u64 = 1 << 60;
        let is_sane = [self.position, self.unit, self.unit_start, self.next_cut].iter().all(|&number| number < LIMIT);
        is_sane && self.format == format && self.block == block
    }

    /// The offset from which the first record boundary ends the present unit.
    ///
    /// Units end half a block early. So where parts are whole blocks, the part that ends a unit finds the
    /// boundary, and the next part is right to guess that it has.
    fn next_unit(&self) -> u64 {
        let unit_bytes = PLACEMENT_UNIT_BLOCKS * self.block;
        let early_bytes = self.block / 2;
        let next_number = (self.unit_start + early_bytes) / unit_bytes + 1;
        next_number * unit_bytes - early_bytes
    }

    /// The offset at which the present unit ends even with no record boundary.
    fn forced_unit_end(&self) -> u64 {
        if self.scanner == Scanner::Lost {
            self.next_unit()
        } else {
            self.unit_start + LONGEST_UNIT_BLOCKS * self.block
        }
    }

    /// The offset from which the next record boundary is wanted, for the record index or to end the unit.
    fn earliest_cut(&self) -> u64 {
        self.next_cut.min(self.next_unit())
    }
}

/// What one call of [`Placer::push`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pushed {
    /// How many of the bytes the placer has taken.
    pub taken: usize,
    /// Set if the placement unit has ended: how many of the last bytes belong to the next one already.
    pub bytes_past_unit: Option<u64>,
}

/// Follows the bytes of one request, builds their [`RecordIndex`], and says where units end.
pub struct Placer {
    state: ScanState,
    /// The offset in the object of the request's first byte.
    base: u64,
    record_index: RecordIndex,
    /// The declared record starts that have not been passed yet.
    declared: VecDeque<u64>,
}

impl Placer {
    /// `starts` are the declared record starts, in order. They count only in the kind [`RecordKind::Offsets`].
    pub fn new(state: ScanState, starts: Vec<u64>) -> Self {
        let starts = if state.format.kind == RecordKind::Offsets { starts } else { Vec::new() };
        let declared = VecDeque::from(starts.clone());
        let record_index = RecordIndex {
            format: state.format,
            start: state.scanner.clone(),
            // `finish` sets this.
            end: Scanner::Lost,
            offsets: Vec::new(),
            starts,
        };
        Self { base: state.position, state, record_index, declared }
    }

    /// The number of the placement unit that the next byte belongs to.
    pub fn placement_unit(&self) -> u64 {
        self.state.unit
    }

    pub fn has_declared_starts(&self) -> bool {
        !self.record_index.starts.is_empty()
    }

    /// Takes `bytes` up to the end of the placement unit.
    pub fn push(&mut self, bytes: &[u8]) -> Pushed {
        let mut taken = 0;
        while taken < bytes.len() {
            let next_unit = self.state.next_unit();
            let forced_unit_end = self.state.forced_unit_end();
            if self.state.position >= forced_unit_end {
                self.end_unit();
                return Pushed { taken, bytes_past_unit: Some(0) };
            }

            let rest = &bytes[taken..];
            let len = rest.len().min((forced_unit_end - self.state.position) as usize);
            let step = self.scan(&rest[..len]);
            taken += step.taken;
            self.state.position += step.taken as u64;

            let Some(bytes_ago) = step.boundary else { continue };
            // A boundary in an earlier part has been passed for good.
            let Some(boundary) = self.position_in_request().checked_sub(bytes_ago) else { continue };
            self.record_index.offsets.push(boundary);
            self.state.next_cut = (self.state.position + 1).next_multiple_of(self.state.block);
            if self.state.position >= next_unit {
                self.end_unit();
                return Pushed { taken, bytes_past_unit: Some(bytes_ago) };
            }
        }
        Pushed { taken, bytes_past_unit: None }
    }

    /// Takes all of `bytes`, for a caller that does not care where units end.
    pub fn push_all(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let taken = self.push(bytes).taken;
            bytes = &bytes[taken..];
        }
    }

    /// Skips up to `limit` bytes that the scanner need not see, and says how many. This too is for a caller that does
    /// not care where units end.
    pub fn skip(&mut self, limit: u64) -> u64 {
        let len = self.state.scanner.skippable(self.bytes_before_cut()).min(limit);
        self.state.scanner.skip(len);
        self.state.position += len;
        len
    }

    /// A cutter for the block that began `scanned` bytes ago.
    pub fn cutter(&self, scanned: usize) -> Cutter {
        let block_start = self.position_in_request().saturating_sub(scanned as u64);
        let declared = self.record_index.starts.iter().filter_map(|start| start.checked_sub(block_start));
        // An uploader's scan state is not checked later if it has declared its records, so it is not used for those.
        let is_declared = self.state.format.kind == RecordKind::Offsets;
        Cutter {
            scanner: if is_declared { Scanner::Whole } else { self.state.scanner.clone() },
            scanned,
            declared: declared.map(|start| start as usize).collect(),
        }
    }

    /// Adds a boundary that a [`Cutter`] has found to the index. `offset` counts from the request's first byte.
    pub fn add_boundary(&mut self, offset: u64) {
        self.record_index.offsets.push(offset);
    }

    /// The index of the request's bytes, and the state in which the next part begins.
    pub fn finish(mut self) -> (RecordIndex, ScanState) {
        self.record_index.offsets.sort_unstable();
        self.record_index.offsets.dedup();
        self.record_index.end = self.state.scanner.clone();
        (self.record_index, self.state)
    }

    fn position_in_request(&self) -> u64 {
        self.state.position - self.base
    }

    /// How many more bytes pass before one that may end a slice.
    fn bytes_before_cut(&self) -> u64 {
        self.state.earliest_cut().saturating_sub(self.state.position + 1)
    }

    /// Takes some of `bytes`, and stops at the first boundary that is wanted.
    fn scan(&mut self, bytes: &[u8]) -> ScanStep {
        if self.state.format.kind == RecordKind::Offsets {
            return self.scan_declared(bytes.len());
        }
        let min_bytes = self.bytes_before_cut();
        self.state.scanner.scan(bytes, min_bytes)
    }

    /// Looks for the first wanted boundary in the next `len` bytes among the declared starts.
    fn scan_declared(&mut self, len: usize) -> ScanStep {
        // Like the declared starts, these offsets count from the request's first byte.
        let position = self.position_in_request();
        let earliest_cut = self.state.earliest_cut().saturating_sub(self.base).max(position);
        let search_end = earliest_cut.max(position + len as u64);
        while let Some(start) = self.declared.pop_front_if(|start| *start < search_end) {
            if start >= earliest_cut {
                return ScanStep::up_to_boundary((start - position) as usize);
            }
        }
        ScanStep::without_boundary(len)
    }

    fn end_unit(&mut self) {
        self.state.unit += 1;
        self.state.unit_start = self.state.position;
    }
}

//! The buffer of a node's stream manager, and whose turn it is at the disk.
//!
//! One reader serves all jobs. It reads far ahead for one job at a time, so the disk seeks once a turn,
//! and it never waits for a worker: what a stalled job has not taken is dropped when room is needed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use minicbor::{Decode, Encode};

use crate::extent::Extent;
use crate::id::{SegmentId, Uid};
use crate::page::{PAYLOAD_BYTES, padded};

pub const LONGEST_TURN_BYTES: u64 = 64 << 20;
/// A turn's first read is short, since a worker waits for it.
const FIRST_READ_BYTES: u64 = 256 << 10;
/// The size of a turn's later reads. With their checksums these are whole pages, just under 4 MiB, and four requests
/// to a disk.
pub const READ_BYTES: u64 = 1008 * PAYLOAD_BYTES as u64;
/// The most ranges that [`Buffer::warm`] reports.
const WARM_RANGES: usize = 32;
/// What a worker is sent at a time. More would leave the processor's cache between one copy and the next.
pub const REPLY_BYTES: u64 = 128 * PAYLOAD_BYTES as u64;
/// The least that a reply cuts from a longer slice. A reply with less room ends early, because an object's first piece
/// must be long enough to show whether the object is verbatim.
pub const LEAST_PIECE_BYTES: u64 = 64 << 10;
/// A command that takes longer than this over one reply's bytes is slow, and its node leaves the writing to its worker.
pub const PIPE_PATIENCE: Duration = Duration::from_millis(50);

/// One read that covers neighbouring extents.
#[derive(Debug, PartialEq, Eq)]
pub struct MergedRead {
    pub extent: Extent,
    /// The index of each extent that the read covers, and where it lies in the read. They are in the order of the read.
    pub parts: Vec<(usize, Range<usize>)>,
}

/// The fewest reads that cover `extents`, and beyond them only the padding between two appends.
pub fn merge_reads(extents: &[Extent]) -> Vec<MergedRead> {
    let mut sorted = Vec::from_iter(extents.iter().enumerate());
    let mut reads = Vec::<MergedRead>::new();
    sorted.sort_by_key(|(_, extent)| (extent.segment, extent.offset));
    for (index, &extent) in sorted {
        let is_next =
            |last: &mut MergedRead| last.extent.segment == extent.segment && extent.offset <= padded(last.extent.end());
        let mut merged = reads.pop_if(is_next).unwrap_or(MergedRead { extent, parts: Vec::new() });
        let start = extent.offset - merged.extent.offset;
        merged.extent.len = merged.extent.len.max(start + extent.len);
        merged.parts.push((index, start as usize..(start + extent.len) as usize));
        reads.push(merged);
    }
    reads
}

/// Bytes of a file that a job waits for, and the offset up to which it will want those after them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Demand {
    #[n(0)]
    pub job: Uid,
    #[n(1)]
    pub extent: Extent,
    #[n(2)]
    pub until: u64,
}

/// The bytes of one read.
struct Chunk {
    bytes: Bytes,
    /// The job that it was read for.
    read_for: Uid,
    /// How many of its bytes that job has taken.
    taken: u64,
    /// Later reads have higher numbers.
    number: u64,
}

impl Chunk {
    /// Whether its job has taken nearly all of the chunk. Padding and dead bytes are never taken.
    fn is_spent(&self) -> bool {
        self.taken >= self.bytes.len() as u64 * 15 / 16
    }
}

/// A stretch of one file that is read for one job.
#[derive(Debug)]
pub struct Turn {
    pub job: Uid,
    /// The bytes that are still to be read in this turn.
    pub rest: Extent,
    /// The most that the next read takes.
    read_bytes: u64,
}

/// Chunks that follow each other in one file.
struct WarmRange {
    extent: Extent,
    /// The number of the newest of those chunks.
    newest: u64,
}

#[derive(Default)]
pub struct Buffer {
    /// Each chunk, by its segment and its offset.
    chunks: BTreeMap<(SegmentId, u64), Chunk>,
    held_bytes: u64,
    /// How many chunks have ever been added.
    added: u64,
    /// The jobs that have had a turn lately, the longest ago first.
    served: VecDeque<Uid>,
}

impl Buffer {
    pub fn held(&self) -> u64 {
        self.held_bytes
    }

    /// The start of the chunk that holds the byte at `offset`.
    fn find(&self, segment: SegmentId, offset: u64) -> Option<u64> {
        let (&(_, start), chunk) = self.chunks.range((segment, 0)..=(segment, offset)).next_back()?;
        (offset < start + chunk.bytes.len() as u64).then_some(start)
    }

    /// The first bytes of `extent`, if they are here.
    pub fn take(&mut self, job: Uid, extent: Extent) -> Option<Bytes> {
        let start = self.find(extent.segment, extent.offset)?;
        let chunk = self.chunks.get_mut(&(extent.segment, start))?;
        let from = (extent.offset - start) as usize;
        let to = chunk.bytes.len().min((extent.end() - start) as usize);
        let bytes = chunk.bytes.slice(from..to);
        if chunk.read_for == job {
            chunk.taken += bytes.len() as u64;
        }
        Some(bytes)
    }

    /// The turn of the waiting job that has gone longest without one. It starts at the first byte that the
    /// job waits for in the file of its oldest demand, and leaves room in `capacity` for all other jobs.
    pub fn next_turn(&mut self, demands: &[Demand], capacity: u64) -> Option<Turn> {
        // A job that has had no turn has no position, and `None` sorts first.
        let oldest = demands.iter().min_by_key(|demand| self.served.iter().position(|&job| job == demand.job))?;
        let in_same_file =
            demands.iter().filter(|demand| demand.job == oldest.job && demand.extent.segment == oldest.extent.segment);
        let first = in_same_file.min_by_key(|demand| demand.extent.offset)?;
        self.note_served(first.job, demands);

        let newcomers = demands.iter().map(|demand| demand.job).filter(|job| !self.served.contains(job));
        let jobs = self.served.len() + BTreeSet::from_iter(newcomers).len();
        let share_bytes = (capacity / (jobs as u64 + 1)).clamp(FIRST_READ_BYTES, LONGEST_TURN_BYTES);
        let wanted_bytes = first.until.saturating_sub(first.extent.offset).max(first.extent.len);
        Some(Turn {
            job: first.job,
            rest: Extent { len: wanted_bytes.min(share_bytes), ..first.extent },
            read_bytes: FIRST_READ_BYTES.min(first.extent.len),
        })
    }

    /// Sends `served_job` to the back of the line, and forgets the jobs that have neither demands nor chunks.
    fn note_served(&mut self, served_job: Uid, demands: &[Demand]) {
        let is_active = |job: Uid| {
            demands.iter().any(|demand| demand.job == job) || self.chunks.values().any(|chunk| chunk.read_for == job)
        };
        self.served.retain(|&job| job != served_job && is_active(job));
        self.served.push_back(served_job);
    }

    /// The turn's next read, in a file with room for `size` bytes. A turn ends where the buffer has the bytes.
    pub fn next_read(&self, turn: &mut Turn, size: u64) -> Option<Extent> {
        let Extent { segment, offset, .. } = turn.rest;
        let mut end = padded(offset + turn.read_bytes).min(turn.rest.end()).min(size);
        turn.read_bytes = READ_BYTES;
        if let Some((&(_, next_chunk_start), _)) = self.chunks.range((segment, offset)..=(segment, u64::MAX)).next() {
            end = end.min(next_chunk_start);
        }
        if end <= offset || self.find(segment, offset).is_some() {
            return None;
        }
        turn.rest = Extent { segment, offset: end, len: turn.rest.end() - end };
        Some(Extent { segment, offset, len: end - offset })
    }

    /// Adds the `bytes` of `extent`, which were read for `job`, and drops what it must to stay within `capacity`.
    pub fn add(&mut self, job: Uid, extent: Extent, bytes: Bytes, capacity: u64) {
        while self.held_bytes + extent.len > capacity && !self.chunks.is_empty() {
            self.evict_one();
        }
        self.held_bytes += extent.len;
        self.added += 1;
        let chunk = Chunk { bytes, read_for: job, taken: 0, number: self.added };
        self.chunks.insert((extent.segment, extent.offset), chunk);
    }

    /// Drops the oldest chunk that has been taken, or else the oldest of the job that has the most bytes waiting.
    fn evict_one(&mut self) {
        let mut waiting_bytes = BTreeMap::<Uid, usize>::new();
        for chunk in self.chunks.values().filter(|chunk| !chunk.is_spent()) {
            *waiting_bytes.entry(chunk.read_for).or_default() += chunk.bytes.len();
        }
        // `None` sorts first.
        let rank = |chunk: &Chunk| if chunk.is_spent() { None } else { Some(Reverse(waiting_bytes[&chunk.read_for])) };
        let Some((&key, victim)) = self.chunks.iter().min_by_key(|(_, chunk)| (rank(chunk), chunk.number)) else {
            return;
        };
        self.held_bytes -= victim.bytes.len() as u64;
        self.chunks.remove(&key);
    }

    /// What the buffer holds, the newest first.
    pub fn warm(&self) -> Vec<Extent> {
        let mut ranges = Vec::<WarmRange>::new();
        for (&(segment, offset), chunk) in &self.chunks {
            let len = chunk.bytes.len() as u64;
            match ranges.last_mut() {
                Some(last) if last.extent.segment == segment && last.extent.end() == offset => {
                    last.extent.len += len;
                    last.newest = last.newest.max(chunk.number);
                }
                _ => ranges.push(WarmRange { extent: Extent { segment, offset, len }, newest: chunk.number }),
            }
        }
        ranges.sort_by_key(|range| Reverse(range.newest));
        ranges.into_iter().take(WARM_RANGES).map(|range| range.extent).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::GroupId;

    #[test]
    fn neighbours_are_read_together_in_any_order() {
        let extent =
            |offset, len| Extent { segment: SegmentId { group: Default::default(), uid: Uid([1; 16]) }, offset, len };
        let found = merge_reads(&[extent(4092, 10), extent(9000, 5), extent(0, 100), extent(50, 10)]);
        let near = MergedRead { extent: extent(0, 4102), parts: vec![(2, 0..100), (3, 50..60), (0, 4092..4102)] };
        assert_eq!(found, [near, MergedRead { extent: extent(9000, 5), parts: vec![(1, 0..5)] }]);
    }

    const MIB: u64 = 1 << 20;
    const CAPACITY: u64 = 24 * MIB;

    fn demand(job: u8, file: u8, offset: u64) -> Demand {
        let segment = SegmentId { group: GroupId(0), uid: Uid([file; 16]) };
        Demand { job: Uid([job; 16]), extent: Extent { segment, offset, len: MIB }, until: u64::MAX }
    }

    /// Says whose turn it was, and how much was read.
    fn serve(buffer: &mut Buffer, demands: &[Demand]) -> (u8, u64) {
        let mut turn = buffer.next_turn(demands, CAPACITY).unwrap();
        let mut read = 0;
        while let Some(extent) = buffer.next_read(&mut turn, 1 << 30) {
            buffer.add(turn.job, extent, vec![0; extent.len as usize].into(), CAPACITY);
            assert!(buffer.held() <= CAPACITY);
            read += extent.len;
        }
        (turn.job.0[0], read)
    }

    #[test]
    fn jobs_take_equal_turns_however_many_workers_each_has() {
        let mut buffer = Buffer::default();
        let turns = [0, 1, 2, 3].map(|round| {
            let at = round * 100 * MIB;
            serve(&mut buffer, &[demand(1, 1, at + MIB), demand(1, 1, at), demand(1, 3, at), demand(2, 2, at)])
        });
        assert_eq!(turns, [1, 2, 1, 2].map(|job| (job, 8 * MIB)));
    }

    #[test]
    fn a_job_that_takes_nothing_costs_only_its_own_bytes() {
        let mut buffer = Buffer::default();
        serve(&mut buffer, &[demand(2, 2, 0)]);
        let mut wanted = Extent { len: 200 * MIB, ..demand(1, 1, 0).extent };
        let mut read = 0;
        while wanted.len > 0 {
            match buffer.take(Uid([1; 16]), wanted).map(|bytes| bytes.len() as u64) {
                Some(len) => wanted = Extent { offset: wanted.offset + len, len: wanted.len - len, ..wanted },
                None => read += serve(&mut buffer, &[demand(1, 1, wanted.offset)]).1,
            }
        }
        assert_eq!(read, 200 * MIB);
        assert!(buffer.take(Uid([3; 16]), demand(2, 2, 0).extent).is_some());
    }

    #[test]
    fn nothing_is_read_twice_or_past_what_is_wanted() {
        let mut buffer = Buffer::default();
        assert_eq!(serve(&mut buffer, &[Demand { until: 5 * MIB, ..demand(1, 1, 3 * MIB) }]), (1, 2 * MIB));
        assert_eq!(serve(&mut buffer, &[demand(2, 1, 0)]), (2, 3 * MIB));
        assert_eq!(buffer.warm(), [Extent { len: 5 * MIB, ..demand(1, 1, 0).extent }]);
    }
}

//! Finding the extents of a split's next bytes. That is done for many replies at once, since each is short.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use ebb_core::extent::{Extent, slice};
use ebb_core::id::{SegmentId, Uid};
use ebb_core::job::ledger::Ledger;
use ebb_core::job::stream::{LEAST_PIECE_BYTES, LONGEST_TURN_BYTES};
use ebb_core::job::{Slice, Split};
use ebb_protocol::calls::worker::{Opening, ReplyPiece, SplitCursor};
use futures::TryStreamExt;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Jobs, ended};
use crate::Result;

const PLAN_BYTES: u64 = 16 << 20;
/// A plan is used for this long. Until then, a worker whose job has ended can go on with a split that it has begun.
const LIFETIME: Duration = Duration::from_secs(1);
const CACHED_PLANS: usize = 128;

/// Consecutive bytes of one slice.
struct Stretch {
    start: SplitCursor,
    piece: ReplyPiece,
    /// The extents from the stretch's first byte on. They may go on past its end.
    extents: Vec<Extent>,
    /// The bytes themselves, if they are of a tiny object.
    tiny: Option<Bytes>,
}

/// The next bytes of a split, up to [`PLAN_BYTES`].
pub(super) struct ReadPlan {
    made_at: Instant,
    stretches: VecDeque<Stretch>,
    /// Where the split goes on after the last stretch.
    after: Option<SplitCursor>,
    /// How far the split is known to go on in each segment.
    pub ends: HashMap<SegmentId, u64>,
}

/// The bytes of one reply.
pub(super) struct NextBytes {
    /// How the bytes divide among slices.
    pub pieces: Vec<ReplyPiece>,
    pub extents: Vec<Extent>,
    /// The bytes of each tiny object, with the number of `extents` that come before it.
    pub tiny: Vec<(usize, Bytes)>,
}

impl ReadPlan {
    fn new() -> Self {
        Self { made_at: Instant::now(), stretches: VecDeque::new(), after: None, ends: HashMap::new() }
    }

    /// Where the next read of the split begins, or `None` at the split's end.
    pub fn cursor(&self) -> Option<SplitCursor> {
        self.stretches.front().map(|stretch| stretch.start).or(self.after)
    }

    fn push(&mut self, stretch: Stretch) {
        for extent in &stretch.extents {
            let end = self.ends.entry(extent.segment).or_default();
            *end = extent.end().max(*end);
        }
        self.stretches.push_back(stretch);
    }

    /// Removes the plan's first bytes, up to `room`, which is at least [`LEAST_PIECE_BYTES`].
    pub fn take(&mut self, mut room: u64) -> NextBytes {
        let mut taken = NextBytes { pieces: Vec::new(), extents: Vec::new(), tiny: Vec::new() };
        while room > 0 {
            let has_room = |next: &mut Stretch| room >= next.piece.len.min(LEAST_PIECE_BYTES);
            let Some(Stretch { start, piece, extents, tiny }) = self.stretches.pop_front_if(has_room) else { break };
            let len = piece.len.min(room);
            if len < piece.len {
                self.stretches.push_front(Stretch {
                    start: SplitCursor { taken: start.taken + len, ..start },
                    piece: ReplyPiece { opens: None, len: piece.len - len },
                    extents: slice(&extents, len..piece.len),
                    tiny: tiny.as_ref().map(|bytes| bytes.slice(len as usize..)),
                });
            }
            taken.tiny.extend(tiny.map(|bytes| (taken.extents.len(), bytes.slice(..len as usize))));
            taken.extents.extend(slice(&extents, 0..len));
            taken.pieces.push(ReplyPiece { len, ..piece });
            room -= len;
        }
        taken
    }
}

/// The read that a kept plan is for.
#[derive(PartialEq, Eq, Hash)]
struct PlanKey {
    job: Uid,
    split: u32,
    cursor: SplitCursor,
}

/// The plans of the splits that are being sent.
pub(super) struct ReadPlans(Mutex<LruCache<PlanKey, ReadPlan>>);

impl Default for ReadPlans {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_PLANS.try_into().expect("it is not zero"))))
    }
}

impl ReadPlans {
    /// Keeps what is left of `read_plan` for the split's next read.
    pub fn keep(&self, ledger: Ledger, split: u32, read_plan: ReadPlan) {
        if let Some(next) = read_plan.stretches.front() {
            let key = PlanKey { job: ledger.0, split, cursor: next.start };
            self.0.lock().put(key, read_plan);
        }
    }

    fn take_fresh(&self, key: &PlanKey) -> Option<ReadPlan> {
        let kept = self.0.lock().pop(key);
        kept.filter(|read_plan| read_plan.made_at.elapsed() < LIFETIME)
    }
}

impl Jobs {
    /// Gives a plan that begins at `cursor`: the one that the last read has left, or else a new one.
    pub(super) async fn read_plan(&self, ledger: Ledger, split: u32, cursor: SplitCursor) -> Result<ReadPlan> {
        match self.read_plans.take_fresh(&PlanKey { job: ledger.0, split, cursor }) {
            Some(read_plan) => Ok(read_plan),
            None => self.new_read_plan(ledger, split, cursor).await,
        }
    }

    async fn new_read_plan(&self, ledger: Ledger, split: u32, cursor: SplitCursor) -> Result<ReadPlan> {
        let mut read_plan = ReadPlan::new();
        self.running(ledger).await?;
        let row = self.meta.record::<Split>(ledger.route(), ledger.split(split)).await?;
        let (_, Split { slices, .. }) = row.ok_or_else(ended)?;

        let mut room = PLAN_BYTES;
        for (index, slice) in (0..).zip(slices).skip(cursor.slice as usize) {
            if slice.rejected {
                continue;
            }
            let size = slice.bytes();
            let taken = if index == cursor.slice { cursor.taken.min(size) } else { 0 };
            let start = SplitCursor { slice: index, taken };
            if room == 0 {
                read_plan.after = Some(start);
                break;
            }
            let len = room.min(size - taken);
            read_plan.push(self.stretch(ledger, split, slice, start, len).await?);
            if taken + len < size {
                read_plan.after = Some(SplitCursor { taken: taken + len, ..start });
                break;
            }
            room -= len;
        }
        Ok(read_plan)
    }

    /// Describes `len` bytes of `slice` from `start` on. It finds the extents as far as a stream manager may read
    /// ahead.
    async fn stretch(&self, ledger: Ledger, split: u32, slice: Slice, start: SplitCursor, len: u64) -> Result<Stretch> {
        let Slice { key, layout, range, starts, .. } = slice;
        let offset = range.start + start.taken;
        let ahead = offset..range.end.min(offset + LONGEST_TURN_BYTES);
        let extents = self.objects.extents(&ledger.part_location(), &layout, ahead).try_collect().await?;
        let tiny = layout.tiny_bytes(offset..offset + len);
        let opening = Opening { split, slice: start.slice, key, range, starts };
        let opens = if start.taken == 0 { Some(opening) } else { None };
        Ok(Stretch { start, piece: ReplyPiece { opens, len }, extents, tiny })
    }
}

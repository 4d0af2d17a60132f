//! Planning fixes a job's input. Each object is cut into slices at its record boundaries, and the slices are packed
//! into splits, which the ledger records.
//!
//! That is done in steps of one transaction each. The job's row says where the next step begins.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::job::ledger::{BadObject, CopiedParts, Job, Ledger, LedgerPhase, ObjectProgress, PlanCursor};
use ebb_core::job::{MAX_SPLITS, Packer, Packing};
use ebb_core::meta::{Key, Totals, Txn};
use ebb_core::records::{RecordKind, Scanner};
use tokio::time::Instant;

use super::Jobs;
use crate::objects::Entry;
use crate::pins::Pin;
use crate::{Error, Result};

const OBJECTS_PER_STEP: usize = 4000;
/// A step that has to read its input takes on no more after this long.
const STEP_TIME: Duration = Duration::from_secs(3);

/// An object that is still to be sliced, in whole or in part.
struct Unsliced {
    key: String,
    progress: ObjectProgress,
}

/// One transaction of planning.
pub(super) struct PlanStep {
    pub ledger: Ledger,
    pub job: Job,
    pub packer: Packer,
    /// Keeps the input's bytes from compaction until the transaction names them.
    pub pin: Pin,
    pub started: Instant,
    txn: Txn,
}

impl PlanStep {
    pub fn is_full(&self) -> bool {
        self.packer.is_full() || self.started.elapsed() > STEP_TIME
    }

    /// Adds a row to the transaction, and counts it against the step's size.
    pub fn put(&mut self, key: Key, record: &impl Record) {
        self.packer.make_room(key.0.len() + record.to_bytes().len());
        self.txn = std::mem::take(&mut self.txn).put(key, record);
    }

    /// Records that the job passes over some or all of the object at `key`.
    pub fn reject(&mut self, key: &str, cause: &str) {
        self.put(self.ledger.bad_object(key), &BadObject::new(key, cause));
    }
}

impl Jobs {
    /// Makes one step of planning, from `cursor` on. The job starts running once a step reaches the end of the input.
    pub(super) async fn plan(&self, ledger: Ledger, version: Uid, job: Job, cursor: Option<PlanCursor>) -> Result<()> {
        let after = cursor.as_ref().map(|cursor| cursor.key.as_str());
        let listed = self.objects.list(job.input.bucket, &job.input.prefix, after, OBJECTS_PER_STEP).await?;
        let mut queue = queue_of(&job, cursor, listed.items);
        let mut step = self.begin_step(ledger, version, job);
        for unsliced in &queue {
            step.pin.keep_parts(&unsliced.progress.object.layout);
        }

        let reached = self.fill_step(&mut step, &mut queue).await?;
        let is_within_object = reached.as_ref().is_some_and(|cursor| cursor.within.is_some());
        step.job.phase = if listed.more || !queue.is_empty() || is_within_object {
            LedgerPhase::Planning(reached)
        } else {
            LedgerPhase::Running
        };
        self.commit_step(step).await
    }

    fn begin_step(&self, ledger: Ledger, version: Uid, job: Job) -> PlanStep {
        let packing = if job.format.kind == RecordKind::Object { Packing::SplitPerSlice } else { Packing::Gather };
        let packer = Packer::new(self.objects.block_bytes(), packing);
        let txn = ledger.during(version);
        PlanStep { ledger, job, packer, txn, pin: Pin::new(&self.pins), started: Instant::now() }
    }

    /// Slices objects from `queue` until the step is full, and says where it stopped. It always takes the first
    /// object, so that planning makes progress.
    async fn fill_step(&self, step: &mut PlanStep, queue: &mut VecDeque<Unsliced>) -> Result<Option<PlanCursor>> {
        let mut reached = None;
        while let Some(Unsliced { key, progress }) = queue.pop_front() {
            let unfinished = self.slice_object(step, &key, progress).await?;
            let must_stop = unfinished.is_some() || step.is_full();
            reached = Some(PlanCursor { key, within: unfinished.map(Box::new) });
            if must_stop {
                break;
            }
        }
        Ok(reached)
    }

    /// Numbers the step's splits, adds them to the job's totals, and commits them together with the job's row.
    async fn commit_step(&self, step: PlanStep) -> Result<()> {
        let PlanStep { ledger, mut job, packer, mut txn, pin, .. } = step;
        for (split, pending) in packer.finish() {
            let index = job.splits;
            txn = txn.put(ledger.split(index), &split).put(ledger.pending(index), &pending);
            job.splits += 1;
            job.blocks += u64::from(pending.share.blocks);
            let totals = job.homes.entry(pending.share.home).or_default();
            *totals += Totals { count: 1, bytes: pending.share.bytes as i64 };
        }
        if job.splits > MAX_SPLITS {
            return Err(Error::Invalid(format!("the input has more than {MAX_SPLITS} splits: narrow its prefix")));
        }
        self.store_pinned(ledger, txn, &job, &pin).await?;
        Ok(())
    }
}

/// The objects that a step may work on: the one that the last step left unfinished, and then those `listed` after it.
fn queue_of(job: &Job, cursor: Option<PlanCursor>, listed: Vec<Entry>) -> VecDeque<Unsliced> {
    let mut queue = VecDeque::new();
    // An unfinished object is continued as it was when it was listed, for as long as its parts exist.
    if let Some(PlanCursor { key, within: Some(progress) }) = cursor {
        queue.push_back(Unsliced { key, progress: *progress });
    }
    for Entry { key, object } in listed {
        let copied = CopiedParts { end: 0, scanner: Scanner::new(job.format) };
        let progress = ObjectProgress { object, sliced_to: 0, copied };
        queue.push_back(Unsliced { key, progress });
    }
    queue
}

//! Fixing a job's input: each object's blocks are recorded as splits, a transaction at a time.

use std::collections::VecDeque;

use crate::pins::Pin;
use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::job::ledger::{Job, Ledger, Pending, Phase, Place};
use ebb_core::job::{MAX_SPLITS, Packer, Slice};
use ebb_core::meta::{Totals, Txn};
use ebb_core::object::rows::Shelf;
use ebb_core::object::{Layout, Object, Part};

use super::Jobs;
use super::admin::{Advance, Path};
use crate::{Error, Result};

const OBJECTS_PER_STEP: usize = 4000;

type Cursor = Option<(String, Option<(Object, u64)>)>;

/// One transaction of planning.
struct Step {
    ledger: Ledger,
    packer: Packer,
    txn: Txn,
    pin: Pin,
}

impl Jobs {
    pub(super) async fn admit(&self, ledger: Ledger, call: Advance) -> Result<(Uid, Job)> {
        let place = async |Path { bucket, prefix }| {
            let bucket = self.objects.bucket(&bucket).await?;
            let first = self.objects.list(bucket.id, &prefix, None, 1).await?.0.pop();
            Ok::<_, Error>((Place { bucket: bucket.id, name: bucket.name, prefix }, first))
        };
        let ((input, _), (output, occupant)) = (place(call.input).await?, place(call.output).await?);
        if let Some(occupant) = occupant {
            let (bucket, key) = (&output.name, occupant.key);
            return Err(Error::Invalid(format!("the output prefix must be empty, and holds s3://{bucket}/{key}")));
        }
        let (format, phase) = (call.format, Phase::Planning(None));
        let job = Job { input, output, format, phase, splits: 0, blocks: 0, homes: Default::default() };
        Ok((self.store(ledger, Txn::default().check(ledger.job(), None), &job).await?, job))
    }

    pub(super) async fn plan(&self, ledger: Ledger, version: Uid, mut job: Job, cursor: Cursor) -> Result<()> {
        let after = cursor.as_ref().map(|(key, _)| key.as_str());
        let (entries, more) = self.objects.list(job.input.bucket, &job.input.prefix, after, OBJECTS_PER_STEP).await?;
        let mut objects: VecDeque<_> = entries.into_iter().map(|entry| (entry.key, entry.object, 0)).collect();
        // An object that took more than one step goes on as it was then, even if it has been replaced.
        if let Some((key, Some((object, offset)))) = cursor {
            objects.push_front((key, object, offset));
        }

        let (packer, pin) = (Packer::new(self.objects.block_bytes()), Pin::new(&self.node));
        let (mut step, mut reached) = (Step { ledger, packer, txn: ledger.during(version), pin }, None);
        while !step.packer.is_full()
            && let Some((key, object, start)) = objects.pop_front()
        {
            let offset = self.slice(&mut step, job.input.bucket, &key, &object, start).await?;
            reached = Some((key, (offset < object.size).then_some((object, offset))));
        }
        let unfinished = more || !objects.is_empty() || matches!(reached, Some((_, Some(_))));
        job.phase = if unfinished { Phase::Planning(reached) } else { Phase::Running };

        let Step { packer, mut txn, pin, .. } = step;
        for split in packer.finish() {
            let pending = Pending { home: split.home, blocks: split.slices.len() as u32, bytes: split.bytes() };
            txn = txn.put(ledger.split(job.splits), &split).put(ledger.pending(job.splits), &pending);
            job.splits += 1;
            job.blocks += u64::from(pending.blocks);
            let totals = job.homes.entry(split.home).or_default();
            *totals = *totals + Totals { count: 1, bytes: pending.bytes as i64 };
        }
        if job.splits > MAX_SPLITS {
            return Err(Error::Invalid(format!("the input has more than {MAX_SPLITS} splits: narrow its prefix")));
        }
        self.store_pinned(ledger, txn, &job, &pin).await.map(drop)
    }

    /// Packs the object's blocks from `start` on while there is room, and says where it stopped. The ledger gets
    /// a copy of each part's row, so that the job keeps its input whatever becomes of the object.
    async fn slice(&self, step: &mut Step, bucket: Uid, key: &str, object: &Object, mut start: u64) -> Result<u64> {
        step.pin.add_layout(&object.layout);
        while !step.packer.is_full() && start < object.size {
            let extents = match &object.layout {
                Layout::Inline(extents) => ebb_core::extent::slice(extents, start..object.size),
                Layout::Parts(parts) => {
                    let (number, within) =
                        parts.covering(start..object.size).next().expect("the parts make up the object");
                    let (shelf, own) = (Shelf::of(bucket, key), step.ledger.shelf());
                    let from = if within.start == 0 { &shelf } else { &own };
                    let part = self.node.meta.record::<Part>(from.route, from.part(parts.upload, number)).await?;
                    let (_, part) =
                        part.ok_or_else(|| Error::Invalid(format!("{key:?} was replaced while the input was listed")))?;
                    if within.start == 0 {
                        step.txn = std::mem::take(&mut step.txn).put(own.part(parts.upload, number), &part);
                        step.packer.make_room(part.encode().len());
                        step.pin.add(part.content.extents.iter().copied());
                    }
                    ebb_core::extent::slice(&part.content.extents, within)
                }
            };
            for extent in extents {
                let home = self.node.blocks.locate(extent).await?.1.holders().first().copied().unwrap_or(self.node.id);
                let (range, layout) = (start..start + extent.len, object.layout.clone());
                step.packer.add(home, Slice { key: key.into(), size: object.size, layout, range, extent });
                start += extent.len;
                if step.packer.is_full() {
                    break;
                }
            }
        }
        Ok(start)
    }
}

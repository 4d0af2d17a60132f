//! A job's bytes on a storage node: records out to workers, and their output in.
//!
//! A worker names only split and block numbers, so it can reach nothing but its own job's data.

use bytes::Bytes;
use ebb_core::job::Split;
use ebb_core::job::ledger::{Ledger, OutputBlock};
use ebb_core::object::MAX_EXTENTS;
use ebb_core::records::{Format, LineCutter};
use futures::TryStreamExt;

use super::calls::{Cursor, ReadSplit, Records, WriteOutput};
use super::{Jobs, ended};
use crate::pins::Pin;
use crate::rpc::{Access, Router};
use crate::tls::Identity;
use crate::{Error, Result};
use ebb_core::meta::Outcome;

/// About how much one reply carries.
const REPLY_BYTES: usize = 3 << 20;

pub(super) fn ledger_of(caller: Identity) -> Result<Ledger> {
    match caller {
        Identity::Job(job) => Ok(Ledger(job)),
        _ => Err(ended()),
    }
}

pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, call: ReadSplit, _| {
        jobs.read(ledger_of(caller)?, call).await
    });
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, call: WriteOutput, block| {
        Ok((jobs.write(ledger_of(caller)?, call, block).await?, Bytes::new()))
    });
}

impl Jobs {
    async fn read(
        &self,
        ledger: Ledger,
        ReadSplit { split, mut cursor, beside }: ReadSplit,
    ) -> Result<(Records, Bytes)> {
        let (_, job) = self.running(ledger).await?;
        let Format::Lines = job.format;
        let (_, split) =
            self.node.meta.record::<Split>(ledger.route(), ledger.split(split)).await?.ok_or_else(ended)?;
        let mut records = Records { next: None, local_bytes: 0, position: String::new() };
        let (mut lines, mut read) = (Vec::with_capacity(REPLY_BYTES + 1), 0);
        while let Some(slice) = split.slices.get(cursor.slice as usize) {
            let mut cutter = cursor.cutter.unwrap_or_else(|| LineCutter::new(&slice.range));
            let Some(range) = cutter.wanted(&slice.range, slice.size, REPLY_BYTES.saturating_sub(read) as u64) else {
                let (_, location) = self.node.blocks.locate(slice.extent).await?;
                if self.node.id == beside && self.node.blocks.copies(&location).iter().any(|(node, _)| *node == beside)
                {
                    records.local_bytes += slice.range.end - slice.range.start;
                }
                cursor = Cursor { slice: cursor.slice + 1, cutter: None };
                continue;
            };
            if range.is_empty() {
                records.next = Some(cursor);
                break;
            }
            records.position = format!("s3://{}/{} at byte {}", job.input.name, slice.key, range.start);
            let mut pieces = self.objects.read(&ledger.shelf(), &slice.layout, range);
            while let Some(bytes) =
                pieces.try_next().await.map_err(|error| unreadable(&records.position, error.into()))?
            {
                cutter.feed(&slice.range, slice.size, &bytes, &mut lines);
                read += bytes.len();
            }
            cursor.cutter = Some(cutter);
        }
        Ok((records, lines.into()))
    }

    async fn write(&self, ledger: Ledger, WriteOutput { run, block }: WriteOutput, bytes: Bytes) -> Result<()> {
        let (version, _) = self.running(ledger).await?;
        if block as usize >= MAX_EXTENTS {
            return Err(Error::Invalid(format!("one run may write {MAX_EXTENTS} blocks: shorten commitInterval")));
        }
        let pin = Pin::for_writing(&self.node);
        let extent = self.node.blocks.write_here(bytes).await?;
        pin.add([extent]);
        let txn = ledger.during(version).put(ledger.block(run, block), &OutputBlock(extent));
        if matches!(pin.commit(ledger.route(), txn).await?, Outcome::Committed(_)) { Ok(()) } else { Err(ended()) }
    }
}

fn unreadable(position: &str, error: Error) -> Error {
    let message = format!("cannot read {position}: {error}");
    if error.is_transient() { Error::Unavailable(message) } else { Error::Damaged(message) }
}

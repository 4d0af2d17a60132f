//! What a run writes, which stays hidden in the ledger until it is published.

use bytes::Bytes;
use ebb_core::job::ledger::{Ledger, OutputBlock};
use ebb_core::object::MAX_EXTENTS;
use ebb_protocol::calls::worker::WriteOutput;
use ebb_protocol::transport::{Access, Router};

use super::{Jobs, ended, ledger_of};
use crate::pins::Pin;
use crate::{Error, Result};

pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, call: WriteOutput, block| {
        jobs.write(ledger_of(caller)?, call, block).await?;
        Ok(((), Bytes::new()))
    });
}

impl Jobs {
    async fn write(&self, ledger: Ledger, WriteOutput { run, block }: WriteOutput, bytes: Bytes) -> Result<()> {
        let (version, job) = self.running(ledger).await?;
        if block as usize >= MAX_EXTENTS {
            return Err(Error::Invalid(format!("one run may write {MAX_EXTENTS} blocks: shorten commitInterval")));
        }
        let output_bucket = &job.output.name;
        self.objects.expect_room(output_bucket, bytes.len() as u64).await?;
        let pin = Pin::for_writing(&self.pins);
        let extent = self.blocks.write_here(bytes).await?;
        pin.add([extent]);

        let reservation = self.objects.reserve(output_bucket, extent.len).await?;
        let txn = ledger.during(version).put(ledger.block(run, block), &OutputBlock(extent));
        let outcome = pin.commit(ledger.route(), txn).await;
        let outcome = self.objects.settle(reservation, outcome.map_err(Into::into)).await?;
        if outcome.is_committed() { Ok(()) } else { Err(ended()) }
    }
}

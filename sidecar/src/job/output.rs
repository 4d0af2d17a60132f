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
        let (version, _) = self.running(ledger).await?;
        if block as usize >= MAX_EXTENTS {
            return Err(Error::Invalid(format!("one run may write {MAX_EXTENTS} blocks: shorten commitInterval")));
        }
        let pin = Pin::for_writing(&self.pins);
        let extent = self.blocks.write_here(bytes).await?;
        pin.add([extent]);
        let txn = ledger.during(version).put(ledger.block(run, block), &OutputBlock(extent));
        let outcome = pin.commit(ledger.route(), txn).await?;
        if outcome.is_committed() { Ok(()) } else { Err(ended()) }
    }
}

//! Writing a split's bytes straight into the input of a command on this machine.
//!
//! The node decodes nothing and waits for no command. It leaves to the worker whatever is not verbatim, cannot be read
//! at once, or does not fit into the pipe in time.

use std::os::fd::OwnedFd;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::id::Uid;
use ebb_core::job::ledger::Ledger;
use ebb_core::job::stream::PIPE_PATIENCE;
use ebb_protocol::calls::local_path::{Deliver, Delivered};
use ebb_protocol::calls::worker::{ReadSplit, Reading};
use ebb_protocol::transport::local::Deliverer;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::time::{Instant, timeout};

use super::Jobs;
use crate::Result;

/// A delivery begins no read after this long. With [`READ_PATIENCE`] it must end well within the call's timeout.
const LONGEST_DELIVERY: Duration = Duration::from_secs(1);
const READ_PATIENCE: Duration = Duration::from_secs(3);

impl Deliverer for Jobs {
    async fn deliver(&self, job: Uid, call: Deliver, pipe: OwnedFd) -> Result<(Delivered, Bytes)> {
        let Deliver { read, format, passage } = call;
        let mut pipe = pipe::Sender::from_owned_fd(pipe)?;
        let started = Instant::now();
        let mut delivered = Delivered { passage, next: Some(read.cursor), local_bytes: 0, needs_read: false };
        let mut unwritten = Bytes::new();
        while let Some(cursor) = delivered.next
            && unwritten.is_empty()
            && started.elapsed() < LONGEST_DELIVERY
        {
            let reading = timeout(READ_PATIENCE, self.read(Ledger(job), ReadSplit { cursor, ..read })).await;
            if let Ok(Ok((Reading::Bytes { pieces, next, local_bytes }, body))) = reading
                && let Some(passage) = delivered.passage.after(format, &pieces, &body)
            {
                delivered.passage = passage;
                delivered.next = next;
                delivered.local_bytes += local_bytes;
                unwritten = body;
                // If the pipe is broken, the worker finds that out when it writes the rest.
                let _ = timeout(PIPE_PATIENCE, pipe.write_all_buf(&mut unwritten)).await;
            } else {
                delivered.needs_read = true;
                break;
            }
        }
        Ok((delivered, unwritten))
    }
}

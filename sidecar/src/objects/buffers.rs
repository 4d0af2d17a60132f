//! The memory that a node's uploads and downloads share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::{Error, Result};

/// The memory for blocks that are being filled or written.
const UPLOAD_BYTES: usize = 96 << 20;
/// How many reads may run ahead of their readers. The rest go on, one small piece at a time.
const READS_AHEAD: usize = 16;
/// The least that an upload reserves. In blocks of this size, the longest PUT still fits its row.
const FIRST_BYTES: usize = 256 << 10;
/// How long an upload waits for its first memory.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long a block may take to fill while others are waiting.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) struct Buffers {
    uploads: Arc<Semaphore>,
    reads: Arc<Semaphore>,
}

impl Default for Buffers {
    fn default() -> Self {
        Self { uploads: Semaphore::new(UPLOAD_BYTES).into(), reads: Semaphore::new(READS_AHEAD).into() }
    }
}

impl Buffers {
    pub(super) fn read_ahead(&self) -> Option<OwnedSemaphorePermit> {
        self.reads.clone().try_acquire_owned().ok()
    }

    /// Reserves memory for the start of a block that will have at most `full` bytes.
    pub(super) async fn reserve(&self, full: usize) -> Result<Reservation> {
        let permit = self.uploads.clone().acquire_many_owned(full.min(FIRST_BYTES) as u32);
        match tokio::time::timeout(PATIENCE, permit).await {
            Ok(Ok(permit)) => Ok(Reservation { permit, since: Instant::now() }),
            _ => Err(Error::Full("this node has too many uploads at once".into())),
        }
    }
}

/// The memory for one block. It grows with its block, so a slow upload holds little. Growing never waits, so uploads
/// cannot deadlock.
pub(super) struct Reservation {
    permit: OwnedSemaphorePermit,
    since: Instant,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.permit.num_permits()
    }

    /// Says whether there was room to double it, up to `full`. While memory is ample it goes to `full` at once, since the
    /// block is copied at each step.
    pub fn grow(&mut self, full: usize) -> bool {
        let lacking = full.saturating_sub(self.bytes());
        let is_ample = self.permit.semaphore().available_permits() >= UPLOAD_BYTES / 2 + lacking;
        let more = if is_ample { lacking } else { lacking.min(self.bytes()) };
        let Ok(permit) = self.permit.semaphore().clone().try_acquire_many_owned(more as u32) else { return false };
        self.permit.merge(permit);
        true
    }

    /// Whether the block has been filling for long, while the node has no memory left for others.
    pub fn is_in_the_way(&self) -> bool {
        self.since.elapsed() > LINGER && self.permit.semaphore().available_permits() == 0
    }
}

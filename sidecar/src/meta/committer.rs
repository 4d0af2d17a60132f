//! The one task that changes the node's database. It makes many changes durable with one sync, of the
//! [write-ahead log](super::wal) if they are all batches, and otherwise of the database itself.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::group_commit::pause_after;
use ebb_core::id::NodeId;
use ebb_core::meta::Room;
use ebb_core::pool::PoolMap;
use ebb_runtime::spawn_blocking;
use parking_lot::RwLock;
use redb::{Database, Durability, WriteTransaction};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::error::{StoreError, StoreResult};
use super::wal::{self, Wal};
use crate::Result;
use crate::host::{Disk, Space};
use crate::pool_map::CurrentMap;

const MAX_CHANGES_PER_SYNC: usize = 256;
/// How long a change may be durable in the log alone.
const FLUSH_AFTER: Duration = Duration::from_secs(2);

/// What a change works with. A change that refuses does so before it writes.
pub(super) struct Writing {
    pub txn: WriteTransaction,
    pub node: NodeId,
    pub map: Arc<PoolMap>,
    /// No change is taken after this transaction.
    pub is_closing: bool,
}

impl Writing {
    pub fn begin(database: &Database, node: NodeId, map: Arc<PoolMap>) -> StoreResult<Self> {
        Ok(Self { txn: database.begin_write()?, node, map, is_closing: false })
    }
}

/// Tells a change's caller, once it is durable.
pub(super) type Reply = Box<dyn FnOnce() + Send>;
type Apply = Box<dyn FnOnce(&mut Writing) -> StoreResult<Reply> + Send>;

pub(super) struct Change {
    pub apply: Apply,
    /// What would make the change again, if the log can hold it.
    pub entry: Option<wal::Entry>,
}

/// What one transaction leaves to be announced.
struct Committed {
    replies: Vec<Reply>,
    map: Arc<PoolMap>,
    is_closing: bool,
    is_flushed: bool,
}

pub(super) struct Committer {
    pub database: Arc<RwLock<Database>>,
    pub volume: Arc<dyn Disk>,
    /// `None` if the disk has refused to make one.
    pub wal: Option<Wal>,
    pub node: NodeId,
    pub maps: CurrentMap,
}

impl Committer {
    /// Commits the queued changes until the store is closed.
    pub async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Change>) -> Result<()> {
        let mut flush_at = None;
        while let Some(changes) = next_changes(&mut queue, flush_at).await {
            let started = Instant::now();
            let count = changes.len();
            let must_flush = flush_at.is_some_and(|at| at <= started);
            let commit = move || self.commit(changes, must_flush).map(|committed| (self, committed));
            let (committer, Committed { replies, map, is_closing, is_flushed }) = spawn_blocking(commit).await??;
            self = committer;
            flush_at = if is_flushed { None } else { flush_at.or(Some(Instant::now() + FLUSH_AFTER)) };

            self.maps.send_if_modified(|current| std::mem::replace(current, map.clone()).epoch != map.epoch);
            if is_closing {
                drop(self);
                replies.into_iter().for_each(|reply| reply());
                break;
            }
            replies.into_iter().for_each(|reply| reply());

            let pause = pause_after(count, started.elapsed());
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
        Ok(())
    }

    /// Readers see the changes only once they are durable.
    fn commit(&mut self, changes: Vec<Change>, must_flush: bool) -> StoreResult<Committed> {
        let map = self.maps.borrow().clone();
        let mut writing = Writing::begin(&self.database.read(), self.node, map)?;
        let mut replies = Vec::new();
        let mut entries = Vec::new();
        for Change { apply, entry } in changes {
            replies.push(apply(&mut writing)?);
            entries.push(entry);
        }

        let Writing { mut txn, map, is_closing, .. } = writing;
        let entries = entries.into_iter().collect::<Option<Vec<_>>>();
        let is_logged = !must_flush && entries.is_some_and(|entries| self.try_log(&entries, &map));
        if is_logged {
            txn.set_durability(Durability::None).map_err(|error| StoreError::Database(error.into()))?;
        }
        txn.commit()?;
        if !is_logged && let Some(wal) = &mut self.wal {
            wal.rewind();
        }
        if let Some(wal) = self.wal.take_if(|_| is_closing) {
            wal.close();
        }
        Ok(Committed { replies, map, is_closing, is_flushed: !is_logged })
    }

    /// What is only logged has yet to take its room in the database, so a disk that is nearly full gets no log.
    fn try_log(&mut self, entries: &[wal::Entry], map: &PoolMap) -> bool {
        let has_room = |Space { free_bytes, total_bytes }| {
            Room::of(free_bytes.saturating_sub(wal::FLUSH_BYTES), total_bytes.min(map.sizes.node_bytes)) == Room::Ample
        };
        self.volume.space().is_ok_and(has_room) && self.wal.as_mut().is_some_and(|wal| wal.try_append(entries))
    }
}

/// Waits for changes. The list is empty once it is time to flush. The result is `None` once the store has gone.
async fn next_changes(queue: &mut mpsc::UnboundedReceiver<Change>, flush_at: Option<Instant>) -> Option<Vec<Change>> {
    let mut changes = Vec::new();
    let flush_time = async {
        match flush_at {
            Some(at) => sleep_until(at).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        count = queue.recv_many(&mut changes, MAX_CHANGES_PER_SYNC) => (count > 0).then_some(changes),
        () = flush_time => Some(Vec::new()),
    }
}

//! The rows that change while the database is being rewritten.

use std::collections::BTreeSet;

use ebb_core::id::ShardId;
use ebb_core::meta::Key;
use ebb_protocol::calls::metadata::{Replicate, ReplicationStep};
use parking_lot::Mutex;

pub(super) type ChangedRows = BTreeSet<(ShardId, Key)>;

/// `None` unless a rewrite is under way and can still succeed.
#[derive(Default)]
pub(in crate::meta) struct ChangeLog(Mutex<Option<ChangedRows>>);

impl ChangeLog {
    /// To be called within the write transaction that carries out `call`.
    pub fn note(&self, call: &Replicate) {
        let mut log = self.0.lock();
        let Some(rows) = &mut *log else { return };
        match &call.step {
            ReplicationStep::Apply(batch) => {
                rows.extend(batch.changes.iter().map(|(key, _)| (call.shard, key.clone())))
            }
            // The node is being given a shard, which may replace a whole table.
            _ => *log = None,
        }
    }

    pub(super) fn start(&self) {
        *self.0.lock() = Some(ChangedRows::new());
    }

    /// Ends the log, and with it any rewrite that is under way.
    pub fn stop(&self) {
        *self.0.lock() = None;
    }

    /// The rows that have changed since the last call; `None` if not all of them are known.
    pub(super) fn take(&self) -> Option<ChangedRows> {
        self.0.lock().as_mut().map(std::mem::take)
    }
}

//! Making a copy of a lost shard from the rows of a checkpoint. Like a learner's copy, it counts only once it is whole.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::checkpoint::CheckpointRow;
use ebb_core::format::Record;
use ebb_core::id::{Epoch, ShardId, Uid};
use ebb_core::meta::{Position, Row};
use ebb_core::object::Fence;
use ebb_core::reclaim::barrier;
use ebb_runtime::new_uid;

use super::{Rows, STATES, State, caught_up, moved};
use crate::Result;
use crate::meta::committer::Writing;
use crate::meta::discard::discard;
use crate::meta::error::StoreResult;
use crate::meta::staging;
use crate::meta::store::Store;

pub(crate) struct Import<'a> {
    store: &'a Arc<Store>,
    shard: ShardId,
    since: Epoch,
    /// The version of every row, which no row has had before.
    version: Uid,
}

impl<'a> Import<'a> {
    /// Whether the import under `since` was finished, perhaps before a restart. It must not then begin again: the
    /// operator may have heard of the copy, and its next map would stop the new import halfway.
    pub fn is_finished(store: &Store, shard: ShardId, since: Epoch) -> Result<bool> {
        Ok(caught_up(&store.snapshot()?.txn, shard)? == since)
    }

    /// `since` names the list of replicas under which the map has this node restore the shard.
    pub async fn begin(store: &'a Arc<Store>, shard: ShardId, since: Epoch) -> Result<Self> {
        let import = Self { store, shard, since, version: new_uid() };
        import
            .change(move |writing| {
                // Whatever the node has of the shard is no copy that the map counts on.
                writing.txn.open_table(STATES)?.remove(shard.0)?;
                discard(writing, &Rows::of(shard))?;
                staging::discard_tables(writing, shard)
            })
            .await?;
        Ok(import)
    }

    pub async fn add(&self, entries: Vec<CheckpointRow>) -> Result<()> {
        let shard = self.shard;
        let row = |value: Bytes, route| Row { version: self.version, value, route };
        let rows = Vec::from_iter(entries.into_iter().map(|entry| (entry.key, row(entry.value, entry.route))));
        self.change(move |writing| {
            Rows::incoming(shard).change(&writing.txn, rows.iter().map(|(key, row)| (key, Some(row))))
        })
        .await
    }

    pub async fn finish(self) -> Result<()> {
        // A compaction may have raised the barrier since the checkpoint. A new barrier stops every writer that knew an
        // older one.
        self.add(vec![CheckpointRow { key: barrier(), value: Fence.to_bytes(), route: None }]).await?;
        let Self { shard, since, .. } = self;
        // No other copy has this position, so none is taken to hold any of these rows.
        let position = Position { count: 1, batch: new_uid() };
        self.change(move |writing| {
            writing.txn.rename_table(Rows::incoming(shard).table(), Rows::of(shard).table())?;
            State { position, caught_up: since, ..State::default() }.save(writing, shard)
        })
        .await
    }

    /// Makes `change` only while the map on the disk still asks for this import.
    async fn change(&self, change: impl FnOnce(&Writing) -> StoreResult<()> + Send + 'static) -> Result<()> {
        let Self { shard, since, .. } = *self;
        let store = self.store.clone();
        self.store
            .write(move |writing| {
                let replicas = writing.map.replicas(shard).filter(|_| writing.map.is_restoring(shard));
                if !replicas.is_some_and(|replicas| replicas.since == since && replicas.primary() == writing.node) {
                    return Err(moved(shard).into());
                }
                store.change_log.stop();
                change(writing)
            })
            .await
    }
}

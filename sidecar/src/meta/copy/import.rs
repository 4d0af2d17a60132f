//! Making a copy of a lost shard from the rows of a checkpoint. As a joiner's, it counts only once it is whole.

use bytes::Bytes;
use ebb_core::checkpoint::Entry;
use ebb_core::format::Record;
use ebb_core::id::{Epoch, ShardId, Uid};
use ebb_core::meta::{Position, Row};
use ebb_core::object::Fence;
use ebb_core::reclaim::barrier;
use ebb_runtime::new_uid;

use super::{Rows, State, moved};
use crate::Result;
use crate::meta::error::StoreResult;
use crate::meta::store::{Store, Writing};

pub(crate) struct Import<'a> {
    store: &'a Store,
    shard: ShardId,
    since: Epoch,
    /// The version of every row, which no row has had before.
    version: Uid,
}

impl<'a> Import<'a> {
    /// `since` names the list of owners under which the map has this node restore the shard.
    pub async fn begin(store: &'a Store, shard: ShardId, since: Epoch) -> Result<Self> {
        let import = Self { store, shard, since, version: new_uid() };
        import.change(move |writing| Ok(writing.txn.delete_table(Rows::incoming(shard).table()).map(drop)?)).await?;
        Ok(import)
    }

    pub async fn add(&self, entries: Vec<Entry>) -> Result<()> {
        let shard = self.shard;
        let row = |value: Bytes, route| Row { version: self.version, value, route };
        let rows = Vec::from_iter(entries.into_iter().map(|entry| (entry.key, row(entry.value, entry.route))));
        self.change(move |writing| {
            Rows::incoming(shard).change(&writing.txn, rows.iter().map(|(key, row)| (key, Some(row))))
        })
        .await
    }

    pub async fn finish(self) -> Result<()> {
        // A compaction may have raised the barrier since the checkpoint. A new one stops every writer that knew an old.
        self.add(vec![Entry { key: barrier(), value: Fence.to_bytes(), route: None }]).await?;
        let shard = self.shard;
        // No other copy has this position, so none is taken to hold any of these rows.
        let position = Position { count: 1, batch: new_uid() };
        self.change(move |writing| {
            writing.txn.delete_table(Rows::of(shard).table())?;
            writing.txn.rename_table(Rows::incoming(shard).table(), Rows::of(shard).table())?;
            State { position, ..State::default() }.save(writing, shard)
        })
        .await
    }

    /// Makes `change` only while the map on the disk still asks for this import.
    async fn change(&self, change: impl FnOnce(&Writing) -> StoreResult<()> + Send + 'static) -> Result<()> {
        let Self { shard, since, .. } = *self;
        self.store
            .write(move |writing| {
                let owners = writing.map.owners(shard).filter(|_| writing.map.is_restoring(shard));
                if !owners.is_some_and(|owners| owners.since == since && owners.first() == writing.node) {
                    return Err(moved(shard).into());
                }
                change(writing)
            })
            .await
    }
}

//! Where a replica keeps the journal of a shard, while another replica is absent.
//!
//! The copy's state describes its last batch. The journal has the batches before that, by their count, with no gaps.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Record;
use ebb_core::id::ShardId;
use ebb_core::meta::{JournalEntry, JournalPage, MAX_JOURNAL_BYTES, Room};
use ebb_core::pool::PoolMap;
use ebb_protocol::calls::metadata::ReadJournal;
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};
use tokio::time::sleep;

use super::error::StoreResult;
use super::replica;
use super::store::{ReadView, Store};
use crate::Result;

pub(super) const PREFIX: &str = "journal/";
/// A page ends with the batch that brings it to this many keys.
const KEYS_PER_PAGE: usize = 4096;
const ROOM_INTERVAL: Duration = Duration::from_secs(1);

/// The number of bytes that were appended to the journal before an entry, and the entry itself.
type Stored = (u64, &'static [u8]);

/// The name of a shard's journal.
pub(super) struct Journal(String);

impl Journal {
    pub fn of(shard: ShardId) -> Self {
        Self(format!("{PREFIX}{shard}"))
    }

    fn table(&self) -> TableDefinition<'_, u64, Stored> {
        TableDefinition::new(&self.0)
    }

    fn open(&self, txn: &ReadTransaction) -> StoreResult<Option<ReadOnlyTable<u64, Stored>>> {
        match txn.open_table(self.table()) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(Some(table?)),
        }
    }

    pub fn delete(&self, txn: &WriteTransaction) -> StoreResult<()> {
        txn.delete_table(self.table())?;
        Ok(())
    }

    /// Adds `entry`, and forgets the oldest entries beyond [`MAX_JOURNAL_BYTES`].
    pub fn append(&self, txn: &WriteTransaction, entry: &JournalEntry) -> StoreResult<()> {
        let count = entry.position.count;
        let start_bytes = match self.end(txn)? {
            Some(end) if end.count + 1 == count => end.bytes,
            // The copy has been replaced since the last entry.
            Some(_) => {
                self.delete(txn)?;
                0
            }
            None => 0,
        };
        let bytes = entry.to_bytes();
        let mut table = txn.open_table(self.table())?;
        table.insert(count, (start_bytes, &bytes[..]))?;
        let kept_from_bytes = (start_bytes + bytes.len() as u64).saturating_sub(MAX_JOURNAL_BYTES);
        let is_too_old = |(entry_start_bytes, _): (u64, &[u8])| entry_start_bytes < kept_from_bytes;
        while table.first()?.is_some_and(|(_, oldest)| is_too_old(oldest.value())) {
            table.pop_first()?;
        }
        Ok(())
    }

    fn end(&self, txn: &WriteTransaction) -> StoreResult<Option<End>> {
        let table = txn.open_table(self.table())?;
        let Some((count, stored)) = table.last()? else { return Ok(None) };
        let (start_bytes, entry) = stored.value();
        Ok(Some(End { count: count.value(), bytes: start_bytes + entry.len() as u64 }))
    }
}

/// The count of a journal's last entry, and the bytes that were appended up to its end.
struct End {
    count: u64,
    bytes: u64,
}

pub(super) fn read(call: ReadJournal, view: &ReadView) -> StoreResult<Option<JournalPage>> {
    let last_batch = replica::last_entry(&view.txn, call.shard)?;
    let table = Journal::of(call.shard).open(&view.txn)?;
    let find = |count| {
        if count == last_batch.position.count {
            return Ok(Some(last_batch.clone()));
        }
        let Some(table) = &table else { return Ok(None) };
        let Some(stored) = table.get(count)? else { return Ok(None) };
        let (_, bytes) = stored.value();
        // An entry that cannot be read is a gap.
        Ok(JournalEntry::from_bytes(bytes).ok())
    };
    JournalPage::read(call.after, call.until, KEYS_PER_PAGE, find)
}

fn journaled_shards(map: &PoolMap) -> Vec<ShardId> {
    map.shards().filter(|(_, replicas)| !replicas.absent.is_empty()).map(|(shard, _)| shard).collect()
}

/// A journal only saves work, so it gives way to the rows on a disk that is short of room.
pub(super) async fn shed_when_short_of_room(store: Arc<Store>) {
    let mut maps = store.maps.subscribe();
    while maps.wait_for(|map| !journaled_shards(map).is_empty()).await.is_ok() {
        if let Err(error) = shed_if_short_of_room(&store).await {
            tracing::debug!(%error, "could not tell whether the journals must give way");
        }
        sleep(ROOM_INTERVAL).await;
    }
}

async fn shed_if_short_of_room(store: &Store) -> Result<()> {
    if store.room()? == Room::Ample {
        return Ok(());
    }
    let shards = journaled_shards(&store.maps.borrow());
    for journal in shards.into_iter().map(Journal::of) {
        let exists = journal.open(&store.snapshot()?.txn)?.is_some();
        if exists {
            store.write(move |writing| journal.delete(&writing.txn)).await?;
        }
    }
    Ok(())
}

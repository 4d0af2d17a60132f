//! Deleting a large table of rows without holding up the node's other changes.
//!
//! redb reads every page of a table that it deletes, and the node commits nothing else meanwhile. So a large table is
//! only renamed at first, and then emptied a little at a time.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::meta::Room;
use redb::{ReadableTableMetadata, TableDefinition, TableHandle, UntypedTableHandle, WriteTransaction};
use tokio::time::{Instant, sleep};

use super::committer::Writing;
use super::error::StoreResult;
use super::replica::Rows;
use super::store::Store;
use crate::Result;

const LOOK_INTERVAL: Duration = Duration::from_secs(5);
pub(super) const PREFIX: &str = "discarded/";
/// A table with no more rows than this is deleted at once.
pub(super) const ROWS_PER_STEP: u64 = 1024;
/// After each step, the task rests this many times as long as the step took.
const REST_PER_WORK: u32 = 3;

fn table(name: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(name)
}

fn discarded(tables: impl Iterator<Item = UntypedTableHandle>) -> Vec<String> {
    tables.map(|table| table.name().to_owned()).filter(|name| name.starts_with(PREFIX)).collect()
}

/// Takes the table out of use, if there is one. Its name is free at once.
pub(super) fn discard(Writing { txn, map, .. }: &Writing, rows: &Rows) -> StoreResult<()> {
    let is_small = txn.open_table(rows.table())?.len()? <= ROWS_PER_STEP;
    // After a rollback, release 0.1.0 would never delete a renamed table.
    if is_small || map.version < Version::V2 {
        txn.delete_table(rows.table())?;
        return Ok(());
    }
    let taken = discarded(txn.list_tables()?);
    let mut names = (0..=taken.len()).map(|number| format!("{PREFIX}{number}"));
    let name = names.find(|name| !taken.contains(name)).expect("there are more names than tables");
    txn.rename_table(rows.table(), table(&name))?;
    Ok(())
}

/// Empties the discarded tables. It polls, since a learner that waits for their room causes no new map to wait for.
pub(super) async fn empty_discarded(store: Arc<Store>) {
    loop {
        if let Err(error) = empty_all(&store).await {
            tracing::warn!(%error, "could not delete an old copy of a metadata shard");
        }
        sleep(LOOK_INTERVAL).await;
    }
}

pub(super) async fn empty_all(store: &Store) -> Result<()> {
    while let Some(name) = next_discarded(store)? {
        let started = Instant::now();
        let room = store.room()?;
        store.write(move |writing| delete_some(&writing.txn, &name, room)).await?;
        sleep(started.elapsed() * REST_PER_WORK).await;
    }
    Ok(())
}

pub(super) fn next_discarded(store: &Store) -> StoreResult<Option<String>> {
    Ok(discarded(store.snapshot()?.txn.list_tables()?).pop())
}

/// Deletes one step of a table's rows. On a disk that is short of room it deletes them all, although that pauses the
/// node.
fn delete_some(txn: &WriteTransaction, name: &str, room: Room) -> StoreResult<()> {
    let mut rows = txn.open_table(table(name))?;
    if room != Room::Ample || rows.len()? <= ROWS_PER_STEP {
        txn.delete_table(rows)?;
        return Ok(());
    }
    for _ in 0..ROWS_PER_STEP {
        rows.pop_last()?;
    }
    Ok(())
}

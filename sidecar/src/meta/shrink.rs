//! Returning a database's unused pages to its disk, after many rows have been deleted.

mod changes;
mod rewrite;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use ebb_core::meta::{Footprint, Room, Shrinking};
use ebb_runtime::spawn_blocking;
use redb::{CompactionError, CompactionMode, ReadableTableMetadata};
use tokio::time::{Instant, sleep};

pub(super) use self::changes::ChangeLog;
use self::rewrite::rewrite;
use super::error::{StoreError, StoreResult};
use super::store::Store;
use crate::{Error, Result};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// Measuring reads the whole database. While the disk has room, that is done this seldom.
const MEASURE_INTERVAL: Duration = Duration::from_secs(60 * 60);
/// After measuring, it rests this many times as long as that took.
const REST_PER_WORK: u32 = 20;

/// Compacting in place needs a moment in which no transaction is open, and looks for one this often.
const ATTEMPTS: usize = 100;
const ATTEMPT_INTERVAL: Duration = Duration::from_millis(10);

pub(super) async fn shrink_when_bloated(store: Arc<Store>) {
    let mut measured = Instant::now();
    // What the last shrinking could not return.
    let mut residue_bytes = 0;
    loop {
        sleep(LOOK_INTERVAL).await;
        let room = store.room().unwrap_or_default();
        if room == Room::Ample && measured.elapsed() < MEASURE_INTERVAL {
            continue;
        }
        measured = Instant::now();
        match shrink_if_worthwhile(&store, room, residue_bytes).await {
            Ok(residue) => residue_bytes = residue,
            Err(error) => tracing::warn!(%error, "could not shrink the database"),
        }
        sleep(measured.elapsed() * REST_PER_WORK).await;
    }
}

/// `residue_bytes` is the unused space that the last shrinking could not return. This gives its new value.
async fn shrink_if_worthwhile(store: &Arc<Store>, room: Room, residue_bytes: u64) -> Result<u64> {
    let before = footprint(store).await?;
    let paused = match before.shrinking(room, residue_bytes) {
        None => return Ok(residue_bytes.min(before.unused_bytes())),
        Some(Shrinking::InPlace) => compact_in_place(store).await?,
        Some(Shrinking::Rewrite) => rewrite(store).await?,
    };
    let after = footprint(store).await?;
    tracing::info!(from_bytes = before.file_bytes, to_bytes = after.file_bytes, ?paused, "the database has shrunk");
    Ok(after.unused_bytes())
}

/// Gives the time for which the node paused.
async fn compact_in_place(store: &Arc<Store>) -> Result<Duration> {
    for _ in 0..ATTEMPTS {
        let started = Instant::now();
        let shared = store.clone();
        if spawn_blocking(move || try_to_compact(&shared)).await?? {
            return Ok(started.elapsed());
        }
        sleep(ATTEMPT_INTERVAL).await;
    }
    Err(Error::Unavailable("a transaction was open at every attempt".into()))
}

async fn footprint(store: &Arc<Store>) -> Result<Footprint> {
    let store = store.clone();
    Ok(spawn_blocking(move || measure(&store)).await??)
}

fn measure(store: &Store) -> StoreResult<Footprint> {
    let txn = store.snapshot()?.txn;
    let mut used_bytes = 0;
    for table in txn.list_tables()? {
        let pages = txn.open_untyped_table(table)?.stats()?;
        used_bytes += pages.stored_bytes() + pages.metadata_bytes() + pages.fragmented_bytes();
    }
    let free_bytes = store.volume.free_bytes().map_err(Error::from)?;
    Ok(Footprint { file_bytes: store.checked_file().checked_bytes(), used_bytes, free_bytes })
}

/// Compacts the database unless a transaction is open, and says whether it did. The node
/// does nothing else with its metadata meanwhile.
fn try_to_compact(store: &Store) -> StoreResult<bool> {
    let Some(mut database) = store.database.try_write() else { return Ok(false) };
    match database.compact(CompactionMode::Balanced) {
        Ok(_) => Ok(true),
        Err(CompactionError::TransactionInProgress) => Ok(false),
        Err(error) => {
            // redb does no more work after an error of the disk.
            store.failure.raise(Error::Io(format!("meta.redb: {error}")));
            Err(StoreError::Database(error.into()))
        }
    }
}

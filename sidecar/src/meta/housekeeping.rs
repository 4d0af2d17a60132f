//! The database's file, and those beside it: the disk's label, and databases that were set aside as damaged.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::meta::Room;
use ebb_runtime::spawn_blocking;
use tokio::time::sleep;

use super::store::Store;
use super::{file, wal};
use crate::{Error, Result};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// Labels the disk after each new map.
pub(super) async fn keep_label(store: Arc<Store>) {
    let mut maps = store.maps.subscribe();
    loop {
        if let Err(error) = store.update_label().await {
            tracing::warn!(%error, "could not label the disk; will try again");
            sleep(RETRY_INTERVAL).await;
        } else if maps.changed().await.is_err() {
            return;
        }
    }
}

/// Ends the node if its database or its write-ahead log is deleted. It could go on with the open file, but no commit
/// would outlive the process.
pub(super) async fn watch_for_deletion(store: Arc<Store>) {
    let names = if store.has_wal { &[file::NAME, wal::NAME][..] } else { &[file::NAME] };
    loop {
        sleep(LOOK_INTERVAL).await;
        let volume = store.volume.clone();
        let is_missing = move |name: &&str| volume.size(name).is_err_and(|error| error.kind() == ErrorKind::NotFound);
        if let Ok(Some(name)) = spawn_blocking(move || names.iter().copied().find(is_missing)).await {
            if name == wal::NAME {
                // This flushes what only the log had.
                let _ = store.close().await;
            }
            return store.failure.raise(Error::Io(format!("{name} has been deleted")));
        }
    }
}

/// Deletes the databases that earlier processes have set aside, once they are of no more use.
pub(super) async fn discard_damaged(store: Arc<Store>) {
    while discard_if_replaced(&store).await != Ok(true) {
        sleep(LOOK_INTERVAL).await;
    }
}

/// A damaged database may hold the last copy of some rows, so it stays until every shard has all of its copies again.
/// If those copies need its room, it stays only until other nodes have taken over all of its shards.
async fn discard_if_replaced(store: &Store) -> Result<bool> {
    let map = store.maps.borrow().clone();
    if map.shards.is_empty() || !store.bad_copies(&map)?.is_empty() {
        return Ok(false);
    }
    let are_shards_whole = map.shards.iter().all(|replicas| replicas.takes_writes(&map));
    if !are_shards_whole && store.room()? == Room::Ample {
        return Ok(false);
    }
    let volume = store.volume.clone();
    spawn_blocking(move || file::discard_damaged(&*volume)).await??;
    Ok(true)
}

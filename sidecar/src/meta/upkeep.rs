//! The files beside the database: the disk's label, and databases that were set aside as damaged.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::pool::PoolMap;
use ebb_runtime::spawn_blocking;

use super::file;
use super::store::Store;
use crate::Result;

const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// Looks at the folder after each new map.
pub(super) async fn tend_folder(store: Arc<Store>) {
    let mut maps = store.maps.subscribe();
    let mut may_hold_damaged = true;
    loop {
        let map = maps.borrow_and_update().clone();
        let mut outcome = store.update_label().await;
        if outcome.is_ok() && may_hold_damaged {
            outcome = discard_if_replaced(&store, &map).await.map(|is_done| may_hold_damaged = !is_done);
        }
        if let Err(error) = outcome {
            tracing::warn!(%error, "could not label the disk or tidy it; will try again");
            tokio::time::sleep(RETRY_INTERVAL).await;
        } else if maps.changed().await.is_err() {
            return;
        }
    }
}

/// A damaged database may hold the last copy of some rows, so it stays until every shard has all of its copies again.
async fn discard_if_replaced(store: &Store, map: &PoolMap) -> Result<bool> {
    let are_shards_whole = !map.shards.is_empty() && map.shards.iter().all(|owners| owners.takes_writes(map));
    if !are_shards_whole || !store.bad_copies(map)?.is_empty() {
        return Ok(false);
    }
    let volume = store.volume.clone();
    spawn_blocking(move || file::discard_damaged(&*volume)).await??;
    Ok(true)
}

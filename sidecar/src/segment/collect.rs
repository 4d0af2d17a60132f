//! Deleting the files that the catalogue does not list this node for. Nothing else deletes a segment.
//!
//! The file's lock is held from before the catalogue is read until the file is gone, and a node is
//! listed before it is asked to restore a file. So a copy that is made meanwhile comes after the deletion.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::SegmentId;
use ebb_runtime::spawn_blocking;

use crate::{Node, Result};

const SWEEP_INTERVAL: Duration = Duration::from_secs(15 * 60);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

const OPEN_LIFETIME: Duration = Duration::from_secs(2 * 60 * 60);

pub(super) async fn release(node: &Node, segment: SegmentId, abandoned: bool) -> Result<()> {
    let mut file = node.files.lock(segment).await;
    // A new segment has files before it has a row. If they have been closed, it will never hold a byte.
    let is_open = file.is_open() && !abandoned;
    if node.blocks.look_up(segment).await?.map_or(is_open, |location| location.lists(node.id)) {
        return Ok(());
    }
    spawn_blocking(move || file.delete()).await?
}

/// Sweeps whenever the node wakes or returns, and now and then while it is awake.
pub(super) async fn sweep_forever(node: Arc<Node>) {
    let mut maps = node.peers.maps();
    while maps.wait_for(|map| map.is_awake(node.id) && !map.shards.is_empty()).await.is_ok() {
        let role = node.map().member(node.id).map(|member| member.role);
        let pause = match sweep(&node).await {
            Ok(()) => SWEEP_INTERVAL,
            Err(error) => {
                tracing::warn!(%error, "could not look for leftover segments; will try again");
                RETRY_INTERVAL
            }
        };
        let away = maps.wait_for(|map| !map.is_awake(node.id) || map.member(node.id).map(|member| member.role) != role);
        let _ = tokio::time::timeout(pause, away).await;
    }
}

async fn sweep(node: &Node) -> Result<()> {
    node.files.close_idle(OPEN_LIFETIME);
    for segment in node.files.list()? {
        release(node, segment, false).await?;
    }
    Ok(())
}

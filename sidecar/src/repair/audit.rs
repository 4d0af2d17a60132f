//! Checking that this node has every file that the catalogues count on, whenever it starts, wakes or returns.
//!
//! Only presence and length are looked at, so a volume that has gone back in time is found out without reading it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::catalogue::{self, HeldFile};
use ebb_core::id::{GroupId, SegmentId};
use ebb_protocol::calls::maintenance::NamesNode;
use ebb_runtime::serve::register;
use ebb_runtime::spawn_blocking;
use futures::{StreamExt, TryStreamExt, stream};
use prometheus::{IntGauge, Registry};

use super::Repairer;
use super::inspect::{lock_listed, mark_damaged};
use super::listing::held_files;
use super::return_detector::ReturnDetector;
use crate::Result;
use crate::failure::Failure;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const FILES_PER_BATCH: usize = 512;
const REPORTS_AT_ONCE: usize = 16;

pub(super) fn start(repairer: &Arc<Repairer>, failure: &Failure, registry: &Registry) {
    let help = "1 until it has checked the presence and length of its files after a start, a wake or a return.";
    let pending = register(registry, IntGauge::new("ebb_node_file_check_pending", help));
    failure.spawn("checks for missing files", audit_on_each_arrival(repairer.clone(), pending));
}

async fn audit_on_each_arrival(repairer: Arc<Repairer>, pending: IntGauge) {
    let mut return_detector = ReturnDetector::new(&repairer.peers);
    loop {
        pending.set(1);
        return_detector.until_awake().await;
        for group in groups_in_order(&repairer) {
            while let Err(error) = audit(&repairer, group).await {
                tracing::warn!(%group, %error, "could not check the node's files; will try again");
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
        pending.set(0);
        repairer.has_checked_files.store(true, Ordering::Relaxed);
        return_detector.until_interrupted().await;
    }
}

fn own_group(repairer: &Repairer) -> Option<GroupId> {
    repairer.peers.map().member(repairer.id)?.role.group()
}

/// The node's own group has nearly all of its files, and comes first.
fn groups_in_order(repairer: &Repairer) -> Vec<GroupId> {
    let own = own_group(repairer);
    let mut groups = Vec::from_iter(repairer.peers.map().groups());
    groups.sort_by_key(|&group| Some(group) != own);
    groups
}

async fn audit(repairer: &Repairer, group: GroupId) -> Result<()> {
    if !may_hold_files_of(repairer, group).await {
        return Ok(());
    }
    let mut batches = held_files(repairer, group).try_chunks(FILES_PER_BATCH);
    while let Some(batch) = batches.try_next().await.map_err(|failure| failure.1)? {
        let files = repairer.files.clone();
        let is_suspect =
            move |file: &HeldFile| !file.is_marked_damaged && !files.has_room_for(file.segment, file.least_bytes);
        let suspects = spawn_blocking(move || Vec::from_iter(batch.into_iter().filter(is_suspect))).await?;
        let reports = stream::iter(suspects).map(|file| report_if_lost(repairer, file.segment));
        reports.buffer_unordered(REPORTS_AT_ONCE).try_collect::<()>().await?;
    }
    Ok(())
}

/// Spares a node the reading of all other groups' catalogues. If the group coordinator gives no answer, as one of
/// release 0.1.0 cannot, the catalogue is read.
async fn may_hold_files_of(repairer: &Repairer, group: GroupId) -> bool {
    let Some(group_coordinator) = catalogue::group_coordinator(&repairer.peers.map(), group) else { return true };
    if own_group(repairer) == Some(group) {
        return true;
    }
    let is_named = repairer.peers.call(group_coordinator, &NamesNode { group, node: repairer.id }).await;
    is_named.unwrap_or(true)
}

/// The file may have been moved away or rebuilt since its row was read. Under its lock, neither can happen.
async fn report_if_lost(repairer: &Repairer, segment: SegmentId) -> Result<()> {
    let _turn = lock_listed(repairer, segment).await?;
    let location = repairer.blocks.look_up(segment).await?;
    let Some(held) = location.and_then(|location| location.file_on(repairer.id)) else { return Ok(()) };
    let files = repairer.files.clone();
    if !spawn_blocking(move || files.has_room_for(segment, held.least_bytes)).await? {
        mark_damaged(repairer, segment).await?;
    }
    Ok(())
}

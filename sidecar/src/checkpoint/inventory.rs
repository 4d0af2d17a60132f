//! Asking the nodes which segment files they hold, with no help from a catalogue.

use std::collections::BTreeSet;
use std::sync::Arc;

use ebb_core::catalogue::{FoundFile, Inventory};
use ebb_core::id::{GroupId, NodeId, SegmentId};
use ebb_core::page;
use ebb_protocol::calls::checkpoints::{ListSegments, ListedSegment};
use ebb_protocol::calls::segments::FenceCopy;
use ebb_runtime::spawn_blocking;
use futures::{StreamExt, stream};

use crate::Result;
use crate::files::{Files, is_disk_fault};
use crate::host::OpenMode;
use crate::peers::Peers;

const FILES_PER_REPLY: usize = 100_000;
const MEASURES_AT_ONCE: usize = 8;

/// Lists one page of this node's files of a group, in the order of their ids.
pub(super) async fn list_segments(files: Arc<Files>, call: ListSegments) -> Result<Vec<ListedSegment>> {
    let list = move || {
        let is_wanted =
            |segment: &SegmentId| segment.group == call.group && call.after.is_none_or(|after| segment.uid > after);
        let segments = BTreeSet::from_iter(files.list()?.filter(is_wanted));
        Ok(segments.into_iter().take(FILES_PER_REPLY).map(|segment| describe(&files, segment)).collect())
    };
    spawn_blocking(list).await?
}

/// A file that cannot be opened is listed as empty, so that it is still kept.
fn describe(files: &Files, segment: SegmentId) -> ListedSegment {
    let size = files.file(segment, OpenMode::Read).and_then(|file| file.size()).unwrap_or(0);
    ListedSegment { uid: segment.uid, capacity: page::capacity(size) }
}

/// Asks each of `nodes` for all of its files of `group`. It fails unless every node answers.
pub(super) async fn take(peers: &Peers, group: GroupId, nodes: &BTreeSet<NodeId>) -> Result<Inventory> {
    let mut inventory = Inventory { answered: nodes.clone(), ..Inventory::default() };
    for &node in nodes {
        let mut call = ListSegments { group, after: None };
        loop {
            let listed = peers.call(node, &call).await?;
            let Some(last) = listed.last() else { break };
            call.after = Some(last.uid);
            for ListedSegment { uid, capacity } in listed {
                inventory.files.entry(SegmentId { group, uid }).or_default().push(FoundFile { node, capacity });
            }
        }
    }
    Ok(inventory)
}

/// Has each of `files` closed and read in full, and notes how much of it is sound.
pub(super) async fn measure(peers: &Peers, files: Vec<(SegmentId, NodeId)>, inventory: &mut Inventory) -> Result<()> {
    let fence = |(segment, node)| async move { (segment, peers.call(node, &FenceCopy { segment }).await) };
    let mut answers = stream::iter(files).map(fence).buffer_unordered(MEASURES_AT_ONCE);
    while let Some((segment, answer)) = answers.next().await {
        match answer {
            Ok(Some(measure)) => inventory.note_measured(segment, measure),
            Ok(None) => {}
            Err(error) if is_disk_fault(&error) => tracing::warn!(%segment, %error, "a file cannot be measured"),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

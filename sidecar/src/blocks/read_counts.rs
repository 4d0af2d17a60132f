//! How often this node's readers have read each segment. The counts are saved now and then, and at a stop.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Record;
use ebb_core::id::{GroupId, SegmentId};
use ebb_core::repair::ReadCounts;
use ebb_protocol::calls::maintenance::GetReads;
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::now;
use futures::future::join_all;
use parking_lot::Mutex;

use super::Blocks;
use crate::Result;
use crate::meta::Store;
use crate::peers::Peers;

const NOTE: &str = "heat";
const SAVE_INTERVAL: Duration = Duration::from_secs(5 * 60);

pub(crate) struct ReadCounter(Mutex<State>);

struct State {
    counts: ReadCounts,
    has_unsaved_changes: bool,
}

impl ReadCounter {
    /// Counts that cannot be read cost only the order of some repairs.
    pub fn load(store: &Store) -> Self {
        let read_counts = store.note(NOTE).ok().flatten().and_then(|bytes| ReadCounts::from_bytes(&bytes).ok());
        Self(Mutex::new(State { counts: read_counts.unwrap_or_default(), has_unsaved_changes: false }))
    }

    pub fn count(&self, segment: SegmentId) {
        let mut state = self.0.lock();
        state.counts.add(segment, 1.0, now());
        state.has_unsaved_changes = true;
    }

    pub async fn save(&self, store: &Store) -> Result<()> {
        let counts = {
            let mut state = self.0.lock();
            if !state.has_unsaved_changes {
                return Ok(());
            }
            state.has_unsaved_changes = false;
            state.counts.clone()
        };
        store.set_note(NOTE, &counts).await
    }

    /// The counts of all nodes that answer.
    pub async fn of_pool(peers: &Peers, group: GroupId) -> ReadCounts {
        let map = peers.map();
        let call = GetReads { group };
        let mut read_counts = ReadCounts::default();
        let replies = join_all(map.awake().map(|member| peers.call(member.id, &call))).await;
        for reply in replies.into_iter().flatten() {
            for (segment, reads) in reply {
                read_counts.add(segment, reads, now());
            }
        }
        read_counts
    }
}

pub(super) fn start(router: &mut Router, blocks: &Arc<Blocks>, store: &Arc<Store>) {
    router.route(Access::Pool, blocks, async |blocks: Arc<Blocks>, GetReads { group }| {
        Ok(blocks.reads.0.lock().counts.of_group(group, now()))
    });
    let blocks = blocks.clone();
    let failure = store.failure.clone();
    let store = store.clone();
    failure.spawn("saves the counts of reads", async move {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            let _ = blocks.reads.save(&store).await;
        }
    });
}

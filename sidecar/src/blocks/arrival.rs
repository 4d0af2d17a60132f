//! Having a large block encoded as it arrives, which writes it once and not as whole copies.

use std::collections::BTreeMap;

use bytes::Bytes;
use ebb_core::band::Cuts;
use ebb_core::catalogue::stripe_leader;
use ebb_core::extent::Extent;
use ebb_core::id::GroupId;
use ebb_core::placement::write_leaders;
use ebb_core::records::Cutter;
use ebb_protocol::calls::segments::EncodeBlock;
use ebb_runtime::serve::register;
use parking_lot::Mutex;
use prometheus::{IntCounter, Registry};

use super::Blocks;

/// What this node has taken in since it started.
pub(super) struct ArrivalCounts {
    /// The bytes that awake parity would have encoded, whether or not it has. The operator wakes parity by them.
    encodable_bytes: Mutex<BTreeMap<GroupId, u64>>,
    encoded_bytes: IntCounter,
}

impl ArrivalCounts {
    pub fn new(registry: &Registry) -> Self {
        let help = "Bytes of uploads that were encoded as they arrived, and so never staged.";
        let encoded_bytes = register(registry, IntCounter::new("ebb_node_encoded_on_arrival_bytes_total", help));
        Self { encodable_bytes: Mutex::default(), encoded_bytes }
    }
}

impl Blocks {
    /// Gives the extents of `block` once it is synced in a stripe, with both of its ends on the node that
    /// [`Self::write`] would give it to. They meet at record boundaries. With `None`, the block is still to be staged.
    pub async fn try_encode(&self, hint: u64, block: &Bytes, cutter: Cutter) -> Option<Vec<Extent>> {
        let len = block.len() as u64;
        let directives = self.directives.get();
        if len < directives.encode_on_arrival_from? {
            return None;
        }
        let map = self.peers.map();
        let home = *write_leaders(&map, hint).first()?;
        let group = map.member(home)?.role.group()?;
        // Where room is short, the group coordinator chooses the nodes of each stripe so that they fill evenly.
        if directives.maintenance(group).crowded {
            return None;
        }
        let cuts = Cuts::find(block, cutter, map.redundancy.data)?;
        *self.arrivals.encodable_bytes.lock().entry(group).or_default() += len;

        let leader = stripe_leader(&map, self.peers.id, home)?;
        match self.peers.exchange(leader, &EncodeBlock { home, cuts }, block.clone()).await {
            Ok((extents, _)) => {
                tracing::debug!(%leader, bytes = len, "a block is durable in a stripe");
                self.arrivals.encoded_bytes.inc_by(len);
                Some(extents)
            }
            Err(error) => {
                tracing::debug!(%leader, %error, "a block has not been encoded, and will be staged");
                None
            }
        }
    }

    pub fn encodable_bytes(&self) -> Vec<(GroupId, u64)> {
        self.arrivals.encodable_bytes.lock().clone().into_iter().collect()
    }
}

//! Coding a stream of rows into fragments, and sending them to their holders.
//!
//! The stream is cut into slices. Each slice is coded into one share for every fragment, and a fragment is its shares
//! in order.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::checkpoint::{
    CheckpointRow, CodedSlice, FragmentCode, FragmentHeader, FragmentLayout, Kind, Manifest, Stamp, file_of,
    write_frame,
};
use ebb_core::codec::{Code, Recipe};
use ebb_core::id::{NodeId, ShardId, Uid};
use ebb_core::meta::Totals;
use ebb_protocol::calls::checkpoints::{AbandonFragment, WriteFragment};
use ebb_runtime::{new_uid, spawn_blocking};
use futures::future::join_all;

use crate::peers::Peers;
use crate::{Error, Result};

pub(super) struct FragmentWriter<'a> {
    peers: &'a Peers,
    shard: ShardId,
    id: Uid,
    pub layout: FragmentLayout,
    /// Makes the parity of a slice from its data.
    recipe: Arc<Recipe>,
    /// The end of the stream, which is too short for a slice.
    unsent: Vec<u8>,
    slices_sent: u64,
    /// The holders that have failed a write.
    pub failed: Vec<NodeId>,
}

impl<'a> FragmentWriter<'a> {
    pub fn new(peers: &'a Peers, shard: ShardId, layout: FragmentLayout) -> Result<Self> {
        let code = layout.code;
        let members = Vec::from_iter(0..code.fragments());
        let (data, parity) = members.split_at(code.data);
        let recipe = Code::new(code.data, code.parity).and_then(|codec| codec.recipe(data, parity));
        let recipe = Arc::new(recipe.map_err(|error| Error::Invalid(error.to_string()))?);
        Ok(Self { peers, shard, id: new_uid(), layout, recipe, unsent: Vec::new(), slices_sent: 0, failed: Vec::new() })
    }

    /// Adds `entries` to the stream as one frame, and sends the slices that are then complete.
    pub async fn add(&mut self, entries: Vec<CheckpointRow>) -> Result<()> {
        let mut stream = std::mem::take(&mut self.unsent);
        let compress = move || {
            write_frame(&entries, &mut stream);
            stream
        };
        self.unsent = spawn_blocking(compress).await?;
        let slice_bytes = self.layout.code.full_slice_bytes() as usize;
        // Something is always kept back for the last slice, which carries the headers.
        while self.unsent.len() > slice_bytes {
            let rest = self.unsent.split_off(slice_bytes);
            let slice = std::mem::replace(&mut self.unsent, rest);
            self.send(slice, None).await?;
        }
        Ok(())
    }

    /// Returns once every holder has synced its fragment.
    pub async fn finish(&mut self, stamp: Stamp, kind: Kind, objects: Totals) -> Result<()> {
        let code = self.layout.code;
        let last = std::mem::take(&mut self.unsent);
        let stream_bytes = self.slices_sent * code.full_slice_bytes() + last.len() as u64;
        let manifest = Manifest { id: self.id, shard: self.shard, stamp, kind, code, stream_bytes, objects };
        self.send(last, Some(manifest)).await
    }

    /// Takes back what the holders have received.
    pub async fn abandon(&self) {
        let call = AbandonFragment { file: file_of(self.shard, self.id) };
        join_all(self.layout.holders.iter().map(|&holder| self.peers.call(holder, &call))).await;
    }

    /// Codes one slice and sends each holder its share. The last slice comes with the `manifest`.
    async fn send(&mut self, slice: Vec<u8>, manifest: Option<Manifest>) -> Result<()> {
        let code = self.layout.code;
        let CodedSlice { offset, share_bytes, .. } = code.slice(self.slices_sent, slice.len() as u64);
        self.slices_sent += 1;
        let recipe = self.recipe.clone();
        let shares = spawn_blocking(move || encode(&slice, code, share_bytes as usize, &recipe)).await?;

        let file = file_of(self.shard, self.id);
        let peers = self.peers;
        let mut writes = Vec::new();
        for (index, (&holder, share)) in self.layout.holders.iter().zip(shares).enumerate() {
            let header = manifest.map(|manifest| FragmentHeader { manifest, index });
            let call = WriteFragment { file, offset, header };
            writes.push(async move { peers.exchange(holder, &call, Bytes::from(share)).await });
        }
        let results = join_all(writes).await;

        let mut outcome = Ok(());
        for (&holder, written) in self.layout.holders.iter().zip(results) {
            if let Err(error) = written {
                self.failed.push(holder);
                let name = peers.map().name(holder);
                outcome = Err(Error::Unavailable(format!("{name} takes no piece of a checkpoint: {error}")));
            }
        }
        outcome
    }
}

/// Divides `slice` among the data shares, pads those with zeros, and computes the parity shares.
fn encode(slice: &[u8], code: FragmentCode, share_bytes: usize, recipe: &Recipe) -> Vec<Vec<u8>> {
    let mut shares = vec![vec![0; share_bytes]; code.fragments()];
    let (data, parity) = shares.split_at_mut(code.data);
    for (share, bytes) in data.iter_mut().zip(slice.chunks(share_bytes.max(1))) {
        share[..bytes.len()].copy_from_slice(bytes);
    }
    let inputs = Vec::from_iter(data.iter().map(Vec::as_slice));
    let mut outputs = Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice));
    recipe.apply(&inputs, &mut outputs);
    shares
}

//! Coding a stream of rows into pieces, and sending them to their holders.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::checkpoint::{Entry, Kind, Layout, Manifest, PieceHeader, Slice, Stamp, file_of, write_frame};
use ebb_core::codec::{Code, Recipe};
use ebb_core::id::{NodeId, ShardId, Uid};
use ebb_core::meta::Totals;
use ebb_protocol::calls::checkpoints::{AbandonPiece, WritePiece};
use ebb_runtime::{new_uid, spawn_blocking};
use futures::future::join_all;

use crate::peers::Peers;
use crate::{Error, Result};

pub(super) struct Writer<'a> {
    peers: &'a Peers,
    shard: ShardId,
    id: Uid,
    pub layout: Layout,
    /// Makes the parity of a slice from its data.
    recipe: Arc<Recipe>,
    /// The end of the stream, which is too short for a slice.
    unsent: Vec<u8>,
    slices_sent: u64,
    /// The holders that have failed a write.
    pub failed: Vec<NodeId>,
}

impl<'a> Writer<'a> {
    pub fn new(peers: &'a Peers, shard: ShardId, layout: Layout) -> Result<Self> {
        let shape = layout.shape;
        let members = Vec::from_iter(0..shape.pieces());
        let (data, parity) = members.split_at(shape.data);
        let recipe = Code::new(shape.data, shape.parity).and_then(|code| code.recipe(data, parity));
        let recipe = Arc::new(recipe.map_err(|error| Error::Invalid(error.to_string()))?);
        Ok(Self { peers, shard, id: new_uid(), layout, recipe, unsent: Vec::new(), slices_sent: 0, failed: Vec::new() })
    }

    pub async fn add(&mut self, entries: Vec<Entry>) -> Result<()> {
        let mut stream = std::mem::take(&mut self.unsent);
        let compress = move || {
            write_frame(&entries, &mut stream);
            stream
        };
        self.unsent = spawn_blocking(compress).await?;
        let full = self.layout.shape.full_slice_bytes() as usize;
        // Something is always kept back for the last slice, which carries the headers.
        while self.unsent.len() > full {
            let rest = self.unsent.split_off(full);
            let slice = std::mem::replace(&mut self.unsent, rest);
            self.send(slice, None).await?;
        }
        Ok(())
    }

    /// Returns once every holder has synced its piece.
    pub async fn finish(&mut self, stamp: Stamp, kind: Kind, objects: Totals) -> Result<()> {
        let shape = self.layout.shape;
        let last = std::mem::take(&mut self.unsent);
        let stream_bytes = self.slices_sent * shape.full_slice_bytes() + last.len() as u64;
        let manifest = Manifest { id: self.id, shard: self.shard, stamp, kind, shape, stream_bytes, objects };
        self.send(last, Some(manifest)).await
    }

    /// Takes back what the holders have received.
    pub async fn abandon(&self) {
        let call = AbandonPiece { file: file_of(self.shard, self.id) };
        join_all(self.layout.holders.iter().map(|&holder| self.peers.call(holder, &call))).await;
    }

    async fn send(&mut self, stream: Vec<u8>, manifest: Option<Manifest>) -> Result<()> {
        let shape = self.layout.shape;
        let Slice { offset, share_bytes, .. } = shape.slice(self.slices_sent, stream.len() as u64);
        self.slices_sent += 1;
        let recipe = self.recipe.clone();
        let encode = move || {
            let mut shares = vec![vec![0; share_bytes as usize]; shape.pieces()];
            let (data, parity) = shares.split_at_mut(shape.data);
            for (share, bytes) in data.iter_mut().zip(stream.chunks(share_bytes.max(1) as usize)) {
                share[..bytes.len()].copy_from_slice(bytes);
            }
            let inputs = Vec::from_iter(data.iter().map(Vec::as_slice));
            recipe.apply(&inputs, &mut Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice)));
            shares
        };
        let shares = spawn_blocking(encode).await?;

        let file = file_of(self.shard, self.id);
        let peers = self.peers;
        let write = |(index, (&holder, share)): (usize, (&NodeId, Vec<u8>))| async move {
            let call = WritePiece { file, offset, header: manifest.map(|manifest| PieceHeader { manifest, index }) };
            (holder, peers.exchange(holder, &call, Bytes::from(share)).await)
        };
        let mut outcome = Ok(());
        for (holder, written) in join_all(self.layout.holders.iter().zip(shares).enumerate().map(write)).await {
            if let Err(error) = written {
                self.failed.push(holder);
                let name = peers.map().name(holder);
                outcome = Err(Error::Unavailable(format!("{name} takes no piece of a checkpoint: {error}")));
            }
        }
        outcome
    }
}

//! Reading a checkpoint's rows back from any sufficient set of its fragments.

use std::collections::VecDeque;

use bytes::Bytes;
use ebb_core::checkpoint::{CheckpointRow, CodedSlice, Readable, read_frame};
use ebb_core::codec::Code;
use ebb_protocol::calls::checkpoints::ReadFragment;
use ebb_runtime::spawn_blocking;

use crate::peers::Peers;
use crate::{Error, Result};

/// One fragment's part of a slice.
struct FragmentShare {
    /// The fragment's index in the code.
    index: usize,
    bytes: Bytes,
}

pub(super) struct Reader<'a> {
    peers: &'a Peers,
    checkpoint: &'a Readable,
    unread: VecDeque<CodedSlice>,
    /// The part of the stream that has been decoded and not yet parsed.
    stream: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(peers: &'a Peers, checkpoint: &'a Readable) -> Self {
        let manifest = &checkpoint.manifest;
        Self { peers, checkpoint, unread: manifest.code.slices(manifest.stream_bytes).collect(), stream: Vec::new() }
    }

    /// The next rows, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<CheckpointRow>>> {
        loop {
            if let Some(entries) = read_frame(&mut self.stream)? {
                return Ok(Some(entries));
            }
            match self.unread.pop_front() {
                Some(slice) => {
                    let decoded = self.decode(slice).await?;
                    self.stream.extend(decoded);
                }
                None if self.stream.is_empty() => return Ok(None),
                None => return Err(self.damaged("it ends within a frame")),
            }
        }
    }

    async fn decode(&self, slice: CodedSlice) -> Result<Vec<u8>> {
        let code = self.checkpoint.manifest.code;
        let shares = self.read_shares(slice).await?;
        let indices = Vec::from_iter(shares.iter().map(|share| share.index));
        let data = Vec::from_iter(0..code.data);
        let recipe = Code::new(code.data, code.parity).and_then(|codec| codec.recipe(&indices, &data));
        let recipe = recipe.map_err(|error| self.damaged(error))?;
        let decode = move || {
            let mut stream = vec![0; code.data * slice.share_bytes as usize];
            let inputs = Vec::from_iter(shares.iter().map(|share| &share.bytes[..]));
            recipe.apply(&inputs, &mut Vec::from_iter(stream.chunks_mut(slice.share_bytes as usize)));
            stream.truncate(slice.stream_bytes as usize);
            stream
        };
        Ok(spawn_blocking(decode).await?)
    }

    /// Asks one holder after another until it has enough shares to decode `slice`.
    async fn read_shares(&self, slice: CodedSlice) -> Result<Vec<FragmentShare>> {
        let manifest = &self.checkpoint.manifest;
        let call = ReadFragment { file: manifest.file(), offset: slice.offset, len: slice.share_bytes };
        let mut shares = Vec::new();
        let mut failures = Vec::new();
        for (&index, &holder) in &self.checkpoint.holders {
            match self.peers.exchange(holder, &call, Bytes::new()).await {
                Ok(((), bytes)) => shares.push(FragmentShare { index, bytes }),
                Err(error) => failures.push(error),
            }
            if shares.len() == manifest.code.data {
                return Ok(shares);
            }
        }
        let causes = Vec::from_iter(failures.iter().map(Error::to_string)).join("; ");
        let may_pass = failures.iter().any(Error::is_transient);
        if may_pass { Err(Error::Unavailable(causes)) } else { Err(self.damaged(causes)) }
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        let shard = self.checkpoint.manifest.shard;
        Error::Damaged(format!("a checkpoint of metadata shard {shard} cannot be read: {cause}"))
    }
}

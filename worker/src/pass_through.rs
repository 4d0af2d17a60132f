//! Giving a command the stored bytes as they are, for as long as they need no decoding.
//!
//! Over the local path the node writes them into the command's pipe itself, and they never enter the feeder. Once any
//! bytes need decoding, the rest of the run goes through `record_writer`.

use std::io::PipeWriter;
use std::os::fd::AsFd;
use std::time::Instant;

use ebb_core::job::stream::PIPE_PATIENCE;
use ebb_core::records::Format;
use ebb_protocol::Passage;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;

use super::coordinator::Halt;
use super::record_writer::{InputPosition, SharedPosition};
use super::split_reader::{Chunk, SplitReader};

/// What is left for the decoder.
pub(super) struct Undecoded {
    /// Its first piece opens a slice.
    pub first: Chunk,
    pub input: PipeWriter,
}

pub(super) struct PassThrough {
    format: Format,
    input: pipe::Sender,
    passage: Passage,
    position: SharedPosition,
    /// Whether the command took the last bytes quickly. A slow one gains nothing from deliveries, and has the most to
    /// lose if the node fails during one.
    is_command_quick: bool,
}

impl PassThrough {
    pub fn new(format: Format, input: PipeWriter, position: SharedPosition) -> std::io::Result<Self> {
        let input = pipe::Sender::from_owned_fd(input.into())?;
        Ok(Self { format, input, passage: Passage::default(), position, is_command_quick: true })
    }

    /// Passes on `first` and what `reader` has after it. If nothing is left to decode, this closes the command's input.
    pub async fn run(mut self, first: Chunk, reader: &mut SplitReader<'_>) -> Result<Option<Undecoded>, Halt> {
        let mut next = Some(first);
        while let Some(mut chunk) = next {
            let passed = self.passage.pass(self.format, &chunk.pieces, &chunk.body);
            self.write(&chunk.body.split_to(passed.bytes)).await?;
            chunk.pieces.drain(..passed.pieces);
            if !chunk.pieces.is_empty() {
                return self.hand_over(chunk).map(Some);
            }
            self.take_deliveries(reader).await?;
            next = reader.next().await?;
        }
        // A slice breaks off if it is rejected while it is being read.
        if self.passage.is_within_slice() { Err(Halt::Lost) } else { Ok(None) }
    }

    /// Lets the node write to the command for as long as it can.
    async fn take_deliveries(&mut self, reader: &mut SplitReader<'_>) -> Result<(), Halt> {
        while self.is_command_quick
            && let Some((delivered, unwritten)) = reader.deliver(self.format, &self.passage, self.input.as_fd()).await?
        {
            self.passage = delivered.passage;
            self.write(&unwritten).await?;
            if delivered.needs_read {
                break;
            }
        }
        Ok(())
    }

    /// Writes `bytes`, which `self.passage` already counts, and notes whether the command took them quickly.
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Halt> {
        if let Some((key, offset)) = self.passage.position() {
            *self.position.lock() = InputPosition { key: key.into(), offset, spoiled: None };
        }
        let started = Instant::now();
        self.input.write_all(bytes).await?;
        self.is_command_quick = started.elapsed() < PIPE_PATIENCE;
        Ok(())
    }

    fn hand_over(self, mut chunk: Chunk) -> Result<Undecoded, Halt> {
        let slice = self.passage.slice_of(&chunk.pieces[0]).ok_or(Halt::Lost)?;
        chunk.pieces[0].opens = Some(slice.clone());
        Ok(Undecoded { first: chunk, input: self.input.into_blocking_fd()?.into() })
    }
}

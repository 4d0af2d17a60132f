//! Turning a run's bytes into records in its command's input. All of this blocks.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufWriter, ErrorKind, PipeWriter, Read, Write};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use ebb_core::records::{RecordKind, SliceBounds, decode};
use ebb_protocol::calls::worker::{Briefing, Opening, Rejection, ReplyPiece};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::split_reader::Chunk;

/// So much of an object's first slice is held back, so that a fault in a small object does not spoil the run.
const HOLD_BYTES: usize = 4 << 20;
const WRITE_BYTES: usize = 64 << 10;

/// What was last taken for the command.
#[derive(Clone, Default)]
pub(super) struct InputPosition {
    pub key: String,
    pub offset: u64,
    /// The fault in a slice of which the command has had some.
    pub spoiled: Option<Rejection>,
}

pub(super) type SharedPosition = Arc<Mutex<InputPosition>>;

/// The bytes of one slice after another.
struct Slices {
    chunks: mpsc::Receiver<Chunk>,
    /// The pieces of the latest chunk that have not been begun, and their bytes.
    pieces: VecDeque<ReplyPiece>,
    body: Bytes,
    /// The unread bytes of the present piece.
    current: Bytes,
    /// What the slice has after `current`.
    left: u64,
    /// The offset in its object at which the slice ends.
    end: u64,
    position: SharedPosition,
}

impl Slices {
    fn new(chunks: mpsc::Receiver<Chunk>, position: SharedPosition) -> Self {
        Self { chunks, pieces: VecDeque::new(), body: Bytes::new(), current: Bytes::new(), left: 0, end: 0, position }
    }

    /// Makes the next piece the current one, and returns it; `None` at the end of the run's input.
    fn next_piece(&mut self) -> Option<ReplyPiece> {
        while self.pieces.is_empty() {
            let chunk = self.chunks.blocking_recv()?;
            self.pieces = chunk.pieces.into();
            self.body = chunk.body;
        }
        let piece = self.pieces.pop_front()?;
        self.current = self.body.split_to(piece.len as usize);
        Some(piece)
    }

    /// Passes the rest of the slice, and opens the next.
    fn open(&mut self) -> io::Result<Option<Opening>> {
        while !self.fill_buf()?.is_empty() {
            self.current.clear();
        }
        let Some(piece) = self.next_piece() else { return Ok(None) };
        let opening = piece.opens.ok_or(ErrorKind::BrokenPipe)?;
        self.left = opening.range.end - opening.range.start - self.current.len() as u64;
        self.end = opening.range.end;
        *self.position.lock() = InputPosition { key: opening.key.clone(), offset: opening.range.start, spoiled: None };
        Ok(Some(opening))
    }
}

impl BufRead for Slices {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.is_empty() && self.left > 0 {
            // A slice breaks off when the run is given up, or when it is rejected while it is being read.
            let continues_slice = self.next_piece().is_some_and(|piece| piece.opens.is_none());
            if !continues_slice {
                return Err(ErrorKind::BrokenPipe.into());
            }
            self.position.lock().offset = self.end - self.left;
            self.left -= self.current.len() as u64;
        }
        Ok(&self.current)
    }

    fn consume(&mut self, len: usize) {
        self.current.advance(len);
    }
}

impl Read for Slices {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

/// Keeps what is written from the command for as long as it fits in [`HOLD_BYTES`].
struct HoldBack<W> {
    output: W,
    /// `None` once anything has been passed on.
    held: Option<Vec<u8>>,
}

impl<W: Write> Write for HoldBack<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.held {
            Some(held) if held.len() + bytes.len() <= HOLD_BYTES => held.write(bytes),
            _ => {
                self.flush()?;
                self.output.write(bytes)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.held.take() {
            Some(held) => self.output.write_all(&held),
            None => Ok(()),
        }
    }
}

/// Writes the records in `chunks` to `pipe`.
///
/// Gives the pipe back, still open, if the command has been given only whole records. A faulty slice that
/// has been kept from it goes to `rejections`.
pub(super) fn write_records(
    Briefing { format, header, .. }: Briefing,
    chunks: mpsc::Receiver<Chunk>,
    pipe: PipeWriter,
    rejections: mpsc::UnboundedSender<Rejection>,
    position: SharedPosition,
) -> io::Result<PipeWriter> {
    let mut slices = Slices::new(chunks, position);
    let mut output = BufWriter::with_capacity(WRITE_BYTES, pipe);
    output.write_all(header.as_deref().unwrap_or_default())?;
    while let Some(Opening { split, slice, range, starts, .. }) = slices.open()? {
        let is_held_back = range.start == 0 && format.kind != RecordKind::Object;
        let mut held_output = HoldBack { output: &mut output, held: is_held_back.then(Vec::new) };
        match decode(format, header.as_deref(), SliceBounds { range, starts: &starts }, &mut slices, &mut held_output) {
            Ok(()) => held_output.flush()?,
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Err(error),
            Err(error) => {
                let rejection = Rejection { split, slice, cause: error.to_string() };
                if held_output.held.is_none() {
                    slices.position.lock().spoiled = Some(rejection);
                    return Err(error);
                }
                let _ = rejections.send(rejection);
            }
        }
        if slices.pieces.is_empty() {
            output.flush()?;
        }
    }
    output.write_all(format.trailer())?;
    Ok(output.into_inner()?)
}

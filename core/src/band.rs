//! Bands: how blocks are laid out in a stripe that is encoded as they arrive.
//!
//! A *band* is the same range of every piece of a stripe, and a *cell* is one piece's part of it. A block is cut at
//! record boundaries into one *span* more than the stripe has data pieces. The first and the last span are half as long
//! as the others, and share the cell of the block's home:
//!
//! ```text
//! block   | 0 |   1   |   2   |   3   | 4 |
//!
//! cells   home: 0, 4    next: 1    next: 2    next: 3
//! ```
//!
//! A block itself may begin and end within a record. Its neighbours have the same home, so that record too lies on one
//! node, whether they are encoded or staged.

#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use minicbor::{Decode, Encode};

use crate::codec::{Code, CodecError};
use crate::page::padded;
use crate::records::Cutter;

/// Cells are padded to one length. A block is encoded only if that is at most one part in this many of its band.
const PADDING_DIVISOR: u64 = 16;

/// The offsets in a block at which its spans meet, in rising order.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Cuts(#[n(0)] Vec<usize>);

impl Cuts {
    /// Cuts `block` for a stripe of `width` data pieces. It gives `None` if the records are too long for even cells.
    pub fn find(block: &[u8], mut cutter: Cutter, width: usize) -> Option<Self> {
        let mut offsets = Vec::new();
        for cut in 0..Self::count(width) {
            let target = (2 * cut + 1) * block.len() / (2 * width);
            offsets.push(cutter.boundary_from(block, target)?);
        }
        let cuts = Self(offsets);
        if !cuts.are_valid(block.len(), width) {
            return None;
        }
        let band_bytes = cuts.cell_bytes(block.len(), width) * width as u64;
        let padding_bytes = band_bytes - block.len() as u64;
        (padding_bytes <= band_bytes / PADDING_DIVISOR).then_some(cuts)
    }

    /// With one data piece, a block stays whole.
    fn count(width: usize) -> usize {
        if width == 1 { 0 } else { width }
    }

    /// Whether these cut a block of `len` bytes into the right number of spans, none of which is empty.
    pub fn are_valid(&self, len: usize, width: usize) -> bool {
        self.0.len() == Self::count(width) && self.spans(len).all(|span| !span.is_empty())
    }

    /// The length of each cell, padding included, in a band that holds only this block of `len` bytes.
    pub fn cell_bytes(&self, len: usize, width: usize) -> u64 {
        let mut filled = vec![0; width];
        for (number, span) in self.spans(len).enumerate() {
            filled[number % width] += span.len() as u64;
        }
        padded(filled.into_iter().max().unwrap_or(0))
    }

    fn spans(&self, len: usize) -> impl Iterator<Item = Range<usize>> {
        let starts = [0].into_iter().chain(self.0.iter().copied());
        let ends = self.0.iter().copied().chain([len]);
        starts.zip(ends).map(|(start, end)| start..end)
    }
}

/// Where one span of a block lies in a band.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlacedSpan {
    /// The index of its data piece.
    pub piece: usize,
    /// This counts from the start of the cell.
    pub offset: u64,
    pub len: u64,
}

/// The blocks that are added to a stripe together.
pub struct Band {
    /// The spans in each data piece's cell, in order.
    cells: Vec<Vec<Bytes>>,
}

impl Band {
    pub fn new(width: usize) -> Self {
        Self { cells: vec![Vec::new(); width] }
    }

    /// Adds `block`, with its ends in the cell of the piece `home`. The `cuts` must be [valid](Cuts::are_valid).
    pub fn add(&mut self, block: &Bytes, cuts: &Cuts, home: usize) -> Vec<PlacedSpan> {
        let mut placed = Vec::new();
        for (number, span) in cuts.spans(block.len()).enumerate() {
            let piece = (home + number) % self.cells.len();
            placed.push(PlacedSpan { piece, offset: filled_bytes(&self.cells[piece]), len: span.len() as u64 });
            self.cells[piece].push(block.slice(span));
        }
        placed
    }

    /// The bytes of every cell, those of the data first and then `parity` more. All are whole pages, and of one length.
    pub fn encode(self, code: &Code, parity: usize) -> Result<Vec<Vec<u8>>, CodecError> {
        let width = self.cells.len();
        let longest = self.cells.iter().map(|spans| filled_bytes(spans)).max().unwrap_or(0);
        let cell_bytes = padded(longest) as usize;
        let mut cells = Vec::from_iter(self.cells.iter().map(|spans| join(spans, cell_bytes)));

        let recipe = code.recipe(&Vec::from_iter(0..width), &Vec::from_iter(width..width + parity))?;
        let mut parity_cells = Vec::from_iter((0..parity).map(|_| vec![0; cell_bytes]));
        let inputs = Vec::from_iter(cells.iter().map(Vec::as_slice));
        recipe.apply(&inputs, &mut Vec::from_iter(parity_cells.iter_mut().map(Vec::as_mut_slice)));
        cells.append(&mut parity_cells);
        Ok(cells)
    }
}

fn filled_bytes(spans: &[Bytes]) -> u64 {
    spans.iter().map(|span| span.len() as u64).sum()
}

/// `spans`, one after the other, and then zeros up to `len`.
fn join(spans: &[Bytes], len: usize) -> Vec<u8> {
    let mut cell = Vec::with_capacity(len);
    for span in spans {
        cell.extend_from_slice(span);
    }
    cell.resize(len, 0);
    cell
}

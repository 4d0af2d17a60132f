//! Reading UTF-16 as UTF-8.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use super::decode::fault;

/// How much is decoded at a time.
const CHUNK_BYTES: u64 = 64 << 10;
/// The code units that are the first half of a character.
const HIGH_SURROGATES: Range<u16> = 0xd800..0xdc00;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ByteOrder {
    LittleEndian,
    BigEndian,
}

pub(super) struct Utf16<R> {
    input: R,
    byte_order: ByteOrder,
    /// Bytes that make no whole character yet.
    raw: Vec<u8>,
    decoded: io::Cursor<Vec<u8>>,
}

impl<R: Read> Utf16<R> {
    pub fn new(input: R, byte_order: ByteOrder) -> Self {
        Self { input, byte_order, raw: Vec::new(), decoded: io::Cursor::default() }
    }

    /// Moves the whole characters from `raw` to `decoded`.
    fn decode_raw(&mut self) -> io::Result<()> {
        let to_unit = match self.byte_order {
            ByteOrder::LittleEndian => u16::from_le_bytes,
            ByteOrder::BigEndian => u16::from_be_bytes,
        };
        let (pairs, _odd_byte) = self.raw.as_chunks();
        let mut units = Vec::from_iter(pairs.iter().copied().map(to_unit));
        units.pop_if(|last| HIGH_SURROGATES.contains(last));
        self.raw.drain(..2 * units.len());
        let text = String::from_utf16(&units).map_err(|_| fault("its UTF-16 has an unpaired surrogate"))?;
        self.decoded = io::Cursor::new(text.into());
        Ok(())
    }
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() {
            let read_bytes = (&mut self.input).take(CHUNK_BYTES).read_to_end(&mut self.raw)?;
            if read_bytes == 0 {
                return if self.raw.is_empty() { Ok(0) } else { Err(fault("its UTF-16 ends within a character")) };
            }
            self.decode_raw()?;
        }
        self.decoded.read(buffer)
    }
}

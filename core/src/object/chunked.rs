//! Cutting the chunks of an `aws-chunked` body short, since its decoder holds each chunk whole.
//!
//! A chunk is a line with its size in hexadecimal and perhaps `;` and a signature, then its data and a line end. A
//! chunk of size zero ends the data, and trailers follow it.

use bytes::{Buf, Bytes};

const LINE_END: &[u8] = b"\r\n";
const MAX_LINE_BYTES: usize = 256;
/// A chunk with this size or more is malformed.
const SIZE_LIMIT: u64 = 1 << 48;
/// A signature covers its whole chunk, which therefore cannot be cut.
pub const MAX_SIGNED_BYTES: u64 = 16 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChunkError {
    #[error("the body is not aws-chunked")]
    Malformed,
    #[error("a signed chunk may have {MAX_SIGNED_BYTES} bytes")]
    TooLarge,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ChunkKind {
    /// The chunk is passed on as it is.
    Signed,
    /// The chunk's data is passed on in new chunks, one for each input.
    Unsigned,
}

/// What the next bytes of the body are.
enum State {
    /// The line that begins a chunk, of which these bytes have come.
    SizeLine(Vec<u8>),
    Data {
        left_bytes: u64,
        kind: ChunkKind,
    },
    /// The line end after a chunk's data, of which `seen_bytes` have come.
    LineEnd {
        seen_bytes: usize,
        kind: ChunkKind,
    },
    Trailers,
}

pub struct Rechunker {
    state: State,
    held: u64,
}

impl Default for Rechunker {
    fn default() -> Self {
        Self { state: State::SizeLine(Vec::new()), held: 0 }
    }
}

impl Rechunker {
    /// How much of a signed chunk the decoder has been given and not yet verified.
    pub fn held(&self) -> u64 {
        self.held
    }

    /// Adds to `output` a body with the same content, in which no unsigned chunk is longer than an `input`.
    pub fn push(&mut self, mut input: Bytes, output: &mut impl Extend<Bytes>) -> Result<(), ChunkError> {
        while !input.is_empty() {
            match &mut self.state {
                State::SizeLine(line) => {
                    let len = memchr::memchr(b'\n', &input).map_or(input.len(), |at| at + 1);
                    if line.len() + len > MAX_LINE_BYTES {
                        return Err(ChunkError::Malformed);
                    }
                    line.extend_from_slice(&input.split_to(len));
                    if line.ends_with(b"\n") {
                        let line = std::mem::take(line);
                        self.state = state_after(&line)?;
                        if !matches!(self.state, State::Data { kind: ChunkKind::Unsigned, .. }) {
                            output.extend([line.into()]);
                        }
                    }
                }
                State::Data { left_bytes, kind } => {
                    let data = input.split_to((*left_bytes).min(input.len() as u64) as usize);
                    *left_bytes -= data.len() as u64;
                    if *kind == ChunkKind::Signed {
                        self.held += data.len() as u64;
                        output.extend([data]);
                    } else {
                        let size_line = format!("{:x}\r\n", data.len());
                        output.extend([size_line.into(), data, Bytes::from_static(LINE_END)]);
                    }
                    if *left_bytes == 0 {
                        self.state = State::LineEnd { seen_bytes: 0, kind: *kind };
                    }
                }
                State::LineEnd { seen_bytes, kind } => {
                    if input.get_u8() != LINE_END[*seen_bytes] {
                        return Err(ChunkError::Malformed);
                    }
                    *seen_bytes += 1;
                    if *seen_bytes == LINE_END.len() {
                        if *kind == ChunkKind::Signed {
                            output.extend([Bytes::from_static(LINE_END)]);
                        }
                        *self = Self::default();
                    }
                }
                State::Trailers => output.extend([std::mem::take(&mut input)]),
            }
        }
        Ok(())
    }
}

/// The state after the `line` that begins a chunk.
fn state_after(line: &[u8]) -> Result<State, ChunkError> {
    let line = str::from_utf8(line).ok().and_then(|line| line.strip_suffix("\r\n")).ok_or(ChunkError::Malformed)?;
    let (digits, kind) = match line.split_once(';') {
        Some((digits, _signature)) => (digits, ChunkKind::Signed),
        None => (line, ChunkKind::Unsigned),
    };
    // The decoder reads no more than eight digits, and must agree on where the chunk ends.
    if digits.starts_with('+') || (kind == ChunkKind::Signed && digits.len() > 8) {
        return Err(ChunkError::Malformed);
    }
    match u64::from_str_radix(digits, 16) {
        Ok(0) => Ok(State::Trailers),
        Ok(size) if kind == ChunkKind::Signed && size > MAX_SIGNED_BYTES => Err(ChunkError::TooLarge),
        Ok(size) if size < SIZE_LIMIT => Ok(State::Data { left_bytes: size, kind }),
        _ => Err(ChunkError::Malformed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(body: &'static str, step: usize) -> Result<String, ChunkError> {
        let mut rechunker = Rechunker::default();
        let mut output = Vec::new();
        body.as_bytes().chunks(step).try_for_each(|bytes| rechunker.push(bytes.into(), &mut output))?;
        Ok(String::from_utf8(output.concat()).unwrap())
    }

    #[test]
    fn unsigned_chunks_are_cut_and_signed_ones_pass_as_they_are() {
        assert_eq!(run("5\r\nhello\r\n0\r\nsum:1\r\n\r\n", 5).unwrap(), "2\r\nhe\r\n3\r\nllo\r\n0\r\nsum:1\r\n\r\n");
        let signed = "5;chunk-signature=a\r\nhello\r\n0;chunk-signature=b\r\n\r\n";
        (1..signed.len()).for_each(|step| assert_eq!(run(signed, step).unwrap(), signed));
        assert_eq!(run("1000001;chunk-signature=a\r\n", 9), Err(ChunkError::TooLarge));
        assert_eq!(run("2\r\nhello\r\n", 9), Err(ChunkError::Malformed));
    }
}

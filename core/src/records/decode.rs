//! From the stored bytes of a slice to what a command reads, in bounded memory.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest};

use super::sniff::{BYTE_ORDER_MARK, Coding, HEAD_BYTES, sniff};
use super::tar::{TAR_BLOCK, Tar};
use super::text::{Text, check_endings};
use super::tfrecord::{TFRECORD_HEAD, TFRECORD_TAIL, masked, tfrecord_length};
use super::utf16::Utf16;
use super::{Format, RecordKind};

/// The longest header that a CSV may have.
pub const MAX_HEADER_BYTES: usize = 64 << 10;
/// The error for a CSV whose header is not the job's.
pub const OTHER_HEADER: &str = "its header differs from that of the job's first object";
const BUFFER_BYTES: usize = 128 << 10;

type Input<'a> = Box<dyn BufRead + 'a>;

/// A range of an object that begins and ends at a record boundary.
pub struct SliceBounds<'a> {
    pub range: Range<u64>,
    /// The declared record starts within the range, as offsets in the object.
    pub starts: &'a [u64],
}

/// An input whose compression and text encoding have been undone.
struct OpenedInput<'a> {
    input: Input<'a>,
    /// The offset of the next byte, for errors to name.
    position: u64,
}

/// An error that is the fault of the object's contents.
pub(super) fn fault(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

/// Writes the records in `input`. A CSV's own header is left out, and must equal `header`. After an
/// error, what was written may end within a record.
pub fn decode(
    format: Format,
    header: Option<&[u8]>,
    SliceBounds { range, starts }: SliceBounds,
    input: impl BufRead,
    output: &mut dyn Write,
) -> io::Result<()> {
    let is_first_slice = range.start == 0;
    let OpenedInput { mut input, position } = if is_first_slice {
        open(format, Box::new(input))?
    } else {
        OpenedInput { input: Box::new(input), position: range.start }
    };
    match format.kind {
        RecordKind::Lines => Text::lines(input, position).copy_to(output),
        RecordKind::Csv { separator, header: has_header } => {
            let mut text = Text::csv(input, separator, position);
            if is_first_slice && has_header {
                skip_header(&mut text, header)?;
            }
            text.copy_to(output)
        }
        RecordKind::FixedSize(size) => copy_fixed_size(&mut input, size.into(), position, output),
        RecordKind::TfRecord => copy_tfrecords(&mut input, position, output),
        RecordKind::Tar => copy_tar(&mut input, position, output),
        RecordKind::Offsets => copy_declared(&mut input, range, starts, output),
        RecordKind::Object => copy(&mut input, u64::MAX, |bytes| output.write_all(bytes)).map(drop),
    }
}

/// Reads a CSV's header, which must be the `expected` one unless the CSV is empty.
fn skip_header(text: &mut Text<Input>, expected: Option<&[u8]>) -> io::Result<()> {
    match text.header()? {
        Some(found) if Some(&found[..]) != expected => Err(fault(OTHER_HEADER)),
        _ => Ok(()),
    }
}

/// The header of the CSV that begins with `input`; `None` if it is empty.
pub fn csv_header(format: Format, input: impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let RecordKind::Csv { separator, header: true } = format.kind else { return Ok(None) };
    let OpenedInput { input, position } = open(format, Box::new(input))?;
    Text::csv(input, separator, position).header()
}

/// Undoes the compression and the text encoding of the object that begins with `input`.
fn open(format: Format, mut input: Input) -> io::Result<OpenedInput> {
    let head = peek(&mut input)?;
    let decompressed_format = Format { decompress: false, ..format };
    match sniff(format, &head) {
        Coding::Gzip => {
            let inner = flate2::bufread::MultiGzDecoder::new(input);
            open(decompressed_format, buffered(Decompressor { name: "gzip", inner }))
        }
        Coding::Zstd => {
            let inner = zstd::Decoder::with_buffer(input)?;
            open(decompressed_format, buffered(Decompressor { name: "zstd", inner }))
        }
        Coding::Utf16(byte_order) => open_text(buffered(Utf16::new(input, byte_order))),
        Coding::Unsupported(cause) => Err(fault(cause)),
        Coding::Plain if format.kind.is_text() => open_text(input),
        Coding::Plain => Ok(OpenedInput { input, position: 0 }),
    }
}

/// Skips the byte-order mark of UTF-8 text, and checks how its lines end.
fn open_text(mut input: Input) -> io::Result<OpenedInput> {
    let head = peek(&mut input)?;
    let mark_bytes = if head.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() as u64 } else { 0 };
    copy(&mut input, mark_bytes, |_| Ok(()))?;
    Ok(OpenedInput { input: Box::new(check_endings(input)?), position: mark_bytes })
}

/// The first bytes of `input`, which will give them again.
fn peek(input: &mut Input) -> io::Result<Vec<u8>> {
    let head = read_up_to(input, HEAD_BYTES)?;
    let rest = std::mem::replace(input, Box::new(io::empty()));
    *input = Box::new(io::Cursor::new(head.clone()).chain(rest));
    Ok(head)
}

fn buffered<'a>(input: impl Read + 'a) -> Input<'a> {
    Box::new(BufReader::with_capacity(BUFFER_BYTES, input))
}

/// A decompressor whose errors name the compression.
struct Decompressor<R> {
    name: &'static str,
    inner: R,
}

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let name = self.name;
        self.inner
            .read(buffer)
            .map_err(|error| io::Error::new(error.kind(), format!("its {name} stream is bad: {error}")))
    }
}

fn read_up_to(input: &mut Input, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    input.take(len as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Gives `sink` up to `limit` bytes, and says how many there were.
fn copy(input: &mut Input, limit: u64, mut sink: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<u64> {
    let mut copied = 0;
    while copied < limit {
        let bytes = input.fill_buf()?;
        if bytes.is_empty() {
            break;
        }
        let len = (bytes.len() as u64).min(limit - copied);
        sink(&bytes[..len as usize])?;
        input.consume(len as usize);
        copied += len;
    }
    Ok(copied)
}

fn cut_short(position: u64) -> io::Error {
    fault(format!("the record at byte {position} is cut short"))
}

fn copy_fixed_size(input: &mut Input, size: u64, position: u64, output: &mut dyn Write) -> io::Result<()> {
    let len = copy(input, u64::MAX, |bytes| output.write_all(bytes))?;
    match len % size.max(1) {
        0 => Ok(()),
        rest => Err(cut_short(position + len - rest)),
    }
}

fn copy_tfrecords(input: &mut Input, mut position: u64, output: &mut dyn Write) -> io::Result<()> {
    loop {
        let head = read_up_to(input, TFRECORD_HEAD)?;
        if head.is_empty() {
            return Ok(());
        }
        let len = tfrecord_length(&head).ok_or_else(|| fault(format!("there is no TFRecord at byte {position}")))?;
        output.write_all(&head)?;

        let mut crc = Digest::new(CrcAlgorithm::Crc32Iscsi);
        copy(input, len, |bytes| {
            crc.update(bytes);
            output.write_all(bytes)
        })?;

        let stated_crc = read_up_to(input, TFRECORD_TAIL)?;
        if stated_crc.len() < TFRECORD_TAIL {
            return Err(cut_short(position));
        }
        if stated_crc != masked(crc.finalize() as u32) {
            return Err(fault(format!("the TFRecord at byte {position} fails its checksum")));
        }
        output.write_all(&stated_crc)?;
        position += TFRECORD_HEAD as u64 + len + TFRECORD_TAIL as u64;
    }
}

/// The blocks that end an archive are left out, since more members follow them.
fn copy_tar(input: &mut Input, mut position: u64, output: &mut dyn Write) -> io::Result<()> {
    let mut tar = Tar::default();
    loop {
        let block = read_up_to(input, TAR_BLOCK)?;
        if block.len() < TAR_BLOCK && tar.is_padding(&block) {
            return Ok(());
        }
        let block: [u8; TAR_BLOCK] = block.try_into().map_err(|_| cut_short(position))?;
        if !tar.is_padding(&block) {
            let frame = tar.take(&block).map_err(|cause| fault(format!("at byte {position}, {cause}")))?;
            output.write_all(&block)?;
            let copied = copy(input, frame.body_bytes, |bytes| output.write_all(bytes))?;
            if copied < frame.body_bytes {
                return Err(cut_short(position));
            }
            position += frame.body_bytes;
        }
        position += TAR_BLOCK as u64;
    }
}

/// Writes each record after its length, in eight bytes with the lowest first.
fn copy_declared(input: &mut Input, range: Range<u64>, starts: &[u64], output: &mut dyn Write) -> io::Result<()> {
    let mut position = range.start;
    for end in starts.iter().copied().chain([range.end]) {
        if end <= position {
            continue;
        }
        let len = end - position;
        output.write_all(&len.to_le_bytes())?;
        let copied = copy(input, len, |bytes| output.write_all(bytes))?;
        if copied < len {
            return Err(cut_short(position));
        }
        position = end;
    }
    Ok(())
}

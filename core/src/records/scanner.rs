//! Finding the boundaries between records, a piece at a time.

use memchr::memchr;
use minicbor::{Decode, Encode};

use super::csv::Quoting;
use super::sniff::{BYTE_ORDER_MARK, Coding, HEAD_BYTES, sniff};
use super::tar::{TAR_BLOCK, Tar};
use super::tfrecord::{TFRECORD_HEAD, TFRECORD_TAIL, tfrecord_length};
use super::{Format, RecordKind};

/// The state of a search for record boundaries: all that the bytes so far mean for those to come.
///
/// It holds no position. So the boundaries that were found in one part of an object are right exactly if the part
/// before it ended in the state in which this one began. It is stored in rows, so its numbers never change.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Scanner {
    /// Too few bytes have come to tell whether the object is compressed.
    #[n(0)]
    Start {
        #[n(0)]
        format: Format,
        /// The bytes so far.
        #[cbor(n(1), with = "minicbor::bytes")]
        head: Vec<u8>,
    },
    #[n(1)]
    Lines,
    #[n(2)]
    Csv {
        #[n(0)]
        separator: u8,
        #[n(1)]
        quoting: Quoting,
    },
    #[n(3)]
    FixedSize {
        #[n(0)]
        size: u32,
        /// How many bytes of the current record have passed.
        #[n(1)]
        passed: u32,
    },
    /// Tar or TFRecord, in which a head of fixed size says how long the body after it is. Any other such format needs
    /// a variant of its own.
    #[n(4)]
    TarOrTfRecord {
        /// The state of a tar archive. It is `None` for TFRecord.
        #[n(0)]
        tar: Option<Tar>,
        /// How many bytes are left before the next head.
        #[n(1)]
        body_bytes: u64,
        /// The bytes of the next head that have come.
        #[cbor(n(2), with = "minicbor::bytes")]
        head: Vec<u8>,
    },
    /// The object has to be read from its start to its end.
    #[n(5)]
    Whole,
    /// The bytes are malformed, or their start has not been seen.
    #[n(6)]
    Lost,
    /// Among the blank lines before a CSV's header. They end no slice, because the header must lie in the first.
    #[n(7)]
    BeforeCsvHeader {
        #[n(0)]
        separator: u8,
        #[n(1)]
        quoting: Quoting,
    },
}

/// What one head has shown, in a format that is [`Scanner::TarOrTfRecord`].
#[derive(Default)]
pub(super) struct FrameHead {
    /// How many bytes lie between this head and the next.
    pub body_bytes: u64,
    /// How many bytes before the end of the head a record began, if one did.
    pub boundary: Option<u64>,
}

/// What one call of [`Scanner::scan`] has done.
pub(super) struct ScanStep {
    /// How many bytes it took.
    pub taken: usize,
    /// How many bytes before their end a record began, if one did.
    pub boundary: Option<u64>,
}

impl ScanStep {
    pub fn without_boundary(taken: usize) -> Self {
        Self { taken, boundary: None }
    }

    /// The bytes that were taken end a record.
    pub fn up_to_boundary(taken: usize) -> Self {
        Self { taken, boundary: Some(0) }
    }

    /// Takes `len` bytes, or only those up to `record_end` if a record ends among them.
    fn up_to(record_end: Option<usize>, len: usize) -> Self {
        match record_end {
            Some(end) => Self::up_to_boundary(end),
            None => Self::without_boundary(len),
        }
    }
}

impl Scanner {
    /// The state at the start of an object.
    pub fn new(format: Format) -> Self {
        match format.kind {
            RecordKind::Offsets | RecordKind::Object => Self::Whole,
            _ => Self::Start { format, head: Vec::new() },
        }
    }

    /// The likeliest state at `position`.
    pub(super) fn guess(format: Format, position: u64) -> Self {
        if position == 0 {
            return Self::new(format);
        }
        match format.kind {
            RecordKind::Lines => Self::Lines,
            RecordKind::Csv { separator, .. } => Self::Csv { separator, quoting: Quoting::Bare },
            RecordKind::FixedSize(size) => Self::FixedSize { size, passed: offset_in_record(position, size) },
            RecordKind::TfRecord | RecordKind::Tar => Self::Lost,
            RecordKind::Offsets | RecordKind::Object => Self::Whole,
        }
    }

    /// Whether no boundary can follow.
    pub fn is_spent(&self) -> bool {
        matches!(self, Self::Whole | Self::Lost)
    }

    /// How many bytes need not be seen, if no boundary is wanted within the next `min_bytes`.
    pub(super) fn skippable(&self, min_bytes: u64) -> u64 {
        match self {
            Self::Start { .. } | Self::Csv { .. } | Self::BeforeCsvHeader { .. } => 0,
            Self::Lines | Self::FixedSize { .. } => min_bytes,
            Self::TarOrTfRecord { body_bytes, .. } => *body_bytes,
            Self::Whole | Self::Lost => u64::MAX,
        }
    }

    /// Passes `len` bytes that are [`skippable`](Self::skippable).
    pub(super) fn skip(&mut self, len: u64) {
        match self {
            Self::FixedSize { size, passed } => *passed = offset_in_record(u64::from(*passed) + len, *size),
            Self::TarOrTfRecord { body_bytes, .. } => *body_bytes -= len,
            Self::Start { .. }
            | Self::Lines
            | Self::Csv { .. }
            | Self::BeforeCsvHeader { .. }
            | Self::Whole
            | Self::Lost => {}
        }
    }

    /// Takes some of `bytes`, and stops at the first boundary that shows after `min_bytes` of them.
    pub(super) fn scan(&mut self, bytes: &[u8], min_bytes: u64) -> ScanStep {
        let skippable = self.skippable(min_bytes).min(bytes.len() as u64);
        if skippable > 0 {
            self.skip(skippable);
            return ScanStep::without_boundary(skippable as usize);
        }
        match self {
            Self::Start { format, head } => {
                let taken = gather(head, HEAD_BYTES, bytes);
                if head.len() >= HEAD_BYTES {
                    *self = Self::after_sniffing(*format, head);
                }
                ScanStep::without_boundary(taken)
            }
            Self::Lines => {
                let line_end = memchr(b'\n', bytes).map(|line_feed| line_feed + 1);
                ScanStep::up_to(line_end, bytes.len())
            }
            Self::Csv { separator, quoting } => {
                let record_end = quoting.scan(*separator, bytes, min_bytes as usize);
                ScanStep::up_to(record_end, bytes.len())
            }
            Self::BeforeCsvHeader { separator, quoting } => {
                let blank_bytes = bytes.iter().take_while(|byte| b"\r\n".contains(byte)).count();
                if blank_bytes == 0 {
                    *self = Self::Csv { separator: *separator, quoting: *quoting };
                    return self.scan(bytes, min_bytes);
                }
                quoting.scan(*separator, &bytes[..blank_bytes], usize::MAX);
                ScanStep::without_boundary(blank_bytes)
            }
            Self::FixedSize { size, passed } => {
                let left = size.saturating_sub(*passed).max(1) as usize;
                let step = if left <= bytes.len() {
                    ScanStep::up_to_boundary(left)
                } else {
                    ScanStep::without_boundary(bytes.len())
                };
                self.skip(step.taken as u64);
                step
            }
            Self::TarOrTfRecord { tar, body_bytes, head } => {
                let head_bytes = if tar.is_some() { TAR_BLOCK } else { TFRECORD_HEAD };
                let taken = gather(head, head_bytes, bytes);
                if head.len() < head_bytes {
                    return ScanStep::without_boundary(taken);
                }
                let Some(frame) = read_head(tar.as_mut(), head) else {
                    *self = Self::Lost;
                    return ScanStep::without_boundary(taken);
                };
                head.clear();
                *body_bytes = frame.body_bytes;
                let is_wanted = taken as u64 > min_bytes;
                ScanStep { taken, boundary: if is_wanted { frame.boundary } else { None } }
            }
            Self::Whole | Self::Lost => ScanStep::without_boundary(bytes.len()),
        }
    }

    /// The state after `head`, the first bytes of an object.
    fn after_sniffing(format: Format, head: &[u8]) -> Self {
        if sniff(format, head) != Coding::Plain {
            return Self::Whole;
        }
        let framed = |tar| Self::TarOrTfRecord { tar, body_bytes: 0, head: Vec::new() };
        let mut scanner = match format.kind {
            RecordKind::Lines => Self::Lines,
            RecordKind::Csv { separator, header: true } => Self::BeforeCsvHeader { separator, quoting: Quoting::Ready },
            RecordKind::Csv { separator, header: false } => Self::Csv { separator, quoting: Quoting::Ready },
            RecordKind::FixedSize(size) => Self::FixedSize { size, passed: 0 },
            RecordKind::TfRecord => framed(None),
            RecordKind::Tar => framed(Some(Tar::default())),
            RecordKind::Offsets | RecordKind::Object => Self::Whole,
        };

        // The new scanner has yet to see the head. No boundary is wanted within it.
        let mut rest = head;
        if format.kind.is_text() {
            rest = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(head);
        }
        while !rest.is_empty() {
            let step = scanner.scan(rest, u64::MAX);
            rest = &rest[step.taken..];
        }
        scanner
    }
}

/// How far `position` is into its record, among records of `size` bytes.
fn offset_in_record(position: u64, size: u32) -> u32 {
    (position % u64::from(size.max(1))) as u32
}

/// Fills `head` from `bytes` up to the `wanted` length, and says how many bytes that took.
fn gather(head: &mut Vec<u8>, wanted: usize, bytes: &[u8]) -> usize {
    let len = wanted.saturating_sub(head.len()).min(bytes.len());
    head.extend_from_slice(&bytes[..len]);
    len
}

/// Reads a block of `tar`, or without that the head of a TFRecord. `None` if it is malformed.
fn read_head(tar: Option<&mut Tar>, head: &[u8]) -> Option<FrameHead> {
    if let Some(tar) = tar {
        let block = head.try_into().ok()?;
        return tar.take(block).ok();
    }
    let body_bytes = tfrecord_length(head)?.checked_add(TFRECORD_TAIL as u64)?;
    Some(FrameHead { body_bytes, boundary: Some(TFRECORD_HEAD as u64) })
}

//! What an object's first bytes say about all of it.

use super::tfrecord::tfrecord_length;
use super::utf16::ByteOrder;
use super::{Format, RecordKind};

/// How many of an object's first bytes are looked at.
pub(super) const HEAD_BYTES: usize = 12;
/// The byte-order mark of UTF-8.
pub(super) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// An object's compression or text encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Coding {
    Plain,
    Gzip,
    Zstd,
    Utf16(ByteOrder),
    /// The object cannot be read, for this reason.
    Unsupported(&'static str),
}

/// `head` has [`HEAD_BYTES`], unless the object is shorter.
pub(super) fn sniff(format: Format, head: &[u8]) -> Coding {
    // A binary format's first bytes may look like a signature by chance. TFRecord has a checksum that settles it. For
    // the others, `decompress` is the way to have no signature believed.
    if format.kind == RecordKind::TfRecord && tfrecord_length(head).is_some() {
        return Coding::Plain;
    }
    if !format.decompress {
        return text_coding(format, head);
    }
    match head {
        [0x1f, 0x8b, 8, ..] => Coding::Gzip,
        // A zstd stream begins with a frame of data, or with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Coding::Zstd,
        _ if may_hold_any_bytes(format.kind) => Coding::Plain,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Coding::Unsupported("it is compressed with xz: use gzip or zstd"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y', ..] => {
            Coding::Unsupported("it is compressed with bzip2: use gzip or zstd")
        }
        [4, 0x22, 0x4d, 0x18, ..] => Coding::Unsupported("it is compressed with lz4: use gzip or zstd"),
        [b'P', b'K', 3, 4, ..] => Coding::Unsupported("it is a zip archive: unpack it, or use the format Object"),
        _ => text_coding(format, head),
    }
}

/// Whether an object of this kind may begin in any way, so that one is not refused for looking like an archive.
fn may_hold_any_bytes(kind: RecordKind) -> bool {
    match kind {
        RecordKind::FixedSize(_) | RecordKind::Object => true,
        RecordKind::Lines | RecordKind::Csv { .. } | RecordKind::TfRecord | RecordKind::Tar | RecordKind::Offsets => {
            false
        }
    }
}

fn text_coding(format: Format, head: &[u8]) -> Coding {
    if !format.kind.is_text() {
        return Coding::Plain;
    }
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, 1..=255, 0, 0, 0, ..] => {
            Coding::Unsupported("it is UTF-32: save it as UTF-8")
        }
        [0xff, 0xfe, ..] => Coding::Utf16(ByteOrder::LittleEndian),
        [0xfe, 0xff, ..] => Coding::Utf16(ByteOrder::BigEndian),
        _ if head.len() >= 4 && is_every_other_byte_zero(head) => {
            Coding::Unsupported("it looks like UTF-16 with no byte-order mark: save it as UTF-8")
        }
        _ => Coding::Plain,
    }
}

/// Whether zeros alternate with other bytes, as in ASCII that is written as UTF-16.
fn is_every_other_byte_zero(bytes: &[u8]) -> bool {
    bytes.windows(2).all(|pair| (pair[0] == 0) != (pair[1] == 0))
}

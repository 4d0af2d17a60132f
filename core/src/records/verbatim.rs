//! Which stored bytes are already what a command is to read, so that they need no decoding.

use std::ops::Range;

use memchr::memchr;

use super::sniff::{BYTE_ORDER_MARK, Coding, HEAD_BYTES, sniff};
use super::{Format, RecordKind};

/// Consecutive bytes of one slice.
pub struct SlicePiece<'a> {
    pub bytes: &'a [u8],
    /// The range in the object from the piece's first byte to the end of its slice.
    pub rest: Range<u64>,
    pub begins_slice: bool,
}

impl SlicePiece<'_> {
    fn begins_object(&self) -> bool {
        self.rest.start == 0
    }

    fn rest_bytes(&self) -> u64 {
        self.rest.end - self.rest.start
    }

    fn ends_slice(&self) -> bool {
        self.bytes.len() as u64 == self.rest_bytes()
    }
}

/// Whether [`decode`](super::decode()) would pass `piece` on unchanged, given that it has passed on the earlier pieces of
/// its slice. If not, decoding can begin at `piece` as if that were the start of a slice.
pub fn is_verbatim(format: Format, piece: &SlicePiece) -> bool {
    if piece.begins_object() && !is_known_to_be_plain(format, piece) {
        return false;
    }
    match format.kind {
        RecordKind::Lines => are_plain_lines(piece),
        RecordKind::FixedSize(size) => !piece.begins_slice || piece.rest_bytes().is_multiple_of(size.into()),
        RecordKind::Object => true,
        // These are checked or framed record by record.
        RecordKind::Csv { .. } | RecordKind::TfRecord | RecordKind::Tar | RecordKind::Offsets => false,
    }
}

/// Whether the first piece of an object shows that it has no compression and no other text encoding.
fn is_known_to_be_plain(format: Format, piece: &SlicePiece) -> bool {
    let head = &piece.bytes[..piece.bytes.len().min(HEAD_BYTES)];
    let is_whole_head = head.len() == HEAD_BYTES || piece.ends_slice();
    is_whole_head && sniff(format, head) == Coding::Plain
}

fn are_plain_lines(piece: &SlicePiece) -> bool {
    let bytes = piece.bytes;
    // Until its first line feed, an object may still turn out to end its lines in carriage returns.
    if piece.begins_object() && (bytes.starts_with(BYTE_ORDER_MARK) || memchr(b'\n', bytes).is_none()) {
        return false;
    }
    let lacks_last_line_feed = piece.ends_slice() && !bytes.ends_with(b"\n");
    !lacks_last_line_feed && memchr(b'\r', bytes).is_none()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::super::{SliceBounds, decode};
    use super::*;

    const BEGINNINGS: [&[u8]; 8] = [b"", b"", b"", b"", BYTE_ORDER_MARK, b"\xff\xfe", b"\x1f\x8b\x08", b"PK\x03\x04"];
    const WORDS: [&[u8]; 8] = [b"a", b"word", b"a longer phrase", b"\n", b"\n", b"line\n", b"\r", b"\r\n"];

    /// What a command is given for `bytes`, which begin at `start` of their object; `None` if they are refused.
    fn decoded(format: Format, start: u64, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut output = Vec::new();
        let bounds = SliceBounds { range: start..start + bytes.len() as u64, starts: &[] };
        decode(format, None, bounds, bytes, &mut output).ok().map(|()| output)
    }

    /// How many bytes of a slice are verbatim when it comes in pieces of `piece_bytes`.
    fn verbatim_len(format: Format, start: u64, slice: &[u8], piece_bytes: usize) -> usize {
        let mut passed = 0;
        for bytes in slice.chunks(piece_bytes) {
            let rest = start + passed as u64..start + slice.len() as u64;
            if !is_verbatim(format, &SlicePiece { bytes, rest, begins_slice: passed == 0 }) {
                break;
            }
            passed += bytes.len();
        }
        passed
    }

    #[test]
    fn passing_the_verbatim_pieces_and_decoding_the_rest_equals_decoding_all() {
        let mut random = StdRng::seed_from_u64(1);
        let mut wholly_passed = 0;
        let mut partly_passed = 0;
        for _ in 0..20_000 {
            let kind = *[RecordKind::Lines, RecordKind::FixedSize(3), RecordKind::Object].choose(&mut random).unwrap();
            let format = Format { kind, decompress: random.random() };
            let mut slice = BEGINNINGS.choose(&mut random).unwrap().to_vec();
            for _ in 0..random.random_range(1..10) {
                slice.extend(*WORDS.choose(&mut random).unwrap());
            }
            let start = *[0, 300].choose(&mut random).unwrap();

            let len = verbatim_len(format, start, &slice, random.random_range(1..30));
            let (passed, rest) = slice.split_at(len);
            let decoded_rest =
                if rest.is_empty() { Some(Vec::new()) } else { decoded(format, start + len as u64, rest) };
            let given = decoded_rest.map(|rest| [passed, &rest].concat());
            assert_eq!(given, decoded(format, start, &slice), "{format:?} from {start}: {}", slice.escape_ascii());
            wholly_passed += usize::from(rest.is_empty());
            partly_passed += usize::from(len > 0 && !rest.is_empty());
        }
        assert!(wholly_passed > 500 && partly_passed > 500, "{wholly_passed} and {partly_passed}");
    }
}

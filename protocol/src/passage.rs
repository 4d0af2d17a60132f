//! How far a run's input has gone to its command without being decoded.
//!
//! The worker sends this position with each delivery, and the node sends it back as it is afterwards.

use ebb_core::records::{Format, SlicePiece, is_verbatim};
use minicbor::{Decode, Encode};

use crate::calls::worker::{Opening, ReplyPiece};

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Passage {
    /// The last slice that has been begun. Its range is what is left of it.
    #[n(0)]
    slice: Option<Opening>,
}

/// How much of a reply can go to the command as it is.
#[derive(Debug, PartialEq, Eq)]
pub struct Passed {
    pub pieces: usize,
    pub bytes: usize,
}

impl Passage {
    /// Goes past the first `pieces` of a reply, for as long as they are verbatim and follow on. Decoding can begin
    /// at the first piece that is left. It cannot begin at an earlier piece, which may start within a record.
    pub fn pass(&mut self, format: Format, pieces: &[ReplyPiece], body: &[u8]) -> Passed {
        let mut passed = Passed { pieces: 0, bytes: 0 };
        for piece in pieces {
            let Some(mut slice) = self.slice_of(piece).cloned() else { break };
            let bytes = &body[passed.bytes..][..piece.len as usize];
            let slice_piece = SlicePiece { bytes, rest: slice.range.clone(), begins_slice: piece.opens.is_some() };
            if !is_verbatim(format, &slice_piece) {
                break;
            }
            slice.range.start += piece.len;
            self.slice = Some(slice);
            passed.pieces += 1;
            passed.bytes += bytes.len();
        }
        passed
    }

    /// The passage after all of a reply, or `None` if some of it cannot be passed.
    pub fn after(&self, format: Format, pieces: &[ReplyPiece], body: &[u8]) -> Option<Self> {
        let mut passage = self.clone();
        let passed = passage.pass(format, pieces, body);
        (passed.pieces == pieces.len()).then_some(passage)
    }

    pub fn is_within_slice(&self) -> bool {
        self.slice.as_ref().is_some_and(|slice| !slice.range.is_empty())
    }

    /// The key of the last object that has been begun, and the offset that has been reached in it.
    pub fn position(&self) -> Option<(&str, u64)> {
        self.slice.as_ref().map(|slice| (slice.key.as_str(), slice.range.start))
    }

    /// The slice of the piece that comes next, from that piece on. It is `None` if the present slice has broken off,
    /// as one does that is rejected while it is being read.
    pub fn slice_of<'a>(&'a self, next: &'a ReplyPiece) -> Option<&'a Opening> {
        match (self.is_within_slice(), &next.opens) {
            (true, None) => self.slice.as_ref(),
            (false, Some(opening)) => Some(opening),
            (true, Some(_)) | (false, None) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &[u8] = b"a line of 16 b.\n";

    fn opening(key: &str, lines: u64) -> ReplyPiece {
        let opening = Opening { split: 0, slice: 0, key: key.into(), range: 0..16 * lines, starts: Vec::new() };
        ReplyPiece { opens: Some(opening), len: 16 }
    }

    fn continuation() -> ReplyPiece {
        ReplyPiece { opens: None, len: 16 }
    }

    /// The passage after all of the object `a`, and the first of the two lines of `b`.
    fn within_b() -> Passage {
        Passage::default().after(Format::default(), &[opening("a", 1), opening("b", 2)], &LINE.repeat(2)).unwrap()
    }

    #[test]
    fn a_slice_is_followed_through_replies_and_its_rest_can_go_to_the_decoder() {
        assert_eq!(within_b().position(), Some(("b", 16)));
        assert!(!within_b().after(Format::default(), &[continuation()], LINE).unwrap().is_within_slice());

        assert!(within_b().after(Format::default(), &[continuation()], b"a line of 16 b\r\n").is_none());
        let rest = within_b().slice_of(&continuation()).unwrap().clone();
        assert_eq!((rest.key.as_str(), rest.range), ("b", 16..32));
    }

    #[test]
    fn the_end_of_a_slice_is_passed_though_the_next_in_its_reply_must_be_decoded() {
        let mut passage = within_b();
        let body = [LINE, b"a line of 16 b\r\n"].concat();
        let passed = passage.pass(Format::default(), &[continuation(), opening("c", 1)], &body);
        assert_eq!(passed, Passed { pieces: 1, bytes: 16 });
        assert_eq!(passage.position(), Some(("b", 32)));
    }

    #[test]
    fn a_slice_that_breaks_off_is_neither_passed_nor_decoded() {
        assert!(within_b().after(Format::default(), &[opening("c", 1)], LINE).is_none());
        assert!(within_b().slice_of(&opening("c", 1)).is_none());
    }
}

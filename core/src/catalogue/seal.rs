//! Sealing a segment without the node that wrote it.

use minicbor::{Decode, Encode};

use super::Seal;
use crate::pool::Sizes;

/// The most that one append adds to a segment, padding included.
pub const MAX_APPEND_BYTES: u64 = Sizes::MAX_BLOCK_BYTES + crate::page::PAGE_BYTES as u64;

/// One copy of a segment, measured after it was closed to appends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Measure {
    /// The bytes before its first bad page.
    #[n(0)]
    pub sound: Seal,
    /// The bytes that its file has room for.
    #[n(1)]
    pub capacity: u64,
}

/// Where a segment's sound bytes end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealChoice {
    /// No acknowledged byte lies past it.
    Certain(Seal),
    /// Acknowledged bytes may follow what is sound, so only the rows can tell what must be kept.
    Doubtful,
}

/// Judges a segment by those of its `copies` that have answered; `None` is from one that has no file.
///
/// An append is acknowledged only when every copy has synced it, so any undamaged copy holds all
/// acknowledged bytes, and the longest sound one does too. Only the last append can be torn. But rot there
/// looks the same, so a bad end counts as torn only beside a copy that has none.
///
/// A file that was cut short has no bad end either. So while a copy is away, which may have more and may come back, two
/// witnesses must agree on the end. A witness is a copy whose file is sound to its last byte.
pub fn choose_seal(answers: &[Option<Measure>], copies: usize) -> SealChoice {
    let measures = || answers.iter().flatten();
    let seal = measures().map(|measure| measure.sound).max_by_key(|seal| seal.len).unwrap_or_default();
    let is_last_append = measures().all(|measure| measure.capacity <= seal.len + MAX_APPEND_BYTES);
    let witnesses = || measures().filter(|measure| measure.sound.len == measure.capacity);
    let is_witnessed = if answers.len() < copies {
        witnesses().filter(|witness| witness.sound == seal).count() >= 2
    } else {
        witnesses().count() >= 1
    };
    if is_last_append && is_witnessed { SealChoice::Certain(seal) } else { SealChoice::Doubtful }
}

/// Of the seals that keep the first `wanted` bytes, the one that most copies can bear out.
pub fn shortest_seal(answers: &[Option<Measure>], wanted: u64) -> Option<Seal> {
    let seals = answers.iter().map(|answer| answer.unwrap_or_default().sound);
    seals.filter(|seal| seal.len >= wanted).min_by_key(|seal| seal.len)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seal(len: u64) -> Seal {
        Seal { len, crc: len as u32 }
    }

    fn measure(len: u64, capacity: u64) -> Option<Measure> {
        Some(Measure { sound: seal(len), capacity })
    }

    #[test]
    fn the_longest_sound_copy_decides() {
        let torn = measure(90, 100);
        let rotten = measure(10, 100);
        let whole = measure(100, 100);
        assert_eq!(choose_seal(&[torn, whole], 2), SealChoice::Certain(seal(100)));
        assert_eq!(choose_seal(&[rotten, torn, measure(80, 80)], 3), SealChoice::Certain(seal(90)));
    }

    #[test]
    fn damage_in_every_copy_is_not_taken_for_the_end() {
        assert_eq!(choose_seal(&[measure(10, 100 << 20), measure(0, 0)], 2), SealChoice::Doubtful);
    }

    #[test]
    fn a_bad_end_in_every_copy_may_be_rot() {
        assert_eq!(choose_seal(&[measure(90, 100), measure(10, 100)], 2), SealChoice::Doubtful);
        assert_eq!(choose_seal(&[None, None], 2), SealChoice::Doubtful);
    }

    #[test]
    fn one_copy_that_may_have_been_cut_short_does_not_speak_for_those_that_are_away() {
        assert_eq!(choose_seal(&[measure(50, 50)], 3), SealChoice::Doubtful);
        assert_eq!(choose_seal(&[measure(0, 0), None], 3), SealChoice::Doubtful);
        assert_eq!(choose_seal(&[measure(50, 50), measure(100, 100)], 3), SealChoice::Doubtful);
        assert_eq!(choose_seal(&[measure(100, 100), measure(100, 100)], 3), SealChoice::Certain(seal(100)));
    }

    #[test]
    fn a_doubtful_end_keeps_what_is_wanted_on_the_most_copies() {
        let answers = [measure(90, 100), measure(85, 100), None];
        let seals = [0, 80, 86, 91].map(|wanted| shortest_seal(&answers, wanted));
        assert_eq!(seals, [Some(seal(0)), Some(seal(85)), Some(seal(90)), None]);
    }
}

//! Salvaging what is left of a stripe that has lost more segments than it has parity.
//!
//! Its surviving data has one copy, and nothing can be rebuilt. Once no row names the bytes that are gone, the stripe
//! is dissolved: the survivors become staged segments again, and are copied and encoded like any others.

use crate::catalogue::{Piece, Staged, Stripe};
use crate::pool::PoolMap;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Salvage {
    pub survivors: Vec<Staged>,
    /// The stripe without them: the data that is gone, and all parity.
    pub remains: Stripe,
}

impl Salvage {
    /// `None` if the stripe can be rebuilt, or has no data left.
    pub fn of(stripe: &Stripe, map: &PoolMap, now: Timestamp) -> Option<Self> {
        let is_sound =
            |piece: &&Piece| piece.damaged.is_none() && piece.holder.is_some_and(|node| !map.is_written_off(node));
        if !stripe.committed || stripe.pieces.iter().filter(is_sound).count() >= stripe.data {
            return None;
        }
        let (surviving, gone): (Vec<_>, Vec<_>) = stripe.pieces[..stripe.data].iter().partition(is_sound);
        let restage = |piece: &Piece| {
            let only_copy = Staged::open(piece.segment, Vec::from_iter(piece.holder), now);
            Staged { seal: Some(piece.seal), ..only_copy }.with_missing_copies(map, now)
        };
        let survivors = Vec::from_iter(surviving.into_iter().map(restage));
        if survivors.is_empty() {
            return None;
        }
        let data = gone.len();
        let pieces = gone.into_iter().chain(stripe.parity()).cloned().collect();
        Some(Self { survivors, remains: Stripe { data, pieces, ..stripe.clone() } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::{DamagedCopy, Seal};
    use crate::id::{GroupId, NodeId, SegmentId, Uid};
    use crate::pool::Presence;
    use crate::pool::fixture::running;

    #[test]
    fn only_a_stripe_that_cannot_be_rebuilt_is_dissolved_and_its_survivors_count_as_degraded() {
        let segment = |number: u32| SegmentId { group: GroupId(0), uid: Uid([number as u8; 16]) };
        let pieces =
            Vec::from_iter((0..6).map(|node| Piece::held(segment(node), Seal { len: 9, crc: node }, NodeId(node))));
        let now = Timestamp(1);
        let stripe =
            Stripe { id: Uid::default(), committed: true, verified: now, data: 4, pieces, code: None, grown_at: None };
        let mut map = running(4, 2, 8, 0);
        map.members[0].presence = Presence::Lost;
        map.members[1].presence = Presence::Lost;
        map.members[2].presence = Presence::Unreachable;
        assert_eq!(Salvage::of(&stripe, &map, now), None);

        map.members[2].presence = Presence::Lost;
        let Salvage { survivors, remains } = Salvage::of(&stripe, &map, now).unwrap();
        let [survivor] = &survivors[..] else { panic!("{survivors:?}") };
        assert_eq!(survivor.seal, Some(stripe.pieces[3].seal));
        assert_eq!(survivor.copies[0], NodeId(3));
        assert_eq!(
            survivor.damaged,
            [
                DamagedCopy { node: survivor.copies[1], found_at: now },
                DamagedCopy { node: survivor.copies[2], found_at: now }
            ]
        );
        assert_eq!(remains.data, 3);
        assert_eq!(remains.pieces, [&stripe.pieces[..3], stripe.parity()].concat());
    }
}

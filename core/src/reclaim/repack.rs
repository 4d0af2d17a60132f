//! Laying the live bytes of old segments out in a new one.

use super::{Ranges, Relocation};
use crate::catalogue::Piece;
use crate::extent::Extent;
use crate::id::SegmentId;

/// Adds the bytes of a segment that are `wanted` to `contents`, which will be `container`, and gives the segment's
/// new relocation record; `None` if nothing is left of it. `old` says where they lie now.
pub fn repack(
    old: &Relocation,
    wanted: &Ranges,
    named: u64,
    container: SegmentId,
    contents: &mut Vec<Extent>,
) -> Option<Relocation> {
    let base = contents.iter().map(|extent| extent.len).sum();
    let common = wanted.within(&old.kept);
    for (range, position) in &common {
        contents.push(Extent { segment: old.container, offset: old.base + position, len: range.end - range.start });
    }
    let kept = Ranges::covering(common.into_iter().map(|(range, _)| range), usize::MAX);
    if kept.count() == 0 {
        return None;
    }
    Some(Relocation { container, base, named: named.min(kept.bytes()), kept })
}

impl Relocation {
    /// The relocation of a segment that has not been compacted: all of it lies in itself.
    pub fn identity(piece: &Piece) -> Self {
        let kept = Ranges::covering(std::iter::once(0..piece.seal.len), 1);
        Self { container: piece.segment, base: 0, kept, named: piece.seal.len }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::catalogue::Seal;
    use crate::id::{GroupId, NodeId, Uid};

    fn segment(number: u8) -> SegmentId {
        SegmentId { group: GroupId(0), uid: Uid([number; 16]) }
    }

    #[test]
    fn every_live_extent_reads_the_same_through_any_number_of_compactions() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let original = Vec::from_iter((0..20_000).map(|_| random.random::<u8>()));
            let extent = |_| Extent {
                segment: segment(0),
                offset: random.random_range(0..19_900),
                len: random.random_range(1..100),
            };
            let mut live = Vec::from_iter((0..150).map(extent));
            let mut relocation =
                Relocation::identity(&Piece::held(segment(0), Seal { len: 20_000, crc: 0 }, NodeId(0)));
            let mut bytes = original.clone();
            for round in 1..5 {
                live.retain(|_| random.random_ratio(3, 4));
                let limit = random.random_range(1..100);
                let wanted = Ranges::covering(live.iter().map(|extent| extent.offset..extent.end()), limit);
                assert!(wanted.count() <= limit);
                let mut contents = vec![Extent { segment: relocation.container, offset: 0, len: 7 }];
                relocation = repack(&relocation, &wanted, 1, segment(round), &mut contents).unwrap();
                let read = |bytes: &[u8], extent: Extent| bytes[extent.offset as usize..extent.end() as usize].to_vec();
                bytes = contents.iter().flat_map(|&extent| read(&bytes, extent)).collect();
                for &extent in &live {
                    assert_eq!(
                        read(&bytes, relocation.follow(extent).unwrap()),
                        read(&original, extent),
                        "seed {seed}"
                    );
                }
            }
            assert_eq!(relocation.follow(Extent { segment: segment(0), offset: 19_999, len: 1 }), None);
        }
    }
}

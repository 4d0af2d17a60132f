//! Which stripes are worth rewriting, and what the new ones hold.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use super::{Forward, Ranges};
use crate::catalogue::{Piece, Stripe, Versioned};
use crate::extent::Extent;
use crate::id::{NodeId, SegmentId};
use crate::page::PAGE_BYTES;
use crate::placement::is_apart;
use crate::pool::PoolMap;

/// A rewrite must save this share of what its stripes take.
const WORTH_DIVISOR: u64 = 5;
const MAX_CANDIDATES: usize = 1024;
/// These keep a merge's forwards within one transaction.
const MAX_SEGMENTS: usize = 2048;
pub const MAX_RANGES: usize = 64 << 10;

/// A stripe, and what is alive in it.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub row: Versioned<Stripe>,
    /// For each data piece.
    pub live: Vec<u64>,
    /// How many segments have been forwarded into it, and their ranges.
    pub guests: usize,
    pub ranges: usize,
}

impl Candidate {
    fn stored(&self) -> u64 {
        self.row.record.pieces.iter().map(|piece| piece.seal.len + PAGE_BYTES as u64).sum()
    }

    pub fn is_dead(&self) -> bool {
        self.live.iter().all(|&live| live == 0)
    }
}

/// Stripes that become one. Live bytes stay on their node, so records stay together.
#[derive(Clone, Debug)]
pub struct Merge {
    pub sources: Vec<Candidate>,
    /// The holder of each parity.
    pub parity: Vec<NodeId>,
    live: BTreeMap<NodeId, u64>,
    stored: u64,
    segments: usize,
    ranges: usize,
}

impl Merge {
    fn empty(parity: &[Piece]) -> Self {
        let (sources, live, stored, segments, ranges) = Default::default();
        Self {
            sources,
            parity: parity.iter().filter_map(|piece| piece.holder).collect(),
            live,
            stored,
            segments,
            ranges,
        }
    }

    /// Its totals with `candidate` added, and no sources.
    fn with(&self, candidate: &Candidate) -> Self {
        let mut live = self.live.clone();
        for (piece, &bytes) in candidate.row.record.pieces.iter().zip(&candidate.live).filter(|(_, live)| **live > 0) {
            piece.holder.into_iter().for_each(|node| *live.entry(node).or_default() += bytes);
        }
        Self {
            sources: Vec::new(),
            parity: self.parity.clone(),
            live,
            stored: self.stored + candidate.stored(),
            segments: self.segments + candidate.guests + candidate.row.record.pieces.len(),
            ranges: self.ranges + candidate.ranges,
        }
    }

    fn is_apart(&self, map: &PoolMap) -> bool {
        let nodes = Vec::from_iter(self.live.keys().chain(&self.parity).copied());
        let apart = |index: usize| map.member(nodes[index]).is_some_and(|it| is_apart(map, it, &nodes[..index]));
        self.live.len() <= map.redundancy.data && (0..nodes.len()).all(apart)
    }

    fn fits(&self, map: &PoolMap) -> bool {
        self.live.values().all(|&bytes| bytes <= map.sizes.segment_bytes)
            && self.segments <= MAX_SEGMENTS
            && self.ranges <= MAX_RANGES
            && self.is_apart(map)
    }

    /// `None` if it is not worth the work.
    fn saving(&self) -> Option<u64> {
        let files = self.live.values().map(|len| len + PAGE_BYTES as u64);
        let needed = files.clone().sum::<u64>() + self.parity.len() as u64 * files.max().unwrap_or(0);
        Some(self.stored.saturating_sub(needed)).filter(|&saving| saving >= self.stored / WORTH_DIVISOR)
    }

    /// Whether it makes a sound stripe, and is worth it, now that the `live` bytes on each node are known.
    pub fn still_pays(&self, map: &PoolMap, live: &BTreeMap<NodeId, u64>) -> bool {
        let known = Self { sources: Vec::new(), parity: self.parity.clone(), live: live.clone(), ..*self };
        known.is_apart(map) && known.saving().is_some()
    }

    pub fn segments(&self) -> usize {
        self.segments
    }
}

/// What rewriting a group's stripes would return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Waste {
    #[n(0)]
    pub saving: u64,
    /// The data bytes among those that no row names. The rest is parity.
    #[n(1)]
    pub dead: u64,
}

/// Takes a group's stripes one by one, in bounded memory.
pub struct Planner<'a> {
    map: &'a PoolMap,
    candidates: Vec<Candidate>,
}

impl<'a> Planner<'a> {
    pub fn new(map: &'a PoolMap) -> Self {
        Self { map, candidates: Vec::new() }
    }

    /// What `candidate` takes beyond the least that its live bytes could.
    fn excess(&self, candidate: &Candidate) -> u64 {
        let (data, parity) = (self.map.redundancy.data as u64, self.map.redundancy.parity as u64);
        candidate.stored().saturating_sub(candidate.live.iter().sum::<u64>() * (data + parity) / data)
    }

    /// A stripe that lacks a piece is left to repair.
    pub fn add(&mut self, candidate: Candidate) {
        let works = |node| !self.map.is_vacated(node) && self.map.member(node).is_some_and(|it| !it.has_failed());
        let is_whole =
            candidate.row.record.pieces.iter().all(|it| it.damaged.is_none() && it.holder.is_some_and(works));
        if is_whole && self.excess(&candidate) >= candidate.stored() / (2 * WORTH_DIVISOR) {
            self.candidates.push(candidate);
        }
        if self.candidates.len() == 2 * MAX_CANDIDATES {
            let mut candidates = std::mem::take(&mut self.candidates);
            candidates.sort_by_cached_key(|candidate| Reverse(self.excess(candidate)));
            self.candidates.extend(candidates.drain(..MAX_CANDIDATES));
        }
    }

    /// The merges that save the most come first.
    pub fn finish(mut self) -> (Waste, Vec<Merge>) {
        self.candidates.sort_by_key(|candidate| Reverse(candidate.live.iter().max().copied()));
        let mut merges = Vec::<Merge>::new();
        for candidate in self.candidates {
            let mut grown = merges.iter().map(|merge| merge.with(&candidate)).enumerate();
            let found = grown.find(|(_, grown)| grown.fits(self.map) && grown.saving().is_some());
            let (others, mut merge) = match found {
                Some((index, grown)) => (merges.swap_remove(index).sources, grown),
                None => (Vec::new(), Merge::empty(candidate.row.record.parity()).with(&candidate)),
            };
            merge.sources.extend(others.into_iter().chain([candidate]));
            merges.push(merge);
        }
        merges.retain(|merge| merge.saving().is_some());
        merges.sort_by_key(|merge| Reverse(merge.saving()));
        let pieces =
            merges.iter().flat_map(|merge| &merge.sources).flat_map(|it| it.row.record.pieces.iter().zip(&it.live));
        let dead = pieces.map(|(piece, live)| piece.seal.len.saturating_sub(*live)).sum();
        (Waste { saving: merges.iter().filter_map(Merge::saving).sum(), dead }, merges)
    }
}

/// Adds the bytes of a segment that are `wanted` to `contents`, which will be `container`, and gives the segment's
/// new forward; `None` if nothing is left of it. `old` says where they lie now.
pub fn repack(
    old: &Forward,
    wanted: &Ranges,
    named: u64,
    container: SegmentId,
    contents: &mut Vec<Extent>,
) -> Option<Forward> {
    let (base, common) = (contents.iter().map(|extent| extent.len).sum(), wanted.within(&old.kept));
    for (range, position) in &common {
        contents.push(Extent { segment: old.container, offset: old.base + position, len: range.end - range.start });
    }
    let kept = Ranges::covering(common.into_iter().map(|(range, _)| range), usize::MAX);
    (kept.count() > 0).then(|| Forward { container, base, named: named.min(kept.bytes()), kept })
}

impl Forward {
    /// A segment that has not been compacted lies in itself.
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
    use crate::id::{GroupId, Uid};
    use crate::pool::fixture::running;

    const MIB: u64 = 1 << 20;

    fn segment(number: u8) -> SegmentId {
        SegmentId { group: GroupId(0), uid: Uid([number; 16]) }
    }

    fn piece(node: u32, len: u64) -> Piece {
        Piece::held(segment(0), Seal { len, crc: 0 }, NodeId(node))
    }

    /// From the node, length and live MiB of each data piece.
    fn candidate(data: &[(u32, u64, u64)]) -> Candidate {
        let longest = data.iter().map(|it| it.1).max().unwrap();
        let pieces = data.iter().map(|&(node, len, _)| (node, len)).chain([(4, longest), (5, longest)]);
        let pieces = pieces.map(|(node, len)| piece(node, len * MIB)).collect();
        let record = Stripe {
            id: Uid::default(),
            committed: true,
            verified: Default::default(),
            data: data.len(),
            pieces,
            code: None,
        };
        let live = data.iter().map(|it| it.2 * MIB).collect();
        Candidate { row: Versioned { version: Uid::default(), record }, live, guests: 0, ranges: 0 }
    }

    fn merged(map: &PoolMap, stripes: &[&[(u32, u64, u64)]]) -> Vec<usize> {
        let mut planner = Planner::new(map);
        stripes.iter().for_each(|data| planner.add(candidate(data)));
        planner.finish().1.iter().map(|merge| merge.sources.len()).collect()
    }

    #[test]
    fn half_dead_and_short_stripes_merge_and_full_ones_stay() {
        let mut map = running(4, 2, 4, 0);
        let [full, half] = [120, 60].map(|live| [0, 1, 2, 3].map(|node| (node, 128, live)));
        assert_eq!(merged(&map, &[&full, &half, &half, &half]), [2, 1]);
        let short = [0, 1, 0].map(|node| [(node, 100, 100)]);
        assert_eq!(merged(&map, &[&short[0], &short[1], &short[2]]), [2]);
        map.members[1].domain = map.members[0].domain.clone();
        assert_eq!(merged(&map, &[&short[0], &short[1]]), [0; 0]);
        map.members[5].presence = crate::pool::Presence::Unreachable;
        assert_eq!(merged(&map, &[&half]), [0; 0]);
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
            let (mut forward, mut bytes) = (Forward::identity(&piece(0, 20_000)), original.clone());
            for round in 1..5 {
                live.retain(|_| random.random_ratio(3, 4));
                let limit = random.random_range(1..100);
                let wanted = Ranges::covering(live.iter().map(|it| it.offset..it.end()), limit);
                assert!(wanted.count() <= limit);
                let mut contents = vec![Extent { segment: forward.container, offset: 0, len: 7 }];
                forward = repack(&forward, &wanted, 1, segment(round), &mut contents).unwrap();
                let read = |bytes: &[u8], extent: Extent| bytes[extent.offset as usize..extent.end() as usize].to_vec();
                bytes = contents.iter().flat_map(|&extent| read(&bytes, extent)).collect();
                for &extent in &live {
                    assert_eq!(read(&bytes, forward.follow(extent).unwrap()), read(&original, extent), "seed {seed}");
                }
            }
            assert_eq!(forward.follow(Extent { segment: segment(0), offset: 19_999, len: 1 }), None);
        }
    }
}

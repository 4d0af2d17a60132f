//! Which stripes are worth rewriting, and what the new ones hold.

mod candidate;
mod even_out;
mod merge;
mod worth;

use std::cmp::Reverse;

use minicbor::{Decode, Encode};

pub use self::candidate::{Candidate, Resident};
use self::even_out::EvenPlanner;
pub use self::merge::{MAX_RANGES, Merge};
use self::worth::Worth;
use crate::catalogue::{Fill, Piece, Stripe};
use crate::id::NodeId;
use crate::pool::PoolMap;

const MAX_CANDIDATES: usize = 1024;

/// What rewriting a group's stripes would return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Waste {
    /// The bytes of data and parity that would be freed.
    #[n(0)]
    pub saving: u64,
    /// The data bytes among those that no row names. The rest is parity.
    #[n(1)]
    pub dead: u64,
}

/// Takes a group's stripes one by one, in bounded memory.
pub struct Planner<'a> {
    map: &'a PoolMap,
    fill: Fill,
    candidates: Vec<Candidate>,
}

impl<'a> Planner<'a> {
    pub fn new(map: &'a PoolMap) -> Self {
        Self { map, fill: Fill::default(), candidates: Vec::new() }
    }

    /// What `candidate` takes beyond the least that its live bytes could.
    fn excess(&self, candidate: &Candidate) -> u64 {
        let data = self.map.redundancy.data as u64;
        let width = data + self.map.redundancy.parity as u64;
        let least_bytes = candidate.live.iter().sum::<u64>() * width / data;
        candidate.stored().total.saturating_sub(least_bytes)
    }

    /// Whether `candidate` wastes enough to help a merge: half of the share that a whole merge must save.
    fn is_wasteful(&self, candidate: &Candidate, worth: Worth) -> bool {
        self.excess(candidate) >= candidate.stored().total * worth.total_permille / (2 * 1000)
    }

    /// Counts the room that `stripe` takes, and leaves it as it is.
    pub fn pass_over(&mut self, stripe: &Stripe) {
        self.fill.add_stripe(stripe);
    }

    /// Counts the room that `candidate` takes, and considers it for a rewrite. One that lacks a segment is left to
    /// repair.
    pub fn add(&mut self, candidate: Candidate) {
        self.fill.add_stripe(&candidate.row.record);
        let works = |node: NodeId| {
            !self.map.is_vacated(node) && self.map.member(node).is_some_and(|member| !member.has_failed())
        };
        let is_sound = |piece: &Piece| piece.damaged.is_none() && piece.holder.is_some_and(works);
        let is_whole = candidate.row.record.pieces.iter().all(is_sound);
        if is_whole && self.is_wasteful(&candidate, Worth::LOWEST) {
            self.candidates.push(candidate);
        }
        if self.candidates.len() == 2 * MAX_CANDIDATES {
            self.candidates = self.take_most_wasteful_first();
            self.candidates.truncate(MAX_CANDIDATES);
        }
    }

    fn take_most_wasteful_first(&mut self) -> Vec<Candidate> {
        let mut candidates = std::mem::take(&mut self.candidates);
        candidates.sort_by_cached_key(|candidate| Reverse(self.excess(candidate)));
        candidates
    }

    /// The merges that are worth their work, those that save the most first, and what they would return together.
    pub fn finish(mut self) -> (Waste, Vec<Merge>) {
        let worth = Worth::of(self.map, &self.fill);
        let mut candidates = self.take_most_wasteful_first();
        let mut merges = if worth.parity_permille.is_some() {
            EvenPlanner { map: self.map, worth, fill: self.fill }.plan(candidates)
        } else {
            candidates.retain(|candidate| self.is_wasteful(candidate, worth));
            self.merge_in_place(candidates, worth)
        };
        merges.sort_by_key(|merge| Reverse(merge.saving()));
        let dead = merges.iter().flat_map(|merge| &merge.sources).map(Candidate::dead_bytes).sum();
        let saving = merges.iter().filter_map(Merge::saving).sum();
        (Waste { saving, dead }, merges)
    }

    /// Adds each stripe, from the longest on, to the first merge that it fits in.
    fn merge_in_place(&self, mut candidates: Vec<Candidate>, worth: Worth) -> Vec<Merge> {
        candidates.sort_by_key(|candidate| Reverse(candidate.live.iter().max().copied()));
        let longest_piece = self.map.sizes.segment_bytes;
        let mut merges = Vec::<Merge>::new();
        for candidate in candidates {
            let mut grown = merges.iter().map(|merge| merge.with(&candidate)).enumerate();
            let first_fit = grown.find(|(_, merge)| merge.fits(self.map, longest_piece) && merge.saving().is_some());
            let mut merge = match first_fit {
                Some((index, mut merge)) => {
                    merge.sources = merges.swap_remove(index).sources;
                    merge
                }
                None => Merge::empty(candidate.row.record.parity(), worth).with(&candidate),
            };
            merge.sources.push(candidate);
            merges.push(merge);
        }
        merges.retain(|merge| merge.saving().is_some());
        merges
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::{Seal, Versioned};
    use crate::id::{GroupId, SegmentId, Uid};
    use crate::pool::fixture::running;

    const MIB: u64 = 1 << 20;

    fn segment(number: u8) -> SegmentId {
        SegmentId { group: GroupId(0), uid: Uid([number; 16]) }
    }

    fn piece(node: u32, len: u64) -> Piece {
        Piece::held(segment(0), Seal { len, crc: 0 }, NodeId(node))
    }

    /// From the node, length and live MiB of each data segment.
    fn candidate(data: &[(u32, u64, u64)]) -> Candidate {
        let longest = data.iter().map(|&(_, len, _)| len).max().unwrap();
        let pieces = data.iter().map(|&(node, len, _)| (node, len)).chain([(4, longest), (5, longest)]);
        let pieces = pieces.map(|(node, len)| piece(node, len * MIB)).collect();
        let record = Stripe {
            id: Uid::default(),
            committed: true,
            verified: Default::default(),
            data: data.len(),
            pieces,
            code: None,
            grown_at: None,
        };
        let live = data.iter().map(|&(_, _, live)| live * MIB).collect();
        let resident = |&(node, _, live): &(u32, u64, u64)| Resident {
            segment: SegmentId { group: GroupId(0), uid: Uid(rand::random()) },
            holder: NodeId(node),
            live_bytes: live * MIB,
        };
        let residents = data.iter().map(resident).collect();
        Candidate { row: Versioned { version: Uid::default(), record }, live, residents, guests: 0, ranges: 0 }
    }

    fn merged(map: &PoolMap, stripes: &[&[(u32, u64, u64)]]) -> Vec<usize> {
        let mut planner = Planner::new(map);
        for data in stripes {
            planner.add(candidate(data));
        }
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

    /// The MiB in each new segment, when `stripes` lie in a large group whose nodes have `left_percent` of their room
    /// left.
    fn new_pieces(left_percent: u64, stripes: &[[u64; 4]]) -> Vec<Vec<u64>> {
        let mut map = running(4, 2, 4, 0);
        map.sizes.node_bytes = 1 << 40;
        let mut planner = Planner::new(&map);
        let other_mib = map.sizes.room() / MIB * (100 - left_percent) / 100 - 128 * stripes.len() as u64;
        planner.pass_over(&candidate(&[0, 1, 2, 3].map(|node| (node, other_mib, 0))).row.record);
        for live in stripes {
            planner.add(candidate(&[0, 1, 2, 3].map(|node| (node, 128, live[node as usize]))));
        }
        let pieces = |merge: &Merge| merge.live.values().map(|len| len / MIB).collect();
        planner.finish().1.iter().map(pieces).collect()
    }

    #[test]
    fn the_fuller_a_group_is_the_less_a_rewrite_must_save() {
        let rewrites = |left_percent, live| !new_pieces(left_percent, &[[live; 4]]).is_empty();
        assert!(rewrites(50, 100) && !rewrites(50, 110));
        assert!(rewrites(10, 110) && !rewrites(10, 120));
        assert!(rewrites(0, 120) && !rewrites(0, 127));
    }

    #[test]
    fn segments_change_their_node_to_even_out_a_stripe_only_when_parity_is_short_of_room() {
        let uneven = [[128, 100, 60, 32]; 2];
        assert_eq!(new_pieces(50, &uneven), [uneven[0]; 2]);
        assert_eq!(new_pieces(10, &uneven), [[160; 4]]);
        assert_eq!(new_pieces(10, &[[128, 128, 128, 0]; 4]), [[384; 4]]);
    }
}

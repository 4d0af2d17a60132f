//! Planning rewrites for a group whose parity is short of room.
//!
//! A stripe's parity is as long as its longest data segment, and deletions leave segments of all lengths. So parity is
//! full before the data nodes are, however few dead bytes remain. Evening out spreads the segments of a few stripes
//! over the group's nodes anew, so that the data segments of the new stripe are equally long.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::candidate::{Candidate, Resident};
use super::merge::Merge;
use super::worth::Worth;
use crate::catalogue::Fill;
use crate::id::NodeId;
use crate::page::PAGE_BYTES;
use crate::placement::spread_over;
use crate::pool::{Member, PoolMap, Role};

/// How many of the most wasteful stripes one garbage scan tries to even out. Later ones find the rest.
const MAX_ATTEMPTS: usize = 128;
/// A merge takes each further stripe from among this many of the next most wasteful.
const PARTNERS_TRIED: usize = 16;
const MAX_SOURCES: usize = 16;
/// Segments stay on their nodes unless moving them shortens the parity by one part in this many.
const LEAST_GAIN_DIVISOR: u64 = 100;

/// A merge that is being tried.
struct Trial {
    merge: Merge,
    /// The indices of the stripes that it takes in beside the first.
    partners: Vec<usize>,
}

pub(super) struct EvenPlanner<'a> {
    pub map: &'a PoolMap,
    pub worth: Worth,
    /// As it will be after the merges that have been planned so far.
    pub fill: Fill,
}

impl EvenPlanner<'_> {
    /// `candidates` has the most wasteful stripes first.
    pub fn plan(mut self, candidates: Vec<Candidate>) -> Vec<Merge> {
        let mut candidates = VecDeque::from(candidates);
        let mut merges = Vec::new();
        for _ in 0..MAX_ATTEMPTS {
            let Some(first) = candidates.pop_front() else { break };
            let Some(Trial { mut merge, mut partners }) = self.best_merge(&first, &candidates) else { continue };
            merge.sources.push(first);
            // The highest index is removed first, so that the others stay right.
            partners.sort();
            for index in partners.into_iter().rev() {
                merge.sources.extend(candidates.remove(index));
            }
            self.fill.replace(&fill_of(&merge.sources), &merge.new_files());
            merges.push(merge);
        }
        merges
    }

    /// The most even merge of `first` with some of the `others` that pays.
    fn best_merge(&self, first: &Candidate, others: &VecDeque<Candidate>) -> Option<Trial> {
        let receivers = self.receivers(first);
        let try_with = |partners: Vec<usize>| {
            let mut sources = vec![first];
            sources.extend(partners.iter().map(|&index| &others[index]));
            let merge = self.merge(&sources, &receivers)?;
            Some(Trial { merge, partners })
        };

        // Each trial adds the best partner to the one before. A merge may get worse before it gets better, as stripes
        // with three full segments of four do until there are four.
        let mut trials = vec![try_with(Vec::new())?];
        while let Some(Trial { merge, partners }) = trials.last()
            && partners.len() + 1 < MAX_SOURCES
            && !self.is_even(merge)
        {
            let untried = (0..others.len()).filter(|index| !partners.contains(index)).take(PARTNERS_TRIED);
            let grown = untried.filter_map(|index| try_with([&partners[..], &[index]].concat()));
            let Some(best) = grown.min_by_key(|trial| self.waste_permille(&trial.merge)) else { break };
            trials.push(best);
        }
        trials.retain(|trial| trial.merge.saving().is_some());
        trials.into_iter().min_by_key(|trial| self.waste_permille(&trial.merge))
    }

    /// The share of the new parity that protects nothing.
    fn waste_permille(&self, merge: &Merge) -> u64 {
        let protectable = (merge.longest() + PAGE_BYTES as u64) * self.map.redundancy.data as u64;
        protectable.saturating_sub(merge.live.values().sum()) * 1000 / protectable
    }

    fn is_even(&self, merge: &Merge) -> bool {
        self.waste_permille(merge) <= Worth::LOWEST.total_permille / 2
    }

    /// The data nodes of the group that holds the parity of `candidate`.
    fn receivers(&self, candidate: &Candidate) -> Vec<&Member> {
        let parity_holder = candidate.row.record.parity().iter().find_map(|piece| self.map.member(piece.holder?));
        let Some(group) = parity_holder.and_then(|member| member.role.group()) else { return Vec::new() };
        let receives = |member: &&Member| member.role == Role::Fundamental { group } && !self.map.is_vacated(member.id);
        self.map.awake().filter(receives).collect()
    }

    /// One stripe for `sources`, with the parity nodes of the first; `None` if there is none that fits.
    fn merge(&self, sources: &[&Candidate], receivers: &[&Member]) -> Option<Merge> {
        let longest_piece = self.map.sizes.longest_levelled_piece();
        let live_bytes: u64 = sources.iter().flat_map(|source| &source.live).sum();
        if sources.len() > 1 && live_bytes > longest_piece * self.map.redundancy.data as u64 {
            return None;
        }
        let empty = Merge::empty(sources[0].row.record.parity(), self.worth);
        let in_place = sources.iter().fold(empty, |merge, source| merge.with(source));
        let evened = self.even_out(&in_place, sources, receivers);
        let is_worth_moving = evened.longest() + evened.longest() / LEAST_GAIN_DIVISOR < in_place.longest();
        let choices = if is_worth_moving { [evened, in_place] } else { [in_place, evened] };

        let old_files = fill_of(sources.iter().copied());
        // A stripe that is rewritten alone gets no longer, so it may be beyond the limits.
        let is_within_limits = |merge: &Merge| match sources {
            [_] => merge.is_apart(self.map),
            _ => merge.fits(self.map, longest_piece),
        };
        choices.into_iter().find(|merge| is_within_limits(merge) && self.has_room(&old_files, &merge.new_files()))
    }

    /// Gives each segment, from the longest on, to the node that has the least so far. Its own node wins a tie.
    fn even_out(&self, in_place: &Merge, sources: &[&Candidate], receivers: &[&Member]) -> Merge {
        let mut receivers = receivers.to_vec();
        receivers.sort_by_key(|member| (Reverse(in_place.live.get(&member.id)), self.fill.of(member.id)));
        let width = in_place.parity.len() + self.map.redundancy.data;
        let parity_and_data = spread_over(self.map, in_place.parity.clone(), receivers, width);
        let nodes = &parity_and_data[in_place.parity.len()..];

        let mut residents: Vec<&Resident> = sources.iter().flat_map(|source| &source.residents).collect();
        residents.retain(|resident| resident.live_bytes > 0);
        residents.sort_by_key(|resident| Reverse(resident.live_bytes));
        let mut live = BTreeMap::<NodeId, u64>::new();
        let mut destinations = BTreeMap::new();
        for resident in residents {
            let order = |node: &NodeId| (live.get(node).copied(), *node != resident.holder);
            let node = nodes.iter().copied().min_by_key(order).unwrap_or(resident.holder);
            *live.entry(node).or_default() += resident.live_bytes;
            destinations.insert(resident.segment, node);
        }
        Merge { live, destinations, ..in_place.clone() }
    }

    /// Whether every node that gains by the change keeps its reserve.
    fn has_room(&self, old_files: &Fill, new_files: &Fill) -> bool {
        new_files.nodes().all(|(node, bytes)| {
            let gain = bytes.saturating_sub(old_files.of(node));
            gain == 0 || self.fill.of(node) + gain <= self.map.sizes.room()
        })
    }
}

fn fill_of<'a>(sources: impl IntoIterator<Item = &'a Candidate>) -> Fill {
    let mut fill = Fill::default();
    for source in sources {
        fill.add_stripe(&source.row.record);
    }
    fill
}

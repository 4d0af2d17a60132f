//! Which nodes to wake so that all data can be read and rebuilt, on the fewest joules.
//!
//! This is set cover with a cost that is not a sum: a further node costs a boot, but may shorten the time
//! for which all the others are up. Greedy cover and each single partition give a start, and local search
//! improves the best of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::Model;
use crate::id::NodeId;
use crate::pool::Copyset;

/// With more candidates than this, the search only drops nodes. A recovery group has far fewer.
const MAX_SEARCHED: usize = 48;

/// What it takes to read from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeCost {
    /// The node is up whatever the plan.
    Free,
    /// The node costs no boot, but could sleep.
    Awake,
    Asleep,
    /// The node cannot be read, so what it holds is to be rebuilt.
    Gone,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// The nodes to wake or keep awake.
    pub nodes: Vec<NodeId>,
    /// Whether all data can be read with them.
    pub covers: bool,
    /// How long the rebuild takes once they are up.
    pub seconds: f64,
    /// What the failure adds: boots, the woken nodes and the spares for that long, and decoding.
    pub joules: f64,
}

/// One copyset that has lost something. Nodes are indices: the candidates first, then the free ones.
struct CopysetDemand {
    /// The holders that are up whatever the plan.
    free: Vec<usize>,
    /// The holders that the plan may choose.
    candidates: Vec<Source>,
    /// How many of the candidates it takes to read the copyset.
    needed_candidates: usize,
    /// The bytes that the copyset's sources send between them.
    bytes: f64,
}

/// A candidate that holds part of a copyset.
#[derive(Clone, Copy)]
struct Source {
    node: usize,
    /// The parity partition, if the node holds parity.
    partition: Option<usize>,
}

/// A node that the plan may wake, or keep awake.
#[derive(Clone, Copy)]
struct WakeCandidate {
    id: NodeId,
    cost: WakeCost,
}

/// What choosing one more candidate would bring.
#[derive(Clone, Copy, Default)]
struct Gain {
    holds_preferred_partition: bool,
    demands_helped: usize,
}

/// A choice of nodes is a `[bool]` with an entry for each of the `candidates`.
pub(super) struct Problem<'a> {
    model: &'a Model,
    candidates: Vec<WakeCandidate>,
    /// The number of the candidates and the free nodes together.
    nodes: usize,
    demands: Vec<CopysetDemand>,
    /// Whether all the candidates together would meet every demand.
    covers: bool,
    /// The bytes that each gone node's successor receives.
    rebuilt_bytes: BTreeMap<Option<NodeId>, f64>,
    /// The bytes that have to be decoded, and not just copied.
    decoded_bytes: f64,
}

/// The cheapest plan that the search finds. A copyset has the byte totals of all stripes that share its nodes, so the
/// work does not grow with the data.
pub fn plan<'a>(
    copysets: impl IntoIterator<Item = &'a Copyset>,
    wake_cost: impl Fn(NodeId) -> WakeCost,
    model: &Model,
) -> Plan {
    let problem = Problem::new(copysets, wake_cost, model);
    let sources = problem.demands.iter().flat_map(|demand| &demand.candidates);
    let partitions: BTreeSet<_> = sources.map(|source| source.partition).collect();
    let covers = partitions.into_iter().chain([None]).map(|partition| problem.greedy(partition));
    let improved = covers.map(|cover| problem.improve(cover));
    let best = improved.min_by(|a, b| problem.joules(a).total_cmp(&problem.joules(b)));
    problem.plan(&best.unwrap_or_default())
}

impl<'a> Problem<'a> {
    pub fn new<'s>(
        copysets: impl IntoIterator<Item = &'s Copyset>,
        wake_cost: impl Fn(NodeId) -> WakeCost,
        model: &'a Model,
    ) -> Self {
        let is_gone = |holder: &Option<NodeId>| holder.is_none_or(|node| wake_cost(node) == WakeCost::Gone);
        let is_affected = |copyset: &&Copyset| {
            let free_holders = copyset.holders().filter(|&node| wake_cost(node) == WakeCost::Free).count();
            free_holders < copyset.needed() || copyset.data.iter().chain(&copyset.parity).any(is_gone)
        };
        let copysets: Vec<_> = copysets.into_iter().filter(is_affected).collect();
        let holders: BTreeSet<_> = copysets.iter().flat_map(|copyset| copyset.holders()).collect();
        let mut candidates = Vec::new();
        let mut free = Vec::new();
        for id in holders {
            match wake_cost(id) {
                cost @ (WakeCost::Awake | WakeCost::Asleep) => candidates.push(WakeCandidate { id, cost }),
                WakeCost::Free => free.push(id),
                WakeCost::Gone => {}
            }
        }
        let index: BTreeMap<_, _> = candidates.iter().map(|candidate| candidate.id).chain(free).zip(0..).collect();

        let mut problem = Self {
            model,
            candidates,
            nodes: index.len(),
            demands: Vec::new(),
            covers: true,
            rebuilt_bytes: BTreeMap::new(),
            decoded_bytes: 0.0,
        };
        for copyset in copysets {
            let lost_bytes = problem.add_losses(copyset, is_gone);
            problem.add_demand(copyset, lost_bytes, &index);
        }
        problem
    }

    /// Counts what has to be rebuilt of `copyset`, and returns its bytes.
    fn add_losses(&mut self, copyset: &Copyset, is_gone: impl Fn(&Option<NodeId>) -> bool) -> f64 {
        let bytes_per_holder = copyset.bytes as f64 / copyset.needed().max(1) as f64;
        let mut lost_bytes = 0.0;
        for holder in copyset.data.iter().chain(&copyset.parity) {
            if is_gone(holder) {
                *self.rebuilt_bytes.entry(*holder).or_default() += bytes_per_holder;
                lost_bytes += bytes_per_holder;
            }
        }
        if copyset.needed() > 1 {
            self.decoded_bytes += lost_bytes;
        }
        lost_bytes
    }

    /// `index` has the number of each node that can be read.
    fn add_demand(&mut self, copyset: &Copyset, lost_bytes: f64, index: &BTreeMap<NodeId, usize>) {
        let data = copyset.data.iter().map(|holder| (holder, None));
        let parity = copyset.parity.iter().enumerate().map(|(partition, holder)| (holder, Some(partition)));
        let mut candidates = Vec::new();
        let mut free = Vec::new();
        for (holder, partition) in data.chain(parity) {
            let Some(&node) = holder.and_then(|id| index.get(&id)) else { continue };
            if node < self.candidates.len() {
                candidates.push(Source { node, partition });
            } else {
                free.push(node);
            }
        }
        let missing = copyset.needed().saturating_sub(free.len());
        if missing > candidates.len() {
            self.covers = false;
        }
        let needed_candidates = missing.min(candidates.len());
        let bytes = lost_bytes * copyset.needed() as f64;
        self.demands.push(CopysetDemand { free, candidates, needed_candidates, bytes });
    }

    #[cfg(test)]
    fn size(&self) -> usize {
        self.candidates.len()
    }

    /// The time that the busiest link takes; `None` if `chosen` is not enough.
    fn seconds(&self, chosen: &[bool]) -> Option<f64> {
        let mut sent = vec![0.0; self.nodes];
        for demand in &self.demands {
            let woken = demand.candidates.iter().map(|source| source.node).filter(|&node| chosen[node]);
            let woken_count = woken.clone().count();
            if woken_count < demand.needed_candidates {
                return None;
            }
            let senders = woken_count + demand.free.len();
            for node in woken.chain(demand.free.iter().copied()) {
                sent[node] += demand.bytes / senders as f64;
            }
        }
        let busiest = sent.iter().chain(self.rebuilt_bytes.values()).fold(0.0, |most, &bytes| bytes.max(most));
        Some(busiest / self.model.bandwidth)
    }

    fn chosen_candidates(&self, chosen: &[bool]) -> impl Iterator<Item = &WakeCandidate> {
        self.candidates.iter().zip(chosen).filter(|(_, is_chosen)| **is_chosen).map(|(candidate, _)| candidate)
    }

    /// The energy of a recovery with the `chosen` nodes. It is infinite if they are not enough.
    fn joules(&self, chosen: &[bool]) -> f64 {
        let Some(seconds) = self.seconds(chosen) else { return f64::INFINITY };
        let model = self.model;
        let spares = self.rebuilt_bytes.len();
        let boots =
            self.chosen_candidates(chosen).filter(|candidate| candidate.cost == WakeCost::Asleep).count() + spares;
        let up = self.chosen_candidates(chosen).count() + spares;
        let decoding = (model.busy_watts - model.idle_watts) * self.decoded_bytes / model.decode_rate;
        // Even with nothing to send a node is up for a moment, so none is ever kept for no reason.
        boots as f64 * model.boot_joules + up as f64 * model.idle_watts * seconds.max(1.0) + decoding
    }

    /// Takes the node that helps the most demands until all are met. Those that hold `partition` come
    /// first, and then those that need no boot.
    pub fn greedy(&self, partition: Option<usize>) -> Vec<bool> {
        let mut chosen = vec![false; self.candidates.len()];
        loop {
            let mut gains = BTreeMap::<usize, Gain>::new();
            for demand in &self.demands {
                if demand.candidates.iter().filter(|source| chosen[source.node]).count() >= demand.needed_candidates {
                    continue;
                }
                for source in demand.candidates.iter().filter(|source| !chosen[source.node]) {
                    let gain = gains.entry(source.node).or_default();
                    gain.holds_preferred_partition |= partition.is_some() && source.partition == partition;
                    gain.demands_helped += 1;
                }
            }
            let rank = |&(node, gain): &(usize, Gain)| {
                let needs_no_boot = self.candidates[node].cost == WakeCost::Awake;
                (gain.holds_preferred_partition, needs_no_boot, gain.demands_helped, Reverse(node))
            };
            match gains.into_iter().max_by_key(rank) {
                Some((node, _)) => chosen[node] = true,
                None => return chosen,
            }
        }
    }

    /// Changes up to three nodes at a time for as long as that saves anything.
    fn improve(&self, mut chosen: Vec<bool>) -> Vec<bool> {
        let moves = moves_to_try(&chosen);
        let mut least_joules = self.joules(&chosen);
        loop {
            let mut has_improved = false;
            for nodes in &moves {
                toggle(&mut chosen, nodes);
                let joules = self.joules(&chosen);
                if joules < least_joules * (1.0 - 1e-9) {
                    least_joules = joules;
                    has_improved = true;
                } else {
                    toggle(&mut chosen, nodes);
                }
            }
            if !has_improved {
                return chosen;
            }
        }
    }

    pub fn plan(&self, chosen: &[bool]) -> Plan {
        let nodes = self.chosen_candidates(chosen).map(|candidate| candidate.id).collect();
        Plan {
            nodes,
            covers: self.covers,
            seconds: self.seconds(chosen).unwrap_or_default(),
            joules: self.joules(chosen),
        }
    }
}

/// The sets of candidates that the local search toggles together. The more candidates there are, the smaller the sets.
fn moves_to_try(chosen: &[bool]) -> Vec<Vec<usize>> {
    let count = chosen.len();
    if count > MAX_SEARCHED {
        return (0..count).filter(|&node| chosen[node]).map(|node| vec![node]).collect();
    }
    let mut moves: Vec<_> = (0..count).map(|node| vec![node]).collect();
    for first in 0..count {
        for second in 0..first {
            moves.push(vec![first, second]);
            if count <= MAX_SEARCHED / 3 {
                moves.extend((0..second).map(|third| vec![first, second, third]));
            }
        }
    }
    moves
}

fn toggle(chosen: &mut [bool], nodes: &[usize]) {
    for &node in nodes {
        chosen[node] = !chosen[node];
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IteratorRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::power::paper::MODEL;

    fn copyset(data: &[u32], parity: &[u32], bytes: u64) -> Copyset {
        let nodes = |ids: &[u32]| ids.iter().map(|&id| Some(NodeId(id))).collect();
        Copyset { staged: false, damaged: vec![], data: nodes(data), parity: nodes(parity), count: 1, bytes }
    }

    /// Nodes below 10 are data nodes.
    fn wake_cost<'a>(gone: &'a [u32], awake: &'a [u32]) -> impl Fn(NodeId) -> WakeCost + 'a {
        |NodeId(node)| match node {
            _ if gone.contains(&node) => WakeCost::Gone,
            ..10 => WakeCost::Free,
            _ if awake.contains(&node) => WakeCost::Awake,
            _ => WakeCost::Asleep,
        }
    }

    fn woken(copysets: &[Copyset], gone: &[u32], awake: &[u32]) -> Vec<u32> {
        plan(copysets, wake_cost(gone, awake), &MODEL).nodes.iter().map(|node| node.0).collect()
    }

    #[test]
    fn each_lost_piece_takes_one_parity_and_an_awake_one_is_preferred() {
        let copysets = [copyset(&[0, 1, 2, 3], &[10, 11], 1 << 30)];
        assert_eq!(woken(&copysets, &[], &[10]), [0; 0]);
        assert_eq!(woken(&copysets, &[10], &[]), [0; 0]);
        assert_eq!(woken(&copysets, &[0], &[11]), [11]);
        assert_eq!(woken(&copysets, &[0, 10], &[]), [11]);
        assert_eq!(woken(&copysets, &[0, 1], &[]), [10, 11]);
        assert!(!plan(&copysets, wake_cost(&[0, 1, 10], &[]), &MODEL).covers);
    }

    #[test]
    fn a_further_boot_is_paid_for_only_by_a_long_rebuild() {
        // Node 10 alone could serve all three losses, but would send three times what each spare receives.
        let copysets = |bytes| [0, 1, 2].map(|node| copyset(&[node], &[10, 11 + node], bytes));
        assert_eq!(woken(&copysets(1 << 20), &[0, 1, 2], &[]), [10]);
        assert_eq!(woken(&copysets(1 << 40), &[0, 1, 2], &[]), [11, 12, 13]);
    }

    #[test]
    fn it_is_within_five_percent_of_an_exhaustive_search() {
        let mut worst = 1.0f64;
        for seed in 0..300 {
            let mut random = StdRng::seed_from_u64(seed);
            let data = random.random_range(1..5);
            let parity = random.random_range(2..4);
            let scale = random.random_range(20..38);
            let stripe = |random: &mut StdRng| {
                let parity: Vec<_> =
                    (0..parity).map(|partition| 10 + partition * 3 + random.random_range(0..3)).collect();
                copyset(&(0..6).sample(random, data), &parity, random.random_range(1..1 << scale))
            };
            let copysets: Vec<_> = (0..random.random_range(3..14)).map(|_| stripe(&mut random)).collect();
            let mut gone = (0..6).chain(10..16).sample(&mut random, parity as usize - 1);
            gone.push(random.random_range(0..6));
            let awake = (10..19).sample(&mut random, seed as usize % 3);

            let problem = Problem::new(&copysets, wake_cost(&gone, &awake), &MODEL);
            let subset = |bits: u32| Vec::from_iter((0..problem.size()).map(|node| bits >> node & 1 == 1));
            let least =
                (0..1 << problem.size()).map(|bits| problem.joules(&subset(bits))).fold(f64::INFINITY, f64::min);
            let plan = plan(&copysets, wake_cost(&gone, &awake), &MODEL);
            assert!(plan.covers && plan.joules <= least * 1.05, "seed {seed}: {} against {least}", plan.joules);
            worst = worst.max(plan.joules / least);
        }
        println!("at worst {:.2}% above the optimum", (worst - 1.0) * 100.0);
    }
}

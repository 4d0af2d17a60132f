//! Simulates the choice of a split's home and its senders among 5,000 nodes, with the production functions.
//! docs/performance.md describes the model.

use std::collections::BTreeSet;

use ebb_core::id::NodeId;
use ebb_core::job::cover::{best_home, sources};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const RACKS: u32 = 100;
const RACK_NODES: u32 = 50;
const CLASS_MS: u32 = 10;
const RECORDS: usize = 1000;

/// The latency between each two racks, the same both ways.
struct Network(Vec<u32>);

impl Network {
    fn new(classes: u32, random: &mut StdRng) -> Self {
        Self((0..RACKS * RACKS).map(|_| CLASS_MS * random.random_range(2..=classes)).collect())
    }

    fn distance(&self, a: NodeId, b: NodeId) -> u32 {
        let [low, high] = [a.min(b), a.max(b)].map(|node| node.0 / RACK_NODES);
        match () {
            () if a == b => 0,
            () if low == high => CLASS_MS,
            () => self.0[(low * RACKS + high) as usize],
        }
    }

    /// Each sender is paid for once.
    fn cost(&self, home: NodeId, senders: impl IntoIterator<Item = NodeId>) -> u32 {
        BTreeSet::from_iter(senders).into_iter().map(|sender| self.distance(home, sender)).sum()
    }

    /// Exhaustive: some holder of the first block that is `left` must send it.
    fn least(&self, home: NodeId, blocks: &[&[NodeId]], left: usize, known: &mut [u32]) -> u32 {
        if left != 0 && known[left] == u32::MAX {
            for &sender in blocks[left.trailing_zeros() as usize] {
                let sent =
                    blocks.iter().rev().fold(0, |mask, holders| mask << 1 | usize::from(holders.contains(&sender)));
                let cost = self.distance(home, sender) + self.least(home, blocks, left & !sent, known);
                known[left] = known[left].min(cost);
            }
        }
        if left == 0 { 0 } else { known[left] }
    }
}

/// Three copies, of which two share a rack, among the racks that a record's writer has used.
fn copies(racks: &[u32], random: &mut StdRng) -> Vec<NodeId> {
    let chosen = Vec::from_iter(racks.sample(random, 2).copied());
    let nodes = rand::seq::index::sample(random, RACK_NODES as usize, 3);
    nodes.iter().zip([0, 1, 1]).map(|(node, rack)| NodeId(chosen[rack] * RACK_NODES + node as u32)).collect()
}

fn main() {
    println!("| blocks lie in | latency classes | optimum, ms | set cover | random | set cover saves |");
    println!("| --- | --: | --: | --: | --: | --: |");
    for (copyset, classes) in [RACKS, 3].into_iter().flat_map(|copyset| [4, 8, 16].map(|classes| (copyset, classes))) {
        let random = &mut StdRng::seed_from_u64(classes.into());
        let network = Network::new(classes, random);
        let [mut best, mut ours, mut blind] = [0.0; 3];
        for _ in 0..RECORDS {
            let racks = rand::seq::index::sample(random, RACKS as usize, copyset as usize);
            let racks = Vec::from_iter(racks.iter().map(|rack| rack as u32));
            let blocks = Vec::from_iter((0..random.random_range(2..=16)).map(|_| copies(&racks, random)));
            let holders = blocks.concat();
            let blocks = Vec::from_iter(blocks.iter().map(Vec::as_slice));

            let all = (1 << blocks.len()) - 1;
            let least = |&node: &NodeId| network.least(node, &blocks, all, &mut vec![u32::MAX; all + 1]);
            best += f64::from(holders.iter().map(least).min().unwrap());

            let pieces = Vec::from_iter(blocks.iter().map(|&holders| (1, holders)));
            let node = best_home(&pieces, |_| true, |a, b| network.distance(a, b)).unwrap();
            ours +=
                f64::from(network.cost(node, sources(&blocks, |it| network.distance(node, it)).into_iter().flatten()));

            let node = *holders.choose(random).unwrap();
            let remote = blocks.iter().filter(|holders| !holders.contains(&node));
            blind += f64::from(network.cost(node, remote.map(|holders| *holders.choose(random).unwrap())));
        }
        let [over, random_over, saved] =
            [ours / best - 1.0, blind / best - 1.0, 1.0 - ours / blind].map(|it| it * 100.0);
        let mean = best / RECORDS as f64;
        println!("| {copyset} racks | {classes} | {mean:.0} | +{over:.1}% | +{random_over:.0}% | {saved:.0}% |");
    }
}

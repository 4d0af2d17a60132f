//! Simulates failures among 400 nodes over a daily load curve. The order, the gate, the rate, the prediction and
//! the load balancing of Ebb's two policies are the production code. docs/performance.md describes the model.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::meta::Route;
use ebb_core::repair::{
    HISTORY, LoadBalancer, LoadGate, Loads, Queue, RepairNeed, Urgency, Utilization, headroom, predict,
};
use ebb_core::time::Timestamp;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, index};
use rand::{RngExt, SeedableRng};

const NODES: usize = 400;
const BLOCKS: usize = 75_000;
const BLOCK_BYTES: f32 = 64e6;
const DISK_RATE: f32 = 100e6;
const MAX_RATE: f32 = 4e9;
const STEP: u64 = 3;
const GRACE: u64 = 300;
const MAX_DEFERRAL: Duration = Duration::from_secs(6 * 3600);
/// One run for each hour at which the first failure can come.
const RUNS: u64 = 24;
const MEAN_GAP: f64 = 1800.0;
const JOBS_PER_STEP: usize = 20;
const BLOCKS_PER_JOB: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Policy {
    Hdfs,
    Eager,
    Deferred,
}

/// Users' load in percent: a daily curve from 40 to 78, with each node's own level and each minute's noise.
fn load(node: usize, second: u64) -> f32 {
    let noise = |salt: u64| Route::of(&[&node.to_le_bytes(), &salt.to_le_bytes()]).0 as f32 / u64::MAX as f32 - 0.5;
    59.0 + 19.0 * (second as f32 / 86_400.0 * std::f32::consts::TAU).sin()
        + 20.0 * noise(u64::MAX)
        + 10.0 * noise(second / 60)
}

#[derive(Default)]
struct Totals {
    jobs: f64,
    slowdown: f64,
    on_time: f64,
    seconds: f64,
    lost: u64,
    exposed_hours: f64,
}

struct Cluster {
    random: StdRng,
    holders: Vec<Vec<usize>>,
    failed_at: Vec<Option<u64>>,
    short: BTreeSet<usize>,
    /// Zipf with the exponent 0.8, summed up to each block.
    reads: Vec<f64>,
}

impl Cluster {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let holders = (0..BLOCKS).map(|_| index::sample(&mut random, NODES, 3).into_vec()).collect();
        let mut reads = Vec::new();
        let mut sum = 0.0;
        for rank in 1..=BLOCKS {
            sum += (rank as f64).powf(-0.8);
            reads.push(sum);
        }
        Self { random, holders, failed_at: vec![None; NODES], short: BTreeSet::new(), reads }
    }

    fn sound(&self, block: usize) -> Vec<usize> {
        self.holders[block].iter().copied().filter(|&node| self.failed_at[node].is_none()).collect()
    }

    /// The lost blocks that may be copied now, in their order.
    fn queue(&self, policy: Policy, quiet: bool, now: u64) -> Vec<(RepairNeed, usize)> {
        let mut queue = Queue::new(BLOCKS, Timestamp(now * 1000));
        let time = Timestamp(now * 1000);
        for &block in &self.short {
            let since =
                self.holders[block].iter().filter_map(|&node| self.failed_at[node]).min().unwrap_or(now) + GRACE;
            let reads = if policy == Policy::Hdfs { 0.0 } else { ((block + 1) as f64).powf(-0.8) };
            let margin = self.holders[block].iter().filter(|&&node| self.failed_at[node].is_none()).count() - 1;
            let need = RepairNeed {
                margin,
                reads,
                deadline: Urgency::By(Timestamp(since * 1000) + MAX_DEFERRAL),
                job_rank: None,
                bytes: 0,
            };
            if since <= now && (quiet || need.due().is_due(time)) {
                queue.add(need, Some(block));
            }
        }
        queue.finish(self.reads[BLOCKS - 1] / BLOCKS as f64, |&block| block as u64).1
    }

    /// Copies `blocks`, and gives the load that this adds to each node.
    fn copy(&mut self, policy: Policy, blocks: &[(RepairNeed, usize)], now: u64) -> Vec<f32> {
        let awake = Vec::from_iter((0..NODES).filter(|&node| self.failed_at[node].is_none()));
        let next =
            |node| predict(&Vec::from_iter((0..HISTORY as u64).rev().map(|age| load(node, now - 60 * (age + 1)))));
        let loads: Loads = awake
            .iter()
            .map(|&node| (NodeId(node as u32), Utilization { cpu: next(node), disk: next(node) }))
            .collect();
        let mut balancer = LoadBalancer::new(&loads, 2.0 * blocks.len() as f32 / awake.len() as f32);
        let mut added = vec![0.0; NODES];
        for &(_, block) in blocks {
            let targets = awake
                .sample(&mut self.random, 16)
                .copied()
                .filter(|node| !self.holders[block].contains(node))
                .collect();
            let [source, target] = [self.sound(block), targets].map(|nodes: Vec<usize>| match policy {
                Policy::Hdfs => *nodes.choose(&mut self.random).unwrap(),
                _ => balancer.pick(nodes.iter().map(|&node| NodeId(node as u32))).unwrap().0 as usize,
            });
            let first_lost = (0..3).min_by_key(|&copy| self.failed_at[self.holders[block][copy]].unwrap_or(u64::MAX));
            self.holders[block][first_lost.unwrap()] = target;
            for node in [source, target] {
                added[node] += 100.0 * BLOCK_BYTES / DISK_RATE / STEP as f32;
            }
            if self.sound(block).len() == 3 {
                self.short.remove(&block);
            }
        }
        added
    }

    /// A job's time beside this repair over its time without. A task takes 1 / (1 − load), and a job all of its tasks.
    fn slowdown(&mut self, added: &[f32], now: u64) -> f64 {
        let mut with = 0.0;
        let mut without = 0.0;
        for _ in 0..BLOCKS_PER_JOB {
            let read = self.random.random_range(0.0..self.reads[BLOCKS - 1]);
            if let Some(&node) = self.sound(self.reads.partition_point(|&sum| sum < read)).choose(&mut self.random) {
                let time = |load: f32| 1.0 / f64::from(100.0 - load.min(97.0));
                with += time(load(node, now) + added[node]);
                without += time(load(node, now));
            }
        }
        with / without
    }
}

fn run(policy: Policy, failing: usize, at_once: usize, seed: u64, totals: &mut Totals) {
    let mut cluster = Cluster::new(seed);
    let mut gate = LoadGate::default();
    let start = 86_400 + seed * 3600;
    let mut failures = Vec::new();
    let mut now = start;
    for nodes in index::sample(&mut cluster.random, NODES, failing).into_vec().chunks(at_once) {
        failures.push((now, nodes.to_vec()));
        now += (-MEAN_GAP * (1.0 - cluster.random.random::<f64>()).ln()) as u64;
    }
    let last = failures[failures.len() - 1].0;
    let mut is_working = false;
    now = start;
    while !failures.is_empty() || !cluster.short.is_empty() {
        for (at, nodes) in failures.extract_if(.., |(at, _)| *at <= now) {
            for &node in &nodes {
                cluster.failed_at[node] = Some(at);
            }
            let hit = (0..BLOCKS).filter(|&block| cluster.holders[block].iter().any(|node| nodes.contains(node)));
            let (lost, short): (Vec<_>, Vec<_>) = hit.partition(|&block| cluster.sound(block).is_empty());
            totals.lost += lost.len() as u64;
            cluster.short.extend(short);
            for block in &lost {
                cluster.short.remove(block);
            }
        }
        let mean = (0..NODES).map(|node| load(node, now)).sum::<f32>() / NODES as f32;
        let quiet = gate.update(Some(mean), if policy == Policy::Deferred { 50 } else { 100 }, is_working);
        let mut blocks = cluster.queue(policy, quiet, now);
        let share = if policy == Policy::Eager || blocks.first().is_some_and(|(need, _)| need.margin == 0) {
            1.0
        } else {
            headroom(mean)
        };
        // HDFS hands each node two blocks at each heartbeat.
        blocks.truncate(if policy == Policy::Hdfs {
            2 * NODES
        } else {
            (MAX_RATE * share * STEP as f32 / BLOCK_BYTES) as usize
        });
        is_working = !blocks.is_empty();
        if is_working {
            let added = cluster.copy(policy, &blocks, now);
            for _ in 0..JOBS_PER_STEP {
                let slowdown = cluster.slowdown(&added, now);
                totals.jobs += 1.0;
                totals.slowdown += slowdown;
                if slowdown <= 1.2 {
                    totals.on_time += 1.0;
                }
            }
        }
        let step = if is_working { STEP } else { 10 * STEP };
        totals.exposed_hours += (cluster.short.len() as u64 * step) as f64 / 3600.0;
        now += step;
    }
    totals.seconds += (now - last) as f64;
}

fn main() {
    println!(
        "| failing | policy | slowdown | on time | job-seconds lost | repair time | block-hours short | blocks lost |"
    );
    println!("| --- | --- | --: | --: | --: | --: | --: | --: |");
    let together = [1, 2, 5, 10].map(|percent| (percent, NODES, "at once"));
    for (percent, at_once, how) in together.into_iter().chain([
        (1, 1, "one by one"),
        (10, 1, "one by one"),
        (10, 2, "two by two"),
        (10, 4, "four by four"),
    ]) {
        for policy in [Policy::Hdfs, Policy::Eager, Policy::Deferred] {
            let mut all = Totals::default();
            for seed in 0..RUNS {
                run(policy, NODES * percent / 100, at_once, seed, &mut all);
            }
            let runs = RUNS as f64;
            let slowdown = all.slowdown / all.jobs;
            let on_time = 100.0 * all.on_time / all.jobs;
            let delay = (all.slowdown - all.jobs) * STEP as f64 / runs;
            let minutes = all.seconds / runs / 60.0;
            let exposed = all.exposed_hours / runs;
            let lost = all.lost as f64 / runs;
            println!(
                "| {percent}%, {how} | {policy:?} | {slowdown:.2} | {on_time:.0}% | {delay:.0} | {minutes:.0} min | {exposed:.0} | {lost:.1} |"
            );
        }
    }
}

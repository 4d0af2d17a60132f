//! Prints the simulated cost of one failure under each method, and how long the planner takes.
//!
//! `cargo run --release -p ebb-bench --bin recovery-energy`

use std::time::{Duration, Instant};

use ebb_core::id::NodeId;
use ebb_core::pool::{Copyset, Policy, PoolSpec, Redundancy, Sizes};
use ebb_core::power::paper::{MODEL, compare};
use ebb_core::power::{WakeCost, plan};
use rand::rngs::StdRng;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};

fn spec(fundamental: usize) -> PoolSpec {
    let redundancy = Redundancy { data: 6, parity: 2 };
    let never = Duration::MAX;
    PoolSpec {
        name: "lake".into(),
        redundancy,
        fundamental,
        extended: redundancy.extended_for(fundamental),
        waiting: 1,
        sizes: Sizes { node_bytes: 1 << 40, block_bytes: 8 << 20, segment_bytes: 128 << 20 },
        policy: Policy {
            jobs: Default::default(),
            repair: Default::default(),
            always_on: false,
            awake_partitions: 0,
            idle_timeout: never,
            model: MODEL,
            failover_after: never,
            grace_period: never,
            check_sleepers_every: never,
            encode_after: never,
            encode_on_arrival_from: u64::MAX,
            tiny_object_bytes: 0,
        },
        overrides: Default::default(),
    }
}

/// Plans for two failures among 750 fundamental and 250 parity nodes.
fn time(name: &str, stripe: impl FnMut(u32) -> (Vec<u32>, [u32; 2]), count: u32) {
    let nodes = |ids: &[u32]| ids.iter().map(|&id| Some(NodeId(id))).collect();
    let copyset = |(data, parity): (Vec<u32>, [u32; 2])| Copyset {
        staged: false,
        damaged: Vec::new(),
        data: nodes(&data),
        parity: nodes(&parity),
        count: 1,
        bytes: 384 << 20,
    };
    let copysets: Vec<_> = (0..count).map(stripe).map(copyset).collect();
    let standing = |NodeId(node)| match node {
        ..=1 => WakeCost::Gone,
        2..750 => WakeCost::Free,
        _ => WakeCost::Asleep,
    };
    let started = Instant::now();
    let woken = plan(&copysets, standing, &MODEL).nodes.len();
    println!("1,000 nodes, {name}: {count} spreads, {woken} woken, planned in {:.1?}", started.elapsed());
}

fn main() {
    println!("simulated, 6+2: extended nodes woken, and the joules that one failure adds");
    for fundamental in [12, 96, 960] {
        let all = compare(&spec(fundamental), 1);
        let methods = [
            ("wake everything", all.everything),
            ("greedy, random placement", all.random_greedy),
            ("partitions", all.partitioned),
            ("recovery groups", all.ours),
        ];
        for (name, outcome) in methods {
            let share = 100.0 * outcome.joules / all.partitioned.joules;
            println!("n = {fundamental:3}  {name:25} {:4} {:10.0} J {share:4.0}%", outcome.woken, outcome.joules);
        }
    }
    time("in recovery groups", |group| ((group * 6..group * 6 + 6).collect(), [750 + group, 875 + group]), 125);
    let mut random = StdRng::seed_from_u64(1);
    let scattered = |_| {
        (
            sample(&mut random, 750, 6).iter().map(|node| node as u32).collect(),
            [750, 875].map(|first| first + random.random_range(0..125)),
        )
    };
    time("scattered", scattered, 40_000);
}

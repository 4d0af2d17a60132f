//! Small requests under this code and under release 1, to show what a change of formats has cost.

use std::ops::Range;

use ebb_e2e::release::Release;

use crate::client::Batch;
use crate::report::Work;
use crate::sample::take;
use crate::stores::Ebb;

const OBJECT_BYTES: usize = 4 << 10;
const PUTS_PER_TURN: usize = 640;
const GETS_PER_TURN: usize = 2_560;
const CONNECTIONS: usize = 64;
/// The difference to be found is small. So there are many short turns, and on several pairs of pools, since one pool
/// can be a little luckier than another for all of its life.
const PAIRS: usize = 6;
/// For each pair. The first only warms up.
const ROUNDS: usize = 17;

pub fn small_requests() -> Vec<Work> {
    let mut put = Work::of_things("PUT of 4 KiB, 64 connections", PUTS_PER_TURN, OBJECT_BYTES);
    let mut get = Work::of_things("GET of 4 KiB, 64 connections", GETS_PER_TURN, OBJECT_BYTES);
    let mut releases = [("Ebb", Release::Current), ("release 1", Release::First)];
    for _ in 0..PAIRS {
        let pools = releases.map(|(name, release)| (name, Ebb::start_as(release)));
        take_turns(&pools, "PUT", |round| round * PUTS_PER_TURN..(round + 1) * PUTS_PER_TURN, &mut put);
        take_turns(&pools, "GET", |_| 0..GETS_PER_TURN, &mut get);
        releases.reverse();
    }
    vec![get, put]
}

/// `objects` gives the numbers of the objects in each round. Neither pool always runs after the other.
fn take_turns(
    pools: &[(&'static str, Ebb)],
    method: &'static str,
    objects: fn(usize) -> Range<usize>,
    work: &mut Work,
) {
    for round in 0..ROUNDS {
        for (name, pool) in pools.iter().cycle().skip(round % pools.len()).take(pools.len()) {
            let batch = Batch::random(&pool.doors, method, CONNECTIONS, ("small", objects(round), OBJECT_BYTES));
            work.add(round, name, take(&pool.pids(), || Some(batch.run())));
        }
    }
}

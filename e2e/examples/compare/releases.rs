//! Small requests under this code and under release 1, to show what a change of formats has cost.

use ebb_e2e::release::Release;

use crate::client::Batch;
use crate::report::Work;
use crate::sample::take;
use crate::stores::Ebb;

const OBJECT_BYTES: usize = 4 << 10;
const PUTS_PER_TURN: usize = 2_500;
const GETS_PER_TURN: usize = 10_000;
const CONNECTIONS: usize = 64;
/// The difference to be found is small, so there are many short turns. The first only warms up.
const ROUNDS: usize = 22;

pub fn small_requests() -> Vec<Work> {
    let pools = [("Ebb", Ebb::start_as(Release::Current)), ("release 1", Ebb::start_as(Release::First))];
    // Neither always runs after the other.
    let in_turn = |round: usize| pools.iter().cycle().skip(round % pools.len()).take(pools.len());

    let mut put = Work::of_things("PUT of 4 KiB, 64 connections", PUTS_PER_TURN, OBJECT_BYTES);
    for round in 0..ROUNDS {
        let numbers = round * PUTS_PER_TURN..(round + 1) * PUTS_PER_TURN;
        for (name, pool) in in_turn(round) {
            let batch = Batch::random(&pool.doors, "PUT", CONNECTIONS, ("small", numbers.clone(), OBJECT_BYTES));
            put.add(round, name, take(&pool.pids(), || Some(batch.run())));
        }
    }

    let mut get = Work::of_things("GET of 4 KiB, 64 connections", GETS_PER_TURN, OBJECT_BYTES);
    for round in 0..ROUNDS {
        for (name, pool) in in_turn(round) {
            let batch = Batch::random(&pool.doors, "GET", CONNECTIONS, ("small", 0..GETS_PER_TURN, OBJECT_BYTES));
            get.add(round, name, take(&pool.pids(), || Some(batch.run())));
        }
    }
    vec![get, put]
}

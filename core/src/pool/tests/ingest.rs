//! Parity that wakes to encode data as it arrives.

use super::*;

/// A pool at rest, and the rate from which an ingest wakes its parity.
fn pool_and_threshold() -> (Rounds, u64) {
    let pool = Rounds::encoded(1);
    let threshold = pool.spec.policy.model.bandwidth as u64 / 2;
    (pool, threshold)
}

#[test]
fn a_sustained_ingest_wakes_parity_once_and_a_burst_or_a_trickle_does_not() {
    let (mut pool, threshold) = pool_and_threshold();
    pool.ingest_rate = 5 * threshold;
    pool.run(2);
    pool.ingest_rate = threshold * 3 / 4;
    pool.run(1000);
    assert_eq!(pool.wakeups(), 0);

    for _ in 0..3 {
        pool.ingest_rate = 2 * threshold;
        pool.run(100);
        pool.ingest_rate = 0;
        pool.run(100);
        assert_eq!((pool.awake(), pool.wakeups()), (vec![0, 1, 2, 3, 4, 5], 2));
    }
    pool.run(600);
    assert_eq!(pool.awake(), [0, 1, 2, 3]);
}

#[test]
fn an_ingest_wakes_nothing_if_no_full_stripe_could_be_made() {
    let (mut pool, threshold) = pool_and_threshold();
    pool.summary.copysets.clear();
    pool.dead.insert(1);
    pool.run(20);
    pool.ingest_rate = 10 * threshold;
    pool.run(100);
    assert_eq!(pool.awake(), [0, 2, 3]);
}

#[test]
fn parity_that_is_short_of_room_is_not_woken_again_and_again() {
    let (mut pool, threshold) = pool_and_threshold();
    pool.alter = |node, observation| {
        if let Some(report) = observation.report.as_mut().filter(|_| node >= 4) {
            report.used_bytes = 80 << 30;
            report.free_bytes = 20 << 30;
        }
    };
    pool.ingest_rate = 10 * threshold;
    pool.run(3000);
    assert_eq!((pool.awake(), pool.wakeups()), (vec![0, 1, 2, 3], 2));
}

#[test]
fn nothing_is_encoded_on_arrival_at_version_1() {
    let mut held = spec(4, 2, 4, 1);
    held.overrides.hold_version = true;
    assert_eq!(Rounds::new(held).run(1).directives.encode_on_arrival_from, None);
    assert_eq!(Rounds::encoded(1).run(1).directives.encode_on_arrival_from, Some(2 << 20));
}

#[test]
fn what_is_encoded_on_arrival_is_checkpointed_each_minute_and_counts_as_encoded_only_then() {
    let mut pool = Rounds::encoded(1);
    pool.run(100);
    let mut passes = BTreeSet::new();
    for _ in 0..300 {
        pool.summary.copysets[0].bytes += 1;
        let decision = pool.run(1);
        assert_eq!(decision.health.encoded.reason, "Checkpointing");
        passes.extend(decision.directives.checkpoint_pass);
    }
    assert_eq!(passes.len(), 5);

    let last_write = pool.now;
    let decision = pool.run(70);
    assert!(decision.health.encoded.holds && decision.checkpointed >= Some(last_write));
}

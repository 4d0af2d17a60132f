//! Clocks that are set, and clocks that disagree.

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_step_forward_hastens_no_failover_and_no_loss() {
    let mut pool = Rounds::encoded(1);
    pool.dead.insert(1);
    pool.run(2);
    pool.now += HOUR;
    assert_eq!(pool.run(2).map.presence(NodeId(1)), Presence::Awake);
    assert_eq!(pool.run(10).map.presence(NodeId(1)), Presence::Unreachable);
    pool.now += HOUR;
    assert_eq!(pool.run(10).map.presence(NodeId(1)), Presence::Unreachable);
}

#[test]
fn a_step_back_delays_no_failover_and_no_loss() {
    let mut pool = Rounds::encoded(1);
    let true_time = pool.now;
    pool.now = true_time + HOUR;
    pool.dead.insert(1);
    pool.run(2);
    pool.now = true_time;
    assert_eq!(pool.run(10).map.presence(NodeId(1)), Presence::Unreachable);
    assert_eq!(pool.run(300).map.presence(NodeId(1)), Presence::Lost);
}

#[test]
fn a_segment_that_was_opened_by_a_clock_far_ahead_is_encoded_at_once_and_alone() {
    let mut pool = Rounds::encoded(0);
    let opened = pool.now + 240 * HOUR;
    pool.summary.oldest_staged = Some(opened);
    assert_eq!(pool.run(5).directives.encode.get(&GroupId(0)), Some(&opened));
    pool.summary.oldest_staged = Some(pool.now);
    assert!(pool.run(5).directives.encode.is_empty());
}

#[test]
fn a_scrub_that_began_by_a_clock_far_ahead_ends_when_the_clock_is_set() {
    let mut pool = Rounds::encoded(0);
    let true_time = pool.now;
    pool.summary.oldest_verified = Some(true_time);
    pool.now = true_time + 8760 * HOUR;
    assert!(pool.run(5).directives.maintenance(GroupId(0)).scrub.is_some());
    pool.now = true_time;
    assert_eq!(pool.run(5).directives.maintenance(GroupId(0)).scrub, None);
}

//! Checkpoints, and the way back from the loss of every copy of a shard.

use super::*;
use crate::id::{Epoch, ShardId};

fn checkpoints(observation: &mut NodeObservation, report: CheckpointReport) {
    if let Some(own) = &mut observation.report {
        own.epoch = Epoch(u64::MAX);
        own.checkpoints = Some(report);
    }
}

/// Every database is new, and no node holds a checkpoint.
fn with_no_databases(_: u32, observation: &mut NodeObservation) {
    checkpoints(observation, CheckpointReport { fragments: Some(Vec::new()), ..CheckpointReport::default() });
    if let Some(report) = &mut observation.report {
        report.pool = Some(Uid([1; 16]));
        report.epoch = Epoch::default();
    }
}

fn offer(decision: Decision) -> Offer {
    let Prospect::Offered(offer) = decision.prospect else { panic!("{:?}", decision.prospect) };
    offer
}

#[test]
fn parity_stays_awake_and_encoding_is_not_over_until_the_shards_are_checkpointed() {
    let mut pool = Rounds::new(spec(4, 2, 4, 1));
    pool.alter = |_, observation| checkpoints(observation, CheckpointReport::default());
    pool.summary.oldest_staged = Some(pool.now);
    pool.spec.policy.encode_after = Duration::ZERO;
    assert_eq!(pool.run(10).directives.checkpoint_pass, None);

    pool.hold_stripes([0, 1, 2, 3]);
    pool.summary.oldest_staged = None;
    let decision = pool.run(1000);
    assert_eq!(decision.health.encoded.reason, "Checkpointing");
    assert_eq!(pool.awake(), [0, 1, 2, 3, 4, 5]);

    pool.alter = |_, _| {};
    let ordered = decision.directives.checkpoint_pass.unwrap();
    let decision = pool.run(1);
    assert!(decision.health.encoded.holds);
    assert_eq!(decision.checkpointed, Some(ordered));
    pool.run(1000);
    assert_eq!(pool.awake(), [0, 1, 2, 3]);
}

#[test]
fn routine_checkpoints_wake_nothing_and_none_is_taken_at_version_1() {
    let mut pool = Rounds::encoded(1);
    let first = pool.run(700).checkpointed;
    assert!(first.is_some() && pool.run(700).checkpointed > first);
    assert_eq!(pool.wakeups(), 0);

    let mut held = spec(4, 2, 4, 1);
    held.overrides.hold_version = true;
    assert_eq!(Rounds::new(held).run(2000).checkpointed, None);
}

#[test]
fn lost_shards_wait_for_the_approval_of_the_very_offer_which_counts_once() {
    let mut pool = Rounds::encoded(1);
    let replicas = pool.map.shards.clone();
    pool.alter = with_no_databases;
    pool.spec.overrides.recover = Some("an earlier offer".into());
    let first = offer(pool.run(1000));
    assert_eq!(first.lost.len(), 16);
    assert_eq!(pool.map.shards, replicas);
    assert_eq!(pool.awake(), [0, 1, 2, 3, 4, 5]);

    pool.spec.overrides.recover = Some(first.id.clone());
    let decision = pool.run(1);
    assert_eq!([decision.health.ready.reason, decision.health.protected.reason], ["Recovering"; 2]);
    assert!(pool.map.shards().all(|(shard, replicas)| pool.map.is_restoring(shard) && replicas.active().count() == 1));
    let begun = pool.map.clone();
    assert_eq!(pool.run(100).prospect, Prospect::NothingLost);
    assert_eq!(pool.map, begun);

    pool.dead.insert(0);
    pool.alter = |node, observation| {
        with_no_databases(node, observation);
        if let Some(checkpoints) = observation.report.as_mut().and_then(|report| report.checkpoints.as_mut()) {
            checkpoints.recovery_trouble = Some("lake-0 is unreachable".into());
        }
    };
    let second = offer(pool.run(20));
    assert!(second.id != first.id && second.silent == [NodeId(0)]);
    assert_eq!(pool.map.recovery, begun.recovery);
    assert!(pool.map.shards().all(|(shard, replicas)| pool.map.is_restoring(shard) && replicas.primary() != NodeId(0)));
}

#[test]
fn a_second_approval_leaves_alone_the_shards_that_are_still_being_restored() {
    let mut pool = Rounds::encoded(1);
    pool.alter = with_no_databases;
    pool.spec.overrides.recover = Some(offer(pool.run(1000)).id);
    pool.run(1);

    // One shard has been restored, and its only copy is lost again.
    let lost_again = ShardId(0);
    pool.map.recovery.as_mut().unwrap().pending.remove(&lost_again);
    let second = offer(pool.run(100));
    assert_eq!(second.lost, [lost_again].into());
    let others = pool.map.shards[1..].to_vec();

    pool.spec.overrides.recover = Some(second.id);
    pool.run(1);
    assert!(pool.map.shards().all(|(shard, _)| pool.map.is_restoring(shard)), "{:?}", pool.map.recovery);
    assert_eq!(pool.map.shards[1..], others);
}

#[test]
fn replicas_that_are_only_silent_are_not_given_up_until_they_are_retired() {
    let mut pool = Rounds::encoded(0);
    pool.alter = |_, observation| {
        checkpoints(observation, CheckpointReport { fragments: Some(Vec::new()), ..CheckpointReport::default() })
    };
    let has_no_survivor = |(_, replicas): &(_, &Replicas)| !replicas.kept_by(NodeId(3));
    let doomed = BTreeSet::from_iter(pool.map.shards().filter(has_no_survivor).map(|(shard, _)| shard));
    pool.dead.extend([0, 1, 2]);
    assert_eq!(pool.run(1000).prospect, Prospect::AwaitingReplicas([0, 1, 2].map(NodeId).into()));

    pool.spec.overrides.retire = ["lake-0", "lake-1", "lake-2"].map(String::from).into();
    let offer = offer(pool.run(100));
    assert_eq!(offer.lost, doomed, "{:?}", pool.map.shards);
    assert!(!offer.lost.is_empty());
}

#[test]
fn an_offer_stands_between_the_answers_of_replicas_that_run_without_their_disks() {
    let mut pool = Rounds::encoded(0);
    pool.alter = |_, observation| {
        checkpoints(observation, CheckpointReport { fragments: Some(Vec::new()), ..CheckpointReport::default() })
    };
    pool.blank.extend([0, 1, 2]);
    let heard = offer(pool.run(1000));
    pool.dead.extend([0, 1, 2]);
    assert_eq!(offer(pool.run(1)), heard);
}

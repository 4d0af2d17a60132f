//! The pool is not called protected on the word of a catalogue scan that events have overtaken.

use super::*;

impl Rounds {
    fn stop_scanning(&mut self) {
        self.last_scan = Some(self.map.epoch);
    }

    #[track_caller]
    fn expect_to_be_protected_only_after_a_scan(&mut self) {
        assert_eq!(self.run(10).health.protected.reason, "Surveying");
        self.last_scan = None;
        assert!(self.run(1).health.protected.holds);
    }
}

#[test]
fn a_loss_calls_for_a_new_scan() {
    for is_operator_restarted in [false, true] {
        let mut pool = Rounds::new(spec(4, 2, 4, 1));
        // The last scan found nothing on node 1. A segment may have been put there since.
        pool.stop_scanning();
        pool.dead.insert(1);
        pool.run(400);
        if is_operator_restarted {
            pool.memory = Memory::default();
        }
        pool.expect_to_be_protected_only_after_a_scan();
    }
}

#[test]
fn the_loss_of_a_spare_calls_for_no_new_scan() {
    let mut pool = Rounds::encoded(1);
    pool.stop_scanning();
    pool.dead.insert(6);
    pool.gone.insert(6);
    assert!(pool.run(10).health.protected.holds);
}

#[test]
fn the_return_of_a_lost_node_calls_for_a_new_scan() {
    for is_operator_restarted in [false, true] {
        let mut pool = Rounds::encoded(0);
        pool.dead.insert(1);
        pool.run(400);
        pool.stop_scanning();
        pool.dead.clear();
        pool.run(10);
        if is_operator_restarted {
            pool.memory = Memory::default();
        }
        pool.expect_to_be_protected_only_after_a_scan();
    }
}

#[test]
fn the_return_of_a_leaving_node_calls_for_a_new_scan() {
    let mut pool = Rounds::encoded(1);
    pool.spec.overrides.retire = ["lake-1".into()].into();
    pool.run(20);
    pool.dead.insert(1);
    pool.run(20);
    pool.stop_scanning();
    pool.dead.clear();
    pool.expect_to_be_protected_only_after_a_scan();
}

#[test]
fn a_replaced_node_whose_files_count_again_calls_for_a_new_scan() {
    let mut pool = Rounds::encoded(1);
    pool.dead.insert(1);
    pool.run(400);
    pool.dead.clear();
    pool.run(10);
    assert!(pool.map.is_written_off(NodeId(1)));
    pool.stop_scanning();
    pool.spec.overrides.retire = ["lake-1".into()].into();
    pool.expect_to_be_protected_only_after_a_scan();
}

#[test]
fn a_new_operator_that_hears_few_nodes_does_not_trust_an_old_scan() {
    let mut pool = Rounds::encoded(1);
    pool.alter = |_, observation| observation.ready = true;
    pool.run(1);
    pool.last_scan = Some(Epoch(pool.map.epoch.0 - 1));
    pool.memory = Memory::default();
    let coordinator = group_coordinator(&pool.map, GroupId(0)).unwrap();
    pool.dead.extend((0..4).filter(|&node| node != coordinator.0));
    assert_eq!(pool.run(1).health.protected.reason, "Surveying");
}

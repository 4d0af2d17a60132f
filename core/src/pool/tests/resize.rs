use super::*;
use crate::repair::{Backlog, Urgency};

fn roles(pool: &Rounds, group: u32) -> (usize, usize) {
    let members =
        || pool.map.members.iter().filter(|member| member.holds_role() && member.role.group() == Some(GroupId(group)));
    let fundamental = members().filter(|member| member.role.is_fundamental()).count();
    (fundamental, members().count() - fundamental)
}

fn resize(pool: &mut Rounds, fundamental: usize) -> Decision {
    pool.spec.fundamental = fundamental;
    pool.spec.extended = pool.spec.redundancy.extended_for(fundamental);
    pool.run(30)
}

#[test]
fn groups_are_made_joined_and_merged_as_the_pool_changes_size() {
    let mut pool = Rounds::new(spec(4, 2, 4, 1));
    for (fundamental, groups) in [
        (5, [(5, 4), (0, 0)]),
        (9, [(5, 4), (4, 2)]),
        (8, [(4, 2), (4, 2)]),
        (7, [(7, 4), (0, 0)]),
        (4, [(4, 2), (0, 0)]),
    ] {
        let health = resize(&mut pool, fundamental).health;
        assert_eq!([roles(&pool, 0), roles(&pool, 1)], groups, "at {fundamental}");
        assert!(health.balanced.holds && health.protected.holds && pool.awake().len() == fundamental, "{health:?}");
    }
    assert_eq!((pool.map.groups().len(), pool.map.host(GroupId(1))), (2, GroupId(0)));
}

#[test]
fn a_node_is_retired_only_after_a_spare_has_its_role_and_no_catalogue_names_it() {
    let mut pool = Rounds::encoded(0);
    pool.spec.overrides.retire = vec!["lake-1".into()];
    pool.dead.insert(6);
    assert_eq!((pool.run(100).health.balanced.reason, pool.awake()), ("WaitingForSpare", vec![0, 1, 2, 3]));
    pool.dead.clear();
    let health = pool.run(100).health;
    assert_eq!((health.balanced.reason, health.protected.holds, pool.awake()), ("Emptying", true, vec![0, 1, 2, 3, 6]));
    pool.hold_stripes([0, 6, 2, 3]);
    pool.summary.awaited.insert(NodeId(1));
    assert!(!pool.run(100).health.balanced.holds);
    pool.summary.awaited.clear();
    assert!(pool.run(10).health.balanced.holds && !pool.map.members[1].should_run());
}

#[test]
fn a_new_node_is_given_its_share_and_no_more() {
    let mut pool = Rounds::encoded(0);
    pool.summary.copysets[0].count = 100;
    pool.summary.copysets[0].bytes = 4000;
    let shift = resize(&mut pool, 5).directives.shifts.remove(&GroupId(0)).unwrap();
    assert_eq!((shift.keep, shift.moves), (80, [(NodeId(3), NodeId(6))].into()));
}

#[test]
fn a_spare_takes_over_the_filling_of_a_new_node() {
    let mut pool = Rounds::encoded(1);
    pool.summary.copysets[0].count = 100;
    pool.summary.copysets[0].bytes = 4000;
    resize(&mut pool, 5);
    pool.dead.insert(7);
    pool.run(400);
    assert_eq!((pool.map.members[6].life.is_filling(), pool.map.members[7].life.is_filling()), (true, false));
}

#[test]
fn only_a_request_about_a_silent_node_says_that_it_has_stopped() {
    use RetireRequest::{Answered, SilentThroughout};
    let mut pool = Rounds::encoded(0);
    let mut step = |is_asked: bool, is_dead: bool| {
        pool.spec.overrides.retire = Vec::from_iter(is_asked.then(|| "lake-1".into()));
        pool.dead = [6].into_iter().chain(is_dead.then_some(1)).collect();
        pool.run(100).map.members[1].retire_request
    };
    assert_eq!([step(true, false), step(true, true)], [Some(Answered); 2]);
    assert_eq!(
        [step(false, true), step(true, true), step(true, false)],
        [None, Some(SilentThroughout), Some(Answered)]
    );
}

#[test]
fn a_node_that_returns_takes_its_old_role_again_if_its_successor_is_lost() {
    let mut pool = Rounds::encoded(1);
    pool.spec.overrides.fixed_machines = true;
    pool.dead.insert(1);
    pool.map.members[1].presence = Presence::Lost;
    pool.run(10);
    pool.dead = [6].into();
    let health = pool.run(400).health;
    assert_eq!((pool.map.heir(NodeId(6)), health.protected.holds), (NodeId(1), true));
}

#[test]
fn shrinking_keeps_the_parity_node_that_lies_apart_from_the_data() {
    let mut pool = Rounds::new(spec(4, 2, 4, 0));
    pool.alter = |node, observation| observation.domain = Some(format!("rack-{}", if node > 6 { 0 } else { node }));
    resize(&mut pool, 5);
    pool.spec.overrides.awake = vec!["lake-4".into()];
    pool.run(5);
    pool.dead.insert(4);
    pool.run(30);
    resize(&mut pool, 4);
    assert!(pool.map.members[4].holds_role() && pool.map.members[5].holds_role());
}

#[test]
fn shrinking_keeps_enough_domains_for_data_and_parity_together() {
    let mut pool = Rounds::new(spec(2, 1, 3, 0));
    // Node 2 is the newest data node, and the only one in a rack that has no parity node.
    pool.alter = |node, observation| observation.domain = Some(format!("rack-{}", [0, 1, 2, 1, 0][node as usize]));
    pool.spec.overrides.awake = vec!["lake-3".into(), "lake-4".into()];
    pool.run(5);
    resize(&mut pool, 2);
    let staying = pool.map.members.iter().filter(|member| member.holds_role());
    let mut racks = Vec::from_iter(staying.map(|member| member.domain.as_str()));
    racks.sort();
    assert_eq!(racks, ["rack-0", "rack-1", "rack-2"]);
}

#[test]
fn shrinking_makes_no_group_of_the_remains_of_two_that_share_racks() {
    let mut pool = Rounds::new(spec(4, 2, 8, 0));
    pool.alter = |node, observation| {
        let rack = if node < 8 { node % 4 } else { 4 + node % 2 };
        observation.domain = Some(format!("rack-{rack}"));
    };
    pool.run(5);
    pool.dead.extend([1, 6]);
    pool.run(400);
    resize(&mut pool, 4);
    let staying = pool.map.members.iter().filter(|member| member.holds_role() && member.role.is_fundamental());
    let mut racks = Vec::from_iter(staying.map(|member| member.domain.as_str()));
    racks.sort();
    assert_eq!(racks, ["rack-0", "rack-1", "rack-2", "rack-3"]);
}

#[test]
fn a_spare_in_the_domain_of_a_lost_parity_node_takes_no_other_parity_nodes_place() {
    let mut map = fixture::running(4, 2, 4, 1);
    map.members[4].presence = Presence::Lost;
    map.members[5].presence = Presence::Lost;
    map.members[6].domain = map.members[5].domain.clone();
    assert_eq!([4, 5].map(|lost| map.spares_for(&map.members[lost]).count()), [0, 1]);
}

/// A 2+2 pool in four racks, which holds stripes with data on nodes 2 and 3 and parity on nodes 6 and 7.
fn in_four_racks() -> Rounds {
    let mut pool = Rounds::new(spec(2, 2, 4, 0));
    pool.alter =
        |node, observation| observation.domain = Some(format!("rack-{}", [0, 1, 2, 3, 2, 3, 0, 1][node as usize]));
    pool.spec.overrides.awake = Vec::from_iter((4..8).map(|node| format!("lake-{node}")));
    pool.run(5);
    pool.spec.overrides.awake.clear();
    pool.run(700);
    let holders = |nodes: [u32; 2]| nodes.map(|node| Some(NodeId(node))).into();
    pool.summary.copysets = vec![Copyset { data: holders([2, 3]), parity: holders([6, 7]), ..Copyset::default() }];
    pool.summary.backlog = Backlog { counts: [0, 0, 0, 1], bytes: 9, due: Some(Urgency::Now) };
    pool
}

#[test]
fn parity_that_must_make_way_for_a_leaving_piece_is_woken_with_its_successor() {
    let mut pool = in_four_racks();
    resize(&mut pool, 3);
    assert_eq!(pool.awake(), [0, 1, 2, 3, 5, 7]);
}

#[test]
fn no_node_is_woken_for_a_rearrangement_that_a_cordon_prevents() {
    let mut pool = in_four_racks();
    pool.cordoned.insert(5);
    resize(&mut pool, 3);
    assert_eq!(pool.awake(), [0, 1, 2, 3]);
}

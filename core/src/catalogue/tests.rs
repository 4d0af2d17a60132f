//! Catalogue scans of small catalogues.

use std::time::Duration;

use super::*;
use crate::placement::Target;
use crate::pool::fixture::running;
use crate::pool::{Directives, GroupMaintenance, GroupReport, Life, Presence, Role};
use crate::repair::Urgency::{By, Now};
use crate::repair::{ReadCounts, Utilization};
use crate::time::Timestamp;

const GROUP: GroupId = GroupId(0);

fn target(index: usize, node: u32) -> Target {
    Target { index, node: NodeId(node) }
}

fn nodes(ids: &[u32]) -> Vec<NodeId> {
    ids.iter().copied().map(NodeId).collect()
}

fn segment(number: u8) -> SegmentId {
    SegmentId { group: GROUP, uid: Uid([number; 16]) }
}

fn staged(number: u8, copies: &[u32], len: Option<u64>) -> Versioned<Staged> {
    let seal = len.map(|len| Seal { len, crc: 0 });
    let record = Staged { seal, ..Staged::open(segment(number), nodes(copies), Timestamp(5)) };
    Versioned { version: Uid::default(), record }
}

fn stripe(committed: bool) -> Versioned<Stripe> {
    let piece = |id| Piece::held(segment(id), Seal::default(), NodeId(id.into()));
    let record = Stripe {
        id: Uid([9; 16]),
        committed,
        verified: Timestamp(5),
        data: 4,
        pieces: (0..6).map(piece).collect(),
        code: None,
        grown_at: None,
    };
    Versioned { version: Uid::default(), record }
}

fn tasks(map: &PoolMap, due: bool, staged: &[Versioned<Staged>], stripes: &[Versioned<Stripe>]) -> Vec<Task> {
    let directives =
        Directives { encode: due.then_some((GROUP, Timestamp(5))).into_iter().collect(), ..Directives::default() };
    catalogue_scan(map, &directives, &ReadCounts::default(), staged, stripes)
        .1
        .into_iter()
        .map(|scheduled_task| scheduled_task.task)
        .collect()
}

fn catalogue_scan(
    map: &PoolMap,
    directives: &Directives,
    read_counts: &ReadCounts,
    staged: &[Versioned<Staged>],
    stripes: &[Versioned<Stripe>],
) -> (GroupReport, Vec<ScheduledTask>) {
    let mut catalogue_scan = CatalogueScan::new(map, GROUP, directives, read_counts, &|_| None, Timestamp(1000));
    staged.iter().cloned().for_each(|row| catalogue_scan.staged(row));
    stripes.iter().cloned().for_each(|row| catalogue_scan.stripe(row));
    catalogue_scan.finish()
}

fn set(map: &mut PoolMap, ids: &[usize], presence: Presence) {
    ids.iter().for_each(|&id| map.members[id].presence = presence);
}

fn replace(map: &mut PoolMap, lost: usize, spare: usize) {
    set(map, &[lost], Presence::Lost);
    set(map, &[spare], Presence::Awake);
    map.members[spare].role = map.members[lost].role;
    map.members[lost].replaced_by = Some(NodeId(spare as u32));
}

#[test]
fn similar_lengths_share_a_stripe_and_short_stripes_wait_until_due() {
    let mut map = running(4, 2, 4, 0);
    let mut rows: Vec<_> = (0..4).map(|n| staged(n as u8, &[n, (n + 1) % 4, (n + 2) % 4], Some(100))).collect();
    rows.insert(0, staged(7, &[0, 1, 2], Some(1)));
    assert_eq!(tasks(&map, true, &rows, &[]), []);
    set(&mut map, &[4, 5], Presence::Awake);
    let subjects = |due| tasks(&map, due, &rows, &[]).iter().map(Task::subjects).collect::<Vec<_>>();
    let full: Vec<_> = (0..4).map(|number| segment(number).uid).collect();
    assert_eq!(subjects(false), std::slice::from_ref(&full));
    assert_eq!(subjects(true), [full, vec![segment(7).uid]]);
}

#[test]
fn no_stripe_has_two_members_in_one_domain() {
    let mut map = running(4, 2, 4, 0);
    set(&mut map, &[4, 5], Presence::Awake);
    map.members[1].domain = map.members[0].domain.clone();
    let rows = [staged(0, &[0, 2, 3], Some(1)), staged(1, &[1, 2, 3], Some(1))];
    assert_eq!(tasks(&map, true, &rows, &[]).len(), 2);
}

#[test]
fn an_open_segment_is_sealed_only_when_each_copy_answers_or_is_replaced() {
    let mut map = running(4, 2, 4, 1);
    let row = [staged(0, &[0, 1, 2], None)];
    set(&mut map, &[4, 5], Presence::Awake);
    assert_eq!(tasks(&map, false, &row, &[]), []);
    assert_eq!(tasks(&map, true, &row, &[]), [Task::Restage { staged: row[0].clone(), copies: nodes(&[0, 1, 2]) }]);
    set(&mut map, &[0], Presence::Unreachable);
    assert_eq!(tasks(&map, true, &row, &[]), []);
    replace(&mut map, 0, 6);
    assert_eq!(tasks(&map, false, &row, &[]), [Task::Restage { staged: row[0].clone(), copies: nodes(&[6, 1, 2]) }]);
}

#[test]
fn a_spare_takes_one_piece_of_a_stripe_and_never_two() {
    let mut map = running(4, 2, 4, 1);
    replace(&mut map, 1, 6);
    set(&mut map, &[2], Presence::Lost);
    set(&mut map, &[4], Presence::Awake);
    assert_eq!(tasks(&map, false, &[], &[stripe(true)]), []);
    set(&mut map, &[5], Presence::Awake);
    let rebuild = Task::Rebuild { stripe: stripe(true), targets: vec![target(1, 6)] };
    assert_eq!(tasks(&map, false, &[], &[stripe(true)]), [rebuild]);
}

#[test]
fn with_no_spare_another_group_takes_a_piece_but_no_domain_takes_two() {
    let mut map = running(4, 2, 8, 0);
    let mut stripe = stripe(true);
    stripe.record.pieces[4].holder = Some(NodeId(8));
    stripe.record.pieces[5].holder = Some(NodeId(9));
    set(&mut map, &[1], Presence::Lost);
    set(&mut map, &[8], Presence::Awake);
    (4..7).for_each(|index| map.members[index].domain = map.members[0].domain.clone());
    let rows = [stripe.clone()];
    assert_eq!(tasks(&map, false, &[], &rows), [Task::Rebuild { stripe, targets: vec![target(1, 7)] }]);
    map.members[7].domain = map.members[9].domain.clone();
    assert_eq!(tasks(&map, false, &[], &rows), []);
}

#[test]
fn a_piece_or_a_copy_leaves_a_domain_that_it_has_come_to_share() {
    let mut map = running(4, 2, 8, 0);
    map.members.iter_mut().for_each(|member| member.presence = Presence::Awake);
    let mut row = stripe(true);
    let group = Vec::from_iter(map.members.iter().filter(|member| member.role.group() == Some(GROUP)));
    row.record.pieces.iter_mut().zip(&group).for_each(|(piece, member)| piece.holder = Some(member.id));
    let [first, second, third] = [0, 1, 2].map(|index| group[index].id.0);
    let copies = staged(7, &[first, second, third], Some(1));
    let planned = |map: &PoolMap| tasks(map, false, std::slice::from_ref(&copies), std::slice::from_ref(&row));
    assert_eq!(planned(&map), []);

    map.members[second as usize].domain = map.members[first as usize].domain.clone();
    let planned = planned(&map);
    let is_elsewhere = |node: NodeId| map.members[node.0 as usize].role.group() != Some(GROUP);
    let moves_the_piece = |task: &Task| matches!(task, Task::Move { targets, .. } if matches!(targets[..], [Target { index: 1, node }] if is_elsewhere(node)));
    let moves_the_copy = |task: &Task| matches!(task, Task::Restage { copies, .. } if copies.len() == 3 && !copies.contains(&NodeId(second)));
    assert!(planned.iter().any(moves_the_piece) && planned.iter().any(moves_the_copy), "{planned:?}");
}

#[test]
fn a_group_with_more_nodes_than_domains_encodes_every_segment() {
    let mut map = running(4, 2, 7, 0);
    for (member, domain) in map.members.iter_mut().zip([0, 1, 2, 3, 4, 5, 0, 4, 5, 1, 2]) {
        member.domain = domain.to_string();
        member.presence = Presence::Awake;
    }
    // Nodes 0 and 6 share a domain, so no segment is staged on both.
    let copies = |n: u32| [n % 7, (n % 7 + 1) % 6, (n % 7 + 2) % 6];
    let rows: Vec<_> = (0..70).map(|n| staged(n as u8, &copies(n), Some(1))).collect();
    let mut encoded = 0;
    for task in tasks(&map, true, &rows, &[]) {
        let Task::Encode { data, parity } = task else { panic!("{task:?}") };
        let holders = data.iter().map(|segment| &segment.keeper).chain(&parity);
        let domains = std::collections::BTreeSet::from_iter(holders.map(|node| &map.members[node.0 as usize].domain));
        assert_eq!(domains.len(), data.len() + 2);
        encoded += data.len();
    }
    assert_eq!(encoded, 70);
}

/// A whole stripe whose segments are numbered from `10 * number`.
fn numbered(number: u8) -> Versioned<Stripe> {
    let mut row = stripe(true);
    row.record.id = Uid([number; 16]);
    row.record.pieces.iter_mut().zip(10 * number..).for_each(|(piece, id)| piece.segment = segment(id));
    row
}

#[test]
fn repairs_go_by_tolerance_and_reads_and_a_second_failure_promotes_them() {
    let mut map = running(4, 2, 4, 1);
    replace(&mut map, 1, 6);
    set(&mut map, &[4, 5], Presence::Awake);
    map.members[1].lost_at = Timestamp(100);
    let mut directives = Directives::default();
    let mut read_counts = ReadCounts::default();
    directives.policy.max_deferral = Duration::from_secs(60);
    [21, 41].into_iter().for_each(|hot| read_counts.add(segment(hot), 9.0, Timestamp(0)));
    let mut rows = [1, 2, 3, 4].map(numbered);
    rows[2..].iter_mut().for_each(|row| row.record.pieces[5].damaged = Some(Timestamp(200)));
    let deferred = By(Timestamp(60_100));
    let order = |map: &PoolMap, directives: &Directives| {
        let (report, scheduled_tasks) = catalogue_scan(map, directives, &read_counts, &[], &rows);
        (
            report.backlog.counts,
            Vec::from_iter(scheduled_tasks.iter().map(|it| (it.task.subjects()[0].0[0], it.due.unwrap()))),
        )
    };
    assert_eq!(order(&map, &directives), ([1, 1, 1, 1], vec![(4, Now), (3, Now), (2, deferred), (1, deferred)]));
    let hurried = Directives { hurried: Some(Timestamp(100)), ..directives.clone() };
    assert_eq!(order(&map, &hurried).1, [(4, Now), (3, Now), (2, Now), (1, Now)]);
    set(&mut map, &[2], Presence::Unreachable);
    assert_eq!(order(&map, &directives).0, [2, 2, 0, 0]);
}

#[test]
fn copies_are_classed_like_stripes_and_one_that_is_to_be_encoded_does_not_wait() {
    let mut map = running(1, 2, 3, 0);
    let mut row = staged(0, &[0, 1, 2], Some(9));
    row.record.damaged.push(DamagedCopy { node: NodeId(1), found_at: Timestamp(7) });
    let mut copies = stripe(true);
    copies.record.data = 1;
    copies.record.pieces = [0, 3, 4].map(|id| copies.record.pieces[id].clone()).into();
    copies.record.pieces[..2].iter_mut().for_each(|piece| piece.damaged = Some(Timestamp(7)));
    set(&mut map, &[3, 4], Presence::Awake);
    let mut directives = Directives::default();
    let dues = |directives: &Directives| {
        let (report, scheduled_tasks) =
            catalogue_scan(&map, directives, &ReadCounts::default(), &[row.clone()], &[copies.clone()]);
        assert_eq!(report.backlog.counts, [0, 1, 0, 1]);
        Vec::from_iter(scheduled_tasks.iter().map(|scheduled_task| scheduled_task.due.unwrap()))
    };
    assert_eq!(dues(&directives), [Now, By(Timestamp(u64::MAX))]);
    directives.encode.insert(GROUP, Timestamp(5));
    assert!(dues(&directives)[1].is_due(Timestamp(5)));
}

#[test]
fn with_no_spare_the_quieter_nodes_take_more() {
    let mut map = running(4, 2, 6, 0);
    set(&mut map, &[1], Presence::Lost);
    set(&mut map, &[6, 7], Presence::Awake);
    let mut row = stripe(true);
    row.record.pieces[4].holder = Some(NodeId(6));
    row.record.pieces[5].holder = Some(NodeId(7));
    let directives =
        Directives { loads: [(NodeId(4), Utilization { cpu: 40.0, disk: 10.0 })].into(), ..Directives::default() };
    let scheduled_tasks = catalogue_scan(&map, &directives, &ReadCounts::default(), &[], &vec![row; 32]).1;
    let busy = |scheduled_task: &&ScheduledTask| matches!(&scheduled_task.task, Task::Rebuild { targets, .. } if targets == &[target(1, 4)]);
    assert_eq!((scheduled_tasks.len(), scheduled_tasks.iter().filter(busy).count()), (32, 12));
}

#[test]
fn a_scrub_takes_what_is_old_once_its_parity_is_awake() {
    let mut map = running(4, 2, 4, 0);
    let mut rows = [1, 2].map(numbered);
    rows[1].record.verified = Timestamp(9);
    let maintenance = GroupMaintenance { scrub: Some(Timestamp(5)), ..GroupMaintenance::default() };
    let directives = Directives { maintenance: [(GROUP, maintenance)].into(), ..Directives::default() };
    let scrubbed = |map: &PoolMap| {
        Vec::from_iter(
            catalogue_scan(map, &directives, &ReadCounts::default(), &[], &rows).1.into_iter().map(|it| it.task),
        )
    };
    assert_eq!(scrubbed(&map), []);
    set(&mut map, &[4, 5], Presence::Awake);
    assert_eq!(scrubbed(&map), [Task::Scrub(rows[0].clone())]);
}

#[test]
fn an_uncommitted_stripe_is_abandoned() {
    assert_eq!(tasks(&running(4, 2, 4, 0), false, &[], &[stripe(false)]), [Task::Abandon(stripe(false))]);
}

#[test]
fn a_node_is_counted_on_for_a_file_only_once_it_holds_it() {
    let mut open = staged(0, &[0, 1, 2], None).record;
    open.incoming = nodes(&[3]);
    assert_eq!(open.file_on(NodeId(0)).map(|file| file.least_bytes), Some(0));
    assert_eq!(open.file_on(NodeId(3)), None);
    assert_eq!(staged(0, &[0], Some(9)).record.file_on(NodeId(0)).map(|file| file.least_bytes), Some(9));

    let mut moving = stripe(true).record;
    moving.pieces[1].incoming = Some(NodeId(6));
    assert_eq!(moving.file_on(NodeId(1)).map(|file| file.segment), Some(segment(1)));
    assert_eq!(moving.file_on(NodeId(6)), None);
    assert_eq!(Location::Striped(moving, 0).file_on(NodeId(1)), None);
    assert_eq!(stripe(false).record.file_on(NodeId(1)), None);
}

#[test]
fn a_damaged_copy_moves_once_its_disk_has_refused_a_new_one() {
    let mut map = running(4, 2, 4, 0);
    let mut row = staged(0, &[0, 1, 2], Some(1));
    row.record.damaged.push(DamagedCopy { node: NodeId(1), found_at: Timestamp(5) });
    let copies = |map: &PoolMap, engagement: Option<Engagement>| {
        let directives = Directives::default();
        let read_counts = ReadCounts::default();
        let engaged = move |_| engagement;
        let mut catalogue_scan = CatalogueScan::new(map, GROUP, &directives, &read_counts, &engaged, Timestamp(1000));
        catalogue_scan.staged(row.clone());
        match catalogue_scan.finish().1.remove(0).task {
            Task::Restage { copies, .. } => copies,
            task => panic!("{task:?}"),
        }
    };
    assert_eq!(copies(&map, None), nodes(&[0, 1, 2]));
    assert_eq!(copies(&map, Some(Engagement::DiskRefused)), nodes(&[0, 2, 3]));
    set(&mut map, &[3], Presence::Unreachable);
    assert_eq!(copies(&map, Some(Engagement::DiskRefused)), nodes(&[0, 1, 2]));
}

#[test]
fn a_copy_that_cannot_be_mended_holds_up_a_move_only_if_that_would_give_up_a_sound_one() {
    let mut map = running(4, 2, 4, 0);
    let old = staged(0, &[0, 1, 2], None).record;
    let seal = Seal { len: 9, crc: 9 };
    let now = Timestamp(1000);
    let restaging = Restaging { seal, copies: nodes(&[0, 1, 3]), verified: nodes(&[0, 3]), refused: nodes(&[1]) };
    let marked = Staged { damaged: vec![DamagedCopy { node: NodeId(1), found_at: now }], ..old.clone() };
    assert_eq!(restaging.apply(&old, &map, now), marked);

    set(&mut map, &[2], Presence::Lost);
    let moved = Staged { seal: Some(seal), copies: nodes(&[0, 1, 3]), ..marked };
    assert_eq!(restaging.apply(&old, &map, now), moved);

    let mending = Restaging { verified: nodes(&[0, 1, 3]), refused: Vec::new(), ..restaging };
    assert_eq!(mending.apply(&moved, &map, now), Staged { damaged: Vec::new(), verified: now, ..moved });
}

#[test]
fn a_crowded_group_fills_a_stripe_from_the_copies_of_one_homes_segments() {
    let mut map = running(4, 2, 4, 0);
    set(&mut map, &[4, 5], Presence::Awake);
    let rows = [(1, [0, 1, 2]), (2, [0, 1, 2]), (3, [0, 2, 3]), (4, [0, 1, 3])];
    let rows = rows.map(|(number, copies)| staged(number, &copies, Some(100)));
    let keepers = |crowded| {
        let directives = Directives {
            maintenance: [(GROUP, GroupMaintenance { crowded, ..GroupMaintenance::default() })].into(),
            ..Directives::default()
        };
        let (_, scheduled_tasks) = catalogue_scan(&map, &directives, &ReadCounts::default(), &rows, &[]);
        let Task::Encode { data, .. } = &scheduled_tasks.first()?.task else { return None };
        Some(Vec::from_iter(data.iter().map(|segment| segment.keeper)))
    };
    assert_eq!(keepers(false), None);
    assert_eq!(keepers(true), Some(nodes(&[0, 1, 2, 3])));
}

/// A 2+1 pool with two groups: nodes 0 and 1 with parity on node 4, and nodes 2 and 3 with parity on node 5.
fn two_groups_in_racks(racks: [u32; 6]) -> PoolMap {
    let mut map = running(2, 1, 4, 0);
    for (member, rack) in map.members.iter_mut().zip(racks) {
        member.domain = format!("rack-{rack}");
        member.presence = Presence::Awake;
    }
    map
}

#[test]
fn a_segment_stays_on_a_copy_that_leaves_room_for_parity() {
    let map = two_groups_in_racks([0, 1, 2, 0, 2, 1]);
    let rows = [staged(0, &[2, 3], Some(1))];
    let encode =
        Task::Encode { data: vec![DataSegment { staged: rows[0].clone(), keeper: NodeId(3) }], parity: nodes(&[4]) };
    assert_eq!(tasks(&map, true, &rows, &[]), [encode]);
}

#[test]
fn a_segment_gets_a_new_home_if_no_copy_leaves_room_for_parity() {
    let map = two_groups_in_racks([0, 2, 2, 0, 2, 1]);
    let rows = [staged(0, &[2, 5], Some(1))];
    assert_eq!(tasks(&map, true, &rows, &[]), [Task::Restage { staged: rows[0].clone(), copies: nodes(&[0, 2]) }]);
}

#[test]
fn a_new_home_takes_the_place_of_the_copy_that_is_unreachable() {
    let mut map = two_groups_in_racks([0, 2, 2, 0, 2, 1]);
    set(&mut map, &[2], Presence::Unreachable);
    let rows = [staged(0, &[2, 5], Some(1))];
    assert_eq!(tasks(&map, true, &rows, &[]), [Task::Restage { staged: rows[0].clone(), copies: nodes(&[0, 5]) }]);
}

#[test]
fn no_segment_moves_while_its_group_has_no_parity_node() {
    let mut map = two_groups_in_racks([0, 1, 2, 0, 2, 1]);
    set(&mut map, &[4], Presence::Lost);
    assert_eq!(tasks(&map, true, &[staged(0, &[1, 0], Some(1))], &[]), []);
}

/// A 2+2 pool that has shrunk to three data nodes, in four racks. Node 3 is leaving, and has a piece of the
/// stripe. Both nodes that could take that piece share a rack with the stripe's parity, on nodes 6 and 7.
fn stripe_without_a_free_rack() -> (PoolMap, Versioned<Stripe>) {
    let mut map = running(2, 2, 4, 0);
    for (member, rack) in map.members.iter_mut().zip([0, 1, 2, 3, 2, 3, 0, 1]) {
        member.domain = format!("rack-{rack}");
        member.presence = Presence::Awake;
        if let Role::Fundamental { group } | Role::Extended { group, .. } = &mut member.role {
            *group = GROUP;
        }
    }
    map.members[3].role = Role::Waiting;
    map.members[3].life = Life::Leaving;
    let mut row = stripe(true);
    row.record.data = 2;
    row.record.pieces = [2, 3, 6, 7].map(|id| Piece::held(segment(id), Seal::default(), NodeId(id.into()))).into();
    (map, row)
}

#[test]
fn parity_makes_way_for_a_piece_that_has_no_other_domain_to_go_to() {
    for presence in [Presence::Awake, Presence::Lost] {
        let (mut map, row) = stripe_without_a_free_rack();
        set(&mut map, &[3], presence);
        let rows = [row.clone()];
        let both = Task::Move { stripe: row, targets: vec![target(1, 1), target(3, 5)] };
        assert_eq!(tasks(&map, false, &[], &rows), [both]);
        set(&mut map, &[5], Presence::Asleep);
        assert_eq!(tasks(&map, false, &[], &rows), []);
    }
}

#[test]
fn the_only_parity_node_gives_up_a_data_piece_to_take_lost_parity() {
    let mut map = running(2, 1, 2, 1);
    set(&mut map, &[2], Presence::Awake);
    set(&mut map, &[3], Presence::Lost);
    let mut row = stripe(true);
    row.record.data = 2;
    row.record.pieces = [0, 2, 3].map(|id| Piece::held(segment(id), Seal::default(), NodeId(id.into()))).into();
    let exchange = Task::Move { stripe: row.clone(), targets: vec![target(1, 1), target(2, 2)] };
    assert_eq!(tasks(&map, false, &[], &[row]), [exchange]);
}

#[test]
fn a_time_from_a_clock_far_ahead_puts_off_no_seal_no_repair_and_no_scrub() {
    let mut map = running(4, 2, 4, 0);
    set(&mut map, &[4, 5], Presence::Awake);
    let next_year = Timestamp(0) + Duration::from_secs(365 * 24 * 3600);
    let mut open = staged(0, &[0, 1, 2], None);
    open.record.opened = next_year;
    let seal = Task::Restage { staged: open.clone(), copies: nodes(&[0, 1, 2]) };
    assert_eq!(tasks(&map, true, &[open], &[]), [seal]);

    let mut stripes = [1, 2].map(numbered);
    stripes[0].record.pieces[0].damaged = Some(next_year);
    stripes[1].record.verified = next_year;
    let maintenance = GroupMaintenance { scrub: Some(Timestamp(5)), ..GroupMaintenance::default() };
    let mut directives = Directives { maintenance: [(GROUP, maintenance)].into(), ..Directives::default() };
    directives.policy.scrub_interval = Duration::from_millis(600);
    let (_, scheduled) = catalogue_scan(&map, &directives, &ReadCounts::default(), &[], &stripes);
    assert_eq!(Vec::from_iter(scheduled.iter().map(|task| task.due)), [Some(Now), Some(By(Timestamp(1000)))]);
}

#[test]
fn a_stripe_that_was_verified_by_a_clock_far_ahead_is_reported_as_due_for_a_scrub() {
    let map = running(4, 2, 4, 0);
    let mut stripes = [1, 2].map(numbered);
    stripes[0].record.verified = Timestamp(999);
    stripes[1].record.verified = Timestamp(0) + Duration::from_secs(365 * 24 * 3600);
    let mut directives = Directives::default();
    directives.policy.scrub_interval = Duration::from_millis(600);
    let (report, _) = catalogue_scan(&map, &directives, &ReadCounts::default(), &[], &stripes);
    assert_eq!(report.oldest_verified, Some(Timestamp(400)));
}

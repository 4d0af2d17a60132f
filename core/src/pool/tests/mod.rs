//! `decide`, round after round, against nodes that answer as told.

mod clocks;
mod full;
mod ingest;
mod isolation;
mod lineage;
mod maintenance;
mod recovery;
mod resize;
mod scans;
mod sickness;
mod sleepers;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fixture::spec;
use super::*;
use crate::catalogue::group_coordinator;
use crate::format::Version;
use crate::id::{Epoch, GroupId, NodeId, Uid};
use crate::tenant::Tenant;
use crate::time::Timestamp;

struct Rounds {
    spec: PoolSpec,
    map: PoolMap,
    memory: Memory,
    now: Timestamp,
    monotonic: Monotonic,
    /// The nodes that do not answer.
    dead: BTreeSet<u32>,
    /// The nodes that answer from an empty disk.
    blank: BTreeSet<u32>,
    gone: BTreeSet<u32>,
    cordoned: BTreeSet<u32>,
    booting: BTreeSet<u32>,
    /// What node 0's readers take from group 0 in a second.
    read_rate: u64,
    read: u64,
    /// The same for its uploads that could be encoded as they arrive.
    ingest_rate: u64,
    ingested: u64,
    used_percent: u64,
    /// What every node measures of itself, and the share of its CPU that users and maintenance take.
    usage: ResourceUsage,
    cpu: (f32, f32),
    summary: GroupReport,
    /// The epoch of the last catalogue scan, if the group coordinators have stopped scanning.
    last_scan: Option<Epoch>,
    /// Has the last word on what is seen of each node.
    alter: fn(u32, &mut NodeObservation),
}

impl Rounds {
    /// A pool that has formed and come to rest.
    fn new(spec: PoolSpec) -> Self {
        let map = PoolMap::create(Uid([1; 16]), &spec);
        let mut rounds = Self {
            spec,
            map,
            memory: Memory::default(),
            now: Timestamp::default(),
            monotonic: Monotonic::default(),
            dead: BTreeSet::new(),
            blank: BTreeSet::new(),
            gone: BTreeSet::new(),
            cordoned: BTreeSet::new(),
            booting: BTreeSet::new(),
            read_rate: 0,
            read: 0,
            ingest_rate: 0,
            ingested: 0,
            used_percent: 0,
            summary: GroupReport::default(),
            last_scan: None,
            usage: ResourceUsage::default(),
            cpu: (0.0, 0.0),
            alter: |_, _| {},
        };
        assert!(rounds.run(10).health.protected.holds);
        rounds
    }

    /// A 4+2 pool that holds stripes.
    fn encoded(waiting: usize) -> Self {
        let mut rounds = Self::new(spec(4, 2, 4, waiting));
        rounds.hold_stripes([0, 1, 2, 3]);
        rounds
    }

    fn hold_stripes(&mut self, data: [u32; 4]) {
        let nodes = |ids: &[u32]| ids.iter().map(|&id| Some(NodeId(id))).collect();
        self.summary.copysets = vec![Copyset {
            staged: false,
            damaged: vec![],
            data: nodes(&data),
            parity: nodes(&[4, 5]),
            count: 3,
            bytes: 9,
        }];
    }

    fn observe(&self, member: &Member) -> NodeObservation {
        let joined = self.map.shards().filter(|(_, replicas)| replicas.learners.contains(&member.id));
        let kept =
            self.map.groups().into_iter().filter(|&group| group_coordinator(&self.map, group) == Some(member.id));
        let epoch = self.last_scan.unwrap_or(self.map.epoch);
        let report = Report {
            disk: Uid([if self.blank.contains(&member.id.0) { 255 } else { member.id.0 as u8 }; 16]),
            free_bytes: (100 - self.used_percent) << 30,
            used_bytes: self.used_percent << 30,
            usage: self.usage,
            caught_up: joined.map(|(shard, replicas)| (shard, replicas.since)).collect(),
            groups: kept.map(|group| GroupReport { group, epoch, ..self.summary.clone() }).collect(),
            read_bytes: vec![(GroupId(0), if member.id.0 == 0 { self.read } else { 0 })],
            encodable_bytes: Some(vec![(GroupId(0), if member.id.0 == 0 { self.ingested } else { 0 })]),
            software: Some(Software::current()),
            ..Report::default()
        };
        let mut observation = NodeObservation {
            address: member.name.clone(),
            domain: Some(member.name.clone()),
            gone: self.gone.contains(&member.id.0),
            report: (member.should_run() && !self.dead.contains(&member.id.0)).then_some(report),
            cordoned: self.cordoned.contains(&member.id.0),
            booting: self.booting.contains(&member.id.0),
            switched: true,
            ..NodeObservation::default()
        };
        (self.alter)(member.id.0, &mut observation);
        observation
    }

    /// Runs one round a second, and returns the last decision.
    fn run(&mut self, seconds: u64) -> Decision {
        let mut last = None;
        for _ in 0..seconds {
            last = Some(self.one_round());
        }
        last.unwrap()
    }

    fn one_round(&mut self) -> Decision {
        self.now += Duration::from_secs(1);
        self.monotonic.0 += Duration::from_secs(1);
        self.read += self.read_rate;
        self.ingested += self.ingest_rate;
        let (users_cpu, maintenance_cpu) = self.cpu;
        self.usage.uptime += Duration::from_secs(1);
        self.usage.cpu += Duration::from_secs_f32(users_cpu + maintenance_cpu);
        self.usage.maintenance_cpu += Duration::from_secs_f32(maintenance_cpu);
        let observations: BTreeMap<_, _> =
            self.map.members.iter().map(|member| (member.id, self.observe(member))).collect();
        let clocks = Clocks { wall: self.now, monotonic: self.monotonic };
        let decision = decide(&self.spec, &self.map, &observations, &mut self.memory, clocks);
        self.map = decision.map.clone();
        decision
    }

    fn awake(&self) -> Vec<u32> {
        self.map.awake().map(|member| member.id.0).collect()
    }

    fn wakeups(&self) -> u64 {
        self.map.members.iter().map(|member| member.wakeups).sum()
    }
}

#[test]
fn an_idle_pool_keeps_only_its_fundamental_nodes_and_its_epoch() {
    let mut pool = Rounds::encoded(1);
    let epoch = pool.map.epoch;
    let decision = pool.run(1000);
    assert_eq!((pool.awake(), pool.wakeups(), pool.map.epoch), (vec![0, 1, 2, 3], 0, epoch));
    assert!(decision.health.ready.holds && decision.health.protected.holds && decision.health.encoded.holds);
    assert_eq!(PoolMap::from_json(pool.map.to_json().as_bytes()).as_ref(), Ok(&pool.map));
}

#[test]
fn staged_data_wakes_parity_when_it_is_due() {
    let mut pool = Rounds::new(spec(4, 2, 4, 1));
    pool.summary.oldest_staged = Some(pool.now);
    pool.summary.copysets = vec![Copyset {
        staged: true,
        data: [0, 1, 2].map(|id| Some(NodeId(id))).into(),
        count: 1,
        ..Copyset::default()
    }];
    assert_eq!((pool.run(3590).health.encoded.reason, pool.wakeups()), ("Staged", 0));
    assert!(pool.run(20).directives.encode.contains_key(&GroupId(0)));
    assert_eq!(pool.awake(), [0, 1, 2, 3, 4, 5]);
    pool.summary = GroupReport::default();
    assert!(pool.run(5).health.encoded.holds);
    assert_eq!(pool.awake(), [0, 1, 2, 3]);
}

#[test]
fn one_loss_wakes_one_parity_node_and_the_spare() {
    let mut pool = Rounds::encoded(1);
    pool.dead.insert(1);
    let health = pool.run(20).health;
    assert_eq!(
        (health.ready.holds, health.protected.reason, pool.awake()),
        (true, "NodeUnreachable", vec![0, 2, 3, 4])
    );
    assert_eq!((pool.run(300).health.protected.reason, pool.awake()), ("Rebuilding", vec![0, 2, 3, 4, 6]));
    pool.hold_stripes([0, 6, 2, 3]);
    assert!(pool.run(10).health.protected.holds);
    assert_eq!((pool.awake(), pool.wakeups()), (vec![0, 2, 3, 6], 2));
    assert!(pool.map.members[7].is_spare());

    pool.dead.clear();
    pool.run(10);
    assert_eq!((pool.map.members[1].role, pool.map.members[1].presence), (Role::Waiting, Presence::Asleep));
}

#[test]
fn a_short_absence_uses_no_spare() {
    let mut pool = Rounds::encoded(1);
    pool.dead.insert(1);
    pool.run(150);
    pool.dead.clear();
    assert!(pool.run(10).health.protected.holds);
    assert_eq!((pool.awake(), pool.map.members[6].wakeups), (vec![0, 1, 2, 3], 0));
}

#[test]
fn two_losses_and_one_spare_keep_parity_awake_until_a_spare_is_added() {
    let mut pool = Rounds::encoded(1);
    pool.dead.extend([1, 2]);
    pool.run(320);
    pool.hold_stripes([0, 6, 2, 3]);
    let health = pool.run(100).health;
    assert_eq!((health.ready.holds, health.protected.reason, pool.awake()), (true, "NoSpare", vec![0, 3, 4, 5, 6]));
    assert!(health.protected.message.contains("lake-2"));
    pool.spec.waiting = 2;
    pool.run(5);
    assert_eq!(pool.map.members[2].replaced_by, Some(NodeId(7)));
}

#[test]
fn the_other_partition_is_tried_when_parity_does_not_boot() {
    let mut pool = Rounds::encoded(0);
    pool.dead.extend([1, 4]);
    pool.run(110);
    assert_eq!(pool.awake(), [0, 2, 3, 5]);
}

#[test]
fn a_node_with_an_empty_disk_is_not_counted_until_its_disk_returns() {
    let mut pool = Rounds::encoded(1);
    pool.blank.insert(2);
    pool.run(20);
    assert_eq!(pool.map.members[2].presence, Presence::Unreachable);
    pool.blank.clear();
    assert!(pool.run(10).health.protected.holds);
}

#[test]
fn a_sleeper_whose_volume_goes_is_lost_and_replaced() {
    let mut pool = Rounds::encoded(1);
    pool.dead.insert(5);
    pool.gone.insert(5);
    assert_eq!(pool.run(5).health.protected.reason, "Rebuilding");
    assert_eq!(pool.map.members[6].role, Role::Extended { group: GroupId(0), partition: 1 });
}

#[test]
fn three_losses_are_beyond_tolerance() {
    let mut pool = Rounds::encoded(0);
    pool.run(1);
    pool.dead.extend([0, 1, 2]);
    assert_eq!(pool.run(20).health.protected.reason, "BeyondTolerance");
}

#[test]
fn parity_nodes_serve_clients_for_as_long_as_every_data_node_has_failed() {
    for data in [1, 2] {
        let mut pool = Rounds::new(spec(data, 2, 4, 0));
        let serving_parity_nodes = |pool: &Rounds| {
            pool.map.members.iter().filter(|member| member.is_serving() && !member.role.is_fundamental()).count()
        };
        for node in 0..4 {
            assert_eq!(serving_parity_nodes(&pool), 0);
            pool.dead.insert(node);
            pool.run(30);
        }
        assert!(serving_parity_nodes(&pool) > 0);
        assert_eq!(pool.run(1).health.ready.reason, "NoFundamentalNode");

        pool.dead.clear();
        assert!(pool.run(1000).health.ready.holds);
        assert_eq!(serving_parity_nodes(&pool), 0);
    }
}

#[test]
fn power_settings_keep_nodes_awake() {
    let mut spec = spec(4, 2, 4, 1);
    spec.policy.awake_partitions = 1;
    assert_eq!(Rounds::new(spec.clone()).awake(), [0, 1, 2, 3, 4]);
    spec.policy.always_on = true;
    assert_eq!(Rounds::new(spec).awake().len(), 7);
}

#[test]
fn every_group_can_hold_a_stripe() {
    for (data, parity, fundamental) in [(4, 2, 4), (4, 2, 11), (1, 2, 3), (2, 1, 2), (6, 2, 96)] {
        let spec = spec(data, parity, fundamental, 0);
        assert_eq!(spec.check(), Ok(()));
        let map = PoolMap::create(Uid::default(), &spec);
        for group in map.groups() {
            let count = |role| map.members.iter().filter(|member| member.role == role).count();
            let size = count(Role::Fundamental { group });
            assert!((data..2 * data).contains(&size));
            assert!((0..parity).all(|partition| count(Role::Extended { group, partition }) == size.div_ceil(data)));
        }
    }
    assert_eq!(spec(4, 2, 3, 0).check(), Err(SpecError::Fundamental(4)));
    assert_eq!(PoolSpec { extended: 3, ..spec(4, 2, 8, 0) }.check(), Err(SpecError::Extended(4)));
}

#[test]
fn a_used_spare_is_replaced_when_a_machine_is_free() {
    let mut pool = Rounds::encoded(1);
    pool.spec.overrides.fixed_machines = false;
    pool.dead.extend([1, 2, 7]);
    pool.run(1000);
    assert_eq!((pool.map.members.len(), pool.map.members[2].replaced_by), (8, None));
    pool.dead.remove(&7);
    pool.run(5);
    assert_eq!((pool.map.members.len(), pool.map.members[2].replaced_by), (9, Some(NodeId(7))));
}

#[test]
fn a_spare_in_a_domain_of_the_group_is_not_used() {
    let mut pool = Rounds::encoded(1);
    pool.alter = |node, observation| {
        if node == 6 {
            observation.domain = Some("lake-0".into());
        }
    };
    pool.dead.insert(1);
    let protected = pool.run(400).health.protected;
    assert!(protected.message.contains("free failure domain") && pool.map.members[6].wakeups == 0, "{protected:?}");
}

#[test]
fn a_boot_of_ten_minutes_wakes_the_other_partition_and_loses_nobody() {
    let mut pool = Rounds::encoded(1);
    pool.spec.overrides.awake = vec!["lake-4".into()];
    pool.dead.insert(4);
    pool.booting.insert(4);
    assert_eq!(pool.run(600).health.protected.reason, "SlowBoot");
    pool.dead.clear();
    assert!(pool.run(5).health.protected.holds);
    assert_eq!((pool.awake(), pool.wakeups()), (vec![0, 1, 2, 3, 4], 1));
}

#[test]
fn a_machine_is_not_cycled_more_often_than_its_boot_pays_for() {
    let mut pool = Rounds::encoded(0);
    for _ in 0..100 {
        pool.spec.overrides.awake = vec!["lake-4".into()];
        pool.run(5);
        pool.spec.overrides.awake.clear();
        pool.run(60);
    }
    assert_eq!(pool.wakeups(), 2);
    pool.run(360);
    assert_eq!(pool.awake(), [0, 1, 2, 3]);
}

#[test]
fn parity_that_is_awake_anyway_encodes_once() {
    let mut pool = Rounds::encoded(0);
    pool.summary.oldest_staged = Some(pool.now);
    pool.spec.overrides.awake = vec!["lake-4".into(), "lake-5".into()];
    assert!(!pool.run(5).directives.encode.is_empty());
    pool.summary.oldest_staged = Some(pool.now);
    assert!(pool.run(5).directives.encode.is_empty());
}

#[test]
fn further_copies_follow_reads_and_jobs_and_sleep_after_the_idle_timeout() {
    let mut pool = Rounds::new(spec(1, 2, 3, 0));
    let bandwidth = pool.spec.policy.model.bandwidth as u64;
    for (rate, seconds, awake) in [
        (bandwidth / 2, 300, &[0, 1, 2][..]),
        (bandwidth, 100, &[0, 1, 2, 3]),
        (0, 590, &[0, 1, 2, 3]),
        (0, 60, &[0, 1, 2]),
    ] {
        pool.read_rate = rate;
        pool.run(seconds);
        assert_eq!(pool.awake(), awake, "at {rate}");
    }
    pool.spec.overrides.backlog = Duration::from_secs(150);
    pool.run(5);
    assert_eq!(pool.awake(), [0, 1, 2, 3, 5, 7]);
    assert_eq!(pool.map.helped_by(NodeId(5)), NodeId(1));
}

#[test]
fn drained_nodes_go_one_at_a_time_after_parity_has_woken_and_are_not_rebuilt() {
    let mut pool = Rounds::encoded(1);
    let granted = |pool: &Rounds| {
        Vec::from_iter(
            pool.map.members.iter().filter(|member| member.outage == Outage::Granted).map(|member| member.id.0),
        )
    };
    pool.cordoned.extend([0, 1, 2]);
    pool.dead.insert(4);
    assert_eq!((pool.run(10).health.disruption.reason, granted(&pool)), ("WakingParity", vec![]));
    pool.dead.clear();
    assert!(pool.run(5).health.disruption.holds);
    assert_eq!(granted(&pool), [0]);
    pool.run(30);
    assert_eq!(granted(&pool), [1]);

    pool.dead.insert(1);
    assert!(!pool.run(1).map.is_awake(NodeId(1)));
    let health = pool.run(1000).health;
    assert_eq!(
        (health.protected.reason, health.disruption.reason, granted(&pool)),
        ("PlannedOutage", "OutageInProgress", vec![1])
    );
    pool.dead.clear();
    pool.cordoned.clear();
    pool.run(10);
    assert_eq!((pool.awake(), pool.wakeups()), (vec![0, 1, 2, 3], 1));
}

fn move_lake_4_beside_lake_0_and_expect_a_shared_domain(pool: &mut Rounds) {
    pool.alter = |node, observation| {
        if node == 4 {
            observation.domain = Some("lake-0".into());
        }
    };
    let protected = pool.run(5).health.protected;
    assert_eq!(protected.reason, "SharedDomain");
    assert!(protected.message.starts_with("lake-4"), "{protected:?}");
}

#[test]
fn a_pool_is_not_protected_while_two_holders_of_a_stripe_share_a_domain() {
    let mut pool = Rounds::encoded(1);
    move_lake_4_beside_lake_0_and_expect_a_shared_domain(&mut pool);

    pool.alter = |_, _| {};
    assert!(pool.run(5).health.protected.holds);
}

#[test]
fn a_pool_is_not_protected_while_the_replicas_of_a_shard_share_a_domain() {
    let mut pool = Rounds::encoded(1);
    pool.summary.copysets.clear();
    pool.alter = |_, observation| observation.domain = Some("rack".into());
    let protected = pool.run(5).health.protected;
    assert_eq!(protected.reason, "SharedDomain");
    assert!(protected.message.contains("metadata shards"), "{protected:?}");
}

#[test]
fn a_leaving_node_shares_its_domain_until_it_has_handed_its_piece_over() {
    let mut pool = Rounds::encoded(1);
    pool.spec.overrides.retire = ["lake-4".into()].into();
    assert!(pool.run(20).health.protected.holds);
    assert!(pool.map.is_vacated(NodeId(4)));

    move_lake_4_beside_lake_0_and_expect_a_shared_domain(&mut pool);
}

#[test]
fn a_drain_gives_no_warning_but_a_failure_does() {
    let mut pool = Rounds::encoded(1);
    let events_of_a_while = |pool: &mut Rounds| Vec::from_iter((0..20).flat_map(|_| pool.one_round().events));
    pool.cordoned.insert(1);
    let mut events = events_of_a_while(&mut pool);
    pool.dead.insert(1);
    events.extend(events_of_a_while(&mut pool));
    pool.dead.clear();
    pool.cordoned.clear();
    events.extend(events_of_a_while(&mut pool));
    assert!(events.iter().any(|event| event.reason == "NodeLeft" && event.message.contains("planned")), "{events:?}");
    assert!(events.iter().all(|event| !event.warning), "{events:?}");

    pool.dead.insert(2);
    assert!(events_of_a_while(&mut pool).iter().any(|event| event.warning));
}

#[test]
fn a_drain_is_blocked_while_parity_is_cordoned_too() {
    let mut pool = Rounds::encoded(1);
    pool.cordoned.extend([0, 4, 5]);
    assert_eq!((pool.run(100).health.disruption.reason, pool.wakeups()), ("NoCover", 0));
}

#[test]
fn a_node_that_returns_takes_no_role_until_its_data_has_moved() {
    let mut pool = Rounds::encoded(1);
    pool.dead.extend([1, 5]);
    pool.gone.insert(5);
    pool.map.members[1].presence = Presence::Lost;
    pool.run(10);
    assert_eq!(pool.map.members[1].replaced_by, Some(NodeId(6)));
    pool.dead.remove(&1);
    pool.run(10);
    assert_eq!(pool.map.members[1].role, Role::Waiting);
    pool.hold_stripes([0, 6, 2, 3]);
    pool.run(10);
    assert_eq!(pool.map.members[5].replaced_by, Some(NodeId(1)));
}

#[test]
fn a_node_that_returns_is_not_taken_for_empty_on_the_word_of_an_old_scan() {
    let mut pool = Rounds::new(spec(4, 2, 4, 1));
    // The last scan found nothing on node 1. A piece may have been rebuilt there since.
    pool.last_scan = Some(pool.map.epoch);
    pool.dead.insert(1);
    pool.run(400);
    pool.dead.clear();
    pool.run(10);
    assert!(matches!(pool.map.members[1].life, Life::Returned { .. }));

    pool.last_scan = None;
    pool.run(2);
    assert_eq!(pool.map.members[1].life, Life::Active);
}

#[test]
fn tenants_are_admitted_only_once_the_version_is_raised() {
    let mut held = spec(4, 2, 4, 0);
    held.overrides.hold_version = true;
    held.overrides.tenants = vec![Tenant { namespaces: ["vision".into()].into(), quota_bytes: Some(1) }];
    let mut pool = Rounds::new(held);
    pool.map.version = Version::V1;
    pool.run(2);
    assert_eq!(pool.map.tenants, []);

    pool.spec.overrides.hold_version = false;
    pool.run(2);
    assert_eq!(PoolMap::from_json(pool.map.to_json().as_bytes()).unwrap().tenants, pool.spec.overrides.tenants);
}

#[test]
fn a_cordoned_spare_does_not_hold_up_a_rebuild_for_ever() {
    let mut pool = Rounds::encoded(1);
    pool.cordoned.insert(6);
    pool.dead.extend([1, 6]);
    assert_eq!(pool.run(420).health.protected.reason, "NoSpare");
}

#[test]
fn a_node_that_cannot_be_covered_lets_the_others_go_first() {
    let mut pool = Rounds::new(spec(4, 2, 8, 0));
    let nodes = |ids: &[u32]| ids.iter().map(|&id| Some(NodeId(id))).collect();
    let copyset = |data, parity| Copyset {
        staged: false,
        damaged: vec![],
        data: nodes(data),
        parity: nodes(parity),
        count: 1,
        bytes: 9,
    };
    pool.summary.copysets = vec![copyset(&[0, 1, 2, 3], &[8, 9]), copyset(&[4, 5, 6, 7], &[10, 11])];
    pool.cordoned.extend([0, 4, 8, 9]);
    pool.run(15);
    assert_eq!(pool.map.members[4].outage, Outage::Granted);
    pool.run(300);
    assert_eq!(pool.wakeups(), 1);
}

#[test]
fn low_space_wakes_parity_for_full_stripes_and_only_the_last_space_cuts_segments_short() {
    let mut pool = Rounds::new(spec(4, 2, 4, 0));
    pool.summary.oldest_staged = Some(pool.now);
    pool.summary.copysets =
        vec![Copyset { staged: true, data: vec![Some(NodeId(0))], count: 1, bytes: 1, ..Copyset::default() }];
    for (used, fills, awake, batch) in [(80, false, 4, false), (80, true, 6, false), (92, false, 6, true)] {
        pool.used_percent = used;
        pool.summary.fills_a_stripe = fills;
        assert_eq!((!pool.run(5).directives.encode.is_empty(), pool.awake().len()), (batch, awake), "at {used}%");
    }
}

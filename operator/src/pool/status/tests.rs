use ebb_core::id::Uid;
use ebb_core::pool::{Memory, decide};
use serde_json::json;

use super::*;

/// A 2+1 pool with no spare, all of whose nodes are awake.
struct Scene {
    pool: StoragePool,
    decision: Decision,
    workloads: BTreeMap<NodeId, Workload>,
}

impl Scene {
    fn new() -> Self {
        let spec = json!({
            "redundancy": {"erasure": {"data": 2, "parity": 1}},
            "nodes": {"fundamental": 2, "waiting": 0},
            "storage": {"size": "1Gi"},
        });
        let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        pool.metadata.namespace = Some("team".into());
        let map = PoolMap::create(Uid::default(), &pool.model());
        let mut decision = decide(&pool.model(), &map, &BTreeMap::new(), &mut Memory::default(), ebb_runtime::now());
        for member in &mut decision.map.members {
            member.presence = Presence::Awake;
            member.disk = Some(Uid::default());
        }
        decision.health.ready.holds = true;
        Self { pool, decision, workloads: BTreeMap::new() }
    }

    /// The pool once `lake-0` is lost, and `Protected` is false for `reason`.
    fn after_loss(reason: &'static str) -> Self {
        let mut scene = Self::new();
        scene.decision.map.members[0].presence = Presence::Lost;
        scene.decision.health.protected = ConditionVerdict { holds: false, reason, message: "lake-0 lost".into() };
        scene
    }

    fn add_pending_spare(&mut self) {
        self.decision.map.waiting = 1;
        self.decision.map.members.push(Member::new(NodeId(3), "lake-3".into(), Role::Waiting));
    }

    fn status(self) -> StoragePoolStatus {
        let platform_state = PlatformState { nodes: self.workloads, ..PlatformState::default() };
        let mut status = StoragePoolStatus::default();
        describe(&mut status, &self.pool, &self.decision, &platform_state, &BTreeMap::new());
        status
    }

    fn protected_message(self) -> String {
        self.status().conditions.get("Protected").unwrap().message.clone()
    }

    fn first_nodes_message(self) -> String {
        self.status().nodes[0].message.clone().unwrap_or_default()
    }
}

#[test]
fn a_pool_with_no_spare_asks_for_a_machine_and_for_waiting_to_be_raised() {
    let message = Scene::after_loss("NoSpare").protected_message();
    let command = r#"`kubectl -n team patch storagepool lake --type=merge -p '{"spec":{"nodes":{"waiting":1}}}'`"#;
    assert!(message.contains("add a machine") && message.ends_with(command), "{message}");
}

#[test]
fn a_pool_with_a_pending_spare_asks_only_for_a_machine() {
    let mut scene = Scene::after_loss("NoSpare");
    scene.add_pending_spare();
    assert_eq!(scene.protected_message(), "lake-0 lost: add a machine with a free volume, on which lake-3 can start");
}

#[test]
fn the_embedded_pool_is_given_no_kubectl_command() {
    let mut scene = Scene::after_loss("NoSpare");
    scene.workloads.insert(NodeId(0), Workload { dir: Some("lake-0".into()), ..Workload::default() });
    let status = scene.status();
    assert_eq!(status.conditions.get("Protected").unwrap().message, "lake-0 lost: raise nodes.waiting to 1");
    assert_eq!(status.nodes[0].message, None);
}

#[test]
fn a_lost_node_says_which_steps_are_left_to_free_its_machine() {
    let retire = "`ebb -n team --pool lake node retire --no-wait lake-0`";
    let delete = "`kubectl -n team delete --ignore-not-found pvc/lake-0 pod/lake-0-0`";
    let message = Scene::after_loss("NoSpare").first_nodes_message();
    assert!(message.contains(retire) && message.contains(delete), "{message}");

    let mut given_up = Scene::after_loss("NoSpare");
    given_up.decision.map.members[0].life = Life::GivenUp { filling: false };
    let message = given_up.first_nodes_message();
    assert!(!message.contains(retire) && message.contains(delete), "{message}");
}

#[test]
fn nobody_is_told_to_delete_a_volume_that_may_hold_the_only_copy() {
    let mut beyond_tolerance = Scene::after_loss("BeyondTolerance");
    beyond_tolerance.add_pending_spare();
    assert_eq!(beyond_tolerance.first_nodes_message(), "");

    let mut not_ready = Scene::after_loss("NoSpare");
    not_ready.decision.health.ready.holds = false;
    assert_eq!(not_ready.first_nodes_message(), "");
}

#[test]
fn lost_nodes_are_not_counted() {
    let mut scene = Scene::after_loss("NoSpare");
    scene.add_pending_spare();
    assert_eq!(scene.status().awake, "2/3");
}

#[test]
fn a_node_whose_clock_is_far_off_is_named() {
    let spec = json!({
        "redundancy": {"erasure": {"data": 4, "parity": 2}},
        "nodes": {"fundamental": 4},
        "storage": {"size": "1Gi"},
    });
    let pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
    let now = ebb_runtime::now();
    let observation = |seconds_ahead: i64| {
        let clock = Timestamp(now.0.saturating_add_signed(seconds_ahead * 1000));
        let software = Some(ebb_core::pool::Software::current());
        NodeObservation {
            report: Some(Report { clock: Some(clock), software, ..Report::default() }),
            ..NodeObservation::default()
        }
    };
    let observations = (0..).map(NodeId).zip([-5, 1200, -3600].map(observation)).collect();
    let map = PoolMap::create(Uid::default(), &pool.model());
    let decision = decide(&pool.model(), &map, &observations, &mut Memory::default(), now);

    let mut status = StoragePoolStatus::default();
    let platform_state = PlatformState::default();
    describe(&mut status, &pool, &decision, &platform_state, &observations);
    let message = |node: usize| status.nodes[node].message.as_deref();
    assert_eq!(message(0), None);
    assert_eq!(message(1), Some("its clock is 20 minutes ahead of the operator's"));
    assert_eq!(message(2), Some("its clock is 60 minutes behind the operator's"));
}

#[test]
fn an_outage_is_planned_only_if_it_was_granted_and_the_node_has_not_crashed() {
    let mut scene = Scene::new();
    let outages = [Outage::Granted, Outage::Requested, Outage::Granted];
    for (member, outage) in scene.decision.map.members.iter_mut().zip(outages) {
        member.presence = Presence::Unreachable;
        member.outage = outage;
    }
    scene.workloads.insert(NodeId(2), Workload { crashed: true, ..Workload::default() });
    let status = scene.status();
    assert_eq!(Vec::from_iter(status.nodes.iter().map(|node| node.planned_outage)), [true, false, false]);
}

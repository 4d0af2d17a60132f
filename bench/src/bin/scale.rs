//! Simulates pools of up to 1,000 nodes with the production decisions, placement and catalogue scans, and prints what a
//! round of the operator costs. docs/performance.md describes the model.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ebb_core::catalogue::{CatalogueScan, Piece, Seal, Staged, Stripe, StripeCode, Task, Versioned, group_coordinator};
use ebb_core::id::{GroupId, NodeId, SegmentId, Uid};
use ebb_core::placement::staging;
use ebb_core::pool::{
    Decision, Directives, GroupReport, Member, Memory, NodeObservation, PoolMap, PoolSpec, Report, ResourceUsage, Role,
    Software, decide,
};
use ebb_core::repair::ReadCounts;
use ebb_core::time::Timestamp;
use ebb_crds::{StoragePool, StoragePoolStatus};
use ebb_operator::platform::PlatformState;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

const SEAL: Seal = Seal { len: 128 << 20, crc: 0 };
const START: Timestamp = Timestamp(1_800_000_000_000);

#[derive(Default)]
struct Catalogue {
    stripes: Vec<Stripe>,
    staged: Vec<Staged>,
    /// `None` after a change.
    report: Option<GroupReport>,
}

impl Catalogue {
    /// Does at once the repairs that the catalogue scan finds and the orders allow.
    fn catalogue_scan(
        &mut self,
        map: &PoolMap,
        group: GroupId,
        directives: &Directives,
        now: Timestamp,
    ) -> GroupReport {
        let read_counts = ReadCounts::default();
        let version = Uid::default();
        let mut catalogue_scan = CatalogueScan::new(map, group, directives, &read_counts, &|_| None, now);
        self.staged.iter().for_each(|record| catalogue_scan.staged(Versioned { version, record: record.clone() }));
        self.stripes.iter().for_each(|record| catalogue_scan.stripe(Versioned { version, record: record.clone() }));
        let (report, scheduled_tasks) = catalogue_scan.finish();
        self.report = scheduled_tasks.is_empty().then(|| report.clone());
        for scheduled_task in scheduled_tasks
            .into_iter()
            .filter(|it| it.due.is_none_or(|due| directives.maintenance(group).allows(due, now)))
        {
            match scheduled_task.task {
                Task::Rebuild { stripe, targets } => {
                    let row = self.stripes.iter_mut().find(|it| it.id == stripe.record.id).unwrap();
                    for target in targets {
                        row.pieces[target.index].holder = Some(target.node);
                    }
                }
                Task::Restage { staged, copies } => {
                    self.staged.iter_mut().find(|it| it.id == staged.record.id).unwrap().copies = copies;
                }
                _ => {}
            }
        }
        report
    }
}

struct Pool {
    resource: StoragePool,
    spec: PoolSpec,
    map: PoolMap,
    directives: Directives,
    memory: Memory,
    now: Timestamp,
    catalogues: BTreeMap<GroupId, Catalogue>,
    dead: Option<NodeId>,
}

/// What one round took, and the bytes of the reports, of the orders to all nodes, of the map and of the status.
struct Cost(Duration, [usize; 4]);

fn wire_bytes(message: &impl minicbor::Encode<()>) -> usize {
    ebb_core::format::tagged::to_vec(message).len()
}

impl Pool {
    fn new(nodes: usize) -> Self {
        let spec = json!({
            "redundancy": {"erasure": {"data": 6, "parity": 2}},
            "nodes": {"fundamental": nodes * 72 / 100, "waiting": nodes * 4 / 100},
            "storage": {"size": "200Ti"},
        });
        let resource = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        let spec = resource.model();
        let map = PoolMap::create(Uid([1; 16]), &spec);
        assert_eq!(map.members.len(), nodes);
        Self {
            resource,
            spec,
            map,
            directives: Default::default(),
            memory: Default::default(),
            now: START,
            catalogues: Default::default(),
            dead: Default::default(),
        }
    }

    /// Gives each group so many stripes, and a tenth as many staged segments for each of its nodes.
    fn fill(&mut self, stripes: usize) {
        let map = &self.map;
        let mut random = StdRng::seed_from_u64(0);
        for group in map.groups() {
            let members = Vec::from_iter(map.members.iter().filter(|it| it.role.group() == Some(group)));
            let mut catalogue = Catalogue::default();
            let mut id = || SegmentId { group, uid: Uid(random.random()) };
            for _ in 0..stripes {
                let pieces = members.iter().map(|member| Piece::held(id(), SEAL, member.id)).collect();
                let data = map.redundancy.data;
                catalogue.stripes.push(Stripe {
                    id: id().uid,
                    committed: true,
                    verified: START,
                    data,
                    pieces,
                    code: StripeCode::for_new_stripe(map),
                    grown_at: None,
                });
            }
            for home in members.iter().filter(|it| it.role.is_fundamental()).flat_map(|it| vec![it.id; stripes / 10]) {
                let id = id();
                let copies = staging(map, home, &id.uid.0, &[]).unwrap();
                catalogue.staged.push(Staged { seal: Some(SEAL), ..Staged::open(id, copies, START) });
            }
            self.catalogues.insert(group, catalogue);
        }
    }

    /// With names as long as a cloud's.
    fn observe(&self, member: &Member) -> NodeObservation {
        let id = member.id;
        let machine = format!("storage-{:04}.rack-{:02}.eu-central.example", member.id.0, member.id.0 % 40);
        let joined = self.map.shards().filter(|(_, replicas)| replicas.learners.contains(&id));
        let report = Report {
            software: Some(Software::current()),
            disk: Uid(u128::from(id.0).to_be_bytes()),
            used_bytes: 100 << 40,
            free_bytes: 100 << 40,
            usage: ResourceUsage { uptime: self.now.since(START), ..ResourceUsage::default() },
            caught_up: joined.map(|(shard, replicas)| (shard, replicas.since)).collect(),
            // Every node has read from every group.
            read_bytes: self.map.groups().into_iter().map(|group| (group, 1 << 40)).collect(),
            ..Report::default()
        };
        NodeObservation {
            address: format!("{0}-0.lake-nodes.data-platform.svc:7000", member.name),
            domain: Some(machine.clone()),
            machine: Some(machine),
            zone: Some(["eu-central".into(), format!("eu-central-{}", id.0 % 3)]),
            report: (member.should_run() && self.dead != Some(id)).then_some(report),
            ..NodeObservation::default()
        }
    }

    fn round(&mut self) -> (Decision, Cost) {
        self.now += Duration::from_secs(1);
        let mut observations = BTreeMap::from_iter(self.map.members.iter().map(|it| (it.id, self.observe(it))));
        for group in self.map.groups() {
            let group_coordinator =
                group_coordinator(&self.map, group).and_then(|node| observations.get_mut(&node)?.report.as_mut());
            let Some(report) = group_coordinator else { continue };
            let catalogue = self.catalogues.entry(group).or_default();
            let known = catalogue.report.clone().filter(|it| it.epoch == self.map.epoch);
            report
                .groups
                .push(known.unwrap_or_else(|| catalogue.catalogue_scan(&self.map, group, &self.directives, self.now)));
        }
        let stored = self.map.to_json();
        let mut status = StoragePoolStatus::default();
        let platform_state = PlatformState::default();

        let started = Instant::now();
        let current = PoolMap::from_json(stored.as_bytes()).unwrap();
        let decision = decide(&self.spec, &current, &observations, &mut self.memory, self.now);
        ebb_operator::describe(&mut status, &self.resource, &decision, &platform_state, &observations);
        let took = started.elapsed();

        let reports = Vec::from_iter(observations.values().filter_map(|observation| observation.report.as_ref()));
        let directives = reports.len() * wire_bytes(&decision.directives);
        let status = serde_json::to_vec(&status).unwrap();
        self.map = decision.map.clone();
        self.directives = decision.directives.clone();
        (decision, Cost(took, [wire_bytes(&reports), directives, stored.len(), status.len()]))
    }

    /// The cost of each round until the pool is protected, with only its data nodes awake.
    fn settle(&mut self) -> Vec<Cost> {
        let mut costs = Vec::new();
        loop {
            let (Decision { health, map, .. }, cost) = self.round();
            costs.push(cost);
            let is_replaced = self.dead.is_none_or(|node| map.heir(node) != node);
            if health.protected.holds && is_replaced && map.awake().all(|it| it.role.is_fundamental()) {
                return costs;
            }
            assert!(costs.len() < 1000, "the pool does not settle: {health:?}");
        }
    }
}

fn main() {
    println!(
        "| nodes | data, TB | a round at rest, ms | the longest after a failure | woken | reports, KB | orders | map | status |"
    );
    println!("|{}", " --: |".repeat(9));
    for (nodes, stripes) in [(100, 100), (100, 1000), (1000, 100)] {
        let mut pool = Pool::new(nodes);
        pool.settle();
        pool.fill(stripes);
        let mut rest = Vec::from_iter((0..9).map(|_| pool.round().1));
        rest.sort_by_key(|cost| cost.0);
        pool.dead = Some(NodeId(0));
        let longest = pool.settle().iter().map(|cost| cost.0).max().unwrap();
        let woken = pool.map.members.iter().filter(|it| matches!(it.role, Role::Extended { .. }) && it.wakeups > 0);
        let stored = pool.catalogues.len() * stripes * pool.map.redundancy.data * SEAL.len as usize;
        let [at_rest, longest] = [rest[4].0, longest].map(|it| it.as_secs_f64() * 1e3);
        let sizes = rest[4].1;
        let sizes = sizes.map(|bytes| (bytes / 1000).to_string()).join(" | ");
        println!(
            "| {nodes} | {} | {at_rest:.1} | {longest:.0} | {} | {sizes} |",
            (stored as f64 / 1e12).round(),
            woken.count()
        );
    }
}

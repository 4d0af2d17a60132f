//! The machines, and what Kubernetes would do with them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_core::id::{NodeId, Uid};
use ebb_core::pool::{Decision, PoolMap, PoolSpec};
use ebb_protocol::tls::Identity;
use ebb_sidecar::Storage;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::Tally;
use crate::disk::{Mount, Volume};
use crate::life::{Clock, Life};
use crate::network::{Weather, client};

pub static TALLY: Mutex<Tally> = Mutex::new(Tally::new());

pub fn note(what: &str) {
    *TALLY.lock().entry(what.into()).or_default() += 1;
}

pub struct Machine {
    pub volume: Arc<Mutex<Volume>>,
    pub clock: Arc<Clock>,
    pub life: Option<Arc<Life>>,
    storage: Option<Arc<Storage>>,
    /// Nothing starts on it before then.
    pub down_until: Instant,
    /// Its volume has left the cluster.
    pub gone: bool,
}

impl Machine {
    pub fn kill(&mut self) {
        self.life.take().inspect(|life| life.ended.cancel());
        let families = self.storage.take().into_iter().flat_map(|storage| storage.metrics().gather());
        for family in families.filter(|family| family.name() == "ebb_node_tasks_total") {
            for series in family.get_metric().iter().filter(|it| it.get_label()[0].value() == "done") {
                *TALLY.lock().entry(series.get_label()[1].value().into()).or_default() +=
                    series.get_counter().get_value() as u64;
            }
        }
    }
}

pub struct World {
    pub started: Instant,
    pub spec: Mutex<PoolSpec>,
    /// As Kubernetes stores it.
    pub map: Mutex<PoolMap>,
    /// The operator's last.
    pub decision: Mutex<Option<Decision>>,
    pub machines: Mutex<BTreeMap<NodeId, Machine>>,
    pub weather: Mutex<Weather>,
    /// The operator's.
    pub clock: Arc<Clock>,
    pub operator: Mutex<Option<Arc<Life>>>,
    /// Until this is so, no database or copy of a shard may be found bad.
    pub has_damaged_metadata: AtomicBool,
}

impl World {
    pub fn new(spec: PoolSpec) -> Arc<Self> {
        let (started, map) = (Instant::now(), PoolMap::create(Uid(rand::random()), &spec).into());
        let (decision, machines, weather, operator) = Default::default();
        let clock = Arc::new(Clock { started, error: 0.into() });
        let world = Arc::new(Self {
            started,
            spec: spec.into(),
            map,
            decision,
            machines,
            weather,
            clock,
            operator,
            has_damaged_metadata: false.into(),
        });
        tokio::spawn(world.clone().keep_nodes());
        world
    }

    pub fn running(&self, node: NodeId) -> Option<(Arc<Life>, Arc<Storage>)> {
        let machines = self.machines.lock();
        machines
            .get(&node)
            .and_then(|it| it.life.clone().filter(|life| !life.ended.is_cancelled()).zip(it.storage.clone()))
    }

    /// Starts the nodes that should run, and kills the others.
    async fn keep_nodes(self: Arc<Self>) {
        loop {
            let wanted = Vec::from_iter(self.map.lock().members.iter().map(|it| (it.id, it.should_run())));
            for (node, should_run) in wanted {
                let mut machines = self.machines.lock();
                let machine = machines.entry(node).or_insert_with(|| {
                    let clock = Arc::new(Clock {
                        started: self.started,
                        error: self.clock.error.load(Ordering::Relaxed).into(),
                    });
                    Machine {
                        volume: Arc::default(),
                        clock,
                        life: None,
                        storage: None,
                        down_until: self.started,
                        gone: false,
                    }
                });
                if !should_run || machine.life.as_ref().is_some_and(|life| life.ended.is_cancelled()) {
                    machine.kill();
                    machine.down_until =
                        machine.down_until.max(Instant::now() + Duration::from_millis(rand::random_range(0..1500)));
                } else if machine.life.is_none() && !machine.gone && machine.down_until <= Instant::now() {
                    self.start(node, machine);
                }
            }
            sleep(Duration::from_millis(250)).await;
        }
    }

    fn start(self: &Arc<Self>, node: NodeId, machine: &mut Machine) {
        let life = machine.life.insert(Life::new(tracing::info_span!("node", %node), machine.clock.clone())).clone();
        let (world, disk) = (self.clone(), Mount(machine.volume.clone(), life.clone()));
        drop(life.clone().run(async move {
            let error =
                match Storage::start(node, Arc::new(disk.clone()), client(&world, Identity::Node(node), &life), true) {
                    Ok(storage) => {
                        let storage = Arc::new(storage);
                        world.machines.lock().get_mut(&node).unwrap().storage = Some(storage.clone());
                        storage.failure().await
                    }
                    Err(error) => error,
                };
            let is_injected =
                error.to_string().contains("meta.redb") && world.has_damaged_metadata.load(Ordering::Relaxed);
            let has_cause = life.ended.is_cancelled() || error.to_string().contains("no storage space") || is_injected;
            assert!(has_cause, "node {node} cannot use its disk: {error}");
            tracing::info!(%error, "it ends");
            life.ended.cancel();
        }));
    }
}

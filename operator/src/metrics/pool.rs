//! Each pool's status as metrics. They are made at each scrape, so a series goes when what it describes does.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebb_crds::{Backlog, NodeSet, NodeState, NodeStatus, StoragePool, StoragePoolSpec, StoragePoolStatus};
use ebb_runtime::serve::register;
use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Opts, Registry};

use crate::exchange::JobCounts;
use crate::names::ResourceName;

const STATES: [NodeState; 9] = [
    NodeState::Pending,
    NodeState::Awake,
    NodeState::Waking,
    NodeState::Stopping,
    NodeState::Asleep,
    NodeState::Unreachable,
    NodeState::Lost,
    NodeState::Leaving,
    NodeState::Retired,
];

struct PoolSnapshot {
    spec: StoragePoolSpec,
    status: StoragePoolStatus,
    jobs: JobCounts,
}

impl PoolSnapshot {
    /// The nodes that hold data or parity.
    fn holders(&self) -> impl Iterator<Item = &NodeStatus> {
        self.status.nodes.iter().filter(|node| node.set != NodeSet::Waiting && node.state != NodeState::Lost)
    }

    /// The parity nodes and spares that the pool counts on, whether or not they sleep now.
    fn sleepers(&self) -> impl Iterator<Item = &NodeStatus> {
        let is_counted_on = |node: &&NodeStatus| node.replaced_by.is_none() && node.state != NodeState::Retired;
        self.status.nodes.iter().filter(|node| node.set != NodeSet::Fundamental).filter(is_counted_on)
    }
}

/// The value of one series.
struct Sample {
    /// The value of the family's own label. It is empty in a family that has none.
    label: String,
    value: f64,
}

type Samples = Vec<Sample>;

fn sample(label: impl Into<String>, value: f64) -> Sample {
    Sample { label: label.into(), value }
}

/// One metric, with a series for each pool and each value of its own `label`.
struct Family {
    name: &'static str,
    help: &'static str,
    label: Option<&'static str>,
    samples: fn(&PoolSnapshot) -> Samples,
}

/// The samples of a family with no label of its own. It has none if the value is not known.
fn one(value: impl Into<Option<f64>>) -> Samples {
    match value.into() {
        Some(value) => vec![sample("", value)],
        None => Vec::new(),
    }
}

fn each<const N: usize>(counts: [(&str, u64); N]) -> Samples {
    counts.map(|(label, count)| sample(label, count as f64)).into()
}

const FAMILIES: &[Family] = &[
    Family {
        name: "ebb_pool_condition",
        help: "1 while a condition of the pool holds.",
        label: Some("condition"),
        samples: |pool| {
            let conditions = pool.status.conditions.0.iter();
            conditions.map(|condition| sample(&condition.type_, f64::from(condition.status == "True"))).collect()
        },
    },
    Family {
        name: "ebb_pool_beyond_tolerance",
        help: "1 while some data cannot be read or rebuilt.",
        label: None,
        samples: |pool| {
            let protected = pool.status.conditions.get("Protected");
            one(f64::from(protected.is_some_and(|protected| protected.reason == "BeyondTolerance")))
        },
    },
    Family {
        name: "ebb_pool_nodes",
        help: "The pool's nodes in each state, but for lost ones that a spare has replaced.",
        label: Some("state"),
        samples: |pool| {
            let is_in = |node: &NodeStatus, state| {
                node.state == state && (state != NodeState::Lost || node.replaced_by.is_none())
            };
            let count = |state| pool.status.nodes.iter().filter(|node| is_in(node, state)).count();
            STATES.map(|state| sample(format!("{state:?}"), count(state) as f64)).into()
        },
    },
    Family {
        name: "ebb_pool_node_awake",
        help: "1 while a node is awake, 0 while it sleeps or wakes, and -1 while it has failed.",
        label: Some("node"),
        samples: |pool| {
            let level = |node: &NodeStatus| match node.state {
                NodeState::Awake | NodeState::Leaving => 1.0,
                NodeState::Unreachable | NodeState::Lost => -1.0,
                _ => 0.0,
            };
            pool.status.nodes.iter().map(|node| sample(&node.name, level(node))).collect()
        },
    },
    Family {
        name: "ebb_pool_node_used_ratio",
        help: "The share of a node's size that its files take.",
        label: Some("node"),
        samples: |pool| {
            let node_bytes = pool.spec.storage.size.get() as f64;
            pool.holders().map(|node| sample(&node.name, node.used_bytes as f64 / node_bytes)).collect()
        },
    },
    Family {
        name: "ebb_pool_capacity_bytes",
        help: "The size of the nodes that hold data or parity.",
        label: None,
        samples: |pool| one(pool.holders().count() as f64 * pool.spec.storage.size.get() as f64),
    },
    Family {
        name: "ebb_pool_used_bytes",
        help: "The bytes that data, staged copies and parity take.",
        label: None,
        samples: |pool| one(pool.holders().map(|node| node.used_bytes as f64).sum::<f64>()),
    },
    Family {
        name: "ebb_pool_reclaimable_bytes",
        help: "What a compaction would return.",
        label: None,
        samples: |pool| one(pool.status.repair.reclaimable_bytes as f64),
    },
    Family {
        name: "ebb_pool_utilization_ratio",
        help: "Users' load on the awake nodes.",
        label: None,
        samples: |pool| one(pool.status.repair.utilization.map(|percent| f64::from(percent) / 100.0)),
    },
    Family {
        name: "ebb_pool_utilization_threshold_ratio",
        help: "The load up to which repair starts.",
        label: None,
        samples: |pool| one(f64::from(pool.spec.repair.utilization_threshold) / 100.0),
    },
    Family {
        name: "ebb_pool_repair_backlog",
        help: "Stripes and staged segments that are left to repair.",
        label: Some("group"),
        samples: |pool| {
            let Backlog { g1, g2, g3, g4 } = pool.status.repair.backlog;
            each([("G1", g1), ("G2", g2), ("G3", g3), ("G4", g4)])
        },
    },
    Family {
        name: "ebb_pool_repair_backlog_bytes",
        help: "What is left to rebuild.",
        label: None,
        samples: |pool| one(pool.status.repair.backlog_bytes as f64),
    },
    Family {
        name: "ebb_pool_budget_bytes_per_second",
        help: "What repair, scrub and compaction may do.",
        label: None,
        samples: |pool| one(pool.status.repair.rate as f64),
    },
    Family {
        name: "ebb_pool_verified_timestamp_seconds",
        help: "Everything has been verified since then.",
        label: None,
        samples: |pool| one(pool.status.repair.verified_since.as_ref().map(|time| time.0.as_second() as f64)),
    },
    Family {
        name: "ebb_pool_scrub_interval_seconds",
        help: "How often everything is to be verified.",
        label: None,
        samples: |pool| one(pool.spec.repair.scrub_interval.get().as_secs_f64()),
    },
    Family {
        name: "ebb_pool_sleeper_seen_timestamp_seconds",
        help: "When a parity node or a spare last answered.",
        label: Some("node"),
        samples: |pool| {
            let seen = |node: &NodeStatus| Some(sample(&node.name, node.last_seen.as_ref()?.0.as_second() as f64));
            pool.sleepers().filter_map(seen).collect()
        },
    },
    Family {
        name: "ebb_pool_sleeper_check_interval_seconds",
        help: "How often each sleeper is to be seen.",
        label: None,
        samples: |pool| one(pool.spec.repair.check_sleepers_every.get().as_secs_f64()),
    },
    Family {
        name: "ebb_pool_wakeups_total",
        help: "How often a node of the pool was woken.",
        label: None,
        samples: |pool| one(pool.status.nodes.iter().map(|node| node.wakeups as f64).sum::<f64>()),
    },
    Family {
        name: "ebb_pool_boots_total",
        help: "How often a machine of the pool was switched on.",
        label: None,
        samples: |pool| one(pool.status.energy.boots as f64),
    },
    Family {
        name: "ebb_pool_awake_seconds_total",
        help: "How long the pool's machines have been on.",
        label: None,
        samples: |pool| one(pool.status.energy.awake_seconds as f64),
    },
    Family {
        name: "ebb_pool_energy_used_joules_total",
        help: "What the pool's machines have used, as measured or modelled.",
        label: Some("source"),
        samples: |pool| {
            let used = pool.status.energy.joules_used;
            let measured = pool.status.energy.joules_measured;
            each([("measured", measured), ("modelled", used.saturating_sub(measured))])
        },
    },
    Family {
        name: "ebb_pool_energy_saved_joules",
        help: "What sleep has saved, less the boots.",
        label: Some("source"),
        samples: |pool| vec![sample("modelled", pool.status.energy.joules_saved as f64)],
    },
    Family {
        name: "ebb_pool_power_saved_watts",
        help: "What the nodes that sleep now would use if they were idle, as modelled.",
        label: None,
        samples: |pool| {
            let is_off = |node: &&NodeStatus| {
                node.state == NodeState::Asleep && node.power.is_none_or(|power| power == ebb_crds::MachinePower::Off)
            };
            one(pool.status.nodes.iter().filter(is_off).count() as f64 * f64::from(pool.spec.power.model.idle_watts))
        },
    },
    Family {
        name: "ebb_pool_jobs",
        help: "Jobs whose input is fixed.",
        label: Some("state"),
        samples: |pool| each([("queued", pool.jobs.queued), ("running", pool.jobs.running)]),
    },
    Family {
        name: "ebb_pool_job_workers",
        help: "The workers of all running jobs.",
        label: None,
        samples: |pool| one(pool.jobs.workers as f64),
    },
    Family {
        name: "ebb_pool_job_damaged_blocks",
        help: "Blocks that jobs need and that are being repaired.",
        label: None,
        samples: |pool| one(pool.jobs.damaged_blocks as f64),
    },
];

impl Family {
    fn is_counter(&self) -> bool {
        self.name.ends_with("_total")
    }

    fn labels(&self) -> Vec<&'static str> {
        ["namespace", "pool"].into_iter().chain(self.label).collect()
    }

    fn collect(&self, pools: &BTreeMap<ResourceName, PoolSnapshot>) -> prometheus::Result<Vec<MetricFamily>> {
        let opts = Opts::new(self.name, self.help);
        let labels = self.labels();
        let counters = CounterVec::new(opts.clone(), &labels)?;
        let gauges = GaugeVec::new(opts, &labels)?;
        for (pool, snapshot) in pools {
            for Sample { label, value } in (self.samples)(snapshot) {
                let values = &[&pool.namespace, &pool.name, &label][..labels.len()];
                if self.is_counter() {
                    counters.with_label_values(values).inc_by(value);
                } else {
                    gauges.with_label_values(values).set(value);
                }
            }
        }
        Ok(if self.is_counter() { counters.collect() } else { gauges.collect() })
    }
}

#[derive(Clone)]
pub(crate) struct Pools {
    seen: Arc<Mutex<BTreeMap<ResourceName, PoolSnapshot>>>,
    descriptions: Vec<Desc>,
}

impl Pools {
    pub(super) fn new(registry: &Registry) -> Self {
        let describe = |family: &Family| {
            Desc::new(
                family.name.into(),
                family.help.into(),
                family.labels().into_iter().map(Into::into).collect(),
                Default::default(),
            )
        };
        let descriptions: prometheus::Result<_> = FAMILIES.iter().map(describe).collect();
        register(registry, descriptions.map(|descriptions| Self { seen: Arc::default(), descriptions }))
    }

    pub fn set(&self, pool: &StoragePool, status: &StoragePoolStatus, jobs: JobCounts) {
        let snapshot = PoolSnapshot { spec: pool.spec.clone(), status: status.clone(), jobs };
        self.seen.lock().insert(ResourceName::of(pool), snapshot);
    }

    pub fn forget(&self, pool: &ResourceName) {
        self.seen.lock().remove(pool);
    }
}

impl Collector for Pools {
    fn desc(&self) -> Vec<&Desc> {
        self.descriptions.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let seen = self.seen.lock();
        FAMILIES.iter().flat_map(|family| family.collect(&seen).expect("its names have been registered")).collect()
    }
}

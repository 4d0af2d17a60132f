//! The operator's Prometheus metrics.

use std::time::Duration;

use ebb_crds::{Backlog, NodeState, RepairStatus, StoragePool, StoragePoolStatus};
use ebb_sidecar::serve::register;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry};

use crate::context::{Name, name_of};

const CONDITIONS: [&str; 6] =
    ["Ready", "Protected", "Encoded", "RepairDeferred", "PrometheusAvailable", "DisruptionAllowed"];
const PRIORITIES: [&str; 4] = ["G1", "G2", "G3", "G4"];
/// The name and help of each gauge that has only a pool's labels, and its value.
type Figure = (&'static str, &'static str, fn(&StoragePool, &RepairStatus) -> Option<f64>);
const FIGURES: [Figure; 6] = [
    ("ebb_pool_utilization_ratio", "Users' load on the awake nodes.", |_, it| Some(f64::from(it.utilization?) / 100.0)),
    ("ebb_pool_utilization_threshold_ratio", "The load up to which repair starts.", |pool, _| {
        Some(f64::from(pool.spec.repair.utilization_threshold) / 100.0)
    }),
    ("ebb_pool_repair_backlog_bytes", "What is left to rebuild.", |_, it| Some(it.backlog_bytes as f64)),
    ("ebb_pool_budget_bytes_per_second", "What repair, scrub and compaction may do.", |_, it| Some(it.rate as f64)),
    ("ebb_pool_reclaimable_bytes", "What a compaction would return.", |_, it| Some(it.reclaimable_bytes as f64)),
    ("ebb_pool_verified_timestamp_seconds", "Everything has been verified since then.", |_, it| {
        Some(it.verified_since.as_ref()?.0.as_second() as f64)
    }),
];
const SOURCES: [&str; 2] = ["measured", "modelled"];
const STATES: [NodeState; 7] = [
    NodeState::Pending,
    NodeState::Awake,
    NodeState::Waking,
    NodeState::Stopping,
    NodeState::Asleep,
    NodeState::Unreachable,
    NodeState::Lost,
];

pub(crate) struct Metrics {
    reconciles: IntCounterVec,
    seconds: HistogramVec,
    conditions: IntGaugeVec,
    nodes: IntGaugeVec,
    wakeups: IntCounterVec,
    boots: IntCounterVec,
    awake_seconds: IntCounterVec,
    used: IntCounterVec,
    saved: IntGaugeVec,
    backlog: IntGaugeVec,
    figures: [GaugeVec; FIGURES.len()],
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let gauge = |name, help, label| {
            register(registry, IntGaugeVec::new(Opts::new(name, help), &["namespace", "pool", label]))
        };
        let counter = |name, help, labels| register(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let seconds = HistogramOpts::new("ebb_reconcile_duration_seconds", "How long reconciliations take.");
        Self {
            reconciles: counter("ebb_reconciles_total", "Reconciliations that have ended.", &["kind", "result"]),
            seconds: register(registry, HistogramVec::new(seconds, &["kind"])),
            conditions: gauge("ebb_pool_condition", "1 while a condition of the pool holds.", "condition"),
            backlog: gauge("ebb_pool_repair_backlog", "Stripes and staged segments that are left to repair.", "group"),
            figures: FIGURES.map(|(name, help, _)| {
                register(registry, GaugeVec::new(Opts::new(name, help), &["namespace", "pool"]))
            }),
            nodes: gauge("ebb_pool_nodes", "The pool's nodes in each state.", "state"),
            boots: counter(
                "ebb_pool_boots_total",
                "How often a machine of the pool was switched on.",
                &["namespace", "pool"],
            ),
            awake_seconds: counter(
                "ebb_pool_awake_seconds_total",
                "How long the pool's machines have been on.",
                &["namespace", "pool"],
            ),
            used: counter(
                "ebb_pool_energy_used_joules_total",
                "What the pool's machines have used.",
                &["namespace", "pool", "source"],
            ),
            saved: gauge("ebb_pool_energy_saved_joules", "What sleep has saved, less the boots.", "source"),
            wakeups: counter(
                "ebb_pool_wakeups_total",
                "How often a node of the pool was woken.",
                &["namespace", "pool"],
            ),
        }
    }

    pub fn reconciled(&self, kind: &str, succeeded: bool, took: Duration) {
        self.reconciles.with_label_values(&[kind, if succeeded { "ok" } else { "error" }]).inc();
        self.seconds.with_label_values(&[kind]).observe(took.as_secs_f64());
    }

    pub fn pool(&self, resource: &StoragePool, status: &StoragePoolStatus) {
        let ((namespace, pool), Backlog { g1, g2, g3, g4 }) = (&name_of(resource), status.repair.backlog);
        for (priority, count) in PRIORITIES.into_iter().zip([g1, g2, g3, g4]) {
            self.backlog.with_label_values(&[namespace, pool, priority]).set(count as i64);
        }
        for (gauges, (.., value)) in self.figures.iter().zip(FIGURES) {
            match value(resource, &status.repair) {
                Some(value) => gauges.with_label_values(&[namespace, pool]).set(value),
                None => drop(gauges.remove_label_values(&[namespace, pool])),
            }
        }
        for name in CONDITIONS {
            self.conditions.with_label_values(&[namespace, pool, name]).set(status.conditions.holds(name).into());
        }
        for state in STATES {
            let count = status.nodes.iter().filter(|node| node.state == state).count();
            self.nodes.with_label_values(&[namespace, pool, &format!("{state:?}")]).set(count as i64);
        }
        let raise = |counters: &IntCounterVec, labels: &[&str], total: u64| {
            let counter = counters.with_label_values(labels);
            counter.inc_by(total.saturating_sub(counter.get()));
        };
        let (energy, [measured, modelled]) = (&status.energy, SOURCES);
        raise(&self.wakeups, &[namespace, pool], status.nodes.iter().map(|node| node.wakeups).sum());
        raise(&self.boots, &[namespace, pool], energy.boots);
        raise(&self.awake_seconds, &[namespace, pool], energy.awake_seconds);
        raise(&self.used, &[namespace, pool, measured], energy.joules_measured);
        raise(&self.used, &[namespace, pool, modelled], energy.joules_used.saturating_sub(energy.joules_measured));
        self.saved.with_label_values(&[namespace, pool, modelled]).set(energy.joules_saved);
    }

    pub fn forget_pool(&self, (namespace, pool): &Name) {
        for name in CONDITIONS {
            let _ = self.conditions.remove_label_values(&[namespace, pool, name]);
        }
        for state in STATES {
            let _ = self.nodes.remove_label_values(&[namespace, pool, &format!("{state:?}")]);
        }
        for priority in PRIORITIES {
            let _ = self.backlog.remove_label_values(&[namespace, pool, priority]);
        }
        self.figures.iter().for_each(|gauges| drop(gauges.remove_label_values(&[namespace, pool])));
        for counters in [&self.wakeups, &self.boots, &self.awake_seconds] {
            let _ = counters.remove_label_values(&[namespace, pool]);
        }
        for labels in SOURCES.map(|source| [namespace, pool, source]) {
            let _ = (self.used.remove_label_values(&labels), self.saved.remove_label_values(&labels));
        }
    }
}

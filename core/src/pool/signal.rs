//! How busy the pool is with users' work: Prometheus's readings or the nodes' own, less what maintenance adds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::map::PoolMap;
use super::report::ResourceUsage;
use super::round::Round;
use super::spec::Monitoring;
use super::verdict::{ConditionVerdict, names};
use crate::id::NodeId;
use crate::repair::{HISTORY, Loads, Utilization, predict};
use crate::time::Timestamp;

/// What the nodes' own readings are averaged over.
const OWN_WINDOW: Duration = Duration::from_secs(10);
const SHORTEST_WINDOW: Duration = Duration::from_secs(1);
const SAMPLES_PER_WINDOW: u32 = 20;

/// One node's recent counters, and the loads that have been worked out for it.
#[derive(Clone, Debug, Default)]
struct Track {
    usage: VecDeque<ResourceUsage>,
    history: VecDeque<Utilization>,
    sampled: Timestamp,
}

/// Percentages, over a span of one node's [`ResourceUsage`].
struct Rates {
    cpu: f32,
    users_io: f32,
    maintenance: Utilization,
}

impl Track {
    fn record(&mut self, usage: ResourceUsage, window: Duration) {
        let age = |old: &ResourceUsage| usage.uptime.saturating_sub(old.uptime);
        if self.usage.back().is_some_and(|last| last.uptime > usage.uptime) {
            self.usage.clear();
        }
        if self.usage.iter().nth_back(1).is_some_and(|older| age(older) < OWN_WINDOW.max(window) / SAMPLES_PER_WINDOW) {
            self.usage.pop_back();
        }
        while self.usage.get(1).is_some_and(|second| age(second) >= OWN_WINDOW.max(window)) {
            self.usage.pop_front();
        }
        self.usage.push_back(usage);
    }

    fn add_maintenance_to(&self, total: &mut Utilization, window: Duration, bandwidth: f64) {
        let own = self.rates(window, bandwidth).map(|rates| rates.maintenance).unwrap_or_default();
        total.cpu += own.cpu;
        total.disk += own.disk;
    }

    /// Adds `load` to the history, at most twice in a `window`.
    fn sample(&mut self, load: Utilization, now: Timestamp, window: Duration) {
        if now.since(self.sampled) >= window / 2 {
            self.sampled = now;
            self.history.push_back(load);
            self.history.drain(..self.history.len().saturating_sub(HISTORY));
        }
    }

    fn next_load(&self) -> Utilization {
        let cpu: Vec<_> = self.history.iter().map(|load| load.cpu).collect();
        let disk: Vec<_> = self.history.iter().map(|load| load.disk).collect();
        Utilization { cpu: predict(&cpu), disk: predict(&disk) }
    }

    fn rates(&self, window: Duration, bandwidth: f64) -> Option<Rates> {
        let new = self.usage.back()?;
        let old = self.usage.iter().rfind(|old| new.uptime - old.uptime >= window).or(self.usage.front())?;
        let span = new.uptime - old.uptime;
        if span < SHORTEST_WINDOW {
            return None;
        }
        let share = |of: fn(&ResourceUsage) -> Duration| 100.0 * of(new).saturating_sub(of(old)).div_duration_f32(span);
        let link = 100.0 * new.users_bytes.saturating_sub(old.users_bytes) as f64 / span.as_secs_f64() / bandwidth;
        Some(Rates {
            cpu: share(|usage| usage.cpu),
            users_io: share(|usage| usage.users_disk).max(link as f32),
            maintenance: Utilization {
                cpu: share(|usage| usage.maintenance_cpu),
                disk: share(|usage| usage.maintenance_disk),
            },
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Signal(BTreeMap<NodeId, Track>);

/// One round's view of the load.
pub(super) struct LoadSample {
    /// Over the awake nodes; `None` until one of them has been measured.
    pub mean: Option<f32>,
    pub predicted: Loads,
    /// Whether it comes from Prometheus.
    pub source: ConditionVerdict,
}

/// What maintenance adds to the load of one machine.
#[derive(Clone, Copy, Default)]
struct MaintenanceLoad {
    over_own_window: Utilization,
    /// Over the window of Prometheus's readings.
    over_monitored_window: Utilization,
}

/// The name of the node's machine. A node whose machine is not known counts as having one to itself.
fn machine(map: &PoolMap, node: NodeId) -> Option<&String> {
    map.member(node).map(|member| member.machine.as_ref().unwrap_or(&member.name))
}

impl Signal {
    /// Takes in this round's reports, and works out users' load.
    pub fn read(&mut self, round: &Round, map: &PoolMap) -> LoadSample {
        let monitoring = &round.spec.overrides.monitoring;
        let bandwidth = round.spec.policy.model.bandwidth;
        let (window, monitored) = match monitoring {
            Monitoring::Read(window, loads) => (*window, Some(loads)),
            _ => (OWN_WINDOW, None),
        };
        self.0.retain(|&node, _| map.is_awake(node));
        // Nodes that share a machine all add to its load.
        let mut maintenance_by_machine = BTreeMap::<_, MaintenanceLoad>::new();
        for member in map.awake() {
            let track = self.0.entry(member.id).or_default();
            if let Some(report) = round.report(map, member) {
                track.record(report.usage, window);
            }
            let total = maintenance_by_machine.entry(machine(map, member.id)).or_default();
            track.add_maintenance_to(&mut total.over_own_window, OWN_WINDOW, bandwidth);
            track.add_maintenance_to(&mut total.over_monitored_window, window, bandwidth);
        }

        let mut peaks = Vec::new();
        let mut predicted = Loads::new();
        let mut unmonitored = Vec::new();
        for (&node, track) in &mut self.0 {
            let maintenance = maintenance_by_machine[&machine(map, node)];
            let load = if let Some(total) = monitored.and_then(|loads| loads.get(&node)) {
                let added = maintenance.over_monitored_window;
                Utilization { cpu: total.cpu - added.cpu, disk: total.disk - added.disk }
            } else {
                unmonitored.push(node);
                let Some(own) = track.rates(OWN_WINDOW, bandwidth) else { continue };
                Utilization { cpu: own.cpu - maintenance.over_own_window.cpu, disk: own.users_io }
            };
            if *monitoring == Monitoring::Pending {
                continue;
            }
            let load = Utilization { cpu: load.cpu.clamp(0.0, 100.0), disk: load.disk.clamp(0.0, 100.0) };
            track.sample(load, round.now, window);
            predicted.insert(node, track.next_load());
            peaks.push(load.peak());
        }
        let mean = (!peaks.is_empty()).then(|| peaks.iter().sum::<f32>() / peaks.len() as f32);
        LoadSample { mean, predicted, source: source(map, monitoring, &unmonitored) }
    }
}

fn source(map: &PoolMap, monitoring: &Monitoring, unmonitored: &[NodeId]) -> ConditionVerdict {
    let own_readings = |reason, cause: &str| {
        ConditionVerdict::unmet(reason, format!("{cause}: load comes from the sidecars' own readings"))
    };
    match monitoring {
        Monitoring::Unset => own_readings("NotConfigured", "repair.prometheus is not set"),
        Monitoring::Pending => ConditionVerdict::unmet("Pending", "waiting for its first answer"),
        Monitoring::Broken(reason, cause) => own_readings(*reason, cause),
        Monitoring::Read(..) => match names(map, |member| unmonitored.contains(&member.id)) {
            None => ConditionVerdict::met("Answering", "load comes from Prometheus"),
            Some(names) => ConditionVerdict::met(
                "PartlyAnswering",
                format!("it has no series for {names}, whose own readings are used"),
            ),
        },
    }
}

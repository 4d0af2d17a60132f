//! What a pool's jobs have done, together. No series names a job, so their number stays bounded.

use ebb_crds::DataJobStatus;
use ebb_runtime::serve::register;
use prometheus::{IntCounterVec, Opts, Registry};

use crate::context::Name;

type Count = (&'static str, fn(&DataJobStatus) -> u64);

/// The name, help and label of each counter, and what each value of the label counts.
const COUNTERS: [(&str, &str, &str, [Count; 2]); 3] = [
    (
        "ebb_pool_job_read_bytes_total",
        "Input that jobs have committed, by where it was read from.",
        "source",
        [("local", |it| it.bytes.local), ("remote", |it| it.bytes.remote)],
    ),
    (
        "ebb_pool_job_blocks_total",
        "Blocks that jobs have committed, by whose worker took them.",
        "taken",
        [("own", |it| it.blocks.done.saturating_sub(it.blocks.stolen)), ("stolen", |it| it.blocks.stolen)],
    ),
    (
        "ebb_pool_jobs_ended_total",
        "Jobs that have ended.",
        "result",
        [
            ("complete", |it| it.conditions.holds("Complete").into()),
            ("failed", |it| it.conditions.holds("Failed").into()),
        ],
    ),
];

pub(crate) struct Jobs([IntCounterVec; COUNTERS.len()]);

impl Jobs {
    pub(super) fn new(registry: &Registry) -> Self {
        let counter = |(name, help, label, _)| IntCounterVec::new(Opts::new(name, help), &["namespace", "pool", label]);
        Self(COUNTERS.map(|it| register(registry, counter(it))))
    }

    fn series(&self) -> impl Iterator<Item = (&IntCounterVec, Count)> {
        self.0.iter().zip(COUNTERS).flat_map(|(counters, (.., counts))| counts.map(|count| (counters, count)))
    }

    /// Adds what a job has done between two of its statuses.
    pub fn count(&self, (namespace, pool): &Name, old: &DataJobStatus, new: &DataJobStatus) {
        for (counters, (value, of)) in self.series() {
            counters.with_label_values(&[namespace, pool, value]).inc_by(of(new).saturating_sub(of(old)));
        }
    }

    /// A counter that begins at zero shows its first increase.
    pub fn open(&self, pool: &Name) {
        self.count(pool, &Default::default(), &Default::default());
    }

    pub fn forget(&self, (namespace, pool): &Name) {
        self.series().for_each(|(counters, (value, _))| drop(counters.remove_label_values(&[namespace, pool, value])));
    }
}

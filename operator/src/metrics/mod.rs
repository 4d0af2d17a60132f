//! The operator's Prometheus metrics.

mod jobs;
mod pool;

use std::time::Duration;

use ebb_runtime::serve::register;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};

pub(crate) struct Metrics {
    reconciles: IntCounterVec,
    seconds: HistogramVec,
    pub pools: pool::Pools,
    pub jobs: jobs::Jobs,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let reconciles = Opts::new("ebb_reconciles_total", "Reconciliations that have ended.");
        let seconds = HistogramOpts::new("ebb_reconcile_duration_seconds", "How long reconciliations take.");
        Self {
            reconciles: register(registry, IntCounterVec::new(reconciles, &["kind", "result"])),
            seconds: register(registry, HistogramVec::new(seconds, &["kind"])),
            pools: pool::Pools::new(registry),
            jobs: jobs::Jobs::new(registry),
        }
    }

    pub fn reconciled(&self, kind: &str, succeeded: bool, took: Duration) {
        self.reconciles.with_label_values(&[kind, if succeeded { "ok" } else { "error" }]).inc();
        self.seconds.with_label_values(&[kind]).observe(took.as_secs_f64());
    }
}

//! One node's machine, with its volume and its pod.

use std::sync::Arc;
use std::time::Duration;

use ebb_sidecar::Storage;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::checks::Harm;
use crate::disk::Volume;
use crate::life::{Clock, Life};
use crate::tally;

/// What the operator has last asked of a node's workload.
#[derive(Clone, Copy, Default)]
pub struct Intent {
    pub should_run: bool,
    /// The pool's Service sends clients to it.
    pub is_serving: bool,
    pub is_evictable: bool,
}

pub struct Pod {
    /// The [revision](crate::world::World::revision) that it was made from.
    pub revision: u32,
    /// Its process has ended unasked, and no other has started to work.
    pub has_crashed: bool,
}

pub struct Machine {
    pub domain: String,
    pub volume: Arc<Mutex<Volume>>,
    pub clock: Arc<Clock>,
    pub intent: Intent,
    pub pod: Option<Pod>,
    pub life: Option<Arc<Life>>,
    pub storage: Option<Arc<Storage>>,
    /// No process starts on it before then.
    pub starts_after: Instant,
    /// Until then it is off, and the platform knows that.
    pub off_until: Instant,
    /// It is cordoned, and its pod is evicted as soon as that is allowed.
    pub is_draining: bool,
    /// Its volume has left the cluster.
    pub is_gone: bool,
    pub harm: Harm,
}

impl Machine {
    pub fn new(domain: String, clock: Arc<Clock>) -> Self {
        Self {
            domain,
            volume: Arc::default(),
            clock,
            intent: Intent::default(),
            pod: None,
            life: None,
            storage: None,
            starts_after: Instant::now(),
            off_until: Instant::now(),
            is_draining: false,
            is_gone: false,
            harm: Harm::default(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.off_until <= Instant::now()
    }

    pub fn running(&self) -> Option<(Arc<Life>, Arc<Storage>)> {
        let life = self.life.clone().filter(|life| !life.ended.is_cancelled())?;
        Some((life, self.storage.clone()?))
    }

    /// Ends its process, and counts the tasks that this has done.
    pub fn kill(&mut self) {
        if let Some(life) = self.life.take() {
            life.ended.cancel();
        }
        let Some(storage) = self.storage.take() else { return };
        for family in storage.metrics().gather().iter().filter(|family| family.name() == "ebb_node_tasks_total") {
            for series in family.get_metric().iter().filter(|series| series.get_label()[0].value() == "done") {
                tally::add(series.get_label()[1].value(), series.get_counter().get_value() as u64);
            }
        }
    }

    /// Ends its process, and lets a moment pass before the next one starts.
    pub fn restart(&mut self) {
        self.kill();
        let pause = Duration::from_millis(rand::random_range(0..1500));
        self.starts_after = self.starts_after.max(Instant::now() + pause);
    }

    pub fn delete_pod(&mut self) {
        if self.pod.take().is_some() {
            self.restart();
        }
    }

    /// Cuts its power for `time`.
    pub fn switch_off(&mut self, time: Duration) {
        self.kill();
        self.volume.lock().cut_power();
        self.off_until = self.off_until.max(Instant::now() + time);
    }
}

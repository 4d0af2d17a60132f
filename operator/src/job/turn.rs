//! When a job whose input is fixed gets workers, and how many.

use std::time::SystemTime;

use ebb_core::id::NodeId;
use ebb_core::job::admit::Room;
use ebb_core::job::lifecycle::{Admission, JobState, QueuePlace};
use ebb_crds::{DataJob, DataJobStatus, Queue};
use ebb_protocol::calls::jobs::Progress;
use ebb_runtime::now;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;

use super::queues::{Entry, JobQueue};
use super::workers::{self, Placement};
use crate::exchange::PoolView;
use crate::names::ResourceName;

/// Admits the job if its turn has come, and gives it workers in the free slots. Returns its state if it has to wait.
pub(super) fn take(
    queue: &mut JobQueue,
    job: &DataJob,
    pool: &PoolView,
    progress: &Progress,
    status: &mut DataJobStatus,
) -> Option<JobState> {
    let name = ResourceName::of(job);
    let desired = workers::desired(job, pool, progress);

    if !status.conditions.holds("Admitted") {
        let since = MicroTime(Timestamp::try_from(SystemTime::from(now())).unwrap_or_default());
        status.queue.get_or_insert(Queue { since, position: 0 });
        queue.put(name.clone(), entry(job, progress, status));

        let waiting = queue.waiting(&pool.jobs);
        let ahead = waiting.iter().position(|(_, other)| **other == name)?;
        let (applicant, _) = &waiting[ahead];
        let place = QueuePlace {
            position: ahead + 1,
            queue_length: waiting.len(),
            blocks: progress.blocks,
            damaged_blocks: progress.health.damaged,
        };
        if let Some(shown) = &mut status.queue {
            shown.position = place.position as u32;
        }
        let room = Slots { pool, queue }.room(&desired);
        let verdict = pool.jobs.verdict(applicant, ahead as u32, room, now());
        match place.admission(verdict) {
            Admission::Deferred(state) => return Some(state),
            Admission::Granted { reason, message } => {
                status.queue = None;
                status.conditions.set("Admitted", true, reason, message);
            }
        }
    }

    // The entry is put before the job grows, so that the free slots allow for the workers that it has.
    queue.put(name.clone(), entry(job, progress, status));
    let slots = Slots { pool, queue };
    workers::grow(job, pool, progress, &desired, |node| slots.free(node), &mut status.workers);
    queue.put(name, entry(job, progress, status));
    None
}

fn entry(job: &DataJob, progress: &Progress, status: &DataJobStatus) -> Entry {
    let mut entry = Entry::of(status);
    entry.wanted.clone_from(&progress.health.wanted);
    // A job with a fixed number of workers has no use for more nodes.
    if job.spec.workers.is_none() {
        entry.backlog = progress.health.backlog;
    }
    entry
}

/// The room for workers beside a pool's nodes.
struct Slots<'a> {
    pool: &'a PoolView,
    queue: &'a JobQueue,
}

impl Slots<'_> {
    fn cores(&self, node: NodeId) -> u32 {
        self.pool.nodes.get(&node).map_or(0, |node| node.cores)
    }

    fn taken(&self, node: NodeId) -> u32 {
        self.queue.workers_beside(&self.pool.map.name(node))
    }

    fn free(&self, node: NodeId) -> u32 {
        let pod_limit = self.pool.nodes.get(&node).and_then(|node| node.pod_limit);
        self.pool.jobs.slots(self.cores(node), pod_limit).saturating_sub(self.taken(node))
    }

    fn room(&self, desired: &Placement) -> Room {
        let mut room = Room::default();
        for &node in desired.keys() {
            room.cores += self.cores(node);
            room.free_slots += self.free(node);
            room.idle_cores += self.cores(node).saturating_sub(self.taken(node));
        }
        room
    }
}

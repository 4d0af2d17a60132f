//! What the jobs of one pool know of each other: the queue, the slots that are taken, and the repairs they need.
//!
//! All that must outlive the operator is in the jobs' statuses, from which a new operator restores each queue.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use ebb_core::id::SegmentId;
use ebb_core::job::admit::{Applicant, JobPolicy};
use ebb_crds::{DataJob, DataJobStatus, Workers};
use ebb_runtime::now;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::exchange::{JobCounts, JobDemand, PoolJobs};
use crate::names::ResourceName;

/// A job whose entry has not been updated for this long holds up no other.
const ENTRY_LIFETIME: Duration = Duration::from_secs(10);
const MAX_WANTED_SEGMENTS: usize = 4096;

/// One job that waits or runs.
pub(super) struct Entry {
    updated: Instant,
    /// `None` once the job has been admitted.
    queued: Option<Applicant>,
    workers: Vec<Workers>,
    damaged_blocks: u64,
    /// The segments that the job needs repaired.
    pub wanted: Vec<SegmentId>,
    /// How long the job's splits would last, if it could use more workers.
    pub backlog: Duration,
}

impl Entry {
    pub fn of(status: &DataJobStatus) -> Self {
        let damaged = status.blocks.damaged;
        let queued =
            status.queue.as_ref().map(|queue| Applicant { since: SystemTime::from(queue.since.0).into(), damaged });
        Self {
            updated: Instant::now(),
            queued,
            workers: status.workers.clone(),
            damaged_blocks: damaged,
            wanted: Vec::new(),
            backlog: Duration::ZERO,
        }
    }
}

/// The jobs of one pool, by name.
#[derive(Default)]
pub(super) struct JobQueue(BTreeMap<ResourceName, Entry>);

impl JobQueue {
    /// The queue of `pool`, as the statuses of `jobs` have it. Those may include other pools' jobs.
    pub fn from_statuses(pool: &ResourceName, jobs: &[DataJob]) -> Self {
        let mut queue = Self::default();
        for job in jobs.iter().filter(|job| !job.has_ended()) {
            if let Some(status) = &job.status
                && status.pool.as_ref().is_some_and(|used| ResourceName::referred_to(job, used) == *pool)
            {
                queue.put(ResourceName::of(job), Entry::of(status));
            }
        }
        queue
    }

    pub fn put(&mut self, job: ResourceName, entry: Entry) {
        self.0.insert(job, entry);
    }

    fn fresh_entries(&self) -> impl Iterator<Item = (&ResourceName, &Entry)> {
        self.0.iter().filter(|(_, entry)| entry.updated.elapsed() < ENTRY_LIFETIME)
    }

    /// The jobs that wait, in their order, each with its name.
    pub fn waiting(&self, policy: &JobPolicy) -> Vec<(Applicant, &ResourceName)> {
        let mut waiting = Vec::new();
        for (name, entry) in self.fresh_entries() {
            if let Some(applicant) = entry.queued {
                waiting.push((applicant, name));
            }
        }
        policy.sort(&mut waiting, now());
        waiting
    }

    /// How many workers all jobs have beside a node.
    pub fn workers_beside(&self, node: &str) -> u32 {
        let groups = self.0.values().flat_map(|entry| &entry.workers);
        groups.filter(|group| group.node == node).map(|group| group.count).sum()
    }

    fn backlog(&self) -> Duration {
        self.fresh_entries().map(|(_, entry)| entry.backlog).max().unwrap_or_default()
    }

    /// The segments that jobs need repaired: first those of running jobs, then those of waiting jobs in order.
    fn wanted(&self, policy: &JobPolicy) -> Vec<SegmentId> {
        let running = self.fresh_entries().map(|(_, entry)| entry).filter(|entry| entry.queued.is_none());
        let waiting = self.waiting(policy).into_iter().map(|(_, name)| &self.0[name]);
        let segments = running.chain(waiting).flat_map(|entry| entry.wanted.iter().copied());
        let mut seen = BTreeSet::new();
        segments.filter(|&segment| seen.insert(segment)).take(MAX_WANTED_SEGMENTS).collect()
    }

    fn counts(&self) -> JobCounts {
        let mut counts = JobCounts::default();
        for entry in self.0.values() {
            match entry.queued {
                Some(_) => counts.queued += 1,
                None => counts.running += 1,
            }
            counts.workers += entry.workers.iter().map(|group| u64::from(group.count)).sum::<u64>();
            counts.damaged_blocks += entry.damaged_blocks;
        }
        counts
    }
}

/// Each pool's queue.
#[derive(Default)]
pub(crate) struct JobQueues(Mutex<HashMap<ResourceName, JobQueue>>);

impl JobQueues {
    pub(super) fn has(&self, pool: &ResourceName) -> bool {
        self.0.lock().contains_key(pool)
    }

    /// Gives the pool this queue, unless another job's reconciliation has been quicker.
    pub(super) fn restore(&self, pool: &ResourceName, queue: JobQueue) {
        self.0.lock().entry(pool.clone()).or_insert(queue);
    }

    pub(super) fn update<T>(&self, pool: &ResourceName, change: impl FnOnce(&mut JobQueue) -> T) -> T {
        change(self.0.lock().entry(pool.clone()).or_default())
    }

    pub(super) fn remove_job(&self, job: &ResourceName) {
        for queue in self.0.lock().values_mut() {
            queue.0.remove(job);
        }
    }
}

impl PoolJobs for JobQueues {
    fn demand(&self, pool: &ResourceName, policy: &JobPolicy) -> JobDemand {
        match self.0.lock().get(pool) {
            Some(queue) => JobDemand { backlog: queue.backlog(), wanted: queue.wanted(policy) },
            None => JobDemand::default(),
        }
    }

    fn counts(&self, pool: &ResourceName) -> JobCounts {
        self.0.lock().get(pool).map(JobQueue::counts).unwrap_or_default()
    }

    fn forget(&self, pool: &ResourceName) {
        self.0.lock().remove(pool);
    }
}

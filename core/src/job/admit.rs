//! When a job whose input has been checked may start.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Mode {
    #[default]
    #[n(0)]
    DataAware,
    /// A job waits until all of its input is repaired.
    #[n(1)]
    FixBeforeJob,
    /// Nothing is checked, and a read that fails waits for its repair.
    #[n(2)]
    FixInMap,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct JobPolicy {
    pub mode: Mode,
    pub max_wait: Duration,
    /// How many times a job's weight halves within `max_wait`.
    pub ratio: f64,
    /// A node's slots for each of its cores.
    pub overcommit: u32,
    /// The size of each node's stream buffer. With zero, every worker reads for itself.
    pub buffer_bytes: u64,
}

/// A job that waits to start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Applicant {
    /// When the job began to wait.
    pub since: Timestamp,
    /// How many of its blocks wait for a repair.
    pub damaged: u64,
}

/// The totals of the nodes that a job's workers would run beside.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    pub cores: u32,
    pub free_slots: u32,
    /// The cores for which there is no worker.
    pub idle_cores: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It starts, with nothing known to be damaged.
    Healthy,
    /// It starts, having waited for `max_wait`.
    Overdue,
    /// It starts, since cores are idle and no job is runnable.
    Idle,
    WaitsForRepair,
    WaitsForSlots,
}

impl JobPolicy {
    /// How many workers may run beside a node. A machine that limits its pods keeps a quarter of them for others, among
    /// them a storage pod that restarts.
    pub fn slots(&self, cores: u32, pod_limit: Option<u32>) -> u32 {
        let by_cores = cores.saturating_mul(self.overcommit);
        match pod_limit {
            Some(pods) => by_cores.min(pods - pods / 4),
            None => by_cores,
        }
    }

    fn is_runnable(&self, job: &Applicant, now: Timestamp) -> bool {
        job.damaged == 0 || (self.mode != Mode::FixBeforeJob && now.since(job.since) >= self.max_wait)
    }

    /// The job's damaged blocks, discounted by how long it has waited.
    pub fn weight(&self, job: &Applicant, now: Timestamp) -> f64 {
        let waited = now.since(job.since).as_secs_f64() / self.max_wait.as_secs_f64().max(0.001);
        job.damaged as f64 / (waited * self.ratio).exp2()
    }

    /// Puts the runnable jobs first, by their age, and then the others, the lightest first.
    pub fn sort<T>(&self, queue: &mut [(Applicant, T)], now: Timestamp) {
        // Runnable jobs have no weight, and `None` sorts first.
        let weight = |job: &Applicant| if self.is_runnable(job, now) { None } else { Some(self.weight(job, now)) };
        queue.sort_by(|(a, _), (b, _)| {
            let by_weight = match (weight(a), weight(b)) {
                (Some(a), Some(b)) => a.total_cmp(&b),
                (a, b) => a.is_some().cmp(&b.is_some()),
            };
            by_weight.then(a.since.cmp(&b.since))
        });
    }

    /// Whether `job` starts, with `ahead` others before it in the [sorted](Self::sort) queue.
    pub fn verdict(&self, job: &Applicant, ahead: u32, room: Room, now: Timestamp) -> Verdict {
        if !self.is_runnable(job, now) {
            let may_use_idle_cores = ahead == 0 && room.idle_cores > 0 && self.mode != Mode::FixBeforeJob;
            return if may_use_idle_cores { Verdict::Idle } else { Verdict::WaitsForRepair };
        }
        let slots_for_those_ahead = ahead.saturating_mul(room.cores);
        if room.free_slots <= slots_for_those_ahead {
            Verdict::WaitsForSlots
        } else if job.damaged == 0 {
            Verdict::Healthy
        } else {
            Verdict::Overdue
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: JobPolicy = JobPolicy {
        mode: Mode::DataAware,
        max_wait: Duration::from_secs(100),
        ratio: 2.0,
        overcommit: 4,
        buffer_bytes: 0,
    };
    const NOW: Timestamp = Timestamp(1_000_000);

    fn job(damaged: u64, waited: u64) -> Applicant {
        Applicant { since: Timestamp(NOW.0 - waited * 1000), damaged }
    }

    #[test]
    fn healthy_jobs_pass_flawed_ones_whose_weight_falls_until_nobody_passes_them() {
        assert_eq!(POLICY.weight(&job(10, 50), NOW), 5.0);
        let mut queue =
            [(job(6, 0), 'a'), (job(10, 50), 'b'), (job(0, 1), 'c'), (job(900, 100), 'd'), (job(4, 0), 'e')];
        POLICY.sort(&mut queue, NOW);
        assert_eq!(String::from_iter(queue.map(|(_, name)| name)), "dceba");
    }

    #[test]
    fn a_flawed_job_starts_when_it_is_overdue_or_first_in_an_idle_pool() {
        let room = |free_slots, idle_cores| Room { cores: 4, free_slots, idle_cores };
        let cases = [
            (job(0, 0), 0, room(1, 0), Verdict::Healthy),
            (job(0, 0), 1, room(4, 0), Verdict::WaitsForSlots),
            (job(0, 0), 1, room(5, 0), Verdict::Healthy),
            (job(3, 99), 0, room(12, 0), Verdict::WaitsForRepair),
            (job(3, 100), 0, room(12, 0), Verdict::Overdue),
            (job(3, 0), 0, room(13, 1), Verdict::Idle),
            (job(3, 0), 1, room(16, 4), Verdict::WaitsForRepair),
        ];
        for (job, ahead, room, verdict) in cases {
            assert_eq!(POLICY.verdict(&job, ahead, room, NOW), verdict, "{job:?} {room:?}");
        }
        let strict = JobPolicy { mode: Mode::FixBeforeJob, ..POLICY };
        assert_eq!(strict.verdict(&job(1, 500), 0, room(16, 4), NOW), Verdict::WaitsForRepair);
    }

    #[test]
    fn workers_leave_room_for_other_pods() {
        let policy = JobPolicy { overcommit: 4, ..JobPolicy::default() };
        assert_eq!(policy.slots(64, None), 256);
        assert_eq!(policy.slots(64, Some(110)), 83);
        assert_eq!(policy.slots(4, Some(110)), 16);
    }
}

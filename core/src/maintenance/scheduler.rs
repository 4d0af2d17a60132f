//! Which of a group's tasks run together, and what follows a task's failure.
//!
//! A task's *subjects* are the stripes or segments that it works on. An `uptime` is the time since any fixed moment,
//! by a clock that never steps.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::rescan::WATCH_INTERVAL;
use super::{Clearance, clearance};
use crate::catalogue::{Engagement, ScheduledTask, Task};
use crate::id::{Epoch, Uid};
use crate::pool::GroupMaintenance;
use crate::repair::Urgency;
use crate::time::Timestamp;

const TASKS_PER_LANE: usize = 3;
/// How long a stripe or segment is left alone after its task failed, unless the map changes.
const BACKOFF: Duration = Duration::from_secs(10);

/// Each lane has room for its own tasks, so that one kind of work does not queue behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lane {
    /// Work that never waits: its data has no margin left, or a job or an administrator has asked for it.
    Urgent,
    /// Work that has a deadline, even one that has passed. None starts while an urgent task runs.
    Deferrable,
    /// Work outside the budget, such as encoding.
    Unbudgeted,
}

impl Lane {
    fn of(due: Option<Urgency>) -> Self {
        match due {
            Some(Urgency::Now) => Self::Urgent,
            Some(Urgency::By(_) | Urgency::WhenQuiet) => Self::Deferrable,
            None => Self::Unbudgeted,
        }
    }
}

/// How a task has ended. With `is_disk_fault`, a node's disk has refused a file.
#[derive(Clone, Debug)]
pub enum TaskEnd {
    Done,
    /// The task failed while it was [`Clearance::Paused`], and may start again as soon as it is cleared.
    Paused {
        is_disk_fault: bool,
    },
    Failed {
        is_disk_fault: bool,
        cause: String,
    },
}

/// The later failure is the greater.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct TaskFailure {
    uptime: Duration,
    cause: String,
}

#[derive(Debug, Default)]
pub struct Scheduler {
    /// The tasks of the last scan that have yet to start, the most urgent first.
    queue: Vec<ScheduledTask>,
    /// The epoch of that scan.
    planned_at: Epoch,
    /// The lane of each task that is running.
    running: Vec<Lane>,
    /// For each stripe that is being rebuilt, the epoch at which the rebuild was planned.
    rebuilds: HashMap<Uid, Epoch>,
    ended_tasks: u64,
    /// The subjects whose task has just failed.
    backing_off: HashMap<Uid, TaskFailure>,
    /// The subjects whose last task failed because of a disk. Their next task looks for another holder.
    refused_by_disk: HashSet<Uid>,
}

impl Scheduler {
    pub fn replace_queue(&mut self, tasks: Vec<ScheduledTask>, planned_at: Epoch) {
        self.queue = tasks;
        self.planned_at = planned_at;
    }

    /// The queue was planned for the old map, and what failed under that map may succeed now.
    pub fn note_new_map(&mut self) {
        self.queue.clear();
        self.backing_off.clear();
    }

    pub fn end_backoffs(&mut self, uptime: Duration) {
        self.backing_off.retain(|_, failure| uptime.saturating_sub(failure.uptime) < BACKOFF);
    }

    /// Offers `start` each queued task that may run and has room in its lane. `start` says whether it has started the
    /// task. One that it declines is dropped, and is found again by a later scan.
    pub fn launch(
        &mut self,
        maintenance: GroupMaintenance,
        now: Timestamp,
        mut start: impl FnMut(ScheduledTask) -> bool,
    ) {
        for task in std::mem::take(&mut self.queue) {
            let lane = Lane::of(task.due);
            if clearance(maintenance, task.due, now) != Clearance::Run || !self.has_room_in(lane) {
                self.queue.push(task);
                continue;
            }
            let rebuilt_stripe = match &task.task {
                Task::Rebuild { stripe, .. } => Some(stripe.record.id),
                _ => None,
            };
            if start(task) {
                self.running.push(lane);
                self.rebuilds.extend(rebuilt_stripe.map(|stripe| (stripe, self.planned_at)));
            }
        }
    }

    fn has_room_in(&self, lane: Lane) -> bool {
        if lane == Lane::Deferrable && self.running.contains(&Lane::Urgent) {
            return false;
        }
        self.running.iter().filter(|&&running| running == lane).count() < TASKS_PER_LANE
    }

    /// Records the end of a task that [`Self::launch`] has started.
    pub fn finish(&mut self, subjects: &[Uid], due: Option<Urgency>, end: TaskEnd, uptime: Duration) {
        if let Some(index) = self.running.iter().position(|&lane| lane == Lane::of(due)) {
            self.running.swap_remove(index);
        }
        self.ended_tasks += 1;
        self.rebuilds.retain(|stripe, _| !subjects.contains(stripe));
        self.refused_by_disk.retain(|subject| !subjects.contains(subject));
        if let TaskEnd::Paused { is_disk_fault: true } | TaskEnd::Failed { is_disk_fault: true, .. } = end {
            self.refused_by_disk.extend(subjects);
        }
        if let TaskEnd::Failed { cause, .. } = end {
            for &subject in subjects {
                self.backing_off.insert(subject, TaskFailure { uptime, cause: cause.clone() });
            }
        }
    }

    /// The [epoch to report](crate::pool::GroupReport::epoch) for a scan at `scanned_at`.
    pub fn epoch_to_report(&self, scanned_at: Epoch) -> Epoch {
        self.rebuilds.values().copied().fold(scanned_at, Epoch::min)
    }

    /// What its earlier tasks mean for a subject that no task is at work on.
    pub fn engagement(&self, subject: Uid) -> Option<Engagement> {
        if self.backing_off.contains_key(&subject) {
            Some(Engagement::BackingOff)
        } else if self.refused_by_disk.contains(&subject) {
            Some(Engagement::DiskRefused)
        } else {
            None
        }
    }

    /// How long to wait for a task to end. A queued task may be cleared at any moment, so it shortens the wait.
    pub fn pause(&self, until_next_scan: Duration) -> Duration {
        if self.queue.is_empty() { until_next_scan } else { until_next_scan.min(WATCH_INTERVAL) }
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.running.is_empty()
    }

    /// The cause of the latest failure whose subjects are still backing off.
    pub fn latest_failure(&self) -> Option<String> {
        self.backing_off.values().max().map(|failure| failure.cause.clone())
    }

    pub fn subjects_backing_off(&self) -> usize {
        self.backing_off.len()
    }

    pub fn ended_tasks(&self) -> u64 {
        self.ended_tasks
    }
}

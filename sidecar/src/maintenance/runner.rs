//! Scanning a catalogue, and running the tasks that the scan finds. [`Scheduler`] decides which task runs when.
//!
//! Scans go on while tasks run, so a second failure is seen at once, and its repairs do not queue behind those that can
//! wait.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{self, CatalogueScan, Engagement, ScheduledTask, Segment, Task, Versioned, prefix};
use ebb_core::id::Uid;
use ebb_core::maintenance::{
    Clearance, LastScan, POLICY_POLL_INTERVAL, ScanDirectives, ScanInputs, Scheduler, TaskEnd, clearance, has_policy,
    pause_after_scan,
};
use ebb_core::meta::Table;
use ebb_core::pool::{Directives, GroupReport, PoolMap};
use ebb_core::repair::{ReadCounts, Urgency};
use ebb_runtime::{in_this_process, now};
use futures::TryStreamExt;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::coordinator::GroupCoordinator;
use crate::Result;
use crate::blocks::ReadCounter;
use crate::files::is_disk_fault;

const READ_COUNTS_LIFETIME: Duration = Duration::from_secs(30);

struct EndedTask {
    subjects: Vec<Uid>,
    due: Option<Urgency>,
    result: Result<()>,
}

struct Runner {
    /// The scheduler's times are counted from this moment.
    started: Instant,
    scheduler: Scheduler,
    running: JoinSet<EndedTask>,
    last_scan: Option<LastScan>,
    /// How often users have read each segment, which orders the repairs.
    read_counts: ReadCounts,
    /// `None` while there is nothing to repair.
    read_counts_fetched: Option<Instant>,
}

impl Runner {
    fn new() -> Self {
        Self {
            started: Instant::now(),
            scheduler: Scheduler::default(),
            running: JoinSet::new(),
            last_scan: None,
            read_counts: ReadCounts::default(),
            read_counts_fetched: None,
        }
    }

    fn has_stale_read_counts(&self) -> bool {
        self.read_counts_fetched.is_some_and(|at| at.elapsed() > READ_COUNTS_LIFETIME)
    }
}

impl GroupCoordinator {
    pub(super) async fn run_tasks(self: Arc<Self>) {
        let mut runner = Runner::new();
        let mut epoch = self.peers.map().epoch;
        let mut next_scan = Instant::now();
        loop {
            let map = self.peers.map();
            let directives = self.directives.get();
            let is_new_map = map.epoch != epoch;
            epoch = map.epoch;
            runner.scheduler.end_backoffs(runner.started.elapsed());
            if is_new_map {
                runner.scheduler.note_new_map();
            }
            if !has_policy(&directives) {
                next_scan = Instant::now() + POLICY_POLL_INTERVAL;
            } else if is_new_map || Instant::now() >= next_scan || runner.scheduler.is_idle() {
                let scan_time = self.scan_if_changed(&map, &directives, &mut runner).await;
                next_scan = Instant::now() + pause_after_scan(scan_time);
            }
            self.launch(&mut runner);
            let pause = runner.scheduler.pause(next_scan.saturating_duration_since(Instant::now()));
            tokio::select! {
                Some(ended) = runner.running.join_next() => self.finish(&mut runner, ended.expect("a task does not panic")),
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    /// Scans the catalogue unless that would find the same as last time, and says how long the scan took.
    async fn scan_if_changed(&self, map: &PoolMap, directives: &Directives, runner: &mut Runner) -> Duration {
        let revision = self.meta.get(catalogue::route(self.id), prefix(Table::Revision, self.id)).await;
        let inputs = ScanInputs {
            revision: revision.map_err(|error| format!("{error:?}")),
            epoch: map.epoch,
            directives: ScanDirectives::of(directives, self.id),
            subjects_backing_off: runner.scheduler.subjects_backing_off(),
            ended_tasks: runner.scheduler.ended_tasks(),
            engaged_subjects: self.engaged.lock().len(),
            has_stale_read_counts: runner.has_stale_read_counts(),
        };
        let started = Instant::now();
        let at = now();
        if !runner.last_scan.as_ref().is_some_and(|last| last.still_holds(&inputs, at)) {
            match self.scan(map, directives, runner).await {
                Ok(()) => runner.last_scan = Some(LastScan { inputs, at }),
                Err(error) => tracing::warn!(group = %self.id, %error, "cannot read the catalogue"),
            }
        }
        started.elapsed()
    }

    /// Replaces the group's report and its queue of tasks.
    async fn scan(&self, map: &PoolMap, directives: &Directives, runner: &mut Runner) -> Result<()> {
        let (mut report, mut tasks) = self.read_catalogue(map, directives, runner).await?;
        if report.backlog.due.is_none() {
            runner.read_counts_fetched = None;
        } else if runner.read_counts_fetched.is_none() || runner.has_stale_read_counts() {
            runner.read_counts = ReadCounter::of_pool(&self.peers, self.id).await;
            runner.read_counts_fetched = Some(Instant::now());
            (report, tasks) = self.read_catalogue(map, directives, runner).await?;
        }
        tracing::debug!(group = %self.id, epoch = %map.epoch, tasks = tasks.len(), "the catalogue has been scanned");
        report.trouble = runner.scheduler.latest_failure();
        report.epoch = runner.scheduler.epoch_to_report(map.epoch);
        report.busy |= !runner.running.is_empty();
        *self.scan_results.report.lock() = Some(report);
        runner.scheduler.replace_queue(tasks, map.epoch);
        Ok(())
    }

    async fn read_catalogue(
        &self,
        map: &PoolMap,
        directives: &Directives,
        runner: &Runner,
    ) -> Result<(GroupReport, Vec<ScheduledTask>)> {
        let engaged_at_start = self.engaged.lock().clone();
        let engagement = |subject| {
            if engaged_at_start.contains(&subject) || self.engaged.lock().contains(&subject) {
                return Some(Engagement::Working);
            }
            runner.scheduler.engagement(subject)
        };
        let mut scan = CatalogueScan::new(map, self.id, directives, &runner.read_counts, &engagement, now());
        let mut segments = self.rows(Table::Segment);
        while let Some((_, Versioned { version, record })) = segments.try_next().await? {
            if let Segment::Staged(record) = record {
                scan.staged(Versioned { version, record });
            }
        }
        let mut stripes = self.rows(Table::Stripe);
        while let Some((_, row)) = stripes.try_next().await? {
            scan.stripe(row);
        }
        Ok(scan.finish())
    }

    fn launch(self: &Arc<Self>, runner: &mut Runner) {
        let maintenance = self.directives.get().maintenance(self.id);
        runner.scheduler.launch(maintenance, now(), |ScheduledTask { task, due }| {
            let Some(engaged) = self.engage(task.subjects()) else { return false };
            let coordinator = self.clone();
            runner.running.spawn(in_this_process(async move {
                let result = coordinator.perform(task, due).await;
                let subjects = engaged.subjects.clone();
                drop(engaged);
                EndedTask { subjects, due, result }
            }));
            true
        });
    }

    fn finish(&self, runner: &mut Runner, EndedTask { subjects, due, result }: EndedTask) {
        let maintenance = self.directives.get().maintenance(self.id);
        let ending = match result {
            Ok(()) => TaskEnd::Done,
            Err(error) if clearance(maintenance, due, now()) == Clearance::Paused => {
                tracing::debug!(group = %self.id, subjects = list(&subjects), %error, "a task has been paused");
                TaskEnd::Paused { is_disk_fault: is_disk_fault(&error) }
            }
            Err(error) => {
                tracing::warn!(group = %self.id, %error, subjects = list(&subjects), "a task failed; will try again");
                TaskEnd::Failed { is_disk_fault: is_disk_fault(&error), cause: error.to_string() }
            }
        };
        runner.scheduler.finish(&subjects, due, ending, runner.started.elapsed());
    }

    async fn perform(&self, task: Task, due: Option<Urgency>) -> Result<()> {
        let name = name_of(&task);
        let subjects = list(&task.subjects());
        // Encoding, sealing and scrubbing are routine. Work that restores or moves files is worth a line by default.
        let is_repair = due.is_some() && !matches!(task, Task::Scrub(_));
        if is_repair {
            tracing::info!(group = %self.id, task = name, subjects, ?due, "a repair has begun");
        } else {
            tracing::debug!(group = %self.id, task = name, subjects, "a task has begun");
        }
        let started = Instant::now();
        let rate_token = due.map(|due| self.rate_token(due));
        let result = match task {
            Task::Abandon(stripe) => self.abandon(&stripe).await,
            Task::Restage { staged, copies } => self.restage(staged, copies, rate_token).await,
            Task::Rebuild { stripe, targets } => self.rebuild(stripe, &targets, rate_token).await,
            Task::Encode { data, parity } => self.encode(&data, &parity).await,
            Task::Move { stripe, targets } => self.relocate(stripe, &targets, rate_token).await,
            Task::Scrub(stripe) => self.scrub(stripe.record, rate_token).await,
        };
        self.count(name, &result);
        if is_repair && result.is_ok() {
            tracing::info!(group = %self.id, task = name, subjects, took = ?started.elapsed(), "a repair is done");
        }
        result
    }
}

/// The task's label in metrics and logs.
fn name_of(task: &Task) -> &'static str {
    match task {
        Task::Abandon(_) => "abandon",
        Task::Restage { .. } => "restage",
        Task::Rebuild { .. } => "rebuild",
        Task::Encode { .. } => "encode",
        Task::Move { .. } => "move",
        Task::Scrub(_) => "scrub",
    }
}

/// The ids of stripes or segments, for a log.
fn list(subjects: &[Uid]) -> String {
    Vec::from_iter(subjects.iter().map(Uid::to_string)).join(",")
}

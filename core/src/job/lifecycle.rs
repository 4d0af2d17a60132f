//! A job's state machine. The operator gathers the facts, and these functions say where the job stands.
//!
//! In each reconciliation a job passes these steps in order, until one of them gives it a state:
//!
//! 1. [`blocked_by_others`]: the jobs that it runs after, and those that write to the same place.
//! 2. [`JobLimits::judge`]: what its coordinator reports.
//! 3. [`QueuePlace::admission`]: its turn in the pool's queue.
//! 4. [`Report::with_workers`]: how its workers fare.

use super::admit::Verdict;
use super::ledger::BadObject;

/// How many bad objects a message names. The job's status has the others.
const NAMED_OBJECTS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The operator has nothing to do until something else changes.
    Waiting,
    /// The operator can do more at once.
    Busy,
    Failed,
    Complete,
}

/// Where a job stands, with the reason and the message for its conditions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JobState {
    pub phase: Phase,
    pub reason: &'static str,
    pub message: String,
}

impl JobState {
    pub fn waiting(reason: &'static str, message: impl Into<String>) -> Self {
        Self { phase: Phase::Waiting, reason, message: message.into() }
    }

    pub fn failed(reason: &'static str, message: impl Into<String>) -> Self {
        Self { phase: Phase::Failed, reason, message: message.into() }
    }

    fn busy(reason: &'static str, message: String) -> Self {
        Self { phase: Phase::Busy, reason, message }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Failed | Phase::Complete)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Complete,
    Failed,
}

/// What the jobs of one namespace need to know of each other before they start. `T` is a time.
#[derive(Clone, Debug)]
pub struct JobSummary<'a, T> {
    pub name: String,
    pub created: T,
    /// Whether its turn to fix its input has come.
    pub is_planned: bool,
    pub outcome: Option<Outcome>,
    /// The jobs that must complete first.
    pub after: &'a [String],
    pub output_dataset: &'a str,
    pub output_prefix: &'a str,
}

impl<T: Ord> JobSummary<'_, T> {
    fn shares_output_with(&self, other: &Self) -> bool {
        let is_nested =
            self.output_prefix.starts_with(other.output_prefix) || other.output_prefix.starts_with(self.output_prefix);
        self.output_dataset == other.output_dataset && is_nested
    }

    /// A planned job goes first, and otherwise the older one.
    fn goes_before(&self, other: &Self) -> bool {
        (!self.is_planned, &self.created, &self.name) < (!other.is_planned, &other.created, &other.name)
    }
}

/// The state of `job` if one of its namespace's `jobs` keeps it from starting.
pub fn blocked_by_others<'a, T: Ord>(job: &JobSummary<'a, T>, jobs: &[JobSummary<'a, T>]) -> Option<JobState> {
    for name in job.after {
        let dependency = jobs.iter().find(|other| other.name == *name);
        match dependency.and_then(|dependency| dependency.outcome) {
            Some(Outcome::Complete) => {}
            Some(Outcome::Failed) => {
                return Some(JobState::failed("DependencyFailed", format!("the job {name} failed")));
            }
            None => return Some(JobState::waiting("WaitingForJob", format!("the job {name} has not completed"))),
        }
    }
    // An output is empty until its job ends, so two jobs could both find it so.
    let rival =
        jobs.iter().find(|other| other.outcome.is_none() && other.shares_output_with(job) && other.goes_before(job))?;
    Some(JobState::waiting("OutputTaken", format!("the job {} writes to the same place", rival.name)))
}

/// How far a job's ledger has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LedgerStage {
    Planning,
    Running,
    Publishing,
    Complete,
    Stopped,
}

/// What a job's coordinator reports.
#[derive(Clone, Copy, Debug)]
pub struct Report<'a> {
    pub stage: LedgerStage,
    pub blocks: u64,
    pub done_blocks: u64,
    /// The objects that are beyond repair, if they are too many to pass over.
    pub lost_objects: &'a [BadObject],
    /// The objects that the job has passed over.
    pub bad_objects: &'a [BadObject],
    pub failed_runs: u64,
    pub last_failure: Option<&'a str>,
}

/// What is wrong with a job's workers, apart from what their command does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerTrouble {
    Waiting(String),
    Fatal(String),
}

/// What is said of a command or a pod that the kernel has killed for lack of memory.
pub const OUT_OF_MEMORY: &str =
    "ran out of memory: raise resources.limits.memory of the container worker in spec.podTemplate";

impl Report<'_> {
    /// The state of a job whose workers have been asked to run.
    pub fn with_workers(&self, trouble: Option<WorkerTrouble>) -> JobState {
        match trouble {
            Some(WorkerTrouble::Fatal(cause)) => JobState::failed("WorkersFailed", cause),
            Some(WorkerTrouble::Waiting(cause)) => JobState::waiting("WaitingForWorkers", cause),
            None => {
                let mut message = format!("{} of {} blocks are done", self.done_blocks, self.blocks);
                if let Some(failure) = self.last_failure.filter(|failure| !failure.is_empty()) {
                    message += &format!("; last failure: {failure}");
                }
                JobState::waiting("Running", message)
            }
        }
    }
}

/// What follows from a coordinator's report.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Next {
    /// The job is in this state, and needs no workers for it.
    Enter(JobState),
    /// The job has splits left.
    RunWorkers,
}

/// The parts of a job's spec by which a report is judged and described.
#[derive(Clone, Copy, Debug)]
pub struct JobLimits<'a> {
    pub max_bad_objects: u16,
    pub backoff_limit: u16,
    pub input_dataset: &'a str,
    pub output_url: &'a str,
}

impl JobLimits<'_> {
    pub fn judge(&self, report: &Report) -> Next {
        if !report.lost_objects.is_empty() {
            return Next::Enter(JobState::failed("DataDamaged", self.name_objects(report.lost_objects)));
        }
        let is_unpublished = matches!(report.stage, LedgerStage::Planning | LedgerStage::Running);
        if is_unpublished && report.bad_objects.len() > self.max_bad_objects.into() {
            return Next::Enter(JobState::failed("BadObjects", self.name_objects(report.bad_objects)));
        }

        let blocks = report.blocks;
        let output = self.output_url;
        Next::Enter(match report.stage {
            LedgerStage::Planning => JobState::busy("Planning", format!("{blocks} blocks have been listed")),
            LedgerStage::Running if report.failed_runs > self.backoff_limit.into() => {
                JobState::failed("BackoffLimitExceeded", report.last_failure.unwrap_or_default())
            }
            LedgerStage::Running if report.done_blocks == blocks => {
                JobState::busy("Publishing", format!("writing to {output}"))
            }
            LedgerStage::Running => return Next::RunWorkers,
            LedgerStage::Publishing => JobState::busy("Publishing", format!("writing the parts to {output}")),
            LedgerStage::Complete => JobState {
                phase: Phase::Complete,
                reason: "Complete",
                message: format!("the results of {blocks} blocks are in {output}"),
            },
            LedgerStage::Stopped => JobState::failed("Stopped", "its ledger has been closed"),
        })
    }

    fn name_objects(&self, objects: &[BadObject]) -> String {
        let describe = |object: &BadObject| format!("s3://{}/{}: {}", self.input_dataset, object.key, object.cause);
        let named: Vec<String> = objects.iter().take(NAMED_OBJECTS).map(describe).collect();
        let more = if objects.len() > NAMED_OBJECTS { "; status.badObjects has more" } else { "" };
        format!("{}{more} (maxBadObjects is {})", named.join("; "), self.max_bad_objects)
    }
}

/// A job in its pool's queue.
#[derive(Clone, Copy, Debug)]
pub struct QueuePlace {
    /// The first job has position 1.
    pub position: usize,
    pub queue_length: usize,
    pub blocks: u64,
    pub damaged_blocks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Granted { reason: &'static str, message: String },
    Deferred(JobState),
}

impl QueuePlace {
    pub fn admission(&self, verdict: Verdict) -> Admission {
        let damage = format!("{} of its {} blocks are damaged", self.damaged_blocks, self.blocks);
        let place = format!("it is number {} of {} in the queue", self.position, self.queue_length);
        let granted = |reason, message| Admission::Granted { reason, message };
        let deferred = |reason, message| Admission::Deferred(JobState::waiting(reason, message));
        match verdict {
            Verdict::Healthy => granted("InputFixed", format!("the input is {} blocks", self.blocks)),
            Verdict::Overdue => granted("MaxWaitPassed", format!("{damage}, and it has waited for jobs.maxWait")),
            Verdict::Idle => granted("SlotsIdle", format!("{damage}, and cores are idle")),
            Verdict::WaitsForRepair => deferred("WaitingForRepair", format!("{damage}; {place}")),
            Verdict::WaitsForSlots => {
                deferred("WaitingForSlots", format!("the slots beside its data are taken; {place}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: JobLimits =
        JobLimits { max_bad_objects: 0, backoff_limit: 3, input_dataset: "logs", output_url: "s3://out/a/" };
    const HALF_DONE: Report = Report {
        stage: LedgerStage::Running,
        blocks: 10,
        done_blocks: 5,
        lost_objects: &[],
        bad_objects: &[],
        failed_runs: 0,
        last_failure: None,
    };

    fn state(report: Report) -> JobState {
        match LIMITS.judge(&report) {
            Next::Enter(state) => state,
            Next::RunWorkers => report.with_workers(None),
        }
    }

    fn job(name: &str, created: u32, output_prefix: &'static str) -> JobSummary<'static, u32> {
        JobSummary {
            name: name.into(),
            created,
            is_planned: false,
            outcome: None,
            after: &[],
            output_dataset: "out",
            output_prefix,
        }
    }

    #[test]
    fn a_job_is_planned_runs_and_is_published() {
        assert_eq!(state(Report { stage: LedgerStage::Planning, ..HALF_DONE }).phase, Phase::Busy);
        assert_eq!(state(HALF_DONE), JobState::waiting("Running", "5 of 10 blocks are done"));
        assert_eq!(state(Report { done_blocks: 10, ..HALF_DONE }).reason, "Publishing");
        assert_eq!(state(Report { stage: LedgerStage::Complete, ..HALF_DONE }).phase, Phase::Complete);
    }

    #[test]
    fn failed_runs_end_a_job_only_beyond_its_backoff_limit() {
        let at_limit = Report { failed_runs: 3, last_failure: Some("exit 1"), ..HALF_DONE };
        assert_eq!(state(at_limit), JobState::waiting("Running", "5 of 10 blocks are done; last failure: exit 1"));
        assert_eq!(state(Report { failed_runs: 4, ..at_limit }), JobState::failed("BackoffLimitExceeded", "exit 1"));
    }

    #[test]
    fn bad_objects_fail_a_job_only_before_it_publishes_and_lost_ones_at_any_time() {
        let objects = [BadObject { key: "a".into(), cause: "not gzip".into() }];
        let bad = Report { bad_objects: &objects, ..HALF_DONE };
        assert_eq!(state(bad), JobState::failed("BadObjects", "s3://logs/a: not gzip (maxBadObjects is 0)"));
        let publishing = Report { stage: LedgerStage::Publishing, ..bad };
        assert_eq!(state(publishing).reason, "Publishing");
        assert_eq!(state(Report { lost_objects: &objects, ..publishing }).reason, "DataDamaged");
    }

    #[test]
    fn a_job_waits_for_its_dependency_and_fails_with_it() {
        let after = ["first".to_string()];
        let second = JobSummary { after: &after, ..job("second", 2, "b/") };
        let reason = |outcome| {
            let jobs = [JobSummary { outcome, ..job("first", 1, "a/") }];
            blocked_by_others(&second, &jobs).map(|state| state.reason)
        };
        assert_eq!(reason(None), Some("WaitingForJob"));
        assert_eq!(reason(Some(Outcome::Failed)), Some("DependencyFailed"));
        assert_eq!(reason(Some(Outcome::Complete)), None);
    }

    #[test]
    fn of_two_jobs_with_one_output_the_planned_one_goes_first_and_otherwise_the_older() {
        let mut jobs = [job("older", 1, "a/"), job("newer", 2, "a/b/")];
        assert!(blocked_by_others(&jobs[0], &jobs).is_none());
        assert!(blocked_by_others(&jobs[1], &jobs).is_some());
        jobs[1].is_planned = true;
        assert!(blocked_by_others(&jobs[0], &jobs).is_some());
    }
}

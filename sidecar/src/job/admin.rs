//! The job coordinator's answers to what the operator asks of a job.

use std::collections::BTreeMap;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::job::ledger::{BadObject, BucketPrefix, Counter, Failure, Job, Ledger, LedgerPhase};
use ebb_core::job::{JobConfig, MAX_BAD_OBJECTS};
use ebb_core::meta::{Span, Totals, Txn, TxnResult};
use ebb_core::object::Scope;
use ebb_core::tenant;
use ebb_protocol::calls::jobs::{Advance, Forget, JobHealth, Path, Progress, Stage, Stop};
use ebb_protocol::transport::{Access, Router};
use futures::{StreamExt, TryStreamExt};

use super::coordinator::CoordinatedJob;
use super::{Jobs, changed_meanwhile, ended};
use crate::pins::Pin;
use crate::{Error, Result};

pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route(Access::Operator, jobs, Jobs::advance);
    router.route(Access::Operator, jobs, async |jobs: Jobs, Stop { job }| jobs.stop(Ledger(job)).await);
    router.route(Access::Operator, jobs, async |jobs: Jobs, Forget { job }| {
        let ledger = Ledger(job);
        jobs.stop(ledger).await?;
        jobs.clear_working_rows(ledger).await?;
        jobs.meta.clear(ledger.route(), Span::prefix(ledger.job())).await
    });
}

impl Jobs {
    /// Admits or resumes the job if need be, does one step of its present phase, and reports its progress.
    async fn advance(self, call: Advance) -> Result<Progress> {
        let ledger = Ledger(call.job);
        let coordinated_job = self.coordinated_job(ledger)?;
        let _turn = coordinated_job.steps.lock().await;
        *coordinated_job.config.lock() = call.config;
        let (version, job) = match self.load(ledger).await? {
            Some((version, job)) if job.resumes < call.config.resumes => {
                self.resume(ledger, version, job, call.config).await?
            }
            Some(found) => found,
            None => self.admit(ledger, &call).await?,
        };
        match job.phase.clone() {
            LedgerPhase::Planning(cursor) => self.plan(ledger, version, job, cursor).await?,
            LedgerPhase::Running => self.publish_if_done(ledger, version, job, call.config).await?,
            LedgerPhase::Publishing(after) => self.publish(ledger, version, job, after).await?,
            LedgerPhase::Complete | LedgerPhase::Stopped(_) => {}
        }
        let progress = self.progress(ledger, &coordinated_job).await?;
        if progress.stage == Stage::Complete {
            self.clear_working_rows(ledger).await?;
        }
        Ok(progress)
    }

    /// Creates the job's row, and gives its version with the job.
    async fn admit(&self, ledger: Ledger, call: &Advance) -> Result<(Uid, Job)> {
        let input = self.resolve(&call.input).await?;
        let output = self.resolve(&call.output).await?;
        self.require_empty(&output).await?;
        let job = Job {
            input,
            output,
            format: call.format,
            header: None,
            phase: LedgerPhase::Planning(None),
            resumes: call.config.resumes,
            splits: 0,
            blocks: 0,
            homes: BTreeMap::new(),
        };
        let if_absent = Txn::default().check(ledger.job(), None);
        let version = self.store(ledger, if_absent, &job).await?;
        Ok((version, job))
    }

    /// Ties `path` to the bucket that has its name now.
    async fn resolve(&self, path: &Path) -> Result<BucketPrefix> {
        let bucket = self.objects.bucket(&Scope::Pool, &path.bucket).await?;
        Ok(BucketPrefix { bucket: bucket.id, name: bucket.name, prefix: path.prefix.clone() })
    }

    async fn require_empty(&self, BucketPrefix { bucket, name, prefix }: &BucketPrefix) -> Result<()> {
        let listed = self.objects.list(*bucket, prefix, None, 1).await?;
        let Some(entry) = listed.items.last() else { return Ok(()) };
        let name = tenant::own_name(name);
        Err(Error::Invalid(format!("the output prefix must be empty, and holds s3://{name}/{}", entry.key)))
    }

    /// Takes a job up where it was stopped, with its failures forgiven.
    async fn resume(&self, ledger: Ledger, version: Uid, mut job: Job, config: JobConfig) -> Result<(Uid, Job)> {
        if let LedgerPhase::Stopped(phase) = job.phase {
            job.phase = *phase;
        }
        match job.phase {
            // The job's own parts may be in the output, or may have been deleted since, so publishing starts again.
            // Only `_SUCCESS` must be absent: it would mean that another job has completed there.
            LedgerPhase::Publishing(_) => {
                job.phase = LedgerPhase::Publishing(None);
                let success = BucketPrefix { prefix: format!("{}_SUCCESS", job.output.prefix), ..job.output.clone() };
                self.require_empty(&success).await?;
            }
            LedgerPhase::Complete => {}
            _ => self.require_empty(&job.output).await?,
        }
        job.resumes = config.resumes;
        let txn = ledger.during(version).delete(ledger.failure()).delete(ledger.counter(Counter::Failures));
        let version = self.store(ledger, txn, &job).await?;
        Ok((version, job))
    }

    /// Begins to publish if every split is committed, unless the job has passed over too many objects.
    async fn publish_if_done(&self, ledger: Ledger, version: Uid, mut job: Job, config: JobConfig) -> Result<()> {
        let done = self.counter(ledger, Counter::Done).await?;
        if done.count as u64 != job.blocks {
            return Ok(());
        }
        // An object is rejected before its split is committed, so by now all bad ones are known.
        if self.bad_objects(ledger).await?.len() > config.max_bad_objects.into() {
            return Ok(());
        }
        job.phase = LedgerPhase::Publishing(None);
        let version = self.store(ledger, ledger.during(version), &job).await?;
        self.publish(ledger, version, job, None).await
    }

    /// Lists the objects that the job has passed over, up to one more than any job may allow.
    async fn bad_objects(&self, ledger: Ledger) -> Result<Vec<BadObject>> {
        let rows = self.meta.rows(ledger.route(), Span::prefix(ledger.bad_object("")));
        let rows = rows.take(usize::from(MAX_BAD_OBJECTS) + 1);
        rows.and_then(async |(_, row)| Ok(BadObject::from_bytes(&row.value)?)).try_collect().await
    }

    async fn progress(&self, ledger: Ledger, coordinated_job: &CoordinatedJob) -> Result<Progress> {
        let (version, job) = self.load(ledger).await?.ok_or_else(ended)?;
        let bad_objects = self.bad_objects(ledger).await?;
        let health = match job.phase {
            LedgerPhase::Running => self.check(ledger, version, coordinated_job, &bad_objects).await?,
            _ => JobHealth::default(),
        };
        let failure = self.meta.record::<Failure>(ledger.route(), ledger.failure()).await?;
        let channels = Some(coordinated_job.channels.lock().clone());
        Ok(Progress {
            stage: match job.phase {
                LedgerPhase::Planning(_) => Stage::Planning,
                LedgerPhase::Running => Stage::Running,
                LedgerPhase::Publishing(_) => Stage::Publishing,
                LedgerPhase::Complete => Stage::Complete,
                LedgerPhase::Stopped(_) => Stage::Stopped,
            },
            health,
            bad_objects,
            blocks: job.blocks,
            homes: job.homes,
            local_bytes: self.counter(ledger, Counter::Local).await?.bytes as u64,
            stolen: self.counter(ledger, Counter::Stolen).await?,
            done: self.counter(ledger, Counter::Done).await?,
            failures: self.counter(ledger, Counter::Failures).await?.count as u64,
            last_failure: failure.map(|(_, Failure(message))| message),
            channels,
        })
    }

    async fn counter(&self, ledger: Ledger, counter: Counter) -> Result<Totals> {
        let row = self.meta.record::<Totals>(ledger.route(), ledger.counter(counter)).await?;
        Ok(row.map(|(_, totals)| totals).unwrap_or_default())
    }

    async fn stop(&self, ledger: Ledger) -> Result<()> {
        let coordinated_job = self.coordinated_job(ledger)?;
        let _turn = coordinated_job.steps.lock().await;
        if let Some((version, job)) = self.load(ledger).await?
            && !matches!(job.phase, LedgerPhase::Complete | LedgerPhase::Stopped(_))
        {
            let phase = LedgerPhase::Stopped(job.phase.clone().into());
            self.store(ledger, ledger.during(version), &Job { phase, ..job }).await?;
        }
        self.coordinated.forget(ledger);
        Ok(())
    }

    /// Commits `txn` with a new row for the job, and gives that row's version.
    pub(super) async fn store(&self, ledger: Ledger, txn: Txn, job: &Job) -> Result<Uid> {
        self.store_pinned(ledger, txn, job, &Pin::new(&self.pins)).await
    }

    pub(super) async fn store_pinned(&self, ledger: Ledger, txn: Txn, job: &Job, pin: &Pin) -> Result<Uid> {
        match pin.commit(ledger.route(), txn.put(ledger.job(), job)).await? {
            TxnResult::Committed(version) => Ok(version),
            TxnResult::Refused { .. } => Err(changed_meanwhile()),
        }
    }

    async fn clear_working_rows(&self, ledger: Ledger) -> Result<()> {
        self.coordinated.forget(ledger);
        for prefix in ledger.working_rows() {
            self.meta.clear(ledger.route(), Span::prefix(prefix)).await?;
        }
        Ok(())
    }
}

//! The DataJob controller: admit, keep workers running, and publish.
//!
//! It gathers the facts and acts on them. [`ebb_core::job::lifecycle`] says which state they put a job in.

mod ending;
mod news;
mod prerequisites;
mod queues;
mod status;
mod turn;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ebb_core::id::{BadId, Uid};
use ebb_core::job::JobConfig;
use ebb_core::job::lifecycle::{JobLimits, JobState, Next, Phase};
use ebb_crds::{DataJob, DataJobStatus, Kind};
use ebb_protocol::calls::jobs::{Advance, Forget, Progress, coordinator};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Peer;
use futures::stream::BoxStream;
use kube::ResourceExt;

use self::news::JobNews;
use self::prerequisites::{Prerequisites, Setting};
use self::queues::JobQueue;
pub(crate) use self::queues::JobQueues;
use crate::context::Context;
use crate::error::with_causes;
use crate::exchange::{DependencyError, PoolView, PoolViews};
use crate::names::{self, ResourceName, namespace_of};
use crate::platform::{EventKind, Platform, WhichWorkers};
use crate::reconcile::{Cleanup, Controller, Requeue};
use crate::secrets::Secrets;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the job's uid is not a UUID")]
    BadUid(#[source] BadId),
    #[error("{node} does not answer")]
    CoordinatorSilent { node: String },
    #[error(transparent)]
    Dependency(DependencyError),
}

/// This lets `?` take each kind of [`DependencyError`].
impl<E> From<E> for Error
where
    DependencyError: From<E>,
{
    fn from(error: E) -> Self {
        Self::Dependency(error.into())
    }
}

type Result<T> = std::result::Result<T, Error>;

pub(crate) struct JobController<P> {
    context: Arc<Context<P>>,
    pools: Arc<PoolViews>,
    queues: Arc<JobQueues>,
    news: JobNews,
}

#[async_trait]
impl<P: Platform> Controller for JobController<P> {
    type Resource = DataJob;
    type Platform = P;
    type Error = Error;

    fn context(&self) -> &Context<P> {
        &self.context
    }

    fn news(&self) -> BoxStream<'static, ResourceName> {
        self.news.subscribe()
    }

    async fn reconcile(&self, job: &DataJob, status: &mut DataJobStatus) -> Result<Requeue> {
        if self.resume_if_asked(job, status).await? {
            return Ok(Requeue::AT_ONCE);
        }
        if job.has_ended() {
            self.set_aside(job);
            return self.wind_down(job).await;
        }

        let state = match self.advance(job, status).await {
            Ok(state) => state,
            Err(error) => JobState::waiting("WaitingForPool", with_causes(&error)),
        };
        if state.phase == Phase::Failed
            && let Some(ended) = self.status_if_ended(job).await?
        {
            *status = ended;
            return Ok(Requeue::AT_ONCE);
        }
        status::record_state(status, &state);
        if state.has_ended() {
            let kind = if state.phase == Phase::Failed { EventKind::Warning } else { EventKind::Normal };
            self.context.platform.event(job, state.reason, &state.message, kind).await;
        }
        if let Some(pool) = &status.pool {
            let previous = job.status.clone().unwrap_or_default();
            self.context.metrics.jobs.count(&ResourceName::referred_to(job, pool), &previous, status);
        }
        Ok(match state.phase {
            Phase::Waiting => Requeue::After(self.context.interval),
            Phase::Busy | Phase::Failed | Phase::Complete => Requeue::AT_ONCE,
        })
    }

    async fn finalize(&self, job: &DataJob) -> Result<Cleanup> {
        self.set_aside(job);
        self.release_workers(job, WhichWorkers::All).await?;
        self.tell_coordinator(job, |job| Forget { job }).await?;
        Ok(Cleanup::Finished)
    }
}

impl<P: Platform> JobController<P> {
    pub fn new(context: Arc<Context<P>>, pools: Arc<PoolViews>, queues: Arc<JobQueues>) -> Self {
        Self { context, pools, queues, news: JobNews::default() }
    }

    /// Takes a job out of its pool's queue, and stops listening for news of it.
    fn set_aside(&self, job: &DataJob) {
        let name = ResourceName::of(job);
        self.queues.remove_job(&name);
        self.news.forget(&name);
    }

    /// The job's stored status, if another operator has ended the job since it was read. That one knows the cause, where
    /// this one may have found only that the ledger is closed.
    async fn status_if_ended(&self, job: &DataJob) -> Result<Option<DataJobStatus>> {
        let stored = self.context.platform.get::<DataJob>(&namespace_of(job), &job.name_any()).await?;
        Ok(stored.filter(|stored| stored.uid() == job.uid() && stored.has_ended()).and_then(|stored| stored.status))
    }

    /// Takes a job that has not ended as far as it can go now.
    async fn advance(&self, job: &DataJob, status: &mut DataJobStatus) -> Result<JobState> {
        if let Err(invalid) = job.check(None) {
            return Ok(JobState::failed("InvalidSpec", invalid.to_string()));
        }
        if is_past_deadline(job) {
            return Ok(JobState::failed("DeadlineExceeded", "it ran longer than activeDeadlineSeconds"));
        }
        if job.spec.suspend {
            return self.suspend(job, status).await;
        }
        let setting = match self.prerequisites(job).await? {
            Prerequisites::Met(setting) => setting,
            Prerequisites::Unmet(state) => return Ok(state),
        };

        let id = id_of(job)?;
        let call = advance_call(job, id, &setting, status.resumes);
        let pool = setting.pool;
        status.pool = Some(pool.name.seen_from(&namespace_of(job)));
        let progress = match coordinator_of(&pool, id)?.call(&call).await {
            Ok(progress) => progress,
            Err(ebb_protocol::Error::Invalid(cause)) => return Ok(JobState::failed("Refused", cause)),
            Err(ebb_protocol::Error::Damaged(cause)) => return Ok(JobState::failed("DataDamaged", cause)),
            Err(error) => return Err(error.into()),
        };
        status::record_progress(status, &progress);
        status::record_paths(status, &pool.map, &progress);

        let spec = &job.spec;
        let output_url = format!("s3://{}/{}", spec.output.dataset, spec.output.prefix);
        let limits = JobLimits {
            max_bad_objects: spec.max_bad_objects,
            backoff_limit: spec.backoff_limit,
            input_dataset: &spec.input.dataset,
            output_url: &output_url,
        };
        match limits.judge(&status::report(&progress)) {
            Next::Enter(state) => Ok(state),
            Next::RunWorkers => self.run_workers(job, id, &pool, &progress, status).await,
        }
    }

    async fn suspend(&self, job: &DataJob, status: &mut DataJobStatus) -> Result<JobState> {
        self.context.platform.stop_workers(job, WhichWorkers::All).await?;
        status.workers.clear();
        status.queue = None;
        self.set_aside(job);
        Ok(JobState::waiting("Suspended", "spec.suspend is true"))
    }

    /// Runs the job's workers, once its turn has come.
    async fn run_workers(
        &self,
        job: &DataJob,
        id: Uid,
        pool: &PoolView,
        progress: &Progress,
        status: &mut DataJobStatus,
    ) -> Result<JobState> {
        let platform = &self.context.platform;
        if !self.queues.has(&pool.name) {
            let jobs = platform.list_with_tenants::<DataJob>(&pool.name.namespace).await?;
            self.queues.restore(&pool.name, JobQueue::from_statuses(&pool.name, &jobs));
        }
        let waiting = self.queues.update(&pool.name, |queue| turn::take(queue, job, pool, progress, status));
        if let Some(waiting) = waiting {
            return Ok(waiting);
        }

        self.news.listen(ResourceName::of(job), id, coordinator_of(pool, id)?.clone());
        let secret = names::job_secret(&job.name_any());
        Secrets::beside(platform, job).ensure_certificate(&secret, &pool.issuer, Identity::Job(id)).await?;
        let groups = workers::groups(job, pool, &status.workers);
        let trouble = platform.run_workers(job, &groups).await?;
        Ok(status::report(progress).with_workers(trouble))
    }
}

fn is_past_deadline(job: &DataJob) -> bool {
    let Some(running_for) = status::true_for(job, "Admitted") else { return false };
    job.spec.active_deadline_seconds.is_some_and(|seconds| running_for > Duration::from_secs(seconds.into()))
}

fn id_of(job: &DataJob) -> Result<Uid> {
    let hex_digits = job.uid().unwrap_or_default().replace('-', "");
    hex_digits.parse().map_err(Error::BadUid)
}

fn coordinator_of(pool: &PoolView, job: Uid) -> Result<&Peer> {
    let node = coordinator(&pool.map, job)?;
    match pool.nodes.get(&node) {
        Some(reachable) => Ok(&reachable.peer),
        None => Err(Error::CoordinatorSilent { node: pool.map.name(node) }),
    }
}

fn advance_call(job: &DataJob, id: Uid, setting: &Setting, resumes: u32) -> Advance {
    let pool = &setting.pool;
    let spec = &job.spec;
    Advance {
        job: id,
        input: setting.input.clone(),
        output: setting.output.clone(),
        format: setting.format,
        config: JobConfig {
            mode: pool.jobs.mode,
            max_wait: pool.jobs.max_wait,
            stealing: spec.stealing,
            max_bad_objects: spec.max_bad_objects,
            resumes,
            bandwidth: pool.bandwidth,
            repair_rate: pool.repair_rate,
        },
    }
}

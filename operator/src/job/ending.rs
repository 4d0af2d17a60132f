//! A job that has ended: winding it down, and taking it up again.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::Uid;
use ebb_crds::{DataJob, DataJobStatus, Dataset, Kind, RESUME_ANNOTATION, is_resource_name};
use ebb_protocol::calls::Call;
use ebb_protocol::calls::jobs::Stop;
use kube::ResourceExt;

use super::status::true_for;
use super::{JobController, Result, coordinator_of, id_of};
use crate::exchange::PoolView;
use crate::names::{self, ResourceName, namespace_of};
use crate::platform::{EventKind, Platform, WhichWorkers};
use crate::reconcile::Requeue;

/// How long the workers of a job that has ended are given to exit by themselves.
const WIND_DOWN: Duration = Duration::from_secs(10);

impl<P: Platform> JobController<P> {
    /// Acts once on each value of the resume annotation, and says whether that has resumed the job.
    pub(super) async fn resume_if_asked(&self, job: &DataJob, status: &mut DataJobStatus) -> Result<bool> {
        let request = job.annotations().get(RESUME_ANNOTATION).cloned();
        let is_new_request = request.is_some() && request != status.resumed;
        let resumes = is_new_request && job.is("Failed");
        if resumes {
            self.resume(job, status).await?;
        }
        status.resumed = request;
        Ok(resumes)
    }

    async fn resume(&self, job: &DataJob, status: &mut DataJobStatus) -> Result<()> {
        let platform = &self.context.platform;
        platform.stop_workers(job, WhichWorkers::All).await?;
        status.resumes += 1;
        status.failures = 0;
        status.pool = None;
        status.queue = None;
        status.workers.clear();
        let message = format!("it goes on from {} of {} blocks", status.blocks.done, status.blocks.total);
        for condition in ["Admitted", "Complete", "Failed"] {
            status.conditions.set(condition, false, "Resumed", &message);
        }
        platform.event(job, "Resumed", &message, EventKind::Normal).await;
        Ok(())
    }

    /// Closes a failed job's ledger, and then in their time releases the workers and deletes the job.
    pub(super) async fn wind_down(&self, job: &DataJob) -> Result<Requeue> {
        let ended_for = true_for(job, "Complete").or(true_for(job, "Failed")).unwrap_or_default();
        // A coordinator that does not answer must not hold up the other steps, so its error is returned after them.
        let mut ledger_closed = Ok(());
        if job.is("Failed") {
            ledger_closed = self.tell_coordinator(job, |job| Stop { job }).await;
        }
        if ended_for >= WIND_DOWN {
            self.release_workers(job, WhichWorkers::Unfinished).await?;
        }
        let time_to_live = job.spec.ttl_seconds_after_finished.map(|seconds| Duration::from_secs(seconds.into()));
        let until_deletion = time_to_live.map(|time_to_live| time_to_live.saturating_sub(ended_for));
        if until_deletion == Some(Duration::ZERO) {
            self.context.platform.delete::<DataJob>(&namespace_of(job), &job.name_any()).await?;
        }
        ledger_closed?;

        let until_release = WIND_DOWN.checked_sub(ended_for);
        let until_next_step = [until_deletion, until_release].into_iter().flatten().min();
        Ok(match until_next_step {
            Some(wait) => Requeue::After(wait),
            None => Requeue::OnChange,
        })
    }

    /// Stops the workers, and deletes their certificate.
    pub(super) async fn release_workers(&self, job: &DataJob, which: WhichWorkers) -> Result<()> {
        let platform = &self.context.platform;
        platform.stop_workers(job, which).await?;
        platform.delete_secret(&namespace_of(job), &names::job_secret(&job.name_any())).await?;
        Ok(())
    }

    /// Makes a call to the job's coordinator, if there still is a pool that could hold its ledger.
    pub(super) async fn tell_coordinator<C: Call<Reply = ()>>(&self, job: &DataJob, call: fn(Uid) -> C) -> Result<()> {
        let id = id_of(job)?;
        if let Some(pool) = self.pool_with_ledger(job).await?
            && pool.has_formed()
        {
            coordinator_of(&pool, id)?.call(&call(id)).await?;
        }
        Ok(())
    }

    /// The status names the pool even if the job's Datasets have gone. But a job may have a ledger before its status
    /// says so, and then its input tells.
    async fn pool_with_ledger(&self, job: &DataJob) -> Result<Option<Arc<PoolView>>> {
        let platform = &self.context.platform;
        if let Some(pool) = job.status.as_ref().and_then(|status| status.pool.as_ref()) {
            return Ok(self.pools.find_named(platform, &ResourceName::referred_to(job, pool)).await?);
        }
        // Release 0.1.0 accepted names that no Dataset can have, and such a job must still be deletable.
        if !is_resource_name(&job.spec.input.dataset) {
            return Ok(None);
        }
        match platform.get::<Dataset>(&namespace_of(job), &job.spec.input.dataset).await? {
            Some(dataset) => Ok(self.pools.find(platform, &dataset).await?),
            None => Ok(None),
        }
    }
}

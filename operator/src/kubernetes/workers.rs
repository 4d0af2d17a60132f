//! A DataJob's workers: one Kubernetes Job for each worker group.

use std::collections::BTreeSet;

use ebb_crds::{DataJob, StoragePool};
use k8s_openapi::api::batch::v1::{Job, JobCondition};
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams, Patch};

use super::api::found;
use super::cache::get;
use super::error::ApiError;
use super::labels::{JOB, JOB_UID};
use super::platform::Kubernetes;
use super::pod_status::{obstacle, phase};
use super::worker_pod;
use crate::error::with_causes;
use crate::names::{ResourceName, namespace_of};
use crate::platform::{Resources, Result, WhichWorkers, WorkerGroup, WorkerTrouble};

/// The Job's condition `name`, if that is true.
fn condition<'a>(job: &'a Job, name: &str) -> Option<&'a JobCondition> {
    let conditions = job.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == name && condition.status == "True")
}

fn has_finished(job: &Job) -> bool {
    condition(job, "Complete").is_some() || condition(job, "Failed").is_some()
}

impl Kubernetes {
    pub async fn start_worker_groups(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        for group in groups {
            let name = worker_pod::name(job, group);
            let trouble = match get(&self.cache.jobs, Some(&namespace_of(job)), &name) {
                Some(existing) => self.grow_group(job, &existing, group).await?,
                None => self.create_group(job, group).await?,
            };
            if trouble.is_some() {
                return Ok(trouble);
            }
        }

        let pods = self.cache.pods.state_filter(|pod| pod.labels().get(JOB_UID) == job.metadata.uid.as_ref());
        if pods.iter().any(|pod| phase(pod) == Some("Running")) {
            return Ok(None);
        }
        let cause = pods.iter().find_map(|pod| Some(format!("{}: {}", pod.name_any(), obstacle(pod)?)));
        Ok(Some(WorkerTrouble::Waiting(cause.unwrap_or("no worker's pod is running yet".into()))))
    }

    async fn grow_group(&self, job: &DataJob, existing: &Job, group: &WorkerGroup) -> Result<Option<WorkerTrouble>> {
        let name = existing.name_any();
        if let Some(failed) = condition(existing, "Failed") {
            let cause = failed.message.as_deref().unwrap_or_default();
            return Ok(Some(WorkerTrouble::Fatal(format!("the pods of the Job {name} failed: {cause}"))));
        }
        let parallelism = existing.spec.as_ref().and_then(|spec| spec.parallelism);
        if parallelism < Some(group.count as i32) {
            let grown = Patch::Merge(serde_json::json!({"spec": {"parallelism": group.count}}));
            found(self.cluster.api::<Job>(&namespace_of(job)).patch(&name, &Default::default(), &grown).await)?;
        }
        Ok(None)
    }

    async fn create_group(&self, job: &DataJob, group: &WorkerGroup) -> Result<Option<WorkerTrouble>> {
        let new = match worker_pod::job(&self.config, job, group) {
            Ok(new) => new,
            Err(error) => {
                let message = format!("the workers' pods are not valid: {}", with_causes(&error));
                return Ok(Some(WorkerTrouble::Fatal(message)));
            }
        };
        match self.cluster.api::<Job>(&namespace_of(job)).create(&Default::default(), &new).await {
            Ok(_) => Ok(None),
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(None),
            Err(kube::Error::Api(status)) if status.is_invalid() => Ok(Some(WorkerTrouble::Fatal(status.message))),
            Err(error) => Err(ApiError::from(error).into()),
        }
    }

    /// The DataJobs on `pool` that have workers of another image than the operator's. A Job's template cannot change,
    /// so it may start pods of its own image until it has finished.
    pub async fn find_older_worker_groups(&self, pool: &StoragePool) -> Result<Vec<String>> {
        let ResourceName { namespace, name: pool_name } = ResourceName::of(pool);
        let older = self.cache.jobs.state_filter(|group| {
            let is_other_image = group.annotations().get(worker_pod::IMAGE) != Some(&self.config.image);
            group.namespace().as_ref() == Some(&namespace) && is_other_image && !has_finished(group)
        });
        let mut on_this_pool = Vec::new();
        for name in BTreeSet::from_iter(older.iter().filter_map(|group| group.labels().get(JOB))) {
            let job = self.cluster.get::<DataJob>(&namespace, name).await?;
            // Workers whose job has gone, or has not said which pool it uses, may be on any.
            let pool_of_job = job.and_then(|job| job.status?.pool);
            if pool_of_job.is_none_or(|used| used == pool_name) {
                on_this_pool.push(name.clone());
            }
        }
        Ok(on_this_pool)
    }

    pub async fn delete_worker_groups(&self, job: &DataJob, which: WhichWorkers) -> Result<()> {
        let api = self.cluster.api::<Job>(&namespace_of(job));
        let ours = ListParams::default().labels(&format!("{JOB_UID}={}", job.uid().unwrap_or_default()));
        for group in api.list(&ours).await.map_err(ApiError::from)? {
            if which == WhichWorkers::All || !has_finished(&group) {
                found(api.delete(&group.name_any(), &DeleteParams::background()).await)?;
            }
        }
        Ok(())
    }
}

//! A DataJob's workers: one Kubernetes Job for each crew.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use ebb_crds::{DataJob, StoragePool};
use k8s_openapi::api::batch::v1::{Job, JobCondition};
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams, Patch};

use super::api::{found, plain};
use super::cache::get;
use super::labels::{JOB, JOB_UID};
use super::nodes::obstacle;
use super::platform::Kubernetes;
use super::worker_pod;
use crate::context::name_of;
use crate::platform::{Crew, Resources, Trouble};

fn condition<'a>(job: &'a Job, name: &str) -> Option<&'a JobCondition> {
    job.status.as_ref()?.conditions.as_ref()?.iter().find(|it| it.type_ == name && it.status == "True")
}

fn has_finished(job: &Job) -> bool {
    condition(job, "Complete").or(condition(job, "Failed")).is_some()
}

impl Kubernetes {
    pub async fn start_crews(&self, job: &DataJob, crews: &[Crew]) -> Result<Option<Trouble>> {
        let namespace = name_of(job).0;
        for crew in crews {
            let name = worker_pod::name(job, crew);
            if let Some(existing) = get(&self.cache.jobs, Some(&namespace), &name) {
                match condition(&existing, "Failed") {
                    Some(failed) => {
                        let cause = failed.message.as_deref().unwrap_or_default();
                        return Ok(Some(Trouble::Fatal(format!("the pods of the Job {name} failed: {cause}"))));
                    }
                    None if existing.spec.as_ref().and_then(|spec| spec.parallelism) < Some(crew.count as i32) => {
                        let grown = Patch::Merge(serde_json::json!({"spec": {"parallelism": crew.count}}));
                        found(self.cluster.api::<Job>(&namespace).patch(&name, &Default::default(), &grown).await)?;
                        continue;
                    }
                    None => continue,
                }
            }
            let new = worker_pod::job(&self.config, job, crew).and_then(|new| Ok(serde_json::from_value(new)?));
            let new = match new {
                Ok(new) => new,
                Err(error) => return Ok(Some(Trouble::Fatal(format!("the workers' pods are not valid: {error:#}")))),
            };
            match self.cluster.api::<Job>(&namespace).create(&Default::default(), &new).await {
                Err(kube::Error::Api(status)) if status.is_already_exists() => {}
                Err(kube::Error::Api(status)) if status.is_invalid() => {
                    return Ok(Some(Trouble::Fatal(status.message)));
                }
                created => drop(created.map_err(plain)?),
            }
        }
        let pods = self.cache.pods.state_filter(|pod| pod.labels().get(JOB_UID) == job.metadata.uid.as_ref());
        let runs = |pod: &Arc<k8s_openapi::api::core::v1::Pod>| {
            pod.status.as_ref().is_some_and(|it| it.phase.as_deref() == Some("Running"))
        };
        let cause = pods.iter().find_map(|pod| Some(format!("{}: {}", pod.name_any(), obstacle(pod)?)));
        Ok((!pods.iter().any(runs)).then(|| Trouble::Waiting(cause.unwrap_or("no worker's pod is running yet".into()))))
    }

    /// A Job's template cannot change, so it may start pods of its own image until it has finished.
    pub async fn find_older_crews(&self, pool: &StoragePool) -> Result<Vec<String>> {
        let (namespace, pool_name) = name_of(pool);
        let older = self.cache.jobs.state_filter(|crew| {
            let is_other_image = crew.annotations().get(worker_pod::IMAGE) != Some(&self.config.image);
            crew.namespace().as_ref() == Some(&namespace) && is_other_image && !has_finished(crew)
        });
        let mut on_this_pool = Vec::new();
        for name in BTreeSet::from_iter(older.iter().filter_map(|crew| crew.labels().get(JOB))) {
            let job = self.cluster.get::<DataJob>(&namespace, name).await?;
            // Workers whose job has gone, or has not said which pool it uses, may be on any.
            if job.and_then(|job| job.status?.pool).is_none_or(|used| used == pool_name) {
                on_this_pool.push(name.clone());
            }
        }
        Ok(on_this_pool)
    }

    pub async fn delete_crews(&self, job: &DataJob, keep_finished: bool) -> Result<()> {
        let api = self.cluster.api::<Job>(&name_of(job).0);
        let ours = ListParams::default().labels(&format!("{JOB_UID}={}", job.uid().unwrap_or_default()));
        for crew in api.list(&ours).await.map_err(plain)? {
            if !(keep_finished && has_finished(&crew)) {
                found(api.delete(&crew.name_any(), &DeleteParams::background()).await)?;
            }
        }
        Ok(())
    }
}

//! A DataJob's workers: one Kubernetes Job for each worker group.

use std::collections::BTreeSet;
use std::sync::Arc;

use ebb_core::job::lifecycle::OUT_OF_MEMORY;
use ebb_crds::{DataJob, StoragePool};
use k8s_openapi::api::batch::v1::{Job, JobCondition};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Taint, Toleration};
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams, Patch};

use super::api::found;
use super::cache::get;
use super::error::ApiError;
use super::labels::{CLAIM, JOB, JOB_UID, NODE};
use super::machines::lasting_taints;
use super::platform::Kubernetes;
use super::pod_status::{obstacle, phase, ran_out_of_memory};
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
    /// A group that cannot start yet does not keep the others from starting.
    pub async fn start_worker_groups(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        let pods = self.cache.pods.state_filter(|pod| {
            pod.metadata.namespace == job.metadata.namespace && pod.labels().get(JOB_UID) == job.metadata.uid.as_ref()
        });
        let mut refusal = None;
        for group in groups {
            let name = worker_pod::name(job, group);
            let trouble = match get(&self.cache.jobs, Some(&namespace_of(job)), &name) {
                Some(existing) => self.tend_group(job, &existing, group, &pods).await?,
                None => self.create_group(job, group).await?,
            };
            if matches!(trouble, Some(WorkerTrouble::Fatal(_))) {
                return Ok(trouble);
            }
            refusal = refusal.or(trouble);
        }
        if refusal.is_some() {
            return Ok(refusal);
        }

        if pods.iter().any(|pod| phase(pod) == Some("Running")) {
            return Ok(None);
        }
        let cause = pods.iter().find_map(|pod| Some(format!("{}: {}", pod.name_any(), obstacle(pod)?)));
        Ok(Some(WorkerTrouble::Waiting(cause.unwrap_or("no worker's pod is running yet".into()))))
    }

    /// `pods` are those of all of the DataJob's groups.
    async fn tend_group(
        &self,
        job: &DataJob,
        existing: &Job,
        group: &WorkerGroup,
        pods: &[Arc<Pod>],
    ) -> Result<Option<WorkerTrouble>> {
        let name = existing.name_any();
        let is_own = |pod: &&Arc<Pod>| pod.owner_references().iter().any(|owner| owner.name == name);
        let own_pods = Vec::from_iter(pods.iter().filter(is_own));
        if let Some(failed) = condition(existing, "Failed") {
            let cause = if own_pods.iter().any(|pod| ran_out_of_memory(pod)) {
                format!("a pod {OUT_OF_MEMORY}")
            } else {
                failed.message.clone().unwrap_or_default()
            };
            return Ok(Some(WorkerTrouble::Fatal(format!("the pods of the Job {name} failed: {cause}"))));
        }
        let parallelism = existing.spec.as_ref().and_then(|spec| spec.parallelism);
        if parallelism < Some(group.count as i32) {
            let grown = Patch::Merge(serde_json::json!({"spec": {"parallelism": group.count}}));
            found(self.cluster.api::<Job>(&namespace_of(job)).patch(&name, &Default::default(), &grown).await)?;
        }
        let has_live_pod = own_pods.iter().any(|pod| !matches!(phase(pod), Some("Failed" | "Succeeded")));
        if has_live_pod || has_finished(existing) {
            return Ok(None);
        }
        let refusal = self.pod_refusal(existing).await;
        Ok(refusal.map(|refusal| WorkerTrouble::Waiting(format!("the Job {name} has no pod: {refusal}"))))
    }

    /// One toleration for each lasting taint of the group's machine that a storage pod there tolerates. The pod's own tolerations
    /// may be much wider, and would bring evicted workers back to a machine that is being drained.
    fn storage_tolerations(&self, group: &WorkerGroup) -> Vec<Toleration> {
        let machine = group.machine.as_ref();
        let Some(node) = machine.and_then(|name| get(&self.cache.machines, None, name)) else { return Vec::new() };
        let is_beside = |pod: &Pod| {
            let is_storage = pod.labels().contains_key(NODE) && pod.namespace().as_ref() == Some(&group.pool_namespace);
            is_storage && pod.spec.as_ref().is_some_and(|spec| spec.node_name.as_ref() == machine)
        };
        let pods = self.cache.pods.state_filter(is_beside);
        let of_storage =
            Vec::from_iter(pods.iter().filter_map(|pod| pod.spec.as_ref()?.tolerations.as_ref()).flatten());
        let is_tolerated = |taint: &&Taint| {
            of_storage.iter().any(|toleration| toleration.key.as_ref().is_none_or(|key| *key == taint.key))
        };
        let tolerate = |taint: &Taint| Toleration {
            key: Some(taint.key.clone()),
            operator: Some("Exists".into()),
            effect: Some(taint.effect.clone()),
            ..Default::default()
        };
        lasting_taints(&node).filter(is_tolerated).map(tolerate).collect()
    }

    async fn create_group(&self, job: &DataJob, group: &WorkerGroup) -> Result<Option<WorkerTrouble>> {
        let around = worker_pod::Surroundings {
            rules: self.namespace_rules(&namespace_of(job)),
            tolerations: self.storage_tolerations(group),
        };
        let new = match worker_pod::job(&self.config, &around, job, group) {
            Ok(new) => new,
            Err(error) => {
                let message = format!("the workers' pods are not valid: {}", with_causes(&error));
                return Ok(Some(WorkerTrouble::Fatal(message)));
            }
        };
        match self.cluster.api::<Job>(&namespace_of(job)).create(&Default::default(), &new).await {
            Ok(_) => Ok(None),
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(None),
            // A malformed quantity in the template is a bad request, and a full quota forbids.
            Err(kube::Error::Api(status)) if status.is_invalid() || status.code == 400 => {
                Ok(Some(WorkerTrouble::Fatal(status.message)))
            }
            Err(kube::Error::Api(status)) if status.code == 403 => Ok(Some(WorkerTrouble::Waiting(status.message))),
            Err(error) => Err(ApiError::from(error).into()),
        }
    }

    /// The DataJobs on `pool` that have workers of another image than the operator's. A Job's template cannot change,
    /// so it may start pods of its own image until it has finished. Tenants' jobs are not among them, since a pool has
    /// no tenants before version 2.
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

    /// Deletes the groups that mount `claim`. Kubernetes removes no PVC while a pod names it, even one that has ended.
    /// A DataJob that still runs makes its group anew, with no local path.
    pub async fn delete_worker_groups_on(&self, claim: &PersistentVolumeClaim) -> Result<()> {
        let groups = self.cache.jobs.state_filter(|group| {
            group.metadata.namespace == claim.metadata.namespace
                && group.labels().get(CLAIM) == claim.metadata.name.as_ref()
        });
        let api = self.cluster.api::<Job>(&claim.namespace().unwrap_or_default());
        for group in groups {
            found(api.delete(&group.name_any(), &DeleteParams::background()).await)?;
        }
        Ok(())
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

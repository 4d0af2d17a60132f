//! What a job needs before its coordinator is called: its datasets, the jobs before it, and its pool.

use std::sync::Arc;
use std::time::SystemTime;

use ebb_core::job::lifecycle::{JobState, JobSummary, Outcome, blocked_by_others};
use ebb_core::records::Format;
use ebb_core::time::Timestamp;
use ebb_crds::{DataJob, Dataset, Kind};
use ebb_protocol::calls::jobs::Path;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;

use super::{JobController, Result};
use crate::exchange::PoolView;
use crate::names::{namespace_of, pool_of, stored_bucket};
use crate::ownership::has_status_of_another;
use crate::platform::Platform;

/// What a job's datasets say of it.
pub(super) struct Setting {
    pub pool: Arc<PoolView>,
    pub format: Format,
    pub input: Path,
    pub output: Path,
}

pub(super) enum Prerequisites {
    Met(Setting),
    Unmet(JobState),
}

impl<P: Platform> JobController<P> {
    pub(super) async fn prerequisites(&self, job: &DataJob) -> Result<Prerequisites> {
        let platform = &self.context.platform;
        let namespace = namespace_of(job);
        let spec = &job.spec;

        let waiting = |message| Prerequisites::Unmet(JobState::waiting("WaitingForDataset", message));
        let mut datasets = Vec::new();
        for name in [&spec.input.dataset, &spec.output.dataset] {
            match platform.get::<Dataset>(&namespace, name).await? {
                Some(dataset) if job.is_planned() || dataset.is("Ready") => datasets.push(dataset),
                Some(_) => {
                    return Ok(waiting(format!("the Dataset {name} is not ready: its condition Ready says why")));
                }
                None => return Ok(waiting(format!("there is no Dataset {name}"))),
            }
        }
        let input = &datasets[0];
        let output = &datasets[1];
        if pool_of(input) != pool_of(output) {
            let message = format!(
                "spec.output.dataset: it is in the pool {}, and must be in the input's, {}",
                output.spec.pool, input.spec.pool
            );
            return Ok(Prerequisites::Unmet(JobState::failed("InvalidSpec", message)));
        }

        if !job.is_planned() {
            let jobs = platform.list::<DataJob>(&namespace).await?;
            let summaries: Vec<_> = jobs.iter().map(summary).collect();
            if let Some(state) = blocked_by_others(&summary(job), &summaries) {
                return Ok(Prerequisites::Unmet(state));
            }
        }

        let pool = self.pools.require(platform, input).await?;
        if is_overtaken_by_recovery(job, &pool) {
            let message = "the pool's metadata was recovered before it ended: check its input, and run it again";
            return Ok(Prerequisites::Unmet(JobState::failed("MetadataRecovered", message)));
        }
        Ok(Prerequisites::Met(Setting {
            pool,
            format: spec.input.records.as_ref().unwrap_or(&input.spec.records).model(),
            input: Path { bucket: stored_bucket(input), prefix: spec.input.prefix.clone() },
            output: Path { bucket: stored_bucket(output), prefix: spec.output.prefix.clone() },
        }))
    }
}

fn summary(job: &DataJob) -> JobSummary<'_, Option<Time>> {
    let outcome = if has_status_of_another(job) {
        None
    } else if job.is("Complete") {
        Some(Outcome::Complete)
    } else if job.is("Failed") {
        Some(Outcome::Failed)
    } else {
        None
    };
    JobSummary {
        name: job.name_any(),
        created: job.creation_timestamp(),
        is_planned: job.is_planned(),
        outcome,
        after: &job.spec.after,
        output_dataset: &job.spec.output.dataset,
        output_prefix: &job.spec.output.prefix,
    }
}

/// Whether the pool's metadata has been recovered since the job was created or last resumed. Its input, its ledger or
/// its output may then have lost rows.
fn is_overtaken_by_recovery(job: &DataJob, pool: &PoolView) -> bool {
    let Some(recovered_at) = pool.map.recovered_at else { return false };
    // The condition turns false when the job begins, and again when it is resumed.
    let began = match job.conditions().iter().find(|condition| condition.type_ == "Failed") {
        Some(condition) => Some(condition.last_transition_time.clone()),
        None => job.creation_timestamp(),
    };
    began.is_some_and(|began| Timestamp::from(SystemTime::from(began.0)) < recovered_at)
}

//! Which datasets need no check, as far as memory shows.
//!
//! A check takes about eight calls, which thousands of datasets cannot each make every few seconds. So a dataset rests
//! for as long as the [`Inputs`] of its last check stay the same. Its Secrets are not among those, since the operator may
//! not watch Secrets. For their sake all datasets are checked in turn, at [`CHECKS_PER_SECOND`].

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::time::Timestamp;
use ebb_crds::{Dataset, DatasetStatus};
use ebb_protocol::calls::datasets::BucketSummary;
use kube::ResourceExt;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client_settings::S3Access;
use crate::exchange::PoolView;
use crate::names::{ResourceName, stored_bucket};

const CHECKS_PER_SECOND: f64 = 4.0;

/// What the outcome of a check depends on, apart from the Secrets.
#[derive(Debug, PartialEq)]
pub(super) struct Inputs {
    uid: Option<String>,
    generation: Option<i64>,
    annotations: BTreeMap<String, String>,
    finalizers: Vec<String>,
    status: Option<DatasetStatus>,
    /// `None` while no node of the pool serves.
    pool: Option<ServingPool>,
}

#[derive(Debug, PartialEq)]
struct ServingPool {
    uid: Option<String>,
    recovered_at: Option<Timestamp>,
    access: Arc<S3Access>,
    bucket: BucketSummary,
}

impl Inputs {
    /// `None` if the dataset needs a check whatever the last one found.
    pub fn of(dataset: &Dataset, pool: Option<&PoolView>) -> Option<Self> {
        let pool = match pool.filter(|pool| pool.serving().next().is_some()) {
            Some(pool) => Some(ServingPool {
                uid: pool.uid.clone(),
                recovered_at: pool.map.recovered_at,
                access: pool.s3.clone(),
                bucket: pool.buckets.as_ref()?.get(&stored_bucket(dataset))?.clone(),
            }),
            None => None,
        };
        Self::with(dataset, pool)
    }

    fn with(dataset: &Dataset, pool: Option<ServingPool>) -> Option<Self> {
        let has_expired_key = pool.as_ref().is_some_and(|pool| pool.bucket.has_expired_key);
        if has_expired_key || dataset.metadata.deletion_timestamp.is_some() {
            return None;
        }
        Some(Self {
            uid: dataset.uid(),
            generation: dataset.metadata.generation,
            annotations: dataset.annotations().clone(),
            finalizers: dataset.finalizers().to_vec(),
            status: dataset.status.clone(),
            pool,
        })
    }

    pub fn is_pool_serving(&self) -> bool {
        self.pool.is_some()
    }
}

struct Check {
    at: Instant,
    /// `None` if the check must be repeated.
    inputs: Option<Inputs>,
    /// The share of a full turn after which the dataset is due. It keeps datasets from all being due together.
    share_of_turn: f64,
}

/// The last check of each dataset.
#[derive(Default)]
pub(super) struct Resting(Mutex<HashMap<ResourceName, Check>>);

impl Resting {
    pub fn record(&self, dataset: ResourceName, inputs: Option<Inputs>) {
        let mut checks = self.0.lock();
        let has_rested = checks.get(&dataset).is_some_and(|last| last.inputs.is_some() && last.inputs == inputs);
        let share_of_turn = if has_rested { 1.0 } else { rand::random() };
        checks.insert(dataset, Check { at: Instant::now(), inputs, share_of_turn });
    }

    pub fn forget(&self, dataset: &ResourceName) {
        self.0.lock().remove(dataset);
    }

    /// Whether the dataset can do without a check for a further `pause`.
    pub fn may_go_on(&self, dataset: &ResourceName, inputs: &Inputs, pause: Duration) -> bool {
        let checks = self.0.lock();
        let Some(last) = checks.get(dataset) else { return false };
        let turn = Duration::from_secs_f64(checks.len() as f64 / CHECKS_PER_SECOND);
        last.inputs.as_ref() == Some(inputs) && last.at.elapsed() + pause < turn.mul_f64(last.share_of_turn)
    }
}

#[cfg(test)]
mod tests {
    use ebb_protocol::calls::datasets::Usage;
    use serde_json::json;

    use super::*;

    const PAUSE: Duration = Duration::from_secs(8);

    fn name(number: usize) -> ResourceName {
        ResourceName { namespace: "team".into(), name: format!("logs-{number}") }
    }

    fn inputs(change: impl FnOnce(&mut Dataset, &mut ServingPool)) -> Option<Inputs> {
        let mut dataset = Dataset::new("logs", serde_json::from_value(json!({"pool": "lake"})).unwrap());
        let usage = Usage { objects: 1, bytes: 2, dataset: None };
        let bucket = BucketSummary { name: "logs".into(), usage, is_attached: true, has_expired_key: false };
        let mut pool = ServingPool { uid: None, recovered_at: None, access: Arc::default(), bucket };
        change(&mut dataset, &mut pool);
        Inputs::with(&dataset, Some(pool))
    }

    fn usual() -> Option<Inputs> {
        inputs(|_, _| ())
    }

    /// Each dataset has had two checks with the same inputs.
    fn resting(count: usize) -> Resting {
        let resting = Resting::default();
        for number in (0..count).chain(0..count) {
            resting.record(name(number), usual());
        }
        resting
    }

    #[tokio::test(start_paused = true)]
    async fn among_many_a_dataset_rests_until_its_turn_and_among_few_it_never_does() {
        let usual = usual().unwrap();
        assert!(!resting(30).may_go_on(&name(0), &usual, PAUSE));

        let resting = resting(1000);
        tokio::time::advance(Duration::from_secs(240)).await;
        assert!(resting.may_go_on(&name(0), &usual, PAUSE));
        tokio::time::advance(PAUSE).await;
        assert!(!resting.may_go_on(&name(0), &usual, PAUSE));
    }

    #[tokio::test(start_paused = true)]
    async fn any_change_ends_the_rest() {
        let resting = resting(1000);
        let changes: [fn(&mut Dataset, &mut ServingPool); 8] = [
            |dataset, _| dataset.metadata.generation = Some(2),
            |dataset, _| dataset.metadata.uid = Some("another".into()),
            |dataset, _| drop(dataset.annotations_mut().insert("touched".into(), "now".into())),
            |_, pool| pool.bucket.usage.objects += 1,
            |_, pool| pool.bucket.is_attached = false,
            |_, pool| pool.bucket.has_expired_key = true,
            |_, pool| pool.recovered_at = Some(Timestamp(1)),
            |_, pool| pool.access = Arc::new(S3Access { webhdfs: true, ..S3Access::default() }),
        ];
        for (number, change) in changes.into_iter().enumerate() {
            assert!(!inputs(change).is_some_and(|inputs| resting.may_go_on(&name(0), &inputs, PAUSE)), "{number}");
        }
    }
}

//! A survey of all of a pool's buckets in one call. It lets idle Datasets rest, and finds the buckets that have none.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::tenant::{self, Tenant};
use ebb_crds::{DetachedBucket, StoragePoolStatus, TenantStatus};
use ebb_protocol::calls::datasets::{BucketSummary, SurveyBuckets};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::exchange::PoolView;
use crate::names::ResourceName;

const SHORTEST_PAUSE: Duration = Duration::from_secs(8);
/// The pause after a survey is at least this many times as long as the survey took, up to [`LONGEST_PAUSE`].
const PAUSE_FACTOR: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// One survey may fail in a failover without every Dataset being checked for that.
const TOLERATED_FAILURES: u32 = 1;
/// How many buckets without a Dataset the status lists.
const MAX_DETACHED: usize = 100;

struct Outcome {
    buckets: ebb_protocol::Result<Vec<BucketSummary>>,
    took: Duration,
}

#[derive(Default)]
pub(super) struct BucketSurvey {
    call: Option<AbortOnDropHandle<Outcome>>,
    next_at: Option<Instant>,
    /// How many surveys in a row have failed.
    failures: u32,
    latest: Option<Arc<BTreeMap<String, BucketSummary>>>,
    /// What the last survey found without a Dataset, until the status has it.
    detached: Option<Vec<DetachedBucket>>,
}

impl BucketSurvey {
    pub fn latest(&self) -> Option<Arc<BTreeMap<String, BucketSummary>>> {
        self.latest.clone()
    }

    /// A survey may wait for a failover, so it runs in the background, and a later round takes its result.
    pub async fn refresh(&mut self, view: &PoolView) {
        if let Some(call) = self.call.take_if(|call| call.is_finished()) {
            let outcome =
                call.await.unwrap_or_else(|panic| Outcome { buckets: Err(panic.into()), took: Duration::ZERO });
            self.next_at = Some(Instant::now() + (outcome.took * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
            self.record(&view.name, outcome.buckets);
        }
        let is_due = self.call.is_none() && self.next_at.is_none_or(|at| at <= Instant::now());
        if is_due
            && view.map.version >= Version::V2
            && let Ok(peer) = view.any_peer().cloned()
        {
            let survey = async move {
                let started = Instant::now();
                let buckets = peer.call(&SurveyBuckets).await;
                Outcome { buckets, took: started.elapsed() }
            };
            self.call = Some(AbortOnDropHandle::new(ebb_runtime::spawn(survey)));
        }
    }

    fn record(&mut self, pool: &ResourceName, buckets: ebb_protocol::Result<Vec<BucketSummary>>) {
        match buckets {
            Ok(buckets) => {
                self.failures = 0;
                self.detached = Some(largest_detached(&buckets));
                self.latest = Some(Arc::new(buckets.into_iter().map(|bucket| (bucket.name.clone(), bucket)).collect()));
            }
            Err(error) => {
                tracing::debug!(%pool, %error, "cannot survey the buckets");
                self.failures += 1;
                if self.failures > TOLERATED_FAILURES {
                    self.latest = None;
                }
            }
        }
    }

    pub fn describe(&mut self, status: &mut StoragePoolStatus, tenants: &[Tenant]) {
        if let Some(detached) = self.detached.take() {
            status.detached_buckets = detached;
        }
        let describe = |tenant: &Tenant| TenantStatus {
            namespaces: tenant.namespaces.iter().cloned().collect(),
            bytes: self.latest.as_ref().map(|buckets| tenant.namespaces.iter().map(|it| bytes_in(buckets, it)).sum()),
            quota_bytes: tenant.quota_bytes,
        };
        status.tenants = tenants.iter().map(describe).collect();
    }
}

/// The size of the objects of one tenant namespace.
fn bytes_in(buckets: &BTreeMap<String, BucketSummary>, namespace: &str) -> u64 {
    let prefix = tenant::prefix(namespace);
    let its_buckets = buckets.range(prefix.clone()..).take_while(|(name, _)| name.starts_with(&prefix));
    its_buckets.map(|(_, bucket)| bucket.usage.bytes).sum()
}

fn largest_detached(buckets: &[BucketSummary]) -> Vec<DetachedBucket> {
    let mut detached = Vec::from_iter(buckets.iter().filter(|bucket| !bucket.is_attached));
    detached.sort_by_key(|bucket| Reverse(bucket.usage.bytes));
    let describe = |bucket: &BucketSummary| DetachedBucket {
        name: bucket.name.clone(),
        objects: bucket.usage.objects,
        bytes: bucket.usage.bytes,
    };
    detached.into_iter().take(MAX_DETACHED).map(describe).collect()
}

//! The Dataset controller: a bucket, and two keys that open it alone.

mod resting;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ebb_core::format::Version;
use ebb_crds::{Dataset, DatasetStatus, DeletionPolicy, Kind, Observed};
use ebb_protocol::calls::datasets::{
    DetachDataset, EnsureDataset, GetKeyRevision, GetUsage, Purge, PurgeDataset, Usage,
};
use ebb_protocol::transport::Peer;
use kube::ResourceExt;

use self::resting::{Inputs, Resting};
use crate::context::Context;
use crate::error::with_causes;
use crate::exchange::{DependencyError, PoolError, PoolView, PoolViews, ProtectedDatasets};
use crate::names::{self, ResourceName};
use crate::ownership::object_policy;
use crate::platform::{EventKind, Platform};
use crate::reconcile::{Cleanup, Controller, Requeue};
use crate::secrets::Secrets;

/// A dataset that is ready is looked at again after this many of the operator's intervals.
const INTERVALS_BETWEEN_COUNTS: u32 = 8;
const SHORTEST_RETRY: Duration = Duration::from_millis(200);

type Result<T> = std::result::Result<T, DependencyError>;

pub(crate) struct DatasetController<P> {
    context: Arc<Context<P>>,
    pools: Arc<PoolViews>,
    protected: Arc<ProtectedDatasets>,
    resting: Resting,
}

#[async_trait]
impl<P: Platform> Controller for DatasetController<P> {
    type Resource = Dataset;
    type Platform = P;
    type Error = DependencyError;

    /// A restored status still says which keys the restored Secrets have. It becomes the dataset's own at attachment.
    const DISCARDS_RESTORED_STATUS: bool = false;

    fn context(&self) -> &Context<P> {
        &self.context
    }

    async fn reconcile(&self, dataset: &Dataset, status: &mut DatasetStatus) -> Result<Requeue> {
        self.protected.report(dataset);
        if let Err(invalid) = dataset.check(None) {
            status.conditions.set("Ready", false, "InvalidSpec", invalid.to_string());
            return Ok(Requeue::OnChange);
        }
        let inputs = self.inputs(dataset);
        let is_ready = self.check(dataset, status).await;

        // A dataset whose status is about to be written is checked once more, since that write may fail.
        status.observe(dataset.metadata.generation);
        let is_unchanged = dataset.status.as_ref() == Some(status);
        let is_explained = inputs.as_ref().is_some_and(|inputs| inputs.is_pool_serving() == is_ready);
        self.resting.record(ResourceName::of(dataset), inputs.filter(|_| is_unchanged && is_explained));
        Ok(Requeue::After(self.pause(is_ready)))
    }

    fn rest(&self, dataset: &Dataset) -> Option<Duration> {
        let inputs = self.inputs(dataset)?;
        let pause = self.pause(inputs.is_pool_serving());
        self.resting.may_go_on(&ResourceName::of(dataset), &inputs, pause).then_some(pause)
    }

    async fn finalize(&self, dataset: &Dataset) -> Result<Cleanup> {
        let platform = &self.context.platform;
        let ResourceName { namespace, name } = ResourceName::of(dataset);
        self.protected.report(dataset);
        self.resting.forget(&ResourceName::of(dataset));
        // With no pool there is nobody to tell, and the dataset's objects share the fate of the pool's volumes.
        if let Some(pool) = self.pools.find(platform, dataset).await?
            && pool.has_formed()
        {
            let peer = pool.any_peer()?;
            let name = names::stored_bucket(dataset);
            match object_policy(dataset) {
                DeletionPolicy::Retain => {
                    peer.call(&DetachDataset { name, dataset: dataset.uid() }).await?;
                }
                DeletionPolicy::Delete => {
                    let purge = peer.call(&PurgeDataset { name, dataset: dataset.uid() }).await?;
                    if purge != Purge::Done {
                        return Ok(Cleanup::Unfinished);
                    }
                }
            }
        }
        platform.unname_bucket(dataset).await?;
        platform.delete_secret(&namespace, &names::dataset_secret(&name)).await?;
        platform.delete_secret(&namespace, &names::read_only_secret(&name)).await?;
        Ok(Cleanup::Finished)
    }
}

impl<P: Platform> DatasetController<P> {
    pub fn new(context: Arc<Context<P>>, pools: Arc<PoolViews>, protected: Arc<ProtectedDatasets>) -> Self {
        Self { context, pools, protected, resting: Resting::default() }
    }

    fn inputs(&self, dataset: &Dataset) -> Option<Inputs> {
        let pool = self.pools.peek(dataset);
        Inputs::of(dataset, pool.as_deref())
    }

    fn pause(&self, is_ready: bool) -> Duration {
        let interval = self.context.interval;
        if is_ready { interval * INTERVALS_BETWEEN_COUNTS } else { interval.max(SHORTEST_RETRY) }
    }

    /// Attaches the dataset, describes the outcome in `status`, and says whether it is ready.
    async fn check(&self, dataset: &Dataset, status: &mut DatasetStatus) -> bool {
        let usage = match self.attach(dataset, status).await {
            Ok(usage) => usage,
            Err(error) => {
                let is_foreign = matches!(error, DependencyError::Pool(PoolError::NotATenant { .. }));
                let reason = if is_foreign { "NotATenant" } else { "WaitingForPool" };
                status.conditions.set("Ready", false, reason, with_causes(&error));
                return false;
            }
        };
        status.objects = usage.objects;
        status.bytes = usage.bytes;
        let name = dataset.name_any();
        let message = format!("the keys to s3://{name} are in the Secret {}", names::dataset_secret(&name));
        if !dataset.is("Ready") {
            self.context.platform.event(dataset, "BucketReady", &message, EventKind::Normal).await;
        }
        status.conditions.set("Ready", true, "BucketReady", message);
        true
    }

    /// A bucket without a DNS name still works for clients that use paths, so a refusal is only reported.
    async fn name_bucket(&self, dataset: &Dataset, pool: &PoolView) {
        let platform = &self.context.platform;
        let Some(address) = pool.s3.bucket_hosts.as_ref().and_then(|hosts| hosts.address) else { return };
        if let Err(error) = platform.name_bucket(dataset, address, pool.uid.as_deref().unwrap_or_default()).await
            && !dataset.is("Ready")
        {
            let message = format!("clients must use path-style addresses: {}", with_causes(&error));
            platform.event(dataset, "NoHostName", &message, EventKind::Warning).await;
        }
    }

    /// Gives the pool the dataset's bucket, settings and keys. It rotates the keys if the spec asks for that.
    async fn attach(&self, dataset: &Dataset, status: &mut DatasetStatus) -> Result<Usage> {
        let platform = &self.context.platform;
        let name = names::stored_bucket(dataset);
        let pool = self.pools.require(platform, dataset).await?;
        let peer = pool.any_peer()?;
        // Protection may have been set after the purge began. This then fails, and no empty bucket is made in its place.
        if dataset.metadata.deletion_timestamp.is_some() {
            peer.call(&GetUsage { name: name.clone() }).await?;
        }
        // The name comes before the Secrets, since DNS caches remember that a client has asked too early.
        self.name_bucket(dataset, &pool).await;
        let secrets = Secrets::beside(platform, dataset);
        let read_write_secret = names::dataset_secret(&dataset.name_any());
        let read_only_secret = names::read_only_secret(&dataset.name_any());
        let id_prefix = names::tenant_prefix(dataset);
        let generation = dataset.spec.keys.generation;

        // The revision is read before the Secrets, so a call can never carry keys that are older than its revision.
        let mut revision = None;
        if pool.map.version >= Version::V2 {
            revision = Some(peer.call(&GetKeyRevision { dataset: Some(name.clone()) }).await?);
        }
        let mut call = EnsureDataset {
            settings: ebb_core::records::Settings::write(dataset.spec.records.model()),
            read_write: secrets.ensure_key(&read_write_secret, &pool.s3, &id_prefix).await?,
            read_only: secrets.ensure_key(&read_only_secret, &pool.s3, &id_prefix).await?,
            rotation: None,
            dataset: dataset.uid(),
            replaces: None,
            revision,
            name: name.clone(),
        };
        let is_rotation_due = status.key_generation.is_some_and(|applied| applied != generation);
        if is_rotation_due {
            let read_write = secrets.next_key(&read_write_secret, &call.read_write, generation, &id_prefix).await?;
            let read_only = secrets.next_key(&read_only_secret, &call.read_only, generation, &id_prefix).await?;
            call.rotation = Some(([read_write, read_only], dataset.spec.keys.overlap.get()));
        }
        ensure_bucket(peer, &mut call).await?;

        // The new keys work before anyone can read them.
        if let Some(([read_write, read_only], overlap)) = &call.rotation {
            secrets.replace_key(&read_write_secret, read_write, generation).await?;
            secrets.replace_key(&read_only_secret, read_only, generation).await?;
            let message = format!("the Secrets have new keys, and the old ones work for {}s more", overlap.as_secs());
            platform.event(dataset, "KeysRotated", &message, EventKind::Normal).await;
        }
        status.key_generation = Some(generation);
        status.observed_uid = dataset.uid();
        Ok(peer.call(&GetUsage { name }).await?)
    }
}

async fn ensure_bucket(peer: &Peer, call: &mut EnsureDataset) -> ebb_protocol::Result<()> {
    match peer.call(&*call).await {
        // An earlier Dataset of this name has gone without detaching, as when its pool was deleted first.
        Err(ebb_protocol::Error::Denied(_)) => {
            call.replaces = peer.call(&GetUsage { name: call.name.clone() }).await?.dataset;
            peer.call(&*call).await
        }
        result => result,
    }
}

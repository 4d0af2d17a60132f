//! The Dataset controller: a bucket, and two keys that open it alone.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ebb_core::format::Version;
use ebb_crds::{Dataset, DatasetStatus, DeletionPolicy, Kind};
use ebb_protocol::calls::datasets::{
    DetachDataset, EnsureDataset, GetKeyRevision, GetUsage, Purge, PurgeDataset, Usage,
};
use ebb_protocol::transport::Peer;
use kube::ResourceExt;

use crate::context::Context;
use crate::error::with_causes;
use crate::exchange::{DependencyError, PoolViews};
use crate::names::{self, ResourceName};
use crate::platform::{EventKind, Platform};
use crate::reconcile::{Cleanup, Controller, Requeue};
use crate::secrets::Secrets;

/// The counts in a status are at most this many of the operator's intervals old.
const INTERVALS_BETWEEN_COUNTS: u32 = 8;
const SHORTEST_RETRY: Duration = Duration::from_millis(200);

type Result<T> = std::result::Result<T, DependencyError>;

pub(crate) struct DatasetController<P> {
    context: Arc<Context<P>>,
    pools: Arc<PoolViews>,
}

#[async_trait]
impl<P: Platform> Controller for DatasetController<P> {
    type Resource = Dataset;
    type Platform = P;
    type Error = DependencyError;

    fn context(&self) -> &Context<P> {
        &self.context
    }

    async fn reconcile(&self, dataset: &Dataset, status: &mut DatasetStatus) -> Result<Requeue> {
        if let Err(invalid) = dataset.check(None) {
            status.conditions.set("Ready", false, "InvalidSpec", invalid.to_string());
            return Ok(Requeue::OnChange);
        }
        let usage = match self.attach(dataset, status).await {
            Ok(usage) => usage,
            Err(error) => {
                status.conditions.set("Ready", false, "WaitingForPool", with_causes(&error));
                return Ok(Requeue::After(self.context.interval.max(SHORTEST_RETRY)));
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
        Ok(Requeue::After(self.context.interval * INTERVALS_BETWEEN_COUNTS))
    }

    async fn finalize(&self, dataset: &Dataset) -> Result<Cleanup> {
        let platform = &self.context.platform;
        let ResourceName { namespace, name } = ResourceName::of(dataset);
        // With no pool there is nobody to tell, and the dataset's objects share the fate of the pool's volumes.
        if let Some(pool) = self.pools.find(platform, &namespace, &dataset.spec.pool).await?
            && pool.has_formed()
        {
            let peer = pool.any_peer()?;
            let name = name.clone();
            match dataset.spec.deletion_policy {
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
        platform.delete_secret(&namespace, &names::dataset_secret(&name)).await?;
        platform.delete_secret(&namespace, &names::read_only_secret(&name)).await?;
        Ok(Cleanup::Finished)
    }
}

impl<P: Platform> DatasetController<P> {
    pub fn new(context: Arc<Context<P>>, pools: Arc<PoolViews>) -> Self {
        Self { context, pools }
    }

    /// Gives the pool the dataset's bucket, settings and keys. It rotates the keys if the spec asks for that.
    async fn attach(&self, dataset: &Dataset, status: &mut DatasetStatus) -> Result<Usage> {
        let platform = &self.context.platform;
        let ResourceName { namespace, name } = ResourceName::of(dataset);
        let pool = self.pools.require(platform, &namespace, &dataset.spec.pool).await?;
        let peer = pool.any_peer()?;
        let secrets = Secrets::beside(platform, dataset);
        let read_write_secret = names::dataset_secret(&name);
        let read_only_secret = names::read_only_secret(&name);
        let generation = dataset.spec.keys.generation;

        // The revision is read before the Secrets, so a call can never carry keys that are older than its revision.
        let mut revision = None;
        if pool.map.version >= Version::V2 {
            revision = Some(peer.call(&GetKeyRevision { dataset: Some(name.clone()) }).await?);
        }
        let mut call = EnsureDataset {
            settings: ebb_core::records::Settings::write(dataset.spec.records.model()),
            read_write: secrets.ensure_key(&read_write_secret, &pool.s3).await?,
            read_only: secrets.ensure_key(&read_only_secret, &pool.s3).await?,
            rotation: None,
            dataset: dataset.uid(),
            replaces: None,
            revision,
            name: name.clone(),
        };
        let is_rotation_due = status.key_generation.is_some_and(|applied| applied != generation);
        if is_rotation_due {
            let read_write = secrets.next_key(&read_write_secret, &call.read_write, generation).await?;
            let read_only = secrets.next_key(&read_only_secret, &call.read_only, generation).await?;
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

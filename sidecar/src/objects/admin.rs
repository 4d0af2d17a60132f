//! The node's answers to what the operator asks of a pool's buckets and keys.

use std::collections::HashMap;

use ebb_core::format::{Record, Version};
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Totals, Txn};
use ebb_core::object::{Bucket, KeyPair, KeyRevision, PoolKey, Refusal, Scope, rows};
use ebb_core::tenant;
use ebb_protocol::calls::datasets::{
    BucketSummary, DetachDataset, EnsureDataset, GetKeyRevision, GetUsage, Purge, PurgeDataset, ReplacePoolKey,
    SetPoolKey, SurveyBuckets, Usage,
};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::{new_uid, now};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::keys::revoke;
use super::{ATTEMPTS, Error, Objects, Result};

pub(super) fn routes(router: &mut Router, objects: &Objects) {
    router.route(Access::Operator, objects, async |objects: Objects, call: EnsureDataset| {
        Ok(objects.ensure_dataset(call).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, call: GetUsage| {
        Ok(objects.dataset_usage(call).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, SurveyBuckets| Ok(objects.survey().await?));
    router.route(Access::Operator, objects, async |objects: Objects, call: DetachDataset| {
        Ok(objects.detach_dataset(call).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, call: PurgeDataset| {
        Ok(objects.purge_dataset(call).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, SetPoolKey { key }| {
        Ok(objects.set_pool_key(key, None).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, ReplacePoolKey { key, revision }| {
        Ok(objects.set_pool_key(key, Some(revision)).await?)
    });
    router.route(Access::Operator, objects, async |objects: Objects, GetKeyRevision { dataset }| {
        Ok(objects.key_history(dataset.as_deref()).await?.revision())
    });
}

/// What becomes of a bucket's objects when its Dataset goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Keep,
    Purge,
}

fn usage_of(bucket: &Bucket, totals: Totals) -> Usage {
    Usage { objects: totals.count.max(0) as u64, bytes: totals.bytes.max(0) as u64, dataset: bucket.dataset.clone() }
}

impl Objects {
    pub async fn ensure_dataset(&self, call: EnsureDataset) -> Result<()> {
        let EnsureDataset { name, settings, read_write, read_only, rotation, dataset, replaces, revision } = call;
        let dataset = dataset.filter(|_| self.peers.map().version >= Version::V2);
        if !tenant::is_stored_name(&name) {
            return Err(Refusal::BucketName(name).into());
        }
        if read_write.id == read_only.id {
            return Err(crate::Error::Invalid("a dataset's two access keys have the same id".into()).into());
        }
        let coming_keys = rotation.as_ref().map(|(pairs, overlap)| (pairs.each_ref().map(|pair| &pair.id), *overlap));
        for _ in 0..ATTEMPTS {
            let (version, old) = self.bucket_row(&name).await?.unzip();
            let old = old.unwrap_or_else(|| Bucket::new(new_uid(), &name, now()));
            // The Dataset that began the purge may have gone, with nobody left to finish it.
            if let Some(version) = version
                && old.purging
            {
                self.continue_purge(version, &old).await?;
                return Err(Refusal::BucketPurging(name).into());
            }
            if !old.admits(dataset.as_deref(), replaces.as_deref()) {
                return Err(crate::Error::Denied(format!("the bucket {name} is attached to another Dataset")).into());
            }
            let mut new = Bucket { settings: Some(settings.clone()), ..old.clone() };
            new.dataset = dataset.clone().or(new.dataset);
            new.set_keys([&read_write.id, &read_only.id], coming_keys, now());
            let mut txn = Txn::default().check(rows::bucket(&name), version);
            if new != old {
                let dropped_keys = old.keys.iter().filter(|id| !new.keys.contains(id));
                txn = revoke(txn, dropped_keys).put(rows::bucket(&name), &new);
            }
            txn = self.grant_dataset(txn, &name, &read_write, &read_only).await?;
            if let Some(([next_read_write, next_read_only], _)) = &rotation {
                txn = self.grant_dataset(txn, &name, next_read_write, next_read_only).await?;
            }
            if self.commit_key_change(Some(&name), revision, txn).await? {
                return Ok(());
            }
        }
        Err(Error::contended("bucket"))
    }

    /// Adds to `txn` what makes these two keys open the dataset `name`.
    async fn grant_dataset(&self, txn: Txn, name: &str, read_write: &KeyPair, read_only: &KeyPair) -> Result<Txn> {
        if ![read_write, read_only].iter().all(|pair| tenant::may_have_key(name, &pair.id)) {
            let why = "the id of a tenant's access key must begin with its namespace and an underscore";
            return Err(crate::Error::Invalid(why.into()).into());
        }
        let txn = self.grant(txn, read_write, Scope::Dataset { name: name.into(), writable: true }).await?;
        self.grant(txn, read_only, Scope::Dataset { name: name.into(), writable: false }).await
    }

    async fn set_pool_key(&self, pair: KeyPair, revision: Option<KeyRevision>) -> Result<()> {
        let new = PoolKey { id: pair.id.clone() };
        for _ in 0..ATTEMPTS {
            let (version, old) = self.record::<PoolKey>(rows::directory(), rows::pool_key()).await?.unzip();
            let mut txn = Txn::default().check(rows::pool_key(), version);
            if old.as_ref() != Some(&new) {
                txn = revoke(txn, old.as_ref().map(|old| &old.id)).put(rows::pool_key(), &new);
            }
            let txn = self.grant(txn, &pair, Scope::Pool).await?;
            if self.commit_key_change(None, revision, txn).await? {
                return Ok(());
            }
        }
        Err(Error::contended("key"))
    }

    pub async fn dataset_usage(&self, GetUsage { name }: GetUsage) -> Result<Usage> {
        let bucket = self.bucket(&Scope::Pool, &name).await?;
        let totals = self.usage(&bucket).await?;
        Ok(usage_of(&bucket, totals))
    }

    /// It reads each shard's counters in one scan, which costs far less than a lookup for each bucket.
    pub async fn survey(&self) -> Result<Vec<BucketSummary>> {
        let buckets = self.buckets(&Scope::Pool, "", "", SurveyBuckets::MAX_BUCKETS).await?.items;
        let sums = Mutex::new(HashMap::<Key, Totals>::new());
        let add_shard = async |route| {
            let mut counters = self.rows(route, rows::usages());
            while let Some((key, row)) = counters.try_next().await? {
                let totals = Totals::from_bytes(&row.value)?;
                *sums.lock().entry(key).or_default() += totals;
            }
            Ok::<(), Error>(())
        };
        self.meta.each_shard(&add_shard).await?;

        let sums = sums.into_inner();
        let now = now();
        let summarise = |bucket: Bucket| BucketSummary {
            usage: usage_of(&bucket, sums.get(&rows::usage(bucket.id)).copied().unwrap_or_default()),
            is_attached: !bucket.keys.is_empty(),
            has_expired_key: bucket.lingering.iter().any(|(_, until)| *until <= now),
            name: bucket.name,
        };
        Ok(buckets.into_iter().map(summarise).collect())
    }

    pub async fn detach_dataset(&self, DetachDataset { name, dataset }: DetachDataset) -> Result<()> {
        self.close(&name, dataset.as_deref(), Contents::Keep).await
    }

    pub async fn purge_dataset(&self, PurgeDataset { name, dataset }: PurgeDataset) -> Result<Purge> {
        self.close(&name, dataset.as_deref(), Contents::Purge).await?;
        let Some((version, bucket)) = self.bucket_row(&name).await?.filter(|(_, bucket)| bucket.purging) else {
            return Ok(Purge::Done);
        };
        self.continue_purge(version, &bucket).await
    }

    /// Takes one step in the purge of a bucket whose row, read at `version`, says that it is being purged.
    async fn continue_purge(&self, version: Uid, bucket: &Bucket) -> Result<Purge> {
        self.purge_some(bucket.id).await?;
        let left = self.usage(bucket).await?.count.max(0) as u64;
        let done = left == 0 && self.remove_if_empty(version, bucket).await?;
        Ok(if done { Purge::Done } else { Purge::Remaining(left) })
    }

    /// Removes a bucket's keys, and marks it for deletion if its contents are to go.
    /// It leaves the bucket alone unless that obeys `dataset`.
    async fn close(&self, name: &str, dataset: Option<&str>, contents: Contents) -> Result<()> {
        // An order to attach the Dataset may still be on its way, even if there is no bucket yet.
        if self.peers.map().version >= Version::V2 {
            self.commits(rows::directory(), KeyRevision::advance(Some(name), Txn::default())).await?;
        }
        for _ in 0..ATTEMPTS {
            let row = self.bucket_row(name).await?.filter(|(_, bucket)| bucket.obeys(dataset));
            let Some((version, old)) = row else { return Ok(()) };
            let purging = old.purging || contents == Contents::Purge;
            let new = Bucket { keys: Vec::new(), lingering: Vec::new(), purging, dataset: None, ..old.clone() };
            let txn = Txn::default().check(rows::bucket(name), Some(version)).put(rows::bucket(name), &new);
            if new == old || self.commits(rows::directory(), revoke(txn, &old.keys)).await? {
                return Ok(());
            }
        }
        Err(Error::contended("bucket"))
    }
}

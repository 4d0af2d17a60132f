//! Creating and deleting buckets. A deletion never takes an acknowledged write with it.
//!
//! A bucket's objects lie in every shard, and no transaction spans shards. So a deleter reads the
//! bucket's row, fences each shard on condition that it holds no object, and then removes the row if it
//! is unchanged. Every write checks that its shard has no fence. One that meets a fence first rewrites
//! the bucket's row, which defeats any deleter that placed that fence, and only then lifts it. Hence
//! either all fences stand when the row goes, or the row stays; and a deleter that dies blocks nobody.

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Route, Span, Totals, Txn, TxnResult};
use ebb_core::object::{Bucket, Fence, KeyState, Refusal, Retired, Scope, is_bucket_name, rows};
use ebb_runtime::{new_uid, now};
use futures::{StreamExt, TryStreamExt};

use super::{ATTEMPTS, Error, ListPage, Objects, Result};
use crate::pins::Pin;

/// The objects that one step of a purge removes from each shard.
const PURGE_ROWS: usize = 256;

impl Objects {
    /// The bucket that a key of this `scope` knows by `name`. Tenants' keys know different buckets by the same name.
    pub async fn bucket(&self, scope: &Scope, name: &str) -> Result<Bucket> {
        let stored_name = scope.stored_name(name).ok_or_else(|| Refusal::NoSuchBucket(name.into()))?;
        let (_, bucket) = self.open_bucket(stored_name).await?;
        Ok(bucket)
    }

    /// A bucket's row with its version, even while it is being purged.
    pub(super) async fn bucket_row(&self, name: &str) -> Result<Option<(Uid, Bucket)>> {
        Ok(self.bucket_rows.share(name, self.meta.record(rows::directory(), rows::bucket(name))).await?)
    }

    async fn open_bucket(&self, name: &str) -> Result<(Uid, Bucket)> {
        let row = self.bucket_row(name).await?.filter(|(_, bucket)| !bucket.purging);
        Ok(row.ok_or_else(|| Refusal::NoSuchBucket(name.into()))?)
    }

    /// Lists up to `limit` of the buckets that a key of this `scope` opens, in the order of its names for them.
    pub(crate) async fn buckets(
        &self,
        scope: &Scope,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<ListPage<Bucket>> {
        if let Scope::Dataset { name: stored_name, .. } = scope {
            let own = self.bucket_row(stored_name).await?.map(|(_, bucket)| bucket);
            let is_listed = |bucket: &Bucket| {
                let name = scope.name_of(bucket);
                !bucket.purging && name.starts_with(prefix) && name > after
            };
            return Ok(ListPage { items: Vec::from_iter(own.filter(is_listed)), more: false });
        }
        let span = Span::prefix(rows::bucket(prefix)).after(&rows::bucket(after));
        let all = self.rows(rows::directory(), span).and_then(async |(_, row)| Ok(Bucket::from_bytes(&row.value)?));
        let open = all.try_filter(|bucket| std::future::ready(!bucket.purging));
        let mut buckets: Vec<_> = open.take(limit + 1).try_collect().await?;
        let more = buckets.len() > limit;
        buckets.truncate(limit);
        Ok(ListPage { items: buckets, more })
    }

    pub async fn create_bucket(&self, name: &str) -> Result<Bucket> {
        if !is_bucket_name(name) {
            return Err(Refusal::BucketName(name.into()).into());
        }
        let bucket = Bucket::new(new_uid(), name, now());
        let txn = Txn::default().check(rows::bucket(name), None).put(rows::bucket(name), &bucket);
        match self.commit(rows::directory(), txn).await? {
            TxnResult::Committed(_) => Ok(bucket),
            TxnResult::Refused { found: Some(row), .. } if Bucket::from_bytes(&row.value)?.purging => {
                Err(Refusal::BucketPurging(name.into()).into())
            }
            TxnResult::Refused { .. } => Err(Refusal::BucketExists(name.into()).into()),
        }
    }

    /// The bucket's objects and their bytes. Each shard is counted at its own moment.
    pub async fn usage(&self, bucket: &Bucket) -> Result<Totals> {
        let counters = self.meta.each_shard(|route| self.record::<Totals>(route, rows::usage(bucket.id))).await?;
        Ok(counters.into_iter().flatten().fold(Totals::default(), |sum, (_, totals)| sum + totals))
    }

    /// Deletes an empty bucket that no dataset is attached to.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let (version, bucket) = self.open_bucket(name).await?;
            if !bucket.keys.is_empty() {
                return Err(Refusal::BucketAttached(name.into()).into());
            }
            if self.usage(&bucket).await?.count > 0 {
                return Err(Refusal::BucketNotEmpty(name.into()).into());
            }
            if self.remove_if_empty(version, &bucket).await? {
                return Ok(());
            }
        }
        Err(Error::contended("bucket"))
    }

    /// Says whether the bucket, whose row was read at `version`, is now gone.
    pub(super) async fn remove_if_empty(&self, version: Uid, bucket: &Bucket) -> Result<bool> {
        let fenced = self.meta.each_shard(|route| self.fence_if_empty(route, bucket.id)).await?;
        if !fenced.iter().all(|&is_fenced| is_fenced) {
            return Ok(false);
        }
        // The fences stay for good: a write that began before the deletion may commit at any later time.
        let txn = Txn::default().check(rows::bucket(&bucket.name), Some(version)).delete(rows::bucket(&bucket.name));
        self.commits(rows::directory(), Retired::Bucket(bucket.id).at(now(), txn)).await
    }

    async fn fence_if_empty(&self, route: Route, bucket: Uid) -> Result<bool> {
        let usage = self.record::<Totals>(route, rows::usage(bucket)).await?;
        if usage.is_some_and(|(_, totals)| totals.count > 0) {
            return Ok(false);
        }
        let unchanged = Txn::default().check(rows::usage(bucket), usage.map(|(version, _)| version));
        self.commits(route, unchanged.put(rows::fence(bucket), &Fence)).await
    }

    /// Commits `txn` unless `bucket` has been deleted. A refusal names one of `txn`'s own checks.
    pub(super) async fn commit_unless_fenced(
        &self,
        bucket: &Bucket,
        route: Route,
        txn: Txn,
        pin: &Pin,
    ) -> Result<TxnResult> {
        let fence_key = rows::fence(bucket.id);
        let txn = txn.check(fence_key.clone(), None);
        for _ in 0..ATTEMPTS {
            match pin.commit(route, txn.clone()).await? {
                TxnResult::Refused { key, found } if key == fence_key => {
                    self.lift_fence(bucket, route, found.map(|fence| fence.version)).await?;
                }
                outcome => return Ok(outcome),
            }
        }
        Err(Error::contended("bucket"))
    }

    /// Rewrites the bucket's row, which defeats the deleter that placed the `fence`, and then removes that fence.
    async fn lift_fence(&self, bucket: &Bucket, route: Route, fence: Option<Uid>) -> Result<()> {
        let (version, current) = self.open_bucket(&bucket.name).await?;
        if current.id != bucket.id {
            return Err(Refusal::NoSuchBucket(current.name).into());
        }
        let row = rows::bucket(&bucket.name);
        let rewrite = Txn::default().check(row.clone(), Some(version)).put(row, &current);
        if self.commits(rows::directory(), rewrite).await? {
            // A later deleter writes the fence anew, and this check leaves that one standing.
            let row = rows::fence(bucket.id);
            self.commits(route, Txn::default().check(row.clone(), fence).delete(row)).await?;
        }
        Ok(())
    }

    /// Removes some of the bucket's objects from every shard.
    pub(super) async fn purge_some(&self, bucket: Uid) -> Result<()> {
        self.meta.each_shard(|route| self.purge_shard(route, bucket)).await?;
        Ok(())
    }

    async fn purge_shard(&self, route: Route, bucket: Uid) -> Result<()> {
        let page = self.meta.scan(route, Span::prefix(rows::object(bucket, "")), PURGE_ROWS).await?;
        if page.rows.is_empty() {
            return Ok(());
        }
        let mut txn = Txn::default();
        for (key, row) in &page.rows {
            let name = rows::object_name(key);
            let key_state = KeyState::new(bucket, &name, Some(row))?;
            txn = key_state.set(None, now(), txn).at(rows::route(bucket, &name));
        }
        // If a key has changed meanwhile, this is refused, and the purge's next step finds the rows again.
        self.commits(route, txn).await?;
        Ok(())
    }
}

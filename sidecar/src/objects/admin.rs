//! What the operator asks of a pool's buckets and keys.
//!
//! Any awake node answers. Every call may be repeated, and writes nothing if nothing has changed.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ebb_core::meta::Txn;
pub use ebb_core::object::KeyPair;
use ebb_core::object::{Bucket, PoolKey, Refusal, Scope, is_bucket_name, rows};
use serde::{Deserialize, Serialize};

use super::keys::revoke;
use super::{ATTEMPTS, Error, Objects, Result};
use crate::rpc::{Access, Router, calls};
use crate::{new_uid, now};

pub fn new_key_pair() -> KeyPair {
    KeyPair {
        id: format!("EBB{}", hex::encode_upper(rand::random::<[u8; 10]>())),
        secret: BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 30]>()),
    }
}

/// Creates or adopts the bucket `name`, and makes these its settings and its keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EnsureDataset {
    pub name: String,
    pub settings: String,
    pub read_write: KeyPair,
    pub read_only: KeyPair,
    /// The keys that are about to replace those two, and how long those will then go on working.
    pub rotation: Option<([KeyPair; 2], std::time::Duration)>,
}

/// Makes this the one key that opens every bucket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetPoolKey(pub KeyPair);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetUsage {
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub objects: u64,
    pub bytes: u64,
}

/// Removes a dataset's keys. Its bucket, objects and settings stay.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DetachDataset {
    pub name: String,
}

/// Takes one bounded step towards deleting a bucket with all that it holds. The first step closes the
/// bucket for good.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeDataset {
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purge {
    Done,
    /// About this many objects are left: call again.
    Remaining(u64),
}

calls! {
    "dataset.ensure": EnsureDataset -> (), within 10;
    "dataset.usage": GetUsage -> Usage, within 10;
    "dataset.detach": DetachDataset -> (), within 10;
    "dataset.purge": PurgeDataset -> Purge, within 60;
    "pool.key": SetPoolKey -> (), within 5;
}

pub(super) fn routes(router: &mut Router, objects: &Objects) {
    router.route(Access::Operator, objects, async |this: Objects, call: EnsureDataset| {
        Ok(this.ensure_dataset(call).await?)
    });
    router.route(Access::Operator, objects, async |this: Objects, call: GetUsage| Ok(this.dataset_usage(call).await?));
    router.route(Access::Operator, objects, async |this: Objects, call: DetachDataset| {
        Ok(this.detach_dataset(call).await?)
    });
    router.route(Access::Operator, objects, async |this: Objects, call: PurgeDataset| {
        Ok(this.purge_dataset(call).await?)
    });
    router
        .route(Access::Operator, objects, async |this: Objects, call: SetPoolKey| Ok(this.set_pool_key(call).await?));
}

impl Objects {
    pub async fn ensure_dataset(&self, call: EnsureDataset) -> Result<()> {
        let EnsureDataset { name, settings, read_write, read_only, rotation } = call;
        if !is_bucket_name(&name) {
            return Err(Refusal::BucketName(name).into());
        }
        if read_write.id == read_only.id {
            return Err(crate::Error::Invalid("a dataset's two access keys have the same id".into()).into());
        }
        let coming = rotation.as_ref().map(|(pairs, overlap)| (pairs.each_ref().map(|pair| &pair.id), *overlap));
        for _ in 0..ATTEMPTS {
            let (version, old) = self.bucket_row(&name).await?.unzip();
            let old = old.unwrap_or_else(|| Bucket::new(new_uid(), &name, now()));
            if old.purging {
                return Err(Refusal::BucketPurging(name).into());
            }
            let mut new = Bucket { settings: Some(settings.clone()), ..old.clone() };
            new.set_keys([&read_write.id, &read_only.id], coming, now());
            let mut txn = Txn::default().check(rows::bucket(&name), version);
            if new != old {
                txn = revoke(txn, old.keys.iter().filter(|id| !new.keys.contains(id))).put(rows::bucket(&name), &new);
            }
            let pairs = [&read_write, &read_only].into_iter().chain(rotation.iter().flat_map(|(pairs, _)| pairs));
            for (pair, writable) in pairs.zip([true, false, true, false]) {
                txn = self.grant(txn, pair, Scope::Dataset { name: name.clone(), writable }).await?;
            }
            if txn.writes.is_empty() || self.commits(rows::directory(), txn).await? {
                return Ok(());
            }
        }
        Err(Error::contended("bucket"))
    }

    pub async fn set_pool_key(&self, SetPoolKey(pair): SetPoolKey) -> Result<()> {
        let new = PoolKey { id: pair.id.clone() };
        for _ in 0..ATTEMPTS {
            let (version, old) = self.record::<PoolKey>(rows::directory(), rows::pool_key()).await?.unzip();
            let mut txn = Txn::default().check(rows::pool_key(), version);
            if old.as_ref() != Some(&new) {
                txn = revoke(txn, old.as_ref().map(|old| &old.id)).put(rows::pool_key(), &new);
            }
            let txn = self.grant(txn, &pair, Scope::Pool).await?;
            if txn.writes.is_empty() || self.commits(rows::directory(), txn).await? {
                return Ok(());
            }
        }
        Err(Error::contended("key"))
    }

    pub async fn dataset_usage(&self, GetUsage { name }: GetUsage) -> Result<Usage> {
        let totals = self.usage(&self.bucket(&name).await?).await?;
        Ok(Usage { objects: totals.count.max(0) as u64, bytes: totals.bytes.max(0) as u64 })
    }

    pub async fn detach_dataset(&self, DetachDataset { name }: DetachDataset) -> Result<()> {
        self.close(&name, false).await
    }

    pub async fn purge_dataset(&self, PurgeDataset { name }: PurgeDataset) -> Result<Purge> {
        self.close(&name, true).await?;
        let Some((version, bucket)) = self.bucket_row(&name).await?.filter(|(_, bucket)| bucket.purging) else {
            return Ok(Purge::Done);
        };
        self.purge_some(bucket.id).await?;
        let left = self.usage(&bucket).await?.count.max(0) as u64;
        let done = left == 0 && self.remove_if_empty(version, &bucket).await?;
        Ok(if done { Purge::Done } else { Purge::Remaining(left) })
    }

    /// Removes a bucket's keys and, if `purge`, marks it for deletion.
    async fn close(&self, name: &str, purge: bool) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let Some((version, old)) = self.bucket_row(name).await? else { return Ok(()) };
            let new = Bucket { keys: Vec::new(), lingering: Vec::new(), purging: old.purging || purge, ..old.clone() };
            let txn = Txn::default().check(rows::bucket(name), Some(version)).put(rows::bucket(name), &new);
            if new == old || self.commits(rows::directory(), revoke(txn, &old.keys)).await? {
                return Ok(());
            }
        }
        Err(Error::contended("bucket"))
    }
}

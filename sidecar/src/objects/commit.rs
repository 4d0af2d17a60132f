//! Committing a change to one key.
//!
//! A write's transaction gains up to three checks on its way, and each layer answers the refusal of its own:
//!
//! 1. here, that the key still holds what the write's condition was tested against;
//! 2. in [`Objects::commit_unless_fenced`], that the bucket is not being deleted;
//! 3. in [`Pin::commit`], that no compaction has begun which may have missed the write's extents.

use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::Uid;
use ebb_core::meta::{Txn, TxnResult};
use ebb_core::object::{
    Bucket, Condition, Content, Headers, KeyState, Layout, MAX_EXTENTS, MAX_KEY_BYTES, Object, Overwrite, Refusal,
    publish_once, rows,
};
use ebb_protocol::transport::deadline;
use ebb_runtime::{new_uid, now};

use super::contention::Contention;
use super::{Entry, Error, Objects, Result, Written};
use crate::pins::Pin;

/// How long a write or a deletion may take to commit, with all of its retries. It leaves room for one failover, and is
/// shorter than the usual S3 client's timeout.
const COMMIT_DEADLINE: Duration = Duration::from_secs(55);

impl Objects {
    /// Makes `key` hold `content`, if `condition` holds at that moment.
    pub async fn put(
        &self,
        bucket: &Bucket,
        key: &str,
        Written { mut content, pin, tiny }: Written,
        headers: Headers,
        condition: &Condition,
    ) -> Result<Object> {
        check_key(key)?;
        if content.extents.len() > MAX_EXTENTS {
            return Err(Refusal::TooManyBlocks.into());
        }
        // No job cuts an object of one block, unless that lies on several nodes.
        let is_one_block = content.size <= self.block_bytes() && content.extents.len() <= 1;
        if is_one_block && content.record_index.as_ref().is_some_and(|index| index.starts.is_empty()) {
            content.record_index = None;
        }
        let (mut object, txn) = Object::of(content, headers, new_uid(), now());
        if let Some(bytes) = tiny {
            object.layout = Layout::Tiny(bytes);
        }
        self.replace_within_quota(bucket, key, &object, condition, txn, &pin).await?;
        tracing::debug!(bytes = object.size, "an object has been committed");
        Ok(object)
    }

    /// Creates `key` for `job`, unless that has done so since the last of its `resumes`.
    pub async fn publish(&self, job: Uid, resumes: u32, bucket: &Bucket, key: &str, content: Content) -> Result<()> {
        let identity = (content.etag, content.size);
        let pin = Pin::new(&self.pins);
        pin.add(content.extents.iter().copied());
        let (object, txn) = Object::of(content, Headers::default(), new_uid(), now());
        let txn = publish_once(job, resumes, key, now(), txn);
        match self.replace(bucket, key, &object, &Condition::ABSENT, txn, &pin).await {
            Err(taken @ Error::Refused(Refusal::PreconditionFailed)) => match self.stat(bucket, key).await? {
                Some(Entry { object, .. }) if (object.etag, object.size) == identity => Ok(()),
                _ => Err(taken),
            },
            result => result.map(drop),
        }
    }

    /// Removes `key`'s object, if `condition` holds at that moment. There need not be one.
    pub async fn delete(&self, bucket: &Bucket, key: &str, condition: &Condition) -> Result<()> {
        deadline::within(COMMIT_DEADLINE, self.commit_deletion(bucket, key, condition)).await
    }

    async fn commit_deletion(&self, bucket: &Bucket, key: &str, condition: &Condition) -> Result<()> {
        let route = rows::route(bucket.id, key);
        let mut row = self.get(route, rows::object(bucket.id, key)).await?;
        let mut contention = Contention::default();
        loop {
            let key_state = KeyState::new(bucket.id, key, row.as_ref())?;
            condition.test(key_state.object())?;
            if row.is_none() {
                return Ok(());
            }
            let txn = if self.can_overwrite(condition) {
                Overwrite::plan(bucket.id, key, None, now(), Txn::default())
            } else {
                key_state.set(None, now(), Txn::default())
            };
            match self.commit(route, txn).await? {
                TxnResult::Committed(_) => return Ok(()),
                TxnResult::Refused { found, .. } => {
                    row = self.after_lost_race(&mut contention, bucket, key, found).await?
                }
            }
        }
    }

    /// Whether a write on this condition needs no check of what its key holds.
    fn can_overwrite(&self, condition: &Condition) -> bool {
        *condition == Condition::NONE && self.peers.map().version >= Version::V2
    }

    /// As [`Self::replace`], for an object whose bytes do not count against its tenant's quota yet.
    pub(super) async fn replace_within_quota(
        &self,
        bucket: &Bucket,
        key: &str,
        object: &Object,
        condition: &Condition,
        rest: Txn,
        pin: &Pin,
    ) -> Result<bool> {
        let reservation = self.reserve(&bucket.name, object.size).await?;
        let outcome = self.replace(bucket, key, object, condition, rest, pin).await;
        self.settle(reservation, outcome).await
    }

    /// Commits `object` together with `rest`, and says whether it did: not if a check of `rest` failed.
    pub(super) async fn replace(
        &self,
        bucket: &Bucket,
        key: &str,
        object: &Object,
        condition: &Condition,
        rest: Txn,
        pin: &Pin,
    ) -> Result<bool> {
        deadline::within(COMMIT_DEADLINE, self.commit_replacement(bucket, key, object, condition, rest, pin)).await
    }

    async fn commit_replacement(
        &self,
        bucket: &Bucket,
        key: &str,
        object: &Object,
        condition: &Condition,
        rest: Txn,
        pin: &Pin,
    ) -> Result<bool> {
        let route = rows::route(bucket.id, key);
        if self.can_overwrite(condition) {
            let txn = Overwrite::plan(bucket.id, key, Some(object), now(), rest);
            let outcome = self.commit_unless_fenced(bucket, route, txn, pin).await?;
            return Ok(outcome.is_committed());
        }
        // Most keys are new, and a refusal brings the row of one that is not.
        let mut row =
            if condition.test(None).is_ok() { None } else { self.get(route, rows::object(bucket.id, key)).await? };
        let mut contention = Contention::default();
        loop {
            let key_state = KeyState::new(bucket.id, key, row.as_ref())?;
            condition.test(key_state.object())?;
            match self
                .commit_unless_fenced(bucket, route, key_state.set(Some(object), now(), rest.clone()), pin)
                .await?
            {
                TxnResult::Committed(_) => return Ok(true),
                TxnResult::Refused { key: refused, .. } if rest.has_check_of(&refused) => return Ok(false),
                TxnResult::Refused { found, .. } => {
                    row = self.after_lost_race(&mut contention, bucket, key, found).await?
                }
            }
        }
    }
}

pub(super) fn check_key(key: &str) -> Result<(), Refusal> {
    if (1..=MAX_KEY_BYTES).contains(&key.len()) { Ok(()) } else { Err(Refusal::KeyLength) }
}

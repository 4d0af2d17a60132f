//! Changes that write no bytes: a second name for an object's extents, and its tags.

use ebb_core::format::Record;
use ebb_core::meta::{MAX_TXN_BYTES, Route, Txn};
use ebb_core::object::{Bucket, Condition, Headers, KeyState, Layout, Object, Part, Parts, Refusal, Tags, rows};
use ebb_runtime::{new_uid, now};
use futures::TryStreamExt;

use super::{ATTEMPTS, Entry, Error, Objects, Result, check_key};
use crate::pins::Pin;

/// Leaves room in the transaction for the object's own row.
const MAX_PART_ROWS_BYTES: usize = MAX_TXN_BYTES - (64 << 10);

impl Objects {
    /// Makes `key` in `bucket` hold the bytes of `source`. The two share their extents, which live while either names
    /// them.
    pub async fn link(
        &self,
        source_bucket: &Bucket,
        source: &Entry,
        bucket: &Bucket,
        key: &str,
        headers: Headers,
        condition: &Condition,
    ) -> Result<Object> {
        check_key(key)?;
        let pin = Pin::new(&self.pins);
        let mut object = Object { headers, modified: now(), ..source.object.clone() };
        pin.add_layout(&object.layout);
        let txn = match &mut object.layout {
            Layout::Inline(_) | Layout::Tiny(_) => Txn::default(),
            Layout::Parts(parts) => {
                self.copy_part_rows(rows::route(source_bucket.id, &source.key), parts, &pin).await?
            }
        };
        self.replace_within_quota(bucket, key, &object, condition, txn, &pin).await?;
        Ok(object)
    }

    /// Gives `parts` a new upload id, and returns the transaction that copies their rows from `route` to that id.
    async fn copy_part_rows(&self, route: Route, parts: &mut Parts, pin: &Pin) -> Result<Txn> {
        let mut stored = self.rows(route, rows::parts(parts.upload));
        parts.upload = new_uid();
        let mut txn = Txn::default();
        let mut bytes = 0;
        while let Some((_, row)) = stored.try_next().await? {
            let part = Part::from_bytes(&row.value)?;
            let copy = Txn::default().put(rows::part(parts.upload, part.number), &part);
            bytes += copy.bytes();
            if bytes > MAX_PART_ROWS_BYTES {
                return Err(Refusal::TooManyBlocks.into());
            }
            txn.writes.extend(copy.writes);
            pin.add(part.content.extents);
        }
        if txn.writes.len() != parts.ranges().count() {
            let cause = "the source was replaced while it was being copied";
            return Err(crate::Error::Unavailable(cause.into()).into());
        }
        Ok(txn)
    }

    /// Replaces an object's tags. The row keeps its extents and its parts, so nothing is retired and compaction sees no
    /// change.
    pub async fn tag(&self, bucket: &Bucket, key: &str, tags: Tags) -> Result<()> {
        let route = rows::route(bucket.id, key);
        let row = rows::object(bucket.id, key);
        for _ in 0..ATTEMPTS {
            let (version, mut object) = self.record::<Object>(route, row.clone()).await?.ok_or(Refusal::NoSuchKey)?;
            object.headers.tags = tags.clone();
            let txn = Txn::default().check(row.clone(), Some(version)).put(row.clone(), &object);
            if self.commits(route, txn).await? {
                return Ok(());
            }
        }
        Err(Error::contended("key"))
    }

    /// Deletes a key's object only if it is this very one, and says whether it did.
    pub async fn delete_exactly(&self, bucket: &Bucket, Entry { key, object }: &Entry) -> Result<bool> {
        let route = rows::route(bucket.id, key);
        let row = self.get(route, rows::object(bucket.id, key)).await?;
        let key_state = KeyState::new(bucket.id, key, row.as_ref())?;
        if key_state.object() != Some(object) {
            return Ok(false);
        }
        self.commits(route, key_state.set(None, now(), Txn::default())).await
    }
}

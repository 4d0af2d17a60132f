//! Buckets and objects, over a node's metadata and blocks.
//!
//! Bytes are made durable first and the row that names them is committed last, so an object is whole
//! or absent. Each key is linearizable, and a write's condition is tested by the commit itself.

mod admin;
mod buckets;
mod buffers;
mod check;
mod commit;
mod contention;
mod digest;
mod error;
mod keys;
mod link;
mod lookups;
mod quota;
mod reader;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod uploads;
mod writer;

use std::sync::Arc;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::Row;
use ebb_core::object::{Bucket, Index, Listed, Listing, Object, Query, Refusal, Scope, rows};
use ebb_protocol::calls::clock::GetTime;
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::now;

use self::buffers::Buffers;
use self::commit::check_key;
pub(crate) use self::error::{Error, Result};
use self::lookups::Lookups;
pub(crate) use self::uploads::{ChecksumKind, Completion, OpenUpload};
pub(crate) use self::writer::{Writer, Written};
use crate::blocks::Blocks;
use crate::directives::CurrentDirectives;
use crate::failure::Failure;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::pins::Pins;

/// How often a change is planned again after it has lost a race, before the caller is told to back off.
const ATTEMPTS: usize = 64;
/// For this long, a read may still find an object of a bucket whose purge has begun.
const BUCKET_ROW_AGE: std::time::Duration = std::time::Duration::from_secs(1);

/// Serves the operator's calls, the tenants' accounts and the node's clock, and starts sweeping retired rows.
pub(crate) fn start(router: &mut Router, objects: Objects, failure: &Failure) {
    admin::routes(router, &objects);
    quota::routes(router, &objects);
    router.route(Access::Pool, &(), async |(), GetTime| Ok(now()));
    failure.spawn("sweeps retired rows", objects.sweep_forever());
}

/// An object under its key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub key: String,
    pub object: Object,
}

impl Entry {
    fn decode(key: String, row: &Row) -> Result<Self> {
        Ok(Self { key, object: Object::from_bytes(&row.value)? })
    }
}

/// One page of a listing.
pub(crate) struct ListPage<T> {
    pub items: Vec<T>,
    /// Whether further items follow.
    pub more: bool,
}

impl<T> ListPage<T> {
    /// The item after which the next page begins, or `None` on the last page.
    pub fn continues_after(&self) -> Option<&T> {
        if self.more { self.items.last() } else { None }
    }
}

type BucketRow = crate::Result<Option<(Uid, Bucket)>>;

/// The pool's objects, as reached through one node.
#[derive(Clone)]
pub(crate) struct Objects {
    pub peers: Arc<Peers>,
    meta: Meta,
    pub blocks: Arc<Blocks>,
    pins: Arc<Pins>,
    buffers: Arc<Buffers>,
    directives: CurrentDirectives,
    /// Most requests read their bucket's row, and all of those lie in one shard.
    bucket_rows: Arc<Lookups<BucketRow>>,
    accounts: Arc<quota::Accounts>,
}

impl Objects {
    pub fn new(
        peers: Arc<Peers>,
        meta: Meta,
        blocks: Arc<Blocks>,
        pins: Arc<Pins>,
        directives: CurrentDirectives,
    ) -> Self {
        Self {
            peers,
            meta,
            blocks,
            pins,
            buffers: Arc::default(),
            directives,
            bucket_rows: Arc::default(),
            accounts: Arc::default(),
        }
    }

    /// The same objects and the same limit on memory, for a user that shares no reads of buckets' rows with the others.
    pub fn with_own_lookups(&self) -> Self {
        Self { bucket_rows: Arc::default(), ..self.clone() }
    }

    pub async fn stat(&self, bucket: &Bucket, key: &str) -> Result<Option<Entry>> {
        let row = self.get(rows::route(bucket.id, key), rows::object(bucket.id, key)).await?;
        row.map(|row| Entry::decode(key.into(), &row)).transpose()
    }

    /// Finds an object with its bucket. A bucket is deleted only when it is empty. So if a bucket that was read a
    /// moment ago still holds the object, it still has its name, and its row need not be read again.
    pub async fn find(&self, scope: &Scope, bucket: &str, key: &str) -> Result<(Bucket, Object)> {
        let mut searched_bucket = None;
        if let Some(stored_name) = scope.stored_name(bucket)
            && let Some(Ok(Some((_, known)))) = self.bucket_rows.last(stored_name, BUCKET_ROW_AGE)
            && !known.purging
        {
            match self.stat(&known, key).await? {
                Some(entry) => return Ok((known, entry.object)),
                None => searched_bucket = Some(known.id),
            }
        }
        let bucket = self.bucket(scope, bucket).await?;
        if searched_bucket == Some(bucket.id) {
            return Err(Refusal::NoSuchKey.into());
        }
        let entry = self.stat(&bucket, key).await?.ok_or(Refusal::NoSuchKey)?;
        Ok((bucket, entry.object))
    }

    /// Lists up to `limit` objects under `prefix`, in key order.
    pub async fn list(&self, bucket: Uid, prefix: &str, after: Option<&str>, limit: usize) -> Result<ListPage<Entry>> {
        let page = self.page(bucket, Index::Objects, Query { prefix, delimiter: "", after, limit }).await?;
        let mut items = Vec::new();
        for Listed { name, row } in page.items {
            if let Some(row) = row {
                items.push(Entry::decode(name, &row)?);
            }
        }
        Ok(ListPage { items, more: page.more })
    }

    /// Lists the keys and common prefixes of a bucket's objects or uploads.
    pub(crate) async fn page(&self, bucket: Uid, index: Index, query: Query<'_>) -> Result<ListPage<Listed>> {
        let mut listing = Listing::new(bucket, index, query);
        while let Some((span, limit)) = listing.next_scan() {
            let page = self.meta.scan_all(span, limit).await?;
            listing.feed(page.rows, page.more);
        }
        let (items, more) = listing.finish();
        Ok(ListPage { items, more })
    }
}

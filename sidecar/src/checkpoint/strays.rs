//! After a recovery, the list of buckets may be older or newer than the rows of objects. An object whose bucket is not
//! in that list could be neither read nor deleted, so it gets a bucket again, named after the id that it is filed
//! under.

use std::collections::BTreeSet;

use ebb_core::checkpoint::STRAY_BUCKET_PREFIX;
use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Route, Span, Table, Totals, Txn};
use ebb_core::object::{Bucket, rows};
use ebb_runtime::now;
use futures::TryStreamExt;

use crate::Result;
use crate::meta::Meta;

/// Creates a bucket for each bucket id that has objects and is not in the list.
pub(super) async fn shelter(meta: &Meta) -> Result<()> {
    // A bucket is made before its objects, so the list is read after them. Otherwise a new bucket could seem lost.
    let occupied_by_shard = meta.each_shard(|route| occupied(meta, route)).await?;
    let mut strays = BTreeSet::from_iter(occupied_by_shard.into_iter().flatten());
    let mut buckets = meta.rows(rows::directory(), Span::prefix(Key::new(Table::Bucket)));
    while let Some((_, row)) = buckets.try_next().await? {
        strays.remove(&Bucket::from_bytes(&row.value)?.id);
    }
    for id in strays {
        let bucket = Bucket::new(id, &format!("{STRAY_BUCKET_PREFIX}{id}"), now());
        let key = rows::bucket(&bucket.name);
        let create = Txn::default().check(key.clone(), None).put(key, &bucket);
        if meta.commits(rows::directory(), create).await? {
            tracing::warn!(bucket = bucket.name, "objects whose bucket was lost have been given a new one");
        }
    }
    Ok(())
}

/// The ids of the buckets that have objects in one shard.
async fn occupied(meta: &Meta, route: Route) -> Result<Vec<Uid>> {
    let mut counters = meta.rows(route, Span::prefix(Key::new(Table::Usage)));
    let mut buckets = Vec::new();
    while let Some((key, row)) = counters.try_next().await? {
        if Totals::from_bytes(&row.value)?.count > 0 {
            // A usage counter's key ends with its bucket's id.
            buckets.extend(key.0.last_chunk().copied().map(Uid));
        }
    }
    Ok(buckets)
}

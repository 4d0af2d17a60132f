//! The keys and routes of every row. These layouts are stored, so they never change.
//!
//! | table | key after the table's byte | route | value |
//! | --- | --- | --- | --- |
//! | Bucket | name | directory | [`Bucket`](super::Bucket) |
//! | AccessKey | 0 | directory | [`PoolKey`](super::PoolKey) |
//! | AccessKey | 1, key id | directory | [`AccessKey`](super::AccessKey) |
//! | AccessKey | 2, a dataset's name or none | directory | [`Totals`](crate::meta::Totals), whose count is a [`KeyRevision`](super::KeyRevision) |
//! | Object | bucket id, key | bucket id, key | [`Object`](super::Object) |
//! | Upload | bucket id, escaped key, 0, 0, upload id | its object's | [`Upload`](super::Upload) |
//! | Part | upload id, number | its object's | [`Part`](super::Part) |
//! | Usage | bucket id | one in each shard | [`Totals`](crate::meta::Totals) |
//! | BucketFence | bucket id | one in each shard | [`Fence`](super::Fence) |
//! | Published | job id, resumes, key | its object's | [`Fence`](super::Fence) |
//! | Retired | when it is due, id | the route of the rows that it names | [`Retired`](super::Retired) |

use crate::id::Uid;
use crate::meta::{Key, Route, Span, Table};
use crate::time::Timestamp;

const ID_BYTES: usize = 16;
/// The length of a table's byte and an id.
const PREFIX_BYTES: usize = 1 + ID_BYTES;
/// What ends the object key within the key of an upload's row.
const END_OF_NAME: [u8; 2] = [0, 0];

pub fn directory() -> Route {
    Route::of(&[b"directory"])
}

pub fn route(bucket: Uid, key: &str) -> Route {
    Route::of(&[&bucket.0, key.as_bytes()])
}

pub fn bucket(name: &str) -> Key {
    Key::new(Table::Bucket).with(name)
}

pub fn pool_key() -> Key {
    Key::new(Table::AccessKey).with([0])
}

pub fn access_key(id: &str) -> Key {
    Key::new(Table::AccessKey).with([1]).with(id)
}

/// The revision of a dataset's keys, or with `None` of the pool's key. These rows exist from pool version 2.
pub fn key_revision(dataset: Option<&str>) -> Key {
    Key::new(Table::AccessKey).with([2]).with(dataset.unwrap_or_default())
}

pub fn usage(bucket: Uid) -> Key {
    Key::new(Table::Usage).with(bucket.0)
}

/// The usage rows of all buckets.
pub fn usages() -> Span {
    Span::prefix(Key::new(Table::Usage))
}

pub fn fence(bucket: Uid) -> Key {
    Key::new(Table::BucketFence).with(bucket.0)
}

pub fn object(bucket: Uid, key: &str) -> Key {
    Key::new(Table::Object).with(bucket.0).with(key)
}

/// The object key within the key of an object's row.
pub fn object_name(row: &Key) -> String {
    String::from_utf8_lossy(row.0.get(PREFIX_BYTES..).unwrap_or_default()).into_owned()
}

/// What the rows of all uploads whose keys start with `prefix` start with.
///
/// A zero byte is written as 0, 255. That keeps the order, and leaves 0, 0 to end the key.
pub fn uploads_under(bucket: Uid, prefix: &str) -> Key {
    let mut key = Key::new(Table::Upload).with(bucket.0);
    for byte in prefix.bytes() {
        key = if byte == 0 { key.with([0, u8::MAX]) } else { key.with([byte]) };
    }
    key
}

/// What the rows of all uploads to `key` start with.
pub fn uploads_to(bucket: Uid, key: &str) -> Key {
    uploads_under(bucket, key).with(END_OF_NAME)
}

pub fn upload(bucket: Uid, key: &str, id: Uid) -> Key {
    uploads_to(bucket, key).with(id.0)
}

/// The object key within the key of an upload's row.
pub fn upload_name(row: &Key) -> String {
    let name_end = row.0.len().saturating_sub(END_OF_NAME.len() + ID_BYTES);
    let mut name = row.0.get(PREFIX_BYTES..name_end).unwrap_or_default().to_vec();
    // UTF-8 has no byte 255, so each is an escape.
    name.retain(|&byte| byte != u8::MAX);
    String::from_utf8_lossy(&name).into_owned()
}

/// The bucket's id within the key of an object's, an upload's or a usage row.
pub fn bucket_of(row: &Key) -> Uid {
    Uid(row.0.get(1..PREFIX_BYTES).and_then(|id| id.try_into().ok()).unwrap_or_default())
}

/// The route of an upload's rows, given the key of the upload's own row.
pub fn upload_route(row: &Key) -> Route {
    route(bucket_of(row), &upload_name(row))
}

pub fn parts(upload: Uid) -> Span {
    Span::prefix(Key::new(Table::Part).with(upload.0))
}

pub fn part(upload: Uid, number: u16) -> Key {
    Key::new(Table::Part).with(upload.0).with(number.to_be_bytes())
}

/// Where the part rows of an object are kept: beside it, or as copies in a job's ledger.
#[derive(Clone, Debug)]
pub struct PartLocation {
    pub route: Route,
    pub prefix: Key,
}

impl PartLocation {
    pub fn of(bucket: Uid, key: &str) -> Self {
        Self { route: route(bucket, key), prefix: Key::new(Table::Part) }
    }

    pub fn part(&self, upload: Uid, number: u16) -> Key {
        self.prefix.clone().with(upload.0).with(number.to_be_bytes())
    }
}

pub fn published(job: Uid) -> Key {
    Key::new(Table::Published).with(job.0)
}

pub fn retired(due: Timestamp, id: Uid) -> Key {
    Key::new(Table::Retired).with(due.0.to_be_bytes()).with(id.0)
}

/// The retired rows that may be swept at `now`.
pub fn retired_by(now: Timestamp) -> Span {
    Span { start: Key::new(Table::Retired), end: retired(now, Uid([u8::MAX; 16])).next() }
}

/// The retired rows that are not due at `now`.
pub fn retired_after(now: Timestamp) -> Span {
    Span::prefix(Key::new(Table::Retired)).from(retired_by(now).end)
}

/// When the retired rows whose order has this key are due.
pub fn retired_due(key: &Key) -> Option<Timestamp> {
    let after_table = key.0.get(Key::new(Table::Retired).0.len()..)?;
    Some(Timestamp(u64::from_be_bytes(*after_table.first_chunk()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn upload_rows_sort_by_key_whatever_their_ids() {
        let names = ["a", "a\0", "a\0\0", "a\0b", "a\u{1}", "a/", "é"];
        let rows: Vec<_> =
            names.iter().zip((0..=u8::MAX).rev()).map(|(name, id)| upload(Uid([7; 16]), name, Uid([id; 16]))).collect();
        assert!(rows.is_sorted());
        assert_eq!(rows.iter().map(upload_name).collect::<Vec<_>>(), names);
        assert_eq!(upload_route(&rows[3]), route(Uid([7; 16]), names[3]));
    }
}

//! Buckets, objects and uploads: their rows, and the transactions that change them.
//!
//! Everything about one key (its object, its uploads and their parts) shares a route, so each change
//! to it is one transaction in one shard. Buckets and access keys share another route, the directory.

mod bucket;
mod change;
mod chunked;
mod content;
mod expiry;
mod listing;
mod overwrite;
mod record;
mod revision;
pub mod rows;
mod upload;

pub use bucket::{AccessKey, Bucket, Fence, KeyPair, Need, PoolKey, Scope, is_bucket_name};
pub use change::{Condition, KeyState, Match, RETIRED_LIFETIME, Retired, publish_once};
pub use chunked::{ChunkError, Rechunker};
pub use content::{Algorithm, Checksum, Content, ETag};
pub use expiry::{agreed_time, corrected_due, is_abandoned};
pub use listing::{Index, Listed, Listing, Query};
pub use overwrite::Overwrite;
pub use record::{Headers, Layout, Object, Parts, Tags};
pub use revision::{KeyHistory, KeyRevision, Outdated};
pub use upload::{Assembly, Part, PartSummary, Upload, Wanted, upload_id};

pub const MAX_KEY_BYTES: usize = 1024;
/// The names and values of an object's [`Headers`], together.
pub const MAX_HEADER_BYTES: usize = 8 << 10;
pub const MAX_PARTS: u16 = 10_000;
/// Only an upload's last part may be smaller.
pub const MIN_PART_BYTES: u64 = 5 << 20;
/// The most that one request may write.
pub const MAX_PART_BYTES: u64 = 5 << 30;
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// The most extents in one row, which keeps it within a transaction.
pub const MAX_EXTENTS: usize = 40_960;

/// A request that the state of the store, or a limit, rules out. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no bucket {0:?}")]
    NoSuchBucket(String),
    #[error("the bucket {0:?} exists already")]
    BucketExists(String),
    #[error("the bucket {0:?} is not empty")]
    BucketNotEmpty(String),
    #[error("the bucket {0:?} belongs to a Dataset: delete that first")]
    BucketAttached(String),
    #[error("the bucket {0:?} is being deleted")]
    BucketPurging(String),
    #[error("{0:?} is not a bucket name: use 3 to 63 lower-case letters, digits, dots and hyphens")]
    BucketName(String),
    #[error("there is no object with this key")]
    NoSuchKey,
    #[error("a key has 1 to {MAX_KEY_BYTES} bytes")]
    KeyLength,
    #[error("an object's metadata and content headers may have {MAX_HEADER_BYTES} bytes")]
    HeadersTooLarge,
    #[error("the key's current object does not meet the request's condition")]
    PreconditionFailed,
    #[error("there is no such upload: it may have been completed or aborted")]
    NoSuchUpload,
    #[error("part {0} was not uploaded, or has another ETag or checksum")]
    InvalidPart(u16),
    #[error("list at least one part, and each once in ascending order")]
    PartOrder,
    #[error("part {0} is smaller than 5 MiB and is not the last")]
    PartTooSmall(u16),
    #[error("the upload's parts do not have the stated {0}")]
    Mismatch(&'static str),
    #[error("an object may have 10 tags, each with its own key of 1 to 128 characters and a value of up to 256")]
    InvalidTags,
    #[error("an object may have 5 TiB")]
    ObjectTooLarge,
    #[error("one request may write {MAX_EXTENTS} blocks: upload the object in smaller parts")]
    TooManyBlocks,
    #[error(
        "the tenant's quota is {quota_bytes} bytes, and its objects, unfinished uploads and unfinished or failed jobs \
         hold {used_bytes}, so {bytes} more do not fit"
    )]
    QuotaExceeded { quota_bytes: u64, used_bytes: u64, bytes: u64 },
    #[error("the namespace {0} is no longer one of the pool's tenants, so its buckets take no writes")]
    NotATenant(String),
}

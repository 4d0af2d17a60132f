//! What the operator asks of a pool's buckets and keys.
//!
//! Any awake node answers, and writes nothing if nothing has changed.

use ebb_core::format::Version;
use ebb_core::object::{KeyPair, KeyRevision};
use minicbor::{Decode, Encode};

use super::calls;
use crate::Result;
use crate::transport::Peer;

/// Creates or adopts the bucket `name`, and makes these its settings and its keys.
#[derive(Clone, Debug, Encode, Decode)]
pub struct EnsureDataset {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub settings: String,
    #[n(2)]
    pub read_write: KeyPair,
    #[n(3)]
    pub read_only: KeyPair,
    /// The keys that are about to replace those two, and how long those will then go on working.
    #[n(4)]
    pub rotation: Option<([KeyPair; 2], std::time::Duration)>,
    /// The uid of the Dataset that asks. Release 1 does not say.
    #[n(5)]
    pub dataset: Option<String>,
    /// A bucket that is attached to another Dataset is taken over only if this is that one's uid. Otherwise the call is
    /// `Denied`, since it may have been on its way since before the other was created.
    #[n(6)]
    pub replaces: Option<String>,
    /// The revision of the dataset's keys on which the call is based. There is none before pool version 2.
    #[n(7)]
    pub revision: Option<KeyRevision>,
}

/// Asks how often the keys of a dataset, or with `None` the pool's key, have changed. It needs pool version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetKeyRevision {
    #[n(0)]
    pub dataset: Option<String>,
}

/// Makes this the one key that opens every bucket, unless that key has changed since `revision`. It needs pool
/// version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReplacePoolKey {
    #[n(0)]
    pub key: KeyPair,
    #[n(1)]
    pub revision: KeyRevision,
}

/// As [`ReplacePoolKey`], for a pool at version 1. It changes nothing once that call has changed the key.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SetPoolKey {
    #[n(0)]
    pub key: KeyPair,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct GetUsage {
    #[n(0)]
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Usage {
    #[n(0)]
    pub objects: u64,
    #[n(1)]
    pub bytes: u64,
    /// The uid of the Dataset that the bucket is attached to, if that is recorded.
    #[n(2)]
    pub dataset: Option<String>,
}

/// Asks for all buckets at once, in the order of their names. It needs pool version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SurveyBuckets;

impl SurveyBuckets {
    /// Further buckets are left out.
    pub const MAX_BUCKETS: usize = 100_000;
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BucketSummary {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub usage: Usage,
    /// The bucket has a dataset's keys.
    #[n(2)]
    pub is_attached: bool,
    /// A key from before a rotation is due to be revoked, which the next [`EnsureDataset`] does.
    #[n(3)]
    pub has_expired_key: bool,
}

/// Removes a dataset's keys. Its bucket, objects and settings stay. A bucket that is not attached to it is left alone.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DetachDataset {
    #[n(0)]
    pub name: String,
    /// The uid of the Dataset that asks. Release 1 does not say.
    #[n(1)]
    pub dataset: Option<String>,
}

/// Takes one bounded step towards deleting a bucket with all that it holds. The first step closes the
/// bucket for good. A bucket that is not attached to the dataset is left alone.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PurgeDataset {
    #[n(0)]
    pub name: String,
    /// The uid of the Dataset that asks. Release 1 does not say.
    #[n(1)]
    pub dataset: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Purge {
    #[n(0)]
    Done,
    /// About this many objects are left: call again.
    #[n(1)]
    Remaining(#[n(0)] u64),
}

calls! {
    "dataset.ensure": EnsureDataset -> (), within 10;
    "dataset.usage": GetUsage -> Usage, within 10;
    "dataset.survey": SurveyBuckets -> Vec<BucketSummary>, within 60;
    "dataset.detach": DetachDataset -> (), within 10;
    "dataset.purge": PurgeDataset -> Purge, within 60;
    "pool.key": SetPoolKey -> (), within 5;
    "pool.replace-key": ReplacePoolKey -> (), within 5;
    "keys.revision": GetKeyRevision -> KeyRevision, within 5;
}

/// Makes `key` the one key that opens every bucket of a pool at `version`.
pub async fn set_pool_key(peer: &Peer, version: Version, key: KeyPair) -> Result<()> {
    if version < Version::V2 {
        return peer.call(&SetPoolKey { key }).await;
    }
    let revision = peer.call(&GetKeyRevision { dataset: None }).await?;
    peer.call(&ReplacePoolKey { key, revision }).await
}

//! The metadata: what any node asks of a shard's primary, and what that asks of the other replicas.

use ebb_core::format::Version;
use ebb_core::id::{Epoch, NodeId, ShardId};
use ebb_core::meta::{
    Change, CopyProgress, Fingerprint, JournalPage, Key, Outcome, Page, Position, ReplicaState, Route, Row, Span, Term,
    Txn, TxnId,
};
use ebb_core::pool::PoolMap;
use minicbor::{Decode, Encode};

use super::calls;
use crate::{Error, Result};

/// The shard of `route`, and the node that answers for it.
pub fn primary_of(map: &PoolMap, route: Route) -> Result<(ShardId, NodeId)> {
    map.shard_of(route).and_then(|shard| Some((shard, map.replicas(shard)?.primary()))).ok_or_else(forming)
}

/// The error of a pool that has no shards yet.
pub fn forming() -> Error {
    Error::Unavailable("the pool is still forming".into())
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Get {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub key: Key,
}

/// Asks for the first rows of `span` in all of `shards` together.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Scan {
    #[n(0)]
    pub shards: Vec<ShardId>,
    #[n(1)]
    pub span: Span,
    #[n(2)]
    pub limit: usize,
    /// If it is true, the rows come only once all replicas in sync, and at least two, are found to have the same.
    /// Release 1 answers from its own copy.
    #[n(3)]
    pub agreed: Option<bool>,
}

/// Asks a replica what it holds in `span`, up to `limit` rows.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetFingerprint {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub span: Span,
    #[n(2)]
    pub limit: usize,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Commit {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub id: TxnId,
    #[n(2)]
    pub txn: Txn,
    /// The pool version that the rows were written for, which must be the primary's too. Release 1 does not say.
    #[n(3)]
    pub version: Option<Version>,
}

/// Succeeds if the node has no newer map than the caller's. It then promises not to lead the shard for a moment.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AskLease {
    #[n(0)]
    pub epoch: Epoch,
}

/// Makes the replica obey this term alone.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Settle {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub term: Term,
}

/// Asks for the batch that brought the replica's copy to its position.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LastBatch {
    #[n(0)]
    pub settled: Settle,
}

/// Asks a replica which keys changed after one position, on the way to another. The reply may stop short of that, and
/// is `None` if its journal has no batch that followed `after`. It is made from pool version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReadJournal {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub after: Position,
    #[n(2)]
    pub until: Position,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Replicate {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub term: Term,
    /// Counts this term's requests to this replica, so that none is applied late or twice.
    #[n(2)]
    pub number: u64,
    #[n(3)]
    pub step: ReplicationStep,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum ReplicationStep {
    #[n(0)]
    Apply(#[n(0)] Batch),
    /// Part of a learner's copy.
    #[n(1)]
    Rows(#[n(0)] Vec<(Key, Row)>),
    /// A learner has all rows, and this was the last batch.
    #[n(2)]
    Finish(#[n(0)] Batch),
    /// A learner's own copy is current.
    #[n(3)]
    Confirm,
    /// A learner is to be sent a whole copy, and to note its progress. This and the steps below need pool version 2.
    #[n(4)]
    BeginCopy(#[n(0)] CopyProgress),
    /// A learner is to be sent the rest of the whole copy of which it has reported this much.
    #[n(5)]
    ResumeCopy(#[n(0)] CopyProgress),
    /// A learner is to be sent only the rows in which its own copy may differ.
    #[n(6)]
    BeginPatch,
    /// Some of those rows.
    #[n(7)]
    Patch(#[n(0)] Vec<Change>),
}

#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct Batch {
    /// The position of a copy that ends with this batch.
    #[n(0)]
    pub position: Position,
    #[n(1)]
    pub changes: Vec<Change>,
    /// The position that it follows, from pool version 2.
    #[n(2)]
    pub parent: Option<Position>,
}

calls! {
    "meta.get": Get -> Option<Row>, within 30, brief |_| true;
    "meta.scan": Scan -> Page, within 30;
    "meta.commit": Commit -> Outcome, within 30, brief |_| true;
    "shard.lease": AskLease -> (), within 10;
    "shard.settle": Settle -> ReplicaState, within 30;
    "shard.fingerprint": GetFingerprint -> Fingerprint, within 30, brief |_| true;
    "shard.last": LastBatch -> Batch, within 30;
    "shard.journal": ReadJournal -> Option<JournalPage>, within 30;
    "shard.replicate": Replicate -> (), within 30, brief |_| true;
}

//! What a node that still answers says is wrong with itself, its peers or the metadata.

use std::fmt;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::id::{Epoch, NodeId, ShardId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Symptoms {
    /// How long the oldest unfinished operation on its disk has been running.
    #[n(0)]
    pub disk_wait: Duration,
    /// Why its disk refuses changes, other than for lack of room.
    #[n(1)]
    pub disk_error: Option<String>,
    #[n(2)]
    pub complaints: Vec<Complaint>,
    /// Its own copies, and other owners' copies of the shards that it leads.
    #[n(3)]
    pub bad_copies: Vec<BadCopy>,
    /// Of the shards that it leads and cannot serve, the one that has waited longest.
    #[n(4)]
    pub closed_shard: Option<ClosedShard>,
    /// A scrub has found a damaged page in its database, which no request has needed so far.
    #[n(5)]
    pub has_rotten_page: bool,
}

/// Another node answers this one slowly, or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Complaint {
    #[n(0)]
    pub about: NodeId,
    #[n(1)]
    pub lasted: Duration,
    /// The last answer was prompt, but there have been too few such answers to withdraw the complaint.
    #[n(2)]
    pub is_easing: bool,
}

/// One owner's copy of a shard, which cannot be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BadCopy {
    #[n(0)]
    pub shard: ShardId,
    /// The `since` of the list of owners under which this was found.
    #[n(1)]
    pub since: Epoch,
    #[n(2)]
    pub owner: NodeId,
    #[n(3)]
    pub flaw: Flaw,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Flaw {
    /// The owner has no copy, so it serves nothing.
    #[n(0)]
    Missing,
    /// The copy lacks acknowledged writes: its disk has gone back in time.
    #[n(1)]
    Stale,
    /// A row fails its checksum, or the rows differ from those of the other owners.
    #[n(2)]
    Damaged,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "missing",
            Self::Stale => "out of date",
            Self::Damaged => "damaged",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ClosedShard {
    #[n(0)]
    pub shard: ShardId,
    #[n(1)]
    pub lasted: Duration,
    #[n(2)]
    pub cause: String,
}

//! What a worker asks of a storage node. Its certificate names the job, and any node can answer.

use std::ops::Range;

use ebb_core::format::tagged;
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::job::Grant;
use ebb_core::job::ledger::Output;
use ebb_core::records::Format;
use minicbor::{Decode, Encode};

use super::{StreamCall, calls};

#[derive(Clone, Debug, Encode, Decode)]
pub struct Brief;

/// What a worker must know to make records of its job's bytes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Briefing {
    #[n(0)]
    pub bucket: String,
    #[n(1)]
    pub format: Format,
    #[cbor(n(2), with = "minicbor::bytes")]
    pub header: Option<Vec<u8>>,
}

/// One run of the command, by a worker beside `node`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Run {
    #[n(0)]
    pub id: Uid,
    #[n(1)]
    pub node: NodeId,
    /// How often the job had been resumed when the worker was made.
    #[n(2)]
    pub resumes: u32,
    /// The splits that it has been given.
    #[n(3)]
    pub splits: Vec<u32>,
    /// Release 0.1.0 does not say, and has only TLS.
    #[cbor(n(4), decode_with = "tagged::strictly")]
    pub channel: Option<Channel>,
}

/// What carries a worker's input from the node that it asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Channel {
    #[n(0)]
    Tls,
    #[n(1)]
    LocalPath,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Ask {
    /// With the nodes that have been given workers.
    #[n(0)]
    Claim(#[n(0)] Vec<NodeId>),
    #[n(1)]
    Renew,
    /// The command has consumed every split and succeeded.
    #[n(2)]
    Commit {
        #[n(0)]
        output: Output,
        #[n(1)]
        local_bytes: u64,
    },
    /// The run is given up. With a cause, that counts against the job.
    #[n(3)]
    Abandon(#[n(0)] Option<String>),
    /// A slice does not hold records of the job's format.
    #[n(4)]
    Reject(#[n(0)] Rejection),
    /// A read of this segment has failed. If the split has `begun`, the command has had some of it.
    #[n(5)]
    Damaged {
        #[n(0)]
        split: u32,
        #[n(1)]
        segment: SegmentId,
        #[n(2)]
        begun: bool,
    },
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Rejection {
    #[n(0)]
    pub split: u32,
    #[n(1)]
    pub slice: u32,
    #[n(2)]
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Answer {
    #[n(0)]
    Split(#[n(0)] Grant),
    /// There is no split to take just now, or the damaged one is being repaired.
    #[n(1)]
    Wait,
    #[n(2)]
    Done,
    /// Another run has one of this run's splits, so it cannot commit.
    #[n(3)]
    Lost,
    /// This damaged split is no longer the run's.
    #[n(4)]
    Returned(#[n(0)] u32),
    /// The damaged split is to be read by any means.
    #[n(5)]
    Decode,
}

/// Goes to the job's coordinator.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Coordinate {
    #[n(0)]
    pub run: Run,
    #[n(1)]
    pub ask: Ask,
}

/// How far a split has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct SplitCursor {
    #[n(0)]
    pub slice: u32,
    #[n(1)]
    pub taken: u64,
}

/// The reply's body has the stored bytes that follow the cursor. Rejected slices are left out. As a stream, it goes on
/// until the split ends or is blocked.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct ReadSplit {
    #[n(0)]
    pub grant: Grant,
    #[n(1)]
    pub cursor: SplitCursor,
    #[n(2)]
    pub beside: NodeId,
}

impl StreamCall for ReadSplit {}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Reading {
    #[n(0)]
    Bytes {
        #[n(0)]
        pieces: Vec<ReplyPiece>,
        /// `None` at the end of the split.
        #[n(1)]
        next: Option<SplitCursor>,
        #[n(2)]
        local_bytes: u64,
    },
    /// This segment cannot be read, for this reason.
    #[n(1)]
    Blocked(#[n(0)] SegmentId, #[n(1)] String),
}

/// The next `len` bytes of a reply. They go on with the slice before, unless they open another.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReplyPiece {
    #[n(0)]
    pub opens: Option<Opening>,
    #[n(1)]
    pub len: u64,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Opening {
    #[n(0)]
    pub split: u32,
    #[n(1)]
    pub slice: u32,
    #[n(2)]
    pub key: String,
    #[n(3)]
    pub range: Range<u64>,
    #[n(4)]
    pub starts: Vec<u64>,
}

/// The body is this block of the run's output.
#[derive(Clone, Debug, Encode, Decode)]
pub struct WriteOutput {
    #[n(0)]
    pub run: Uid,
    #[n(1)]
    pub block: u32,
}

calls! {
    "worker.brief": Brief -> Briefing, within 60;
    "worker.coordinate": Coordinate -> Answer, within 20;
    "worker.read": ReadSplit -> Reading, within 60;
    "worker.write": WriteOutput -> (), within 60;
}

//! What a worker asks of a storage node. Its certificate names the job, and any node can answer.

use std::ops::Range;

use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::job::Grant;
use ebb_core::job::ledger::Output;
use ebb_core::records::Format;
use serde::{Deserialize, Serialize};

use crate::rpc::calls;

#[derive(Serialize, Deserialize)]
pub struct Brief;

/// What a worker must know to make records of its job's bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Briefing {
    pub bucket: String,
    pub format: Format,
    pub header: Option<Vec<u8>>,
}

/// One run of the command, by a worker beside `node`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: Uid,
    pub node: NodeId,
    /// How often the job had been resumed when the worker was made.
    pub resumes: u32,
    /// The splits that it has been given.
    pub splits: Vec<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ask {
    /// With the nodes that have been given workers.
    Claim(Vec<NodeId>),
    Renew,
    /// The command has consumed every split and succeeded.
    Commit {
        output: Output,
        local_bytes: u64,
    },
    /// The run is given up. With a cause, that counts against the job.
    Abandon(Option<String>),
    /// A slice does not hold records of the job's format.
    Reject(Rejection),
    /// A read of this segment has failed. If the split has `begun`, the command has had some of it.
    Damaged {
        split: u32,
        segment: SegmentId,
        begun: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejection {
    pub split: u32,
    pub slice: u32,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Split(Grant),
    /// There is no split to take just now, or the damaged one is being repaired.
    Wait,
    Done,
    /// Another run has one of this run's splits, so it cannot commit.
    Lost,
    /// This damaged split is no longer the run's.
    Returned(u32),
    /// The damaged split is to be read by any means.
    Decode,
}

/// Goes to the job's coordinator.
#[derive(Clone, Serialize, Deserialize)]
pub struct Coordinate(pub Run, pub Ask);

/// How far a split has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cursor {
    pub slice: u32,
    pub taken: u64,
}

/// The reply's body has the stored bytes that follow the cursor. Rejected slices are left out.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ReadSplit {
    pub grant: Grant,
    pub cursor: Cursor,
    pub beside: NodeId,
}

#[derive(Serialize, Deserialize)]
pub enum Reading {
    Bytes {
        pieces: Vec<Piece>,
        /// `None` at the end of the split.
        next: Option<Cursor>,
        local_bytes: u64,
    },
    /// This segment cannot be read, for this reason.
    Blocked(SegmentId, String),
}

/// The next `len` bytes of a reply. They go on with the slice before, unless they open another.
#[derive(Serialize, Deserialize)]
pub struct Piece {
    pub opens: Option<Opening>,
    pub len: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Opening {
    pub split: u32,
    pub slice: u32,
    pub key: String,
    pub range: Range<u64>,
    pub starts: Vec<u64>,
}

/// The body is this block of the run's output.
#[derive(Serialize, Deserialize)]
pub struct WriteOutput {
    pub run: Uid,
    pub block: u32,
}

calls! {
    "worker.brief": Brief -> Briefing, within 60;
    "worker.coordinate": Coordinate -> Answer, within 20;
    "worker.read": ReadSplit -> Reading, within 60;
    "worker.write": WriteOutput -> (), within 60;
}

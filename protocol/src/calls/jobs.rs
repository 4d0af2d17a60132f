//! What the operator asks of a job's [`coordinator`], and what nodes ask of each other for a job.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_core::extent::Extent;
use ebb_core::format::tagged;
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::job::JobConfig;
use ebb_core::job::ledger::{BadObject, Ledger};
use ebb_core::job::stream::Demand;
use ebb_core::meta::Totals;
use ebb_core::pool::PoolMap;
use ebb_core::records::Format;
use minicbor::{Decode, Encode};

use super::calls;
use super::metadata::primary_of;
use super::worker::{Answer, Channel, Coordinate};
use crate::Result;

/// The node that hands out a job's splits and publishes its output: the primary of its ledger.
pub fn coordinator(map: &PoolMap, job: Uid) -> Result<NodeId> {
    let (_, node) = primary_of(map, Ledger(job).route())?;
    Ok(node)
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Path {
    #[n(0)]
    pub bucket: String,
    #[n(1)]
    pub prefix: String,
}

/// Creates the job if it is new, and takes a bounded step of planning, checking or publishing.
/// The error `Invalid` means that the job can never succeed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Advance {
    #[n(0)]
    pub job: Uid,
    #[n(1)]
    pub input: Path,
    #[n(2)]
    pub output: Path,
    #[n(3)]
    pub format: Format,
    #[n(4)]
    pub config: JobConfig,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Stage {
    #[n(0)]
    Planning,
    #[n(1)]
    Running,
    #[n(2)]
    Publishing,
    #[n(3)]
    Complete,
    #[n(4)]
    Stopped,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Progress {
    #[n(0)]
    pub stage: Stage,
    #[n(1)]
    pub blocks: u64,
    #[n(2)]
    pub homes: BTreeMap<NodeId, Totals>,
    #[n(3)]
    pub done: Totals,
    #[n(4)]
    pub stolen: Totals,
    #[n(5)]
    pub local_bytes: u64,
    #[n(6)]
    pub health: JobHealth,
    /// What it has passed over. It publishes nothing while these are more than its terms allow.
    #[n(7)]
    pub bad_objects: Vec<BadObject>,
    #[n(8)]
    pub failures: u64,
    #[n(9)]
    pub last_failure: Option<String>,
    /// What a worker beside each node has last said that it reads over. Release 0.1.0 does not say.
    #[cbor(n(10), decode_with = "tagged::strictly")]
    pub channels: Option<BTreeMap<NodeId, Channel>>,
}

/// The state of what a running job has left to do.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct JobHealth {
    /// The blocks that need a segment which is being repaired.
    #[n(0)]
    pub damaged: u64,
    /// Those segments.
    #[n(1)]
    pub wanted: Vec<SegmentId>,
    /// Objects that are beyond repair, and too many to pass over.
    #[n(2)]
    pub lost: Vec<BadObject>,
    /// The sound splits that no worker has taken, and how long they would last.
    #[n(3)]
    pub queued: u64,
    #[n(4)]
    pub backlog: Duration,
}

/// Is answered with `true` as soon as the job's last split is committed or a run fails, and with `false` after
/// [`AwaitNews::LONGEST_WAIT`].
#[derive(Clone, Debug, Encode, Decode)]
pub struct AwaitNews {
    #[n(0)]
    pub job: Uid,
}

impl AwaitNews {
    pub const LONGEST_WAIT: Duration = Duration::from_secs(10);
}

/// Ends a job: no run commits after this, unless it is resumed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Stop {
    #[n(0)]
    pub job: Uid,
}

/// Stops a job and deletes its rows. What it has published stays.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Forget {
    #[n(0)]
    pub job: Uid,
}

/// A worker's call, passed on to the coordinator by the node that has checked which job it belongs to.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Relocated {
    #[n(0)]
    pub job: Uid,
    #[n(1)]
    pub call: Coordinate,
    /// What that node has in its stream buffer.
    #[n(2)]
    pub warm: Vec<Extent>,
}

/// Reads through the node's stream manager. The reply's body is the bytes that are demanded.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReadBuffered {
    #[n(0)]
    pub demand: Demand,
}

calls! {
    "job.advance": Advance -> Progress, within 60;
    "job.news": AwaitNews -> bool, within 20;
    "job.stop": Stop -> (), within 30;
    "job.forget": Forget -> (), within 60;
    "job.coordinate": Relocated -> Answer, within 20;
    "job.stream": ReadBuffered -> (), within 30;
}

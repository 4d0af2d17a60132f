//! A run's dealings with the pool: the splits that it claims, and their bytes.

use std::time::{Duration, Instant};

use bytes::Bytes;
use ebb_core::id::NodeId;
use ebb_core::job::{CLAIM_LIFETIME, MAX_RUN_SPLITS};
use ebb_protocol::calls::worker::{Answer, Ask, Coordinate, Cursor, Piece, ReadSplit, Reading, Run};
use ebb_protocol::{Assignment, Error, Result};
use ebb_runtime::new_uid;
use tokio::sync::Mutex;

use super::nodes::Nodes;

const REPAIR_PAUSE: Duration = Duration::from_millis(100);
/// How long a read may fail by every means, while the coordinator finds out whether its bytes are lost.
const DAMAGE_PATIENCE: Duration = Duration::from_secs(60);

/// Why a run stops short.
pub(super) enum Halt {
    /// It cannot commit, which is nobody's fault.
    Lost,
    Failed(String),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        match error.into() {
            Error::Damaged(cause) | Error::Invalid(cause) => Self::Failed(cause),
            error => Self::Error(error),
        }
    }
}

/// A run, as its coordinator knows it.
pub(super) struct Claim<'a> {
    pub nodes: &'a Nodes,
    /// Held for a whole call, so that no call names a split that another has just given back.
    pub run: Mutex<Run>,
}

impl<'a> Claim<'a> {
    pub fn new(nodes: &'a Nodes, node: NodeId, resumes: u32) -> Self {
        Self { nodes, run: Mutex::new(Run { id: new_uid(), node, resumes, splits: Vec::new() }) }
    }

    pub async fn ask(&self, ask: Ask) -> Result<Answer, Halt> {
        let mut run = self.run.lock().await;
        let (answer, _) = self.nodes.exchange(&Coordinate { run: run.clone(), ask }, Bytes::new()).await?;
        match answer {
            Answer::Split(grant) => run.splits.push(grant.split),
            Answer::Returned(split) => run.splits.retain(|&held| held != split),
            Answer::Lost => return Err(Halt::Lost),
            Answer::Wait | Answer::Done | Answer::Decode => {}
        }
        Ok(answer)
    }

    pub async fn keep(&self) -> Halt {
        loop {
            tokio::time::sleep(CLAIM_LIFETIME / 5).await;
            if let Err(halt) = self.ask(Ask::Renew).await {
                return halt;
            }
        }
    }
}

pub(super) type Reply = (Vec<Piece>, Bytes);

pub(super) struct Supply<'a> {
    claim: &'a Claim<'a>,
    assignment: &'a Assignment,
    max_splits: usize,
    started: Instant,
    reading: Option<ReadSplit>,
    pub local_bytes: u64,
}

impl<'a> Supply<'a> {
    /// With `alone`, the run takes one split.
    pub fn new(claim: &'a Claim<'a>, assignment: &'a Assignment, alone: bool) -> Self {
        let max_splits = if alone { 1 } else { MAX_RUN_SPLITS };
        Self { claim, assignment, max_splits, started: Instant::now(), reading: None, local_bytes: 0 }
    }

    /// The run's next bytes; `None` when it is time to commit, or there is no split to take.
    pub async fn next(&mut self) -> Result<Option<Reply>, Halt> {
        let mut failing = None;
        loop {
            let Some(mut call) = self.read_call().await? else { return Ok(None) };
            let (segment, cause) = match self.claim.nodes.exchange(&call, Bytes::new()).await? {
                (Reading::Bytes { pieces, next, local_bytes }, bytes) => {
                    self.reading = next.map(|cursor| ReadSplit { cursor, ..call });
                    self.local_bytes += local_bytes;
                    if pieces.is_empty() {
                        continue;
                    }
                    return Ok(Some((pieces, bytes)));
                }
                (Reading::Blocked(segment, cause), _) => (segment, cause),
            };
            if call.grant.decode && failing.get_or_insert_with(Instant::now).elapsed() > DAMAGE_PATIENCE {
                return Err(Halt::Failed(format!("cannot read the input: {cause}")));
            }
            let begun = call.cursor != Cursor::default();
            let answer = self.claim.ask(Ask::Damaged { split: call.grant.split, segment, begun }).await?;
            if answer == Answer::Wait || call.grant.decode {
                tokio::time::sleep(REPAIR_PAUSE).await;
            }
            call.grant.decode |= answer == Answer::Decode;
            self.reading = (!matches!(answer, Answer::Returned(_))).then_some(call);
        }
    }

    async fn read_call(&mut self) -> Result<Option<ReadSplit>, Halt> {
        if self.reading.is_some() {
            return Ok(self.reading);
        }
        let (held, beside) = {
            let run = self.claim.run.lock().await;
            (run.splits.len(), run.node)
        };
        let interval = self.assignment.commit_interval;
        if held >= self.max_splits || (held > 0 && !interval.is_zero() && self.started.elapsed() >= interval) {
            return Ok(None);
        }
        Ok(match self.claim.ask(Ask::Claim(self.assignment.crewed.clone())).await? {
            Answer::Split(grant) => Some(ReadSplit { grant, cursor: Cursor::default(), beside }),
            _ => None,
        })
    }
}

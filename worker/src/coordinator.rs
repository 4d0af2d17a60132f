//! A run's calls to the job coordinator, which grants its splits and commits its output.

use bytes::Bytes;
use ebb_core::id::NodeId;
use ebb_core::job::CLAIM_LIFETIME;
use ebb_protocol::calls::worker::{Answer, Ask, Coordinate, Run};
use ebb_protocol::{Error, Result};
use ebb_runtime::new_uid;
use tokio::sync::Mutex;

use super::nodes::Nodes;

/// Why a run stops short.
pub(super) enum Halt {
    /// The run cannot commit, which is nobody's fault.
    Lost,
    /// The command or its input is at fault, which counts against the job.
    Failed(String),
    /// The worker cannot go on.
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

/// Speaks to the coordinator for one run, and keeps track of the splits that the run holds.
pub(super) struct CoordinatorClient<'a> {
    pub nodes: &'a Nodes,
    /// Held for a whole call, so that no call names a split that another has just given back.
    pub run: Mutex<Run>,
}

impl<'a> CoordinatorClient<'a> {
    pub fn new(nodes: &'a Nodes, node: NodeId, resumes: u32) -> Self {
        Self { nodes, run: Mutex::new(Run { id: new_uid(), node, resumes, splits: Vec::new(), channel: None }) }
    }

    pub async fn ask(&self, ask: Ask) -> Result<Answer, Halt> {
        let mut run = self.run.lock().await;
        run.channel = Some(self.nodes.channel());
        let (answer, _) = self.nodes.exchange(&Coordinate { run: run.clone(), ask }, Bytes::new()).await?;
        match answer {
            Answer::Split(grant) => run.splits.push(grant.split),
            Answer::Returned(split) => run.splits.retain(|&held| held != split),
            Answer::Lost => return Err(Halt::Lost),
            Answer::Wait | Answer::Done | Answer::Decode => {}
        }
        Ok(answer)
    }

    /// Renews the run's hold on its splits until that fails.
    pub async fn keep_alive(&self) -> Halt {
        loop {
            tokio::time::sleep(CLAIM_LIFETIME / 5).await;
            if let Err(halt) = self.ask(Ask::Renew).await {
                return halt;
            }
        }
    }
}

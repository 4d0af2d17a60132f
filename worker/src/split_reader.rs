//! Fetching the bytes of a run's splits, one split after another.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ebb_core::id::SegmentId;
use ebb_core::records::Format;
use ebb_protocol::calls::local_path::{Deliver, Delivered};
use ebb_protocol::calls::worker::{Answer, Ask, ReadSplit, Reading, ReplyPiece, SplitCursor};
use ebb_protocol::{Assignment, Passage};

use super::coordinator::{CoordinatorClient, Halt};
use super::nodes::Replies;

const REPAIR_PAUSE: Duration = Duration::from_millis(100);
/// How long a read may fail by every means, while the coordinator finds out whether its bytes are lost.
const DAMAGE_PATIENCE: Duration = Duration::from_secs(60);

/// The bytes that one read has brought.
pub(super) struct Chunk {
    /// How `body` divides among objects.
    pub pieces: Vec<ReplyPiece>,
    pub body: Bytes,
}

pub(super) struct SplitReader<'a> {
    coordinator: &'a CoordinatorClient<'a>,
    assignment: &'a Assignment,
    max_splits: usize,
    started: Instant,
    /// The call that goes on with the present split; `None` between splits.
    next_read: Option<ReadSplit>,
    /// The stream whose next item is the reply to `next_read`.
    replies: Option<Replies<ReadSplit>>,
    /// The coordinator has had no split for the run, which therefore asks for no more.
    was_refused: bool,
    /// How many of the bytes so far lay on the node beside the worker.
    pub local_bytes: u64,
}

impl<'a> SplitReader<'a> {
    pub fn new(coordinator: &'a CoordinatorClient<'a>, assignment: &'a Assignment, max_splits: usize) -> Self {
        Self {
            coordinator,
            assignment,
            max_splits,
            started: Instant::now(),
            next_read: None,
            replies: None,
            was_refused: false,
            local_bytes: 0,
        }
    }

    /// The run's next bytes; `None` when it is time to commit, or there is no split to take.
    pub async fn next(&mut self) -> Result<Option<Chunk>, Halt> {
        let mut failing_since = None;
        loop {
            let Some(call) = self.read_call().await? else { return Ok(None) };
            let (reading, body) = self.read(call).await?;
            match reading {
                Reading::Bytes { pieces, next, local_bytes } => {
                    self.next_read = next.map(|cursor| ReadSplit { cursor, ..call });
                    self.local_bytes += local_bytes;
                    if !pieces.is_empty() {
                        return Ok(Some(Chunk { pieces, body }));
                    }
                }
                Reading::Blocked(segment, cause) => {
                    if call.grant.decode {
                        let since = failing_since.get_or_insert_with(Instant::now);
                        if since.elapsed() > DAMAGE_PATIENCE {
                            return Err(Halt::Failed(format!("cannot read the input: {cause}")));
                        }
                    }
                    self.next_read = self.report_damage(call, segment).await?;
                }
            }
        }
    }

    /// The reply to `call`, from a stream of the rest of the split if there can be one.
    async fn read(&mut self, call: ReadSplit) -> Result<(Reading, Bytes), Halt> {
        let nodes = &self.coordinator.nodes;
        if let Some(mut replies) = self.replies.take().or_else(|| nodes.stream(&call))
            && let Some((reading, body)) = nodes.next_of(&mut replies).await
        {
            match reading {
                Reading::Bytes { next: Some(_), .. } => self.replies = Some(replies),
                Reading::Bytes { next: None, .. } | Reading::Blocked(..) => replies.finish(),
            }
            return Ok((reading, body));
        }
        Ok(nodes.exchange(&call, Bytes::new()).await?)
    }

    /// Has the node write the run's next bytes into `pipe`, and gives its reply with the bytes that did not fit. It gives
    /// `None` if the node has not been asked.
    pub async fn deliver(
        &mut self,
        format: Format,
        passage: &Passage,
        pipe: BorrowedFd<'_>,
    ) -> Result<Option<(Delivered, Bytes)>, Halt> {
        if !self.coordinator.nodes.can_deliver() {
            return Ok(None);
        }
        self.replies = None;
        self.next_read = self.read_call().await?;
        let Some(read) = self.next_read else { return Ok(None) };
        let call = Deliver { read, format, passage: passage.clone() };
        let reply = self.coordinator.nodes.deliver(&call, pipe).await.map_err(|error| {
            tracing::warn!(%error, "the node has failed while it was writing to the command, so the run starts again");
            Halt::Lost
        })?;
        if let Some((delivered, _)) = &reply {
            self.next_read = delivered.next.map(|cursor| ReadSplit { cursor, ..read });
            self.local_bytes += delivered.local_bytes;
        }
        Ok(reply)
    }

    /// Tells the coordinator that `call` cannot read `segment`. Returns the call to try next, unless the coordinator
    /// has taken the split back.
    async fn report_damage(&self, mut call: ReadSplit, segment: SegmentId) -> Result<Option<ReadSplit>, Halt> {
        let begun = call.cursor != SplitCursor::default();
        let answer = self.coordinator.ask(Ask::Damaged { split: call.grant.split, segment, begun }).await?;
        if answer == Answer::Wait || call.grant.decode {
            tokio::time::sleep(REPAIR_PAUSE).await;
        }
        if answer == Answer::Decode {
            call.grant.decode = true;
        }
        if matches!(answer, Answer::Returned(_)) { Ok(None) } else { Ok(Some(call)) }
    }

    /// The next read of the present split, or else the first of a new one, if the run may take another.
    async fn read_call(&mut self) -> Result<Option<ReadSplit>, Halt> {
        if self.next_read.is_some() {
            return Ok(self.next_read);
        }
        let (splits_held, beside) = {
            let run = self.coordinator.run.lock().await;
            (run.splits.len(), run.node)
        };
        let interval = self.assignment.commit_interval;
        let is_commit_due = splits_held > 0 && !interval.is_zero() && self.started.elapsed() >= interval;
        if splits_held >= self.max_splits || is_commit_due || self.was_refused {
            return Ok(None);
        }
        match self.coordinator.ask(Ask::Claim(self.assignment.crewed.clone())).await? {
            Answer::Split(grant) => Ok(Some(ReadSplit { grant, cursor: SplitCursor::default(), beside })),
            _ => {
                self.was_refused = true;
                Ok(None)
            }
        }
    }
}

//! Sending learners what they lack: a patch for the copy that they have, or a whole one.
//!
//! Pages take turns with batches, so each page is read from the state that its learner is in.
//! [`ebb_core::meta::catch_up`] has the decisions, and says why they are safe.

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use ebb_core::meta::catch_up::{CatchUp, Patch, PatchNeed, Unlinked};
use ebb_core::meta::{CopyProgress, JournalPage, Key, Position, ReplicaState, Row, Span};
use ebb_protocol::calls::metadata::{Batch, ReadJournal, ReplicationStep};
use ebb_runtime::serve::register;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

use super::{Followers, Primary};
use crate::Result;
use crate::meta::replica::Snapshot;

const ROWS_PER_STEP: usize = 4096;
/// A page of a patch ends with the row that brings it to this size.
const PATCH_BYTES_PER_STEP: usize = 1 << 20;

/// Counts the rows that this node has sent to learners, other than in new batches.
#[derive(Clone)]
pub(in crate::meta) struct SentRows {
    in_copies: IntCounter,
    in_patches: IntCounter,
}

impl SentRows {
    pub fn new(registry: &Registry) -> Self {
        let help = "Rows of metadata that it has sent to joining owners, in a whole copy or in a patch.";
        let options = Opts::new("ebb_node_metadata_sent_rows_total", help);
        let sent = register(registry, IntCounterVec::new(options, &["transfer"]));
        Self { in_copies: sent.with_label_values(&["copy"]), in_patches: sent.with_label_values(&["patch"]) }
    }
}

/// What one learner has yet to be sent.
pub(super) enum Transfer {
    Copy {
        unsent: Span,
    },
    Patch(Patch),
    /// It has every row, and has yet to be told so.
    Finish,
}

impl Transfer {
    fn whole_copy() -> Self {
        Self::Copy { unsent: Span::all() }
    }
}

fn size(key: &Key, row: Option<&Row>) -> usize {
    key.0.len() + row.map_or(0, |row| row.value.len())
}

/// The bytes of the keys and rows in a page.
fn page_bytes(step: &ReplicationStep) -> usize {
    match step {
        ReplicationStep::Rows(rows) => rows.iter().map(|(key, row)| size(key, Some(row))).sum(),
        ReplicationStep::Patch(changes) => changes.iter().map(|(key, row)| size(key, row.as_ref())).sum(),
        _ => 0,
    }
}

impl Primary {
    /// Tells a learner that is behind how it will catch up. No batch may reach it before this.
    pub(super) async fn begin_transfer(
        &self,
        followers: &mut Followers,
        learner: NodeId,
        replica_state: ReplicaState,
    ) -> Result<()> {
        if self.peers.map().version < Version::V2 {
            followers.transfers.insert(learner, Transfer::whole_copy());
            return Ok(());
        }
        let last = &followers.last;
        let mut steps = Vec::new();
        let transfer = match CatchUp::choose(learner, replica_state, &self.replicas, last.position, last.parent) {
            CatchUp::Patch(patch) => {
                steps.push(ReplicationStep::BeginPatch);
                Transfer::Patch(patch)
            }
            CatchUp::ResumeCopy { progress, lacks_last_batch } => {
                tracing::debug!(shard = %self.shard, %learner, "a whole copy resumes");
                let unsent = Span::all().from(progress.next.clone());
                steps.push(ReplicationStep::ResumeCopy(progress));
                if lacks_last_batch {
                    steps.push(ReplicationStep::Apply(last.clone()));
                }
                Transfer::Copy { unsent }
            }
            CatchUp::BeginCopy => {
                steps.push(self.begin_copy(last));
                Transfer::whole_copy()
            }
        };
        followers.transfers.insert(learner, transfer);
        for step in steps {
            self.send(followers, vec![(learner, step)]).await?;
        }
        Ok(())
    }

    fn begin_copy(&self, last: &Batch) -> ReplicationStep {
        ReplicationStep::BeginCopy(CopyProgress {
            sender: self.peers.id,
            position: last.position,
            next: Key::default(),
        })
    }

    /// Sends each learner that is behind its next step, and says how many bytes of rows that was.
    pub(super) async fn advance_transfers(&self, followers: &mut Followers) -> Result<u64> {
        let mut steps = Vec::new();
        for (&learner, transfer) in &mut followers.transfers {
            let step = self.next_step(transfer, &followers.last).await?;
            steps.push((learner, step));
        }
        for (learner, step) in &steps {
            if matches!(step, ReplicationStep::Finish(_)) {
                followers.transfers.remove(learner);
            }
        }
        let bytes: usize = steps.iter().map(|(_, step)| page_bytes(step)).sum();
        self.send(followers, steps).await?;
        Ok(bytes as u64)
    }

    async fn next_step(&self, transfer: &mut Transfer, last: &Batch) -> Result<ReplicationStep> {
        loop {
            match transfer {
                Transfer::Copy { unsent } => {
                    let page = Snapshot::scan([&self.local()?], unsent, ROWS_PER_STEP)?;
                    *transfer = match page.rows.last() {
                        Some((key, _)) if page.more => Transfer::Copy { unsent: Span::all().after(key) },
                        _ => Transfer::Finish,
                    };
                    if !page.rows.is_empty() {
                        self.sent_rows.in_copies.inc_by(page.rows.len() as u64);
                        return Ok(ReplicationStep::Rows(page.rows));
                    }
                }
                Transfer::Patch(patch) => match patch.need() {
                    PatchNeed::Journal { after, until } => {
                        if let Err(Unlinked) = patch.receive(self.read_journals(after, until).await?) {
                            tracing::debug!(shard = %self.shard, "the journals do not reach a joiner's copy");
                            *transfer = Transfer::whole_copy();
                            return Ok(self.begin_copy(last));
                        }
                    }
                    PatchNeed::Rows => return self.next_page_of(patch),
                    PatchNeed::Nothing => {
                        tracing::debug!(shard = %self.shard, "a joiner has been sent what it missed");
                        *transfer = Transfer::Finish;
                    }
                },
                Transfer::Finish => return Ok(ReplicationStep::Finish(last.clone())),
            }
        }
    }

    /// A replica's journal reaches back only to when it joined, so each replica is asked in turn.
    async fn read_journals(&self, after: Position, until: Position) -> Result<Option<JournalPage>> {
        let call = ReadJournal { shard: self.shard, after, until };
        for &replica in &self.replicas.in_sync {
            if let Some(page) = self.peers.call(replica, &call).await? {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    fn next_page_of(&self, patch: &mut Patch) -> Result<ReplicationStep> {
        let rows = self.local()?;
        let mut changes = Vec::new();
        let mut bytes = 0;
        while changes.len() < ROWS_PER_STEP && bytes < PATCH_BYTES_PER_STEP {
            let Some(key) = patch.take_key() else { break };
            let row = rows.get(&key)?;
            bytes += size(&key, row.as_ref());
            changes.push((key, row));
        }
        self.sent_rows.in_patches.inc_by(changes.len() as u64);
        Ok(ReplicationStep::Patch(changes))
    }
}

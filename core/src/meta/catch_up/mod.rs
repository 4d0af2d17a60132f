//! How a learner gets a current copy of a shard, without being sent what it has already.
//!
//! While the map lists an [absent](crate::pool::Replicas::absent) replica, that node keeps its copy, and the others
//! keep a [journal](JournalEntry) of the keys that each batch changes. On its return it is sent a *patch*: the present
//! rows of the keys that have changed since its copy's position, and every new batch. In any doubt it is sent a whole
//! copy.
//!
//! # Why a patch is safe
//!
//! 1. A position names one state of the rows, for good: its id is random, and its batch follows one parent only.
//! 2. A copy always holds the state that its position names. A patch is staged beside the copy, and merged in the
//!    commit that sets the new position. So a crash loses only what was staged, and a former replica that the map still
//!    counts on has its copy unchanged until it has a current one.
//! 3. Two states differ only in the keys of the batches that lead from a common ancestor to each of them. The ancestor
//!    is the learner's position, or else its parent, since the learner's last batch may have reached no other replica.
//! 4. A patch is complete only when journal entries link that ancestor to the position at which the term began, each
//!    naming the one before as its parent. Later batches reach the learner as they reach every replica.
//!
//! None of this rests on the map, on a term, or on whose journal an entry is from. A restored map, a volume from a
//! snapshot, a journal with a gap, or a shard that was begun anew can only break the chain, and that leads to a whole
//! copy. Two kinds of copy may not hold what their position names, and are never patched: one that the map lists as
//! unsound, and one at count zero, which is also what a node says that has lost the state of its copy.
//!
//! # Why a whole copy may resume
//!
//! A whole copy is staged in the order of its keys, and takes every batch meanwhile. Its [`CopyProgress`] is stored in
//! the same commits. So below the next key it holds the state that its position names, and from there on a part of that
//! state. A new term goes on from there if that position is the shard's, or becomes so with the shard's last batch.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};

use super::{JournalEntry, JournalPage, Key, Position, ReplicaState};
use crate::id::NodeId;
use crate::pool::Replicas;

/// How far a learner has got with a whole copy.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CopyProgress {
    /// The primary from whose copy the rows came.
    #[n(0)]
    pub sender: NodeId,
    /// The position as of which the rows are current.
    #[n(1)]
    pub position: Position,
    /// The learner has every row below this key.
    #[n(2)]
    pub next: Key,
}

/// How a learner that is behind is brought up to date, from pool version 2.
#[derive(Debug, PartialEq, Eq)]
pub enum CatchUp {
    Patch(Patch),
    /// It goes on with the whole copy that an earlier term began.
    ResumeCopy {
        progress: CopyProgress,
        lacks_last_batch: bool,
    },
    BeginCopy,
}

impl CatchUp {
    /// The shard is at the position `newest`, and was at `parent` before its last batch.
    pub fn choose(
        learner: NodeId,
        state: ReplicaState,
        replicas: &Replicas,
        newest: Position,
        parent: Option<Position>,
    ) -> Self {
        // An earlier primary may have been replaced because its rows were bad.
        if let Some(progress) = state.progress.filter(|progress| progress.sender == replicas.primary()) {
            let lacks_last_batch = Some(progress.position) == parent;
            if progress.position == newest || lacks_last_batch {
                return Self::ResumeCopy { progress, lacks_last_batch };
            }
        }
        match state.last_batch {
            Some(last_batch) if may_be_ancestor(last_batch.position) && !replicas.unsound.contains(&learner) => {
                Self::Patch(Patch::new(last_batch, newest))
            }
            _ => Self::BeginCopy,
        }
    }
}

fn may_be_ancestor(position: Position) -> bool {
    position.count > 0
}

/// The search for the keys in which a learner's copy may differ from the shard.
#[derive(Debug, PartialEq, Eq)]
pub struct Patch {
    /// The journals have been read up to this position.
    reached: Position,
    /// The shard's position when the term began.
    target: Position,
    /// The learner's last batch, until it is known whether the shard has kept it.
    doubtful: Option<JournalEntry>,
    unsent: BTreeSet<Key>,
}

/// What a patch needs next.
#[derive(Debug, PartialEq, Eq)]
pub enum PatchNeed {
    /// A page of any replica's journal, for [`Patch::receive`].
    Journal {
        after: Position,
        until: Position,
    },
    /// The rows of the keys that [`Patch::take_key`] gives.
    Rows,
    Nothing,
}

/// The journals do not link the learner's copy to the shard, so it needs a whole copy.
#[derive(Debug, PartialEq, Eq)]
pub struct Unlinked;

impl Patch {
    fn new(last_batch: JournalEntry, target: Position) -> Self {
        Self { reached: last_batch.position, target, doubtful: Some(last_batch), unsent: BTreeSet::new() }
    }

    pub fn need(&self) -> PatchNeed {
        if !self.unsent.is_empty() {
            PatchNeed::Rows
        } else if self.reached != self.target {
            PatchNeed::Journal { after: self.reached, until: self.target }
        } else {
            PatchNeed::Nothing
        }
    }

    /// Takes the page that was needed, or `None` if no replica has it.
    pub fn receive(&mut self, page: Option<JournalPage>) -> Result<(), Unlinked> {
        match (page, self.doubtful.take()) {
            (Some(page), _) => {
                self.reached = page.end;
                self.unsent.extend(page.keys);
            }
            // The shard may have gone on without the learner's last batch. Then that batch's keys are sent too.
            (None, Some(JournalEntry { parent: Some(parent), keys, .. })) if may_be_ancestor(parent) => {
                self.reached = parent;
                self.unsent.extend(keys);
            }
            (None, _) => return Err(Unlinked),
        }
        Ok(())
    }

    /// A key whose present row, or lack of one, the learner must be sent.
    pub fn take_key(&mut self) -> Option<Key> {
        self.unsent.pop_first()
    }
}

//! How a shard's primary brings the other replicas to one state before it serves.

use minicbor::{Decode, Encode};

use super::{CopyProgress, JournalEntry};
use crate::id::{Epoch, NodeId, Uid};
use crate::pool::Replicas;

/// One attempt of a primary to lead a shard. A replica obeys only the greatest that it has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Term {
    /// The epoch at which the shard's replicas last changed. It names their list, and so the primary.
    #[n(0)]
    pub since: Epoch,
    /// How often the primary's process has started.
    #[n(1)]
    pub boot: u64,
    #[n(2)]
    pub attempt: u64,
}

/// The last batch in a copy. Each batch follows one position only, so equal positions mean equal rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Position {
    /// How many batches the copy has applied.
    #[n(0)]
    pub count: u64,
    /// The random id of the last of them.
    #[n(1)]
    pub batch: Uid,
}

impl Position {
    /// Whether a batch with this `parent` may be added to a copy at this position. A copy from a snapshot may have the
    /// right count, and end with a batch that the other replicas never kept. Batches of pool version 1 name no parent.
    pub fn leads_to(self, parent: Option<Self>) -> bool {
        parent.is_none_or(|parent| parent == self)
    }
}

/// A replica's account of its copy, given after it has stopped obeying earlier terms.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ReplicaState {
    #[n(0)]
    pub position: Position,
    /// The replica is in sync, or has caught up and may be declared so at any moment.
    #[n(1)]
    pub whole: bool,
    /// The last batch of a copy that is not whole, from pool version 2.
    #[n(2)]
    pub last_batch: Option<JournalEntry>,
    /// The part of a whole copy that it was sent in earlier terms.
    #[n(3)]
    pub progress: Option<CopyProgress>,
}

impl ReplicaState {
    pub fn new(position: Position, whole: bool) -> Self {
        Self { position, whole, last_batch: None, progress: None }
    }
}

/// What a replica needs to reach the newest position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    Nothing,
    LastBatch,
    /// The replica is a learner, and happens to hold the same rows already.
    Confirmation,
    /// The replica is a learner, and needs a patch or a whole copy.
    Transfer,
}

/// Whole copies that differ by more than the one batch that can be in flight: a disk went back in time.
#[derive(Debug, PartialEq, Eq)]
pub struct Diverged(pub NodeId);

/// The replica with the newest whole copy, and what each replica lacks.
///
/// A batch that reached only some replicas was never acknowledged, so it may be kept or dropped. It is kept.
pub fn settle(replica_states: &[(NodeId, ReplicaState)], replicas: &Replicas) -> Result<(NodeId, Vec<Lack>), Diverged> {
    let whole = replica_states.iter().filter(|(_, state)| state.whole);
    let (source, source_state) = whole.max_by_key(|(_, state)| state.position.count).expect("a primary is whole");
    let newest = source_state.position;

    // No write has been acknowledged without a former replica, so its copy is at most one batch ahead of a sound one.
    let mut former = replica_states.iter().filter(|(node, _)| replicas.former.contains(node));
    if former.any(|(_, state)| state.position.count > newest.count + 1) {
        return Err(Diverged(*source));
    }

    let mut lacks = Vec::new();
    for (node, state) in replica_states {
        lacks.push(lack_of(*node, state, newest, replicas)?);
    }
    Ok((*source, lacks))
}

fn lack_of(node: NodeId, state: &ReplicaState, newest: Position, replicas: &Replicas) -> Result<Lack, Diverged> {
    let is_current = state.position == newest;
    if !state.whole {
        let has_right_rows = is_current && !replicas.unsound.contains(&node);
        return Ok(if has_right_rows { Lack::Confirmation } else { Lack::Transfer });
    }
    if is_current {
        Ok(Lack::Nothing)
    } else if state.position.count + 1 == newest.count {
        Ok(Lack::LastBatch)
    } else {
        Err(Diverged(node))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(replica_states: &[(u64, u8, bool)]) -> Result<(NodeId, Vec<Lack>), Diverged> {
        let replica_state =
            |&(count, batch, whole)| ReplicaState::new(Position { count, batch: Uid([batch; 16]) }, whole);
        let replicas =
            Replicas { former: vec![NodeId(1)], unsound: vec![NodeId(5)], ..Replicas::new(Epoch(1), Vec::new()) };
        settle(&(0..).map(NodeId).zip(replica_states.iter().map(replica_state)).collect::<Vec<_>>(), &replicas)
    }

    #[test]
    fn a_half_written_batch_is_completed_and_a_learners_own_history_counts_for_nothing() {
        let lacks =
            vec![Lack::LastBatch, Lack::Nothing, Lack::Confirmation, Lack::Transfer, Lack::Transfer, Lack::Transfer];
        let replica_states = [(4, 1, true), (5, 2, true), (5, 2, false), (5, 3, false), (9, 4, false), (5, 2, false)];
        assert_eq!(run(&replica_states), Ok((NodeId(1), lacks)));
    }

    #[test]
    fn a_replica_that_went_back_in_time_is_named() {
        assert_eq!(run(&[(2, 1, true), (5, 2, true)]), Err(Diverged(NodeId(0))));
        assert_eq!(run(&[(2, 1, true), (5, 2, false)]), Err(Diverged(NodeId(0))));
    }
}

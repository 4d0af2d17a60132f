//! Which maps a map descends from.
//!
//! Epochs alone cannot tell. An operator that goes on from a restored map uses the same numbers again for other maps,
//! which are a *fork*. So whenever an operator changes a map that it did not itself store last, it begins a *branch*
//! with a random id, much as PostgreSQL begins a timeline. A branch and an epoch name one map, and each map lists the
//! latest branches that led to it.
//!
//! A map is refused only on proof. A lineage that does not reach back far enough proves nothing: it may have been cut
//! to size, dropped by release 1, or begun anew by a [leap](PoolMap::leap), which is how every fork is ended.

use serde::{Deserialize, Serialize};

use super::{PoolMap, Report};
use crate::id::{Epoch, Uid};

const MAX_BRANCHES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Branch {
    /// The epoch of its first map.
    from: Epoch,
    id: Uid,
}

/// The latest branches, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(Vec<Branch>);

impl PoolMap {
    /// The branch that this map is on, if it has a lineage.
    pub fn branch(&self) -> Option<Uid> {
        self.lineage.0.last().map(|branch| branch.id)
    }

    /// Makes this map, which has yet to be stored, the first of a new branch.
    pub fn begin_branch(&mut self, id: Uid) {
        let branches = &mut self.lineage.0;
        branches.push(Branch { from: self.epoch, id });
        branches.drain(..branches.len().saturating_sub(MAX_BRANCHES));
    }

    /// Whether a node that holds `ours` may take this map, given that its epoch is higher.
    pub fn may_follow(&self, ours: &PoolMap) -> bool {
        !self.disowns(ours.epoch, ours.branch())
    }

    /// Whether the node that sent `report` holds a map of this pool that is on another line than this one.
    pub fn is_forked_from(&self, report: &Report) -> bool {
        report.pool == Some(self.pool) && self.disowns(report.epoch, report.branch)
    }

    /// Whether the lineage proves that it was on another branch at `epoch`.
    fn disowns(&self, epoch: Epoch, branch: Option<Uid>) -> bool {
        let own = self.lineage.0.iter().rfind(|own| own.from <= epoch);
        own.zip(branch).is_some_and(|(own, branch)| own.id != branch)
    }
}

//! What a staged segment's row says after its copies have been verified, mended or moved.

use super::{DamagedCopy, Seal, Staged};
use crate::id::NodeId;
use crate::pool::PoolMap;
use crate::time::Timestamp;

/// The result of asking nodes for a verified copy.
#[derive(Clone, Debug)]
pub struct Restaging {
    pub seal: Seal,
    /// Where the copies belong. Those that are neither verified nor refused are away, and were not asked.
    pub copies: Vec<NodeId>,
    pub verified: Vec<NodeId>,
    /// The holders whose copy is not sound, and whose disk would not take another.
    pub refused: Vec<NodeId>,
}

impl Restaging {
    /// The row that follows `old`. A copy that cannot be mended is marked, and does not hold up the others. But no copy
    /// that may be sound is given up while that lasts.
    pub fn apply(&self, old: &Staged, map: &PoolMap, now: Timestamp) -> Staged {
        let may_be_sound = |node: NodeId| !map.is_written_off(node) && old.damaged_at(node).is_none();
        let drops_sound_copy = old.copies.iter().any(|&node| !self.copies.contains(&node) && may_be_sound(node));
        let takes_effect = self.refused.is_empty() || !(self.verified.is_empty() || drops_sound_copy);

        let mut new = Staged { incoming: Vec::new(), ..old.clone() };
        if takes_effect {
            new.seal = Some(self.seal);
            new.copies.clone_from(&self.copies);
            new.damaged.retain(|copy| self.copies.contains(&copy.node) && !self.verified.contains(&copy.node));
        }
        for &node in self.refused.iter().filter(|&&node| old.damaged_at(node).is_none()) {
            new.damaged.push(DamagedCopy { node, found_at: now });
        }
        if self.verified.len() == self.copies.len() {
            new.verified = now;
        }
        new
    }
}

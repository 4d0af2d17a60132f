//! How much of each node one catalogue's stripes take.

use std::collections::BTreeMap;

use super::Stripe;
use crate::id::NodeId;
use crate::page::file_range;

/// The size of the stripes' files on each node. Unlike a node's own report, it leaves out staged copies, which will
/// go, and it is known for sleepers too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fill(BTreeMap<NodeId, u64>);

impl Fill {
    pub fn add_stripe(&mut self, stripe: &Stripe) {
        for piece in &stripe.pieces {
            if let Some(holder) = piece.holder {
                self.add_piece(holder, piece.seal.len);
            }
        }
    }

    pub fn add_piece(&mut self, node: NodeId, len: u64) {
        *self.0.entry(node).or_default() += file_range(0..len).end;
    }

    /// Takes the files of `old` off their nodes, and puts those of `new` on theirs.
    pub fn replace(&mut self, old: &Self, new: &Self) {
        for (node, bytes) in old.nodes() {
            self.0.insert(node, self.of(node).saturating_sub(bytes));
        }
        for (node, bytes) in new.nodes() {
            self.0.insert(node, self.of(node) + bytes);
        }
    }

    pub fn of(&self, node: NodeId) -> u64 {
        self.0.get(&node).copied().unwrap_or(0)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, u64)> + '_ {
        self.0.iter().map(|(&node, &bytes)| (node, bytes))
    }
}

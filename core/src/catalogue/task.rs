//! The work that a catalogue scan finds for a group coordinator.

use super::{Staged, Stripe, Versioned};
use crate::id::{NodeId, Uid};
use crate::placement::Target;
use crate::repair::Urgency;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Task {
    /// Forget a stripe that was never committed.
    Abandon(Versioned<Stripe>),
    /// Seal the segment if it is open, and leave verified copies on exactly these nodes.
    Restage { staged: Versioned<Staged>, copies: Vec<NodeId> },
    /// Rebuild some of the stripe's pieces. Each counts as soon as it is made.
    Rebuild { stripe: Versioned<Stripe>, targets: Vec<Target> },
    /// Move some of the stripe's pieces, all of them or none. A sound piece is copied, and any other rebuilt.
    /// With no targets, it only takes the nodes of an interrupted task off the row.
    Move { stripe: Versioned<Stripe>, targets: Vec<Target> },
    /// Make a stripe of the `data` segments, with one piece of parity on each of the `parity` nodes.
    Encode { data: Vec<DataSegment>, parity: Vec<NodeId> },
    /// Read every piece in full.
    Scrub(Versioned<Stripe>),
}

impl Task {
    /// The stripes or segments that the task works on.
    pub fn subjects(&self) -> Vec<Uid> {
        match self {
            Self::Abandon(stripe) | Self::Rebuild { stripe, .. } | Self::Move { stripe, .. } | Self::Scrub(stripe) => {
                vec![stripe.record.id]
            }
            Self::Restage { staged, .. } => vec![staged.record.id.uid],
            Self::Encode { data, .. } => data.iter().map(|segment| segment.staged.record.id.uid).collect(),
        }
    }
}

/// A staged segment that is to become a data piece of a new stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataSegment {
    pub staged: Versioned<Staged>,
    /// The node whose copy stays.
    pub keeper: NodeId,
}

/// A task, and how long it may wait.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScheduledTask {
    pub task: Task,
    /// When the task stops waiting for a quiet pool. With `None` it never waits, and is outside the repair budget, as
    /// encoding is.
    pub due: Option<Urgency>,
}

/// What the group coordinator's earlier tasks mean for a stripe or segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engagement {
    /// A task is at work on it.
    Working,
    /// Its last task has just failed.
    BackingOff,
    /// It may have a task, but the disk of a damaged piece or copy has refused the rebuilt file.
    DiskRefused,
}

impl Engagement {
    /// Whether a stripe or segment with this engagement may be given a new task.
    pub(super) fn allows_task(engagement: Option<Self>) -> bool {
        matches!(engagement, None | Some(Self::DiskRefused))
    }
}

//! What a node is for. The API calls a data node `fundamental`, a parity node `extended` and a spare `waiting`.

use serde::{Deserialize, Serialize};

use crate::id::GroupId;

/// The three kinds of node, as the spec counts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Set {
    Fundamental,
    Extended,
    Waiting,
}

/// A node's place in the pool: its kind, its recovery group, and for a parity node its parity partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// A data node, which stays awake.
    Fundamental { group: GroupId },
    /// A parity node, which may sleep.
    Extended { group: GroupId, partition: usize },
    /// A spare, or a node that has given up its role.
    Waiting,
}

impl Role {
    pub fn is_fundamental(self) -> bool {
        matches!(self, Self::Fundamental { .. })
    }

    pub fn group(self) -> Option<GroupId> {
        match self {
            Self::Fundamental { group } | Self::Extended { group, .. } => Some(group),
            Self::Waiting => None,
        }
    }
}

impl Set {
    pub(crate) fn of(role: Role) -> Self {
        match role {
            Role::Fundamental { .. } => Self::Fundamental,
            Role::Extended { .. } => Self::Extended,
            Role::Waiting => Self::Waiting,
        }
    }
}

//! One node's entry in the pool map.

use serde::{Deserialize, Serialize};

use super::life::{Life, RetireRequest};
use super::role::{Role, Set};
use crate::id::{GroupId, NodeId, Uid};
use crate::time::Timestamp;

/// Whether a node runs and answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Presence {
    Awake,
    /// Asked to run, and not heard from since.
    Waking,
    /// Asked not to run. Its data counts as present.
    Asleep,
    /// Silent for `failoverAfter`: others do its work.
    Unreachable,
    /// Silent for `gracePeriod`: its data is rebuilt.
    Lost,
}

/// Where a node stands in a drain or a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outage {
    #[default]
    None,
    Requested,
    /// Its data is covered, so it may go.
    Granted,
}

/// When a node last answered the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LastSeen {
    At(Timestamp),
    /// Nobody recorded when. Release 0.1.0 does not, and a restarted operator may never have heard the node.
    Before(Timestamp),
}

impl LastSeen {
    pub fn exactly(self) -> Option<Timestamp> {
        match self {
            Self::At(time) => Some(time),
            Self::Before(_) => None,
        }
    }

    pub(super) fn at_the_latest(self) -> Timestamp {
        match self {
            Self::At(time) | Self::Before(time) => time,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub name: String,
    pub role: Role,
    pub presence: Presence,
    /// `host:port` of its peer listener; empty until the platform has given it one.
    pub address: String,
    /// Its failure domain; empty until it has run.
    pub domain: String,
    /// The identity on its disk; `None` until it has run. No other disk is this node.
    pub disk: Option<Uid>,
    /// The spare that took over its role after it was lost.
    pub replaced_by: Option<NodeId>,
    /// How often it has been woken from sleep.
    pub wakeups: u64,
    /// The machine that it last ran on.
    #[serde(default)]
    pub machine: Option<String>,
    /// That machine's region and zone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<[String; 2]>,
    /// It serves reads and workers like a data node, since it holds whole copies or every data node has failed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub helping: bool,
    /// The set that it was made for, which decides where it runs; `None` while that is not known.
    pub origin: Option<Set>,
    /// The node's anti-affinity set, whose nodes lie in distinct failure domains. A set is
    /// `data` data nodes and a parity node for each partition, so a pool
    /// needs no more domains than a stripe.
    #[serde(default, skip_serializing_if = "is_default", rename = "slice")]
    pub anti_affinity_set: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub life: Life,
    /// Set for as long as an administrator asks for its retirement.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retire_request: Option<RetireRequest>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub outage: Outage,
    /// When it was last given up as lost. The repair of its data may wait for `maxDeferral` from then.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lost_at: Timestamp,
    /// When it last answered before it last slept or failed. This stands still while it is awake.
    #[serde(default, skip_serializing_if = "is_default")]
    pub last_seen: Option<LastSeen>,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Member {
    /// A node that has yet to run.
    pub fn new(id: NodeId, name: String, role: Role) -> Self {
        Self {
            id,
            name,
            role,
            presence: Presence::Waking,
            address: String::new(),
            domain: String::new(),
            disk: None,
            replaced_by: None,
            wakeups: 0,
            machine: None,
            zone: None,
            helping: false,
            origin: Some(Set::of(role)),
            anti_affinity_set: None,
            life: Life::Active,
            retire_request: None,
            outage: Outage::None,
            lost_at: Timestamp::default(),
            last_seen: None,
        }
    }

    /// Whether the node counts towards the spec's data or parity nodes.
    pub fn holds_role(&self) -> bool {
        self.role != Role::Waiting && self.replaced_by.is_none()
    }

    /// Whether the pool may count on files of this node: it has a role, or is handing over what it held in one.
    pub(super) fn may_hold_data(&self) -> bool {
        self.role != Role::Waiting || self.life.has_left()
    }

    pub fn holds_parity_of(&self, group: GroupId) -> bool {
        matches!(self.role, Role::Extended { group: of, .. } if of == group)
    }

    /// Whether clients and workers are sent to it.
    pub fn is_serving(&self) -> bool {
        self.is_awake() && (self.role.is_fundamental() || self.helping)
    }

    pub fn is_awake(&self) -> bool {
        self.presence == Presence::Awake
    }

    /// Whether its workload should run. A lost node's does, so that it can come back.
    pub fn should_run(&self) -> bool {
        self.presence != Presence::Asleep && !self.life.has_ended()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.presence, Presence::Unreachable | Presence::Lost)
    }

    /// Whether the node is lost, and more than its silence says that it has stopped.
    pub fn is_given_up(&self) -> bool {
        let is_retired = self.retire_request == Some(RetireRequest::SilentThroughout);
        self.presence == Presence::Lost && (self.life.has_ended() || is_retired)
    }

    /// Whether the node is lost, and no spare has taken its role.
    pub fn awaits_spare(&self) -> bool {
        self.presence == Presence::Lost && self.holds_role()
    }

    /// Whether the pool wants its volume back when its PVC is deleted. For a node that is replaced or is to be
    /// retired, the deletion means that the disk is given up.
    pub fn wants_its_volume(&self) -> bool {
        self.replaced_by.is_none() && self.retire_request.is_none() && !self.life.has_ended()
    }

    /// Whether the node is a spare that could take any role.
    pub fn is_spare(&self) -> bool {
        self.is_waiting() && self.life.former_role().is_none()
    }

    pub(super) fn can_take(&self, role: Role) -> bool {
        self.is_waiting() && self.life.former_role().is_none_or(|former| former == role)
    }

    fn is_waiting(&self) -> bool {
        self.role == Role::Waiting && !self.has_failed() && self.disk.is_some() && !self.life.has_left()
    }
}

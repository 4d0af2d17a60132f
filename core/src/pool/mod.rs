//! A pool: what its spec asks for, what its nodes report, and what the operator decides.
//!
//! Start at [`decide()`], which is one round of the operator. The modules are listed in layers, and each imports only
//! from its own layer and from those listed before it.

// The spec, and the pool map with its parts.
mod layout;
mod life;
mod lineage;
mod map;
mod member;
mod replicas;
mod role;
mod spec;

// What passes between the operator and the nodes, and the adoption of a map from the nodes' volumes.
mod adopt;
mod directives;
mod report;
mod symptoms;

// What one round knows, and the forms in which it tells people.
mod clocks;
mod diagnosis;
mod event;
mod rates;
mod round;
mod sickness;
mod verdict;

// The steps of a round that are handed only their own state.
mod checkpoints;
mod ingest;
mod load;
mod outage;
mod parity_room;
pub mod pod_action;
mod power;
mod recovery;
mod restart;
mod signal;
mod sleepers;
mod upgrade;

// All that is kept between rounds.
mod memory;

// The steps that read what others have left in the memory.
mod balance;
mod encoding;
mod health;
mod isolation;
mod maintenance;
mod membership;
mod needs;
mod resize;
mod shards;

// The round itself.
mod decide;

#[cfg(test)]
pub(crate) mod fixture;
#[cfg(test)]
mod tests;

pub use adopt::Currency;
pub use clocks::{Clocks, Monotonic};
pub use decide::{Decision, decide};
pub use diagnosis::Diagnosis;
pub use directives::{Directives, GroupMaintenance, Shift};
pub use event::Event;
pub use isolation::Hearing;
pub use layout::SpecError;
pub use life::{Life, RetireRequest};
pub use lineage::Lineage;
pub use maintenance::MaintenanceStatus;
pub use map::{PoolMap, Recovery};
pub use member::{LastSeen, Member, Outage, Presence};
pub use memory::Memory;
pub use recovery::{Offer, Prospect};
pub use replicas::Replicas;
pub use report::{
    CheckpointReport, Copyset, Fault, GroupReport, NodeObservation, Report, ResourceUsage, Software, Whereabouts,
};
pub use role::{Role, Set};
pub use spec::{Monitoring, Overrides, Policy, PoolSpec, Redundancy, RepairPolicy, Sizes};
pub use symptoms::{BadCopy, ClosedShard, Complaint, Flaw, LinkHistory, Symptoms};
pub use verdict::{ConditionVerdict, Health};

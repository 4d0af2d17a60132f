//! The form of a pool's conditions. `health` works out whether they hold.

use super::map::PoolMap;
use super::member::Member;

/// How many nodes a message names before it counts the rest.
const NAMED: usize = 5;

/// Whether one condition holds, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConditionVerdict {
    pub holds: bool,
    /// One of a fixed few words, in CamelCase.
    pub reason: &'static str,
    pub message: String,
}

impl ConditionVerdict {
    pub(super) fn met(reason: &'static str, message: impl Into<String>) -> Self {
        Self { holds: true, reason, message: message.into() }
    }

    pub fn unmet(reason: &'static str, message: impl Into<String>) -> Self {
        Self { holds: false, reason, message: message.into() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    /// Reads and writes are served.
    pub ready: ConditionVerdict,
    /// All data and metadata would outlive the loss of any `tolerance` further nodes.
    pub protected: ConditionVerdict,
    /// Nothing is staged.
    pub encoded: ConditionVerdict,
    /// No node is being added, filled, emptied or retired.
    pub balanced: ConditionVerdict,
    /// A node that wants to go may.
    pub disruption: ConditionVerdict,
    /// The pool is at the newest version that the operator has.
    pub upgraded: ConditionVerdict,
}

/// Why a condition does not hold.
pub(super) struct Shortfall {
    /// One of a fixed few words, in CamelCase.
    pub reason: &'static str,
    pub message: String,
}

impl Shortfall {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

/// The names of the members that pass `filter`, if any does.
pub(super) fn names(map: &PoolMap, filter: impl Fn(&Member) -> bool) -> Option<String> {
    let names: Vec<_> = map.members.iter().filter(|member| filter(member)).map(|member| member.name.as_str()).collect();
    match names.len() {
        0 => None,
        count if count <= NAMED => Some(names.join(", ")),
        count => Some(format!("{} and {} more", names[..NAMED].join(", "), count - NAMED)),
    }
}

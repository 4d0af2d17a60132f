//! When a group coordinator does its background work.
//!
//! A [catalogue scan](crate::catalogue::CatalogueScan) finds the tasks, and the operator's [`GroupMaintenance`] says
//! how much work the pool can take. This module decides the rest: whether a task may run now ([`clearance`]), which
//! tasks run together ([`Scheduler`]), and when to scan again for repairs ([`ScanInputs`]) and for dead bytes
//! ([`CompactionPacing`]).

mod compaction;
mod rescan;
mod scheduler;
#[cfg(test)]
mod tests;

pub use compaction::{CompactionPacing, SpaceNeed, may_compact};
pub use rescan::{LastScan, POLICY_POLL_INTERVAL, ScanDirectives, ScanInputs, has_policy, pause_after_scan};
pub use scheduler::{Scheduler, TaskEnd};

use crate::pool::GroupMaintenance;
use crate::repair::Urgency;
use crate::time::Timestamp;

/// Whether a task may run now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clearance {
    Run,
    /// The task's time has come, but its group has been given no rate. It does not start; if it has, it waits.
    NoRate,
    /// The pool is busy and the task is not due. It does not start; if it has, it is ended.
    Paused,
}

/// May this task run now? It is asked before a task starts, and before each chunk of its work. A task with no `due` is
/// outside the budget, and always may.
pub fn clearance(maintenance: GroupMaintenance, due: Option<Urgency>, now: Timestamp) -> Clearance {
    let Some(due) = due else { return Clearance::Run };
    if !maintenance.allows(due, now) {
        Clearance::Paused
    } else if maintenance.rate == 0 {
        Clearance::NoRate
    } else {
        Clearance::Run
    }
}

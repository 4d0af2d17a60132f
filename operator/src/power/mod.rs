//! Switching a pool's machines. `core` decides each step. This module stores the step, and talks to the BMCs in the
//! background.
//!
//! A driver is a module with `read` and `send`, which `driver` calls for one variant of `ebb_crds::PowerDriver`.
//! `webhook` is the smallest.

mod bmc;
mod driver;
mod ipmi;
mod redfish;
mod rmcp;
#[cfg(test)]
mod tests;
mod webhook;

use std::collections::BTreeMap;

use ebb_core::pool::{Member, PoolMap};
use ebb_crds::StoragePool;

pub(crate) use self::bmc::Bmc;
use self::bmc::Target;
use crate::platform::{MachineState, Platform, PlatformState, Switch};

/// What a pool's machines are moved towards.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    /// Each machine is on while its node should run.
    Follow { map: &'a PoolMap, workloads: &'a PlatformState },
    /// Every machine is switched on and uncordoned.
    GiveBack,
}

/// Whether a machine's power is being changed. It is then read more often, and asked for less.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Activity {
    #[default]
    Steady,
    Switching,
}

/// The BMCs of one pool's machines, by the machine's name.
#[derive(Default)]
pub(crate) struct PowerController(BTreeMap<String, Bmc>);

impl PowerController {
    pub fn bmc_of(&mut self, member: &Member) -> Option<&mut Bmc> {
        self.0.get_mut(member.machine.as_ref()?)
    }

    /// Takes each machine a step towards the goal, and forgets those that are no longer among `machines`.
    pub async fn reconcile(
        &mut self,
        platform: &impl Platform,
        pool: &StoragePool,
        goal: Goal<'_>,
        machines: &BTreeMap<String, MachineState>,
    ) {
        let mut known = std::mem::take(&mut self.0);
        for (name, state) in machines {
            let Some(target) = target(pool, goal, name, state) else { continue };
            let mut bmc = known.remove(name).unwrap_or_default();
            bmc.reconcile(platform, &target).await;
            self.0.insert(name.clone(), bmc);
        }
    }
}

/// What is to become of a machine; `None` if the pool has no way to switch it.
fn target<'a>(pool: &'a StoragePool, goal: Goal, machine: &'a str, state: &'a MachineState) -> Option<Target<'a>> {
    let listed = Switch::of(pool, machine);
    let is_listed = listed.is_some();
    let claim = state.claim.as_ref();
    let switch = listed.or_else(|| claim.map(|claim| claim.switch.clone()))?;

    // A machine that is no longer listed, or no longer has a node, is switched on and left.
    let mut target = Target {
        pool,
        machine,
        state,
        switch,
        node: claim.map(|claim| claim.node.clone()).unwrap_or_default(),
        wanted: true,
        awake: true,
        occupied: false,
    };
    let Goal::Follow { map, workloads } = goal else { return Some(target) };
    match node_on(map, machine, state) {
        Some(member) if is_listed => {
            target.node = member.name.clone();
            target.wanted = member.should_run();
            target.awake = member.is_awake();
            target.occupied = workloads.nodes.get(&member.id).is_some_and(|workload| workload.running);
        }
        // The machine keeps its claim while it boots. Otherwise a node that sleeps on it would seem to have failed.
        _ => target.awake = state.ready,
    }
    Some(target)
}

/// The node for which the machine is switched. Of several, it is one that should run.
fn node_on<'a>(map: &'a PoolMap, machine: &str, state: &MachineState) -> Option<&'a Member> {
    let is_on_machine = |member: &&Member| match &state.claim {
        Some(claim) => claim.node == member.name,
        None => member.machine.as_deref() == Some(machine),
    };
    let members = map.members.iter().filter(|member| !member.life.has_ended());
    members.filter(is_on_machine).max_by_key(|member| member.should_run())
}

//! What a command says while it waits for nodes to wake.

use std::collections::BTreeMap;

use ebb_crds::{MachinePower, NodeState, NodeStatus};

use crate::status::printable;

/// Says on stderr what each node is waited for, once for each change.
#[derive(Default)]
pub struct Commentary {
    said: BTreeMap<String, String>,
}

impl Commentary {
    pub fn waiting_for(&mut self, node: &NodeStatus) {
        let awaited = awaited(node);
        if self.said.get(&node.name) != Some(&awaited) {
            eprintln!("{}", printable(&format!("waiting for {}: {awaited}", node.name)));
            self.said.insert(node.name.clone(), awaited);
        }
    }
}

fn awaited(node: &NodeStatus) -> String {
    let step = match (node.state, node.power) {
        (NodeState::Asleep | NodeState::Stopping, _) => "the operator has yet to wake it",
        (NodeState::Pending, _) => "it needs a machine with a free volume",
        (NodeState::Unreachable, _) if node.planned_outage => "it is away for a drain or a restart",
        (NodeState::Unreachable | NodeState::Lost, _) => "it has failed",
        (_, Some(MachinePower::Off | MachinePower::Changing)) => "its machine is being switched on",
        _ => "it is starting, and has not answered yet",
    };
    match &node.message {
        Some(obstacle) => format!("{step} ({obstacle})"),
        None => step.into(),
    }
}

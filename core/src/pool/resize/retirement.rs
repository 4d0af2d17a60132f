//! Taking nodes out of the pool.
//!
//! A node that leaves loses its role at once. It stays awake, and its files count, until repair has moved them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::id::NodeId;
use crate::pool::round::Round;
use crate::pool::{Event, Life, Member, Memory, PoolMap, Presence, Role};
use crate::time::Timestamp;

/// How long no catalogue must have named a node: a catalogue scan may be this much behind a write.
const SETTLE: Duration = Duration::from_secs(6);

impl Member {
    /// Gives up the node's role.
    pub(in crate::pool) fn leave(&mut self, now: Timestamp) -> Event {
        let holds_nothing = self.disk.is_none() || (self.role == Role::Waiting && self.life.former_role().is_none());
        self.role = Role::Waiting;
        self.life = if self.life.has_ended() { Life::Retired } else { Life::Leaving };
        self.helping = false;
        if self.presence != Presence::Lost {
            self.lost_at = now;
        }
        if holds_nothing { self.retire() } else { Event::new(self, "NodeLeaving", "hands over its data") }
    }

    fn retire(&mut self) -> Event {
        let event = Event::new(self, "NodeRetired", "is retired, and its volume may be deleted");
        self.life = Life::Retired;
        self.presence = Presence::Lost;
        Event { warning: false, ..event }
    }
}

/// A working node that is to be retired keeps its role until a spare is awake. A failed one is given up at once.
pub(super) fn heed_requests(round: &Round, map: &mut PoolMap) -> Vec<Event> {
    let mut events = Vec::new();
    for index in 0..map.members.len() {
        let lacks_disk = round.has_wrong_disk(map, &map.members[index]);
        let member = &mut map.members[index];
        let is_asked = round.spec.overrides.retire.contains(&member.name) && !member.life.has_left();
        let filling = member.life.is_filling();
        if !member.holds_role() {
            if is_asked {
                events.push(member.leave(round.now));
            }
        } else if !is_asked {
            member.life = Life::in_role(filling);
        } else if !member.has_failed() {
            member.life = Life::Retiring { filling };
        } else {
            if member.presence != Presence::Lost {
                member.presence = Presence::Lost;
                member.lost_at = round.now;
                events.push(Event::new(member, "NodeLost", "is given up, as asked"));
            }
            let is_gone = round.observations.get(&member.id).is_some_and(|observation| observation.gone);
            let has_ended = member.life.has_ended() || lacks_disk || is_gone;
            member.life = if has_ended { Life::GivenUp { filling } } else { Life::Retiring { filling } };
        }
    }
    events
}

/// Retires the leaving nodes that no catalogue and no shard has counted on for a while.
pub(super) fn retire_emptied(round: &Round, map: &mut PoolMap, memory: &mut Memory) -> Vec<Event> {
    let empty = empty_leaving_nodes(map, memory);
    memory.empty_since.retain(|node, _| empty.contains(node));
    let mut events = Vec::new();
    for node in empty {
        let (since, epoch) = *memory.empty_since.entry(node).or_insert((round.now, map.epoch));
        if round.now.since(since) >= SETTLE && memory.has_scans_since(epoch) {
            events.push(map.members[node.0 as usize].retire());
        }
    }
    events
}

fn empty_leaving_nodes(map: &PoolMap, memory: &Memory) -> BTreeSet<NodeId> {
    let leaving = map.members.iter().filter(|member| member.life == Life::Leaving);
    let mut empty = BTreeSet::from_iter(leaving.map(|member| member.id));
    if !map.shards.is_empty() {
        empty.retain(|&node| memory.protected && !map.shards.iter().any(|replicas| replicas.kept_by(node)));
    }
    if empty.is_empty() {
        return empty;
    }
    for node in memory.nodes_in_catalogues() {
        empty.remove(&node);
    }
    empty
}

//! Planned outages. A node whose machine is cordoned, or whose pod is outdated, may go once others are
//! awake to serve its data and take its writes. Only one goes at a time.

use std::collections::BTreeSet;
use std::time::Duration;

use super::event::Event;
use super::map::PoolMap;
use super::member::{Member, Outage, Presence};
use super::round::Round;
use super::verdict::ConditionVerdict;
use crate::id::NodeId;
use crate::time::Timestamp;

/// A turn that is not used passes on, since a drain may begin with any of several cordoned machines.
const TURN: Duration = Duration::from_secs(20);
/// Between turns, so that an eviction which was already under way shows before the next is allowed.
const PAUSE: Duration = Duration::from_secs(4);

/// Whose turn it is to go.
#[derive(Clone, Debug, Default)]
pub(super) struct Turns {
    /// The node whose turn last passed unused. The next turn goes to a higher id, if one waits.
    last: Option<NodeId>,
    granted_at: Option<Timestamp>,
    revoked_at: Option<Timestamp>,
    /// The node whose turn it is, once its cover is awake.
    covered: Option<NodeId>,
}

impl Turns {
    /// The node that is to hand over its shards. It does so before it may go, so that no write waits for a copy.
    pub fn vacating(&self, map: &PoolMap) -> Option<NodeId> {
        let granted = map.members.iter().find(|member| member.outage == Outage::Granted);
        granted.map(|member| member.id).or(self.covered)
    }
}

/// The nodes that let a pool do without its failed ones, and without one that is about to go.
pub(super) struct Cover {
    pub nodes: BTreeSet<NodeId>,
    pub suffices: bool,
}

/// Notes who wants to go, and says whose turn it is.
pub(super) fn candidate(round: &Round, map: &mut PoolMap, turns: &mut Turns) -> Option<NodeId> {
    note_requests(round, map);
    let waits = |member: &&Member| member.outage == Outage::Requested && member.is_awake();
    let waiting: Vec<_> = map.members.iter().filter(waits).map(|member| member.id).collect();
    if let Some(granted) = map.members.iter_mut().find(|member| member.outage == Outage::Granted) {
        if !granted.is_awake() {
            return Some(granted.id);
        }
        let granted_at = *turns.granted_at.get_or_insert(round.now);
        if round.now.since(granted_at) <= TURN || waiting.is_empty() {
            return Some(granted.id);
        }
        granted.outage = Outage::Requested;
        turns.last = Some(granted.id);
        turns.revoked_at = Some(round.now);
    }
    turns.granted_at = None;
    let next_in_line = waiting.iter().find(|&&node| turns.last.is_none_or(|last| node > last));
    next_in_line.or(waiting.first()).copied()
}

fn note_requests(round: &Round, map: &mut PoolMap) {
    for index in 0..map.members.len() {
        let answers = round.report(map, &map.members[index]).is_some();
        let member = &mut map.members[index];
        let wants_to_go = round.observes(member.id, |observation| observation.cordoned || observation.outdated);
        member.outage = match (member.presence, member.outage) {
            (Presence::Asleep | Presence::Lost, _) => Outage::None,
            (Presence::Awake, _) if answers && !wants_to_go => Outage::None,
            (Presence::Awake, Outage::None) if answers => Outage::Requested,
            (_, outage) => outage,
        };
    }
}

/// Lets `candidate` go if `cover` is awake, and says what a drain or a restart is waiting for.
pub(super) fn grant(
    round: &Round,
    map: &mut PoolMap,
    turns: &mut Turns,
    is_protected: bool,
    candidate: Option<NodeId>,
    cover: &Cover,
    events: &mut Vec<Event>,
) -> ConditionVerdict {
    turns.covered = None;
    let Some(node) = candidate else {
        return ConditionVerdict::unmet("NotRequested", "a node's pod may be evicted once its machine is cordoned");
    };
    let name = map.name(node);
    if !map.is_awake(node) {
        return ConditionVerdict::unmet("OutageInProgress", format!("no other node may go until {name} is back"));
    }
    let refusal = refusal(round, map, turns, is_protected, node, cover);
    let member = &mut map.members[node.0 as usize];
    if let Some(refusal) = refusal {
        member.outage = Outage::Requested;
        return refusal;
    }
    if member.outage != Outage::Granted {
        member.outage = Outage::Granted;
        events.push(Event::new(member, "OutageAllowed", "may be evicted or restarted: its data is covered"));
    }
    ConditionVerdict::met("Covered", format!("{name} may be evicted or restarted"))
}

/// Why `node` may not go yet. A node that cannot be covered loses its turn, and one that is covered begins to hand
/// over its shards.
fn refusal(
    round: &Round,
    map: &PoolMap,
    turns: &mut Turns,
    is_protected: bool,
    node: NodeId,
    cover: &Cover,
) -> Option<ConditionVerdict> {
    let name = map.name(node);
    let is_missed = |member: &Member| member.presence == Presence::Unreachable && member.role.group().is_some();
    if !is_protected || map.members.iter().any(is_missed) {
        let message = format!("{name} may not go while the pool is short of its tolerance");
        return Some(ConditionVerdict::unmet("NotProtected", message));
    }
    if !cover.suffices {
        turns.last = Some(node);
        let message = format!("{name} may not go: the nodes that would stand in are cordoned or failed");
        return Some(ConditionVerdict::unmet("NoCover", message));
    }
    let asleep: Vec<_> = cover.nodes.iter().filter(|&&node| !map.is_awake(node)).map(|&node| map.name(node)).collect();
    if !asleep.is_empty() {
        return Some(ConditionVerdict::unmet(
            "WakingParity",
            format!("{name} may go once {} has woken", asleep.join(", ")),
        ));
    }
    let is_granted = map.members[node.0 as usize].outage == Outage::Granted;
    let has_handed_over = map.shards.iter().all(|replicas| replicas.learners.is_empty() && !replicas.kept_by(node));
    let is_between_turns = turns.revoked_at.is_some_and(|at| round.now.since(at) < PAUSE);
    if !is_granted && (!has_handed_over || is_between_turns) {
        turns.covered = Some(node);
        return Some(ConditionVerdict::unmet(
            "Settling",
            format!("{name} may go once it has handed over its metadata"),
        ));
    }
    None
}

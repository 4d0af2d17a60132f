//! Which nodes are there, and who takes a lost one's place.

use std::time::Duration;

use super::decide::Round;
use super::{Event, Member, Memory, Outage, PoolMap, Presence, Report, Role, Spread};
use crate::time::Timestamp;

/// A waking node is given this many usual boot times before others are woken in its stead.
const BOOT_PATIENCE: u32 = 3;

/// Updates each member's presence from its answer or its silence.
pub(super) fn observe(round: &Round, map: &mut PoolMap, memory: &mut Memory) -> Vec<Event> {
    let mut events = Vec::new();
    let is_surveyed = map.groups().iter().all(|group| memory.groups.contains_key(group));
    for member in map.members.iter_mut().filter(|member| member.emptying.is_some() && is_surveyed) {
        let spreads = memory.groups.values().flat_map(|summary| &summary.spreads);
        let is_named = spreads.flat_map(Spread::named).any(|node| node == member.id)
            || map.shards.iter().any(|owners| owners.kept_by(member.id));
        member.emptying = member.emptying.filter(|_| is_named);
    }
    for index in 0..map.members.len() {
        let report = round.report(map, &map.members[index]);
        let wrong_disk = round.has_wrong_disk(map, &map.members[index]);
        let member = &mut map.members[index];
        // This goes by the stored presence: the request may be older than this round's finding.
        let is_asked = round.spec.asks.retire.contains(&member.name);
        member.given_up = is_asked.then(|| member.has_failed() && member.given_up != Some(false));
        let sighting = round.sightings.get(&member.id);
        if let Some(sighting) = sighting.filter(|sighting| !sighting.address.is_empty()) {
            member.address.clone_from(&sighting.address);
        }
        let domain = sighting.and_then(|sighting| sighting.domain.as_ref());
        let gone = sighting.is_some_and(|sighting| sighting.gone);
        let is_spent =
            member.presence == Presence::Lost && (member.replaced_by.is_some() || member.role == Role::Waiting);
        member.retired |= is_spent && memory.protected && (gone || wrong_disk);

        if member.retired {
            continue;
        } else if member.presence == Presence::Asleep {
            memory.silent_since.remove(&member.id);
            if gone {
                (member.presence, member.lost_at) = (Presence::Lost, round.now);
                events.push(Event::new(member, "NodeLost", "is lost: its volume or machine went while it slept"));
            }
        } else if let Some(report) = report.filter(|_| domain.is_some() || member.disk.is_some()) {
            memory.silent_since.remove(&member.id);
            member.domain = domain.unwrap_or(&member.domain).clone();
            member.zone = sighting.and_then(|sighting| sighting.zone.clone()).or(member.zone.take());
            member.machine = sighting.and_then(|sighting| sighting.machine.clone()).or(member.machine.take());
            events.extend(heard(member, report));
        } else if member.disk.is_some() {
            events.extend(silent(round, member, memory, wrong_disk));
        }
    }
    events
}

fn heard(member: &mut Member, report: &Report) -> Option<Event> {
    let before = std::mem::replace(&mut member.presence, Presence::Awake);
    member.disk = Some(report.disk);
    if member.replaced_by.take_if(|_| !member.leaving).is_some() {
        (member.emptying, member.role) = (Some(member.role), Role::Waiting);
        return Some(Event::new(member, "NodeReturned", "is back after it was replaced, and becomes a spare"));
    }
    match before {
        Presence::Awake | Presence::Asleep => None,
        Presence::Waking => Some(Event::new(member, "NodeAwake", "is awake")),
        Presence::Unreachable | Presence::Lost => Some(Event::new(member, "NodeReturned", "is back, with its disk")),
    }
}

fn silent(round: &Round, member: &mut Member, memory: &mut Memory, wrong_disk: bool) -> Option<Event> {
    let policy = &round.spec.policy;
    let since = memory.silent_since.entry(member.id).or_insert(round.now);
    // Neither a slow boot nor a drain is a death. The grace period starts when they end.
    let sighting = round.sightings.get(&member.id).filter(|sighting| !sighting.gone);
    let is_expected = sighting.is_some_and(|it| it.booting || (it.cordoned && member.outage != Outage::None));
    if is_expected && member.presence == Presence::Unreachable {
        *since = round.now;
    }
    let silence = round.now.since(*since);
    let (limit, next, reason, word) = match member.presence {
        Presence::Awake if member.outage == Outage::Granted => {
            (Duration::ZERO, Presence::Unreachable, "NodeLeft", "away")
        }
        Presence::Awake => (policy.failover_after, Presence::Unreachable, "NodeUnreachable", "unreachable"),
        Presence::Waking => {
            let patience = policy.model.boot_time.saturating_mul(BOOT_PATIENCE).max(policy.failover_after);
            (patience, Presence::Unreachable, "NodeUnreachable", "unreachable")
        }
        Presence::Unreachable => (policy.grace_period, Presence::Lost, "NodeLost", "lost"),
        Presence::Asleep | Presence::Lost => return None,
    };
    (silence >= limit).then(|| {
        member.presence = next;
        if next == Presence::Lost {
            member.lost_at = round.now;
        }
        let cause = if wrong_disk { "running without its disk" } else { "silent" };
        Event::new(member, reason, format_args!("is {word}: {cause} for {}s", silence.as_secs()))
    })
}

/// Gives the roles of lost and retiring nodes to the spares that are awake, fundamental roles first.
pub(super) fn replace_lost(map: &mut PoolMap, now: Timestamp) -> Vec<Event> {
    let lost: Vec<_> = map.vacancies().iter().map(|member| member.id.0 as usize).collect();
    let replace = |lost: usize| {
        let spare = map.spares_for(&map.members[lost]).find(|spare| spare.is_awake())?.id.0 as usize;
        (map.members[spare].role, map.members[spare].emptying) = (map.members[lost].role, None);
        if std::mem::take(&mut map.members[lost].filling) {
            (map.members[spare].filling, map.members[spare].lost_at) = (true, now);
        }
        map.members[lost].replaced_by = Some(map.members[spare].id);
        let what = format!("takes the place of {}", map.members[lost].name);
        let left = map.members[lost].retiring.then(|| map.members[lost].leave(now));
        Some([Event::new(&map.members[spare], "NodeReplaced", what)].into_iter().chain(left))
    };
    lost.into_iter().filter_map(replace).flatten().collect()
}

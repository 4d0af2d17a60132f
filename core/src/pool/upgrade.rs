//! Raising the pool version, once nothing of an older release can run.

use super::map::PoolMap;
use super::member::Member;
use super::round::Round;
use super::verdict::{ConditionVerdict, Shortfall, names};
use crate::format::Version;

/// Raises the version of `map` if that is safe and allowed, and otherwise says what it waits for.
pub(super) fn raise(round: &Round, map: &mut PoolMap) -> ConditionVerdict {
    if map.version < Version::NEWEST {
        if let Some(obstacle) = obstacle(round, map) {
            let message =
                format!("the pool stays at version {}, without the features of {}", map.version, Version::NEWEST);
            return ConditionVerdict::unmet(obstacle.reason, format!("{message}: {}", obstacle.message));
        }
        map.version = Version::NEWEST;
    }
    ConditionVerdict { holds: true, reason: "Current", message: format!("the pool is at version {}", map.version) }
}

/// What keeps the pool at its version, if anything does.
fn obstacle(round: &Round, map: &PoolMap) -> Option<Shortfall> {
    if let Some(names) = names(map, |member| may_be_older(round, map, member)) {
        let advice = "a node that will not return must be retired";
        return Some(Shortfall::new("OlderNodes", format!("{names} may still run an older release ({advice})")));
    }
    // Sleepers are trusted to start the operator's image, so some node must have shown what that image is.
    if map.members.iter().all(|member| round.report(map, member).is_none()) {
        return Some(Shortfall::new("OlderNodes", "no node has said which release it runs"));
    }
    if let Some(job) = round.spec.overrides.jobs_with_older_workers.first() {
        return Some(Shortfall::new(
            "OlderWorkers",
            format!("the job {job} has workers of an older release, and has yet to end"),
        ));
    }
    if round.spec.overrides.hold_version {
        return Some(Shortfall::new("Held", "upgrade.hold keeps it there, so that the release can be rolled back"));
    }
    None
}

/// A sleeper is not woken to be asked. It starts from the operator's image when it is next needed.
fn may_be_older(round: &Round, map: &PoolMap, member: &Member) -> bool {
    if member.life.has_ended() {
        return false;
    }
    let Some(observation) = round.observations.get(&member.id) else { return true };
    let is_older = match &observation.report {
        Some(report) => report.software().newest < Version::NEWEST,
        None => member.is_awake() || round.is_incompatible(map, member),
    };
    observation.other_release || is_older
}

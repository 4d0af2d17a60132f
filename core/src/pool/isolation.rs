//! An operator that hears nobody suspects itself.
//!
//! If most awake nodes are silent while the platform finds them ready, they are probably serving clients, and it is the
//! operator that is cut off. Failing them over would take them out of the Service. So the map stays as it is until they
//! answer, or until the platform agrees that they have stopped, as it does after a power cut.

use std::collections::BTreeSet;
use std::time::Duration;

use super::map::PoolMap;
use super::member::Member;
use super::memory::Memory;
use super::report::NodeObservation;
use super::round::Round;
use super::verdict::ConditionVerdict;
use crate::id::NodeId;

/// How long an operator that hears none of its pools leads before it lets another try.
const SHORT_TENURE: Duration = Duration::from_secs(30);
/// The same for one that hears some. A new leader times every silence anew, and those pools need their grace periods.
const LONG_TENURE: Duration = Duration::from_secs(15 * 60);

pub(super) struct Isolation {
    /// The awake nodes that only the operator misses.
    pub unheard: BTreeSet<NodeId>,
    /// The isolation has gone on for `failoverAfter`. A shorter silence would have changed nothing, and is not
    /// reported.
    pub is_lasting: bool,
}

impl Isolation {
    /// Looks for isolation. It keeps the nodes' silence timed meanwhile, so that a real failure is answered
    /// once it is known.
    pub fn detect(round: &Round, map: &PoolMap, memory: &mut Memory) -> Option<Self> {
        let observation = |member: &Member| round.observations.get(&member.id);
        let is_silent = |member: &&Member| {
            observation(member).is_none_or(|seen| seen.report.is_none()) && !round.is_incompatible(map, member)
        };
        let seems_well = |member: &&Member| observation(member).is_some_and(is_vouched_for);
        let unheard: BTreeSet<_> = map.awake().filter(is_silent).filter(seems_well).map(|member| member.id).collect();
        let has_lasted = |since| round.monotonic.since(since) >= round.spec.policy.failover_after;

        // The pool can do without as many nodes as it tolerates, whoever is at fault.
        if 2 * unheard.len() <= map.awake().count() || unheard.len() <= map.redundancy.parity {
            if memory.isolated_since.take().is_some_and(has_lasted) {
                // The first answer does not bring all the others with it.
                for member in map.members.iter().filter(seems_well) {
                    memory.silent_since.remove(&member.id);
                }
            }
            return None;
        }
        for member in map.awake() {
            if is_silent(&member) {
                memory.silent_since.entry(member.id).or_insert(round.monotonic);
            } else if round.diagnosis.cause_of_failover(member.id).is_none() {
                memory.silent_since.remove(&member.id);
            }
        }
        let since = *memory.isolated_since.get_or_insert(round.monotonic);
        Some(Self { unheard, is_lasting: has_lasted(since) })
    }

    /// For each condition that the operator can no longer vouch for.
    pub fn verdict(&self, map: &PoolMap) -> ConditionVerdict {
        let message = format!(
            "the operator cannot reach {} of the {} awake nodes, which seem to be running: it changes nothing, and they may still serve",
            self.unheard.len(),
            map.awake().count(),
        );
        ConditionVerdict { holds: false, reason: "OperatorCutOff", message }
    }
}

fn is_vouched_for(observation: &NodeObservation) -> bool {
    observation.ready && !observation.gone && !observation.machine_down && !observation.crashed
}

/// How many of its pools an operator hears, and how many it is cut off from.
#[derive(Clone, Copy, Debug)]
pub struct Hearing {
    pub heard: usize,
    pub cut_off: usize,
}

impl Hearing {
    /// Whether an operator that has led for `tenure` should let another one try.
    pub fn should_resign(self, tenure: Duration) -> bool {
        let limit = if self.heard == 0 { SHORT_TENURE } else { LONG_TENURE };
        self.cut_off > 0 && tenure >= limit
    }
}

//! Turning the nodes' counts of bytes into a rate for each group.

use std::collections::BTreeMap;
use std::time::Duration;

use super::map::PoolMap;
use super::report::Report;
use super::round::Round;
use crate::id::{GroupId, NodeId};
use crate::time::Timestamp;

/// Bytes a second, averaged over about a boot time: a shorter burst is over before a sleeper could help.
#[derive(Clone, Debug, Default)]
pub(super) struct GroupRates {
    updated_at: Timestamp,
    /// What each node had counted for each group.
    counts: BTreeMap<(NodeId, GroupId), u64>,
    rates: BTreeMap<GroupId, f64>,
}

impl GroupRates {
    /// The time over which a rate is averaged.
    pub fn window(round: &Round) -> Duration {
        round.spec.policy.model.boot_time.max(Duration::from_secs(1))
    }

    pub fn of(&self, group: GroupId) -> f64 {
        self.rates.get(&group).copied().unwrap_or(0.0)
    }

    /// Lets each group's rate decay, and adds what the `counts_in` the nodes' reports have gained since the last round.
    pub fn update(&mut self, round: &Round, map: &PoolMap, counts_in: fn(&Report) -> &[(GroupId, u64)]) {
        let window = Self::window(round);
        let elapsed = round.now.since(self.updated_at);
        self.updated_at = round.now;
        let decay = (-elapsed.div_duration_f64(window)).exp();
        for rate in self.rates.values_mut() {
            *rate *= decay;
        }
        for member in &map.members {
            let Some(report) = round.report(map, member) else { continue };
            for &(group, bytes) in counts_in(report) {
                let before = self.counts.insert((member.id, group), bytes).unwrap_or(bytes);
                *self.rates.entry(group).or_default() += bytes.saturating_sub(before) as f64 / window.as_secs_f64();
            }
        }
    }
}

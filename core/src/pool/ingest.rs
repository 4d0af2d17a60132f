//! Whether a group takes in so much that its parity should be up, and encode the data as it arrives.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clocks::Monotonic;
use super::directives::Directives;
use super::map::PoolMap;
use super::rates::GroupRates;
use super::round::Round;
use crate::id::GroupId;

/// To encode staged data, each parity node reads all of it. So from this share of a node's bandwidth on, parity would
/// be up for that share of the time anyway.
const SUSTAINED_SHARE: f64 = 0.5;
/// A sleeper does not report its room. So a group that was short of it is taken to stay so for this long.
const CROWDED_FOR: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Debug, Default)]
pub(super) struct Ingest {
    rates: GroupRates,
    /// When each group's rate was last high enough.
    sustained_at: BTreeMap<GroupId, Monotonic>,
    /// When each group was last seen to be short of room.
    crowded_at: BTreeMap<GroupId, Monotonic>,
}

impl Ingest {
    pub fn follow(&mut self, round: &Round, map: &PoolMap, directives: &Directives) {
        self.rates.update(round, map, |report| report.encodable_bytes.as_deref().unwrap_or_default());
        let least_rate = SUSTAINED_SHARE * round.spec.policy.model.bandwidth;
        for group in map.groups() {
            if self.rates.of(group) >= least_rate {
                self.sustained_at.insert(group, round.monotonic);
            }
            if directives.maintenance(group).crowded {
                self.crowded_at.insert(group, round.monotonic);
            }
        }
    }

    /// Where room is short, nodes encode nothing as it arrives.
    pub fn has_room(&self, round: &Round, group: GroupId) -> bool {
        self.crowded_at.get(&group).is_none_or(|&at| round.monotonic.since(at) > CROWDED_FOR)
    }

    /// An ingest outlasts a pause for as long as idling through that costs less than another boot.
    pub fn is_sustained(&self, round: &Round, group: GroupId) -> bool {
        let policy = &round.spec.policy;
        let longest_pause = policy.model.break_even().min(policy.idle_timeout);
        self.sustained_at.get(&group).is_some_and(|&at| round.monotonic.since(at) <= longest_pause)
    }
}

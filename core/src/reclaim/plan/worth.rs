//! How much a rewrite must save to be worth its work. The fuller a group is, the less that is.

use crate::catalogue::Fill;
use crate::id::NodeId;
use crate::pool::{PoolMap, Role};

/// While a group has room, a rewrite must save a fifth of what its stripes take.
const WITH_ROOM_PERMILLE: u64 = 200;
/// In a full group, a rewrite must save this share. So it writes up to 25 bytes to return one.
const WHEN_FULL_PERMILLE: u64 = 40;

/// The least that a rewrite must save.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Worth {
    /// The share of all that the rewrite's stripes take.
    pub total_permille: u64,
    /// If parity is short of room, it is enough to save this much of their parity.
    pub parity_permille: Option<u64>,
}

impl Worth {
    pub const LOWEST: Self = Self { total_permille: WHEN_FULL_PERMILLE, parity_permille: Some(WHEN_FULL_PERMILLE) };

    /// A rewrite must save as large a share of its stripes as the fullest node has left of its room.
    pub fn of(map: &PoolMap, fill: &Fill) -> Self {
        let room = map.sizes.room().max(1);
        let left_permille = |(_, bytes): (NodeId, u64)| {
            let left = u128::from(room.saturating_sub(bytes)) * 1000 / u128::from(room);
            (left as u64).clamp(WHEN_FULL_PERMILLE, WITH_ROOM_PERMILLE)
        };
        let holds_parity = |&(node, _): &(NodeId, u64)| {
            map.member(node).is_some_and(|member| matches!(member.role, Role::Extended { .. }))
        };
        let left_for_parity = fill.nodes().filter(holds_parity).map(left_permille).min();
        Self {
            total_permille: fill.nodes().map(left_permille).min().unwrap_or(WITH_ROOM_PERMILLE),
            parity_permille: left_for_parity.filter(|&left| left < WITH_ROOM_PERMILLE),
        }
    }

    /// Whether it pays to replace files of the size `old` with files of the size `new`.
    pub fn is_met(self, old: StripeBytes, new: StripeBytes) -> bool {
        let saves = |old: u64, new: u64, permille: u64| old.saturating_sub(new) >= old * permille / 1000;
        let saves_enough_in_all = saves(old.total, new.total, self.total_permille);
        let saves_enough_parity = self.parity_permille.is_some_and(|least| saves(old.parity, new.parity, least));
        new.total < old.total && (saves_enough_in_all || saves_enough_parity)
    }
}

/// The size of the files of one or more stripes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct StripeBytes {
    pub total: u64,
    /// The part of `total` that is parity.
    pub parity: u64,
}

//! Making room in a stripe for a piece that must leave its node.
//!
//! Where nodes share failure domains, every node that could take such a piece may lie in the domain of another piece.
//! That other piece must then move too. The operator and the group coordinator both plan this here, so that the
//! operator wakes the nodes that the group coordinator will want.

use std::collections::BTreeMap;

use super::{one_of_each, rank, role_at};
use crate::id::{GroupId, NodeId};
use crate::pool::{Member, PoolMap, Role};

/// What a plan may do.
#[derive(Clone, Copy)]
struct Limits {
    moves_other_pieces: bool,
    /// The least available nodes that it may use.
    availability: Availability,
}

/// The limits that allow only the cheapest plans are tried first.
const LIMITS_IN_TURN: [Limits; 4] = [
    Limits { moves_other_pieces: false, availability: Availability::Up },
    Limits { moves_other_pieces: false, availability: Availability::AfterBoot },
    Limits { moves_other_pieces: true, availability: Availability::Up },
    Limits { moves_other_pieces: true, availability: Availability::AfterBoot },
];

/// The nodes that hold one stripe of the catalogue of `group`.
pub(crate) struct StripeHolders {
    pub group: GroupId,
    /// The holders of the data, and then the holder of each partition's parity.
    pub nodes: Vec<NodeId>,
    /// How many of the nodes hold data.
    pub data: usize,
}

/// How soon a node could give or take a piece.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Availability {
    Up,
    AfterBoot,
    Barred,
}

/// One piece's present holder, and the role that its holder should have.
struct HeldPiece<'a> {
    holder: &'a Member,
    role: Role,
}

/// The moves, each from a holder to its successor, that take the stripe off all vacated nodes and leave its pieces in
/// distinct failure domains. `None` if there are no such moves, or a spare is on its way.
///
/// Of equally good successors, `salt` decides which is chosen.
pub(crate) fn rearrange(
    map: &PoolMap,
    stripe: &StripeHolders,
    salt: &[u8],
    availability: impl Fn(&Member) -> Availability,
) -> Option<BTreeMap<NodeId, NodeId>> {
    if stripe.nodes.iter().any(|&node| map.spare_is_coming(node)) {
        return None;
    }
    let group = map.group_holding(stripe.group, stripe.nodes.iter().copied());
    let mut pieces = Vec::new();
    for (index, &node) in stripe.nodes.iter().enumerate() {
        pieces.push(HeldPiece { holder: map.member(node)?, role: role_at(group, stripe.data, index) });
    }
    // The pieces that may stay choose first, and so keep their nodes unless another piece needs the domain.
    pieces.sort_by_key(|piece| (map.is_vacated(piece.holder.id), piece.holder.id));

    let new_holders = LIMITS_IN_TURN.iter().find_map(|&limits| {
        let choices =
            Vec::from_iter(pieces.iter().map(|piece| choices_for(map, stripe, piece, limits, salt, &availability)));
        one_of_each(&choices)
    })?;
    let moves = pieces.iter().map(|piece| piece.holder.id).zip(new_holders);
    Some(moves.filter(|(from, to)| from != to).collect())
}

/// The nodes that may hold `piece`, with its present holder first if that may keep it.
fn choices_for<'a>(
    map: &'a PoolMap,
    stripe: &StripeHolders,
    piece: &HeldPiece<'a>,
    limits: Limits,
    salt: &[u8],
    availability: impl Fn(&Member) -> Availability,
) -> Vec<&'a Member> {
    let is_available = |member: &Member| availability(member) <= limits.availability;
    let may_stay = !map.is_vacated(piece.holder.id);
    if may_stay && !(limits.moves_other_pieces && is_available(piece.holder)) {
        return vec![piece.holder];
    }
    // A node that has data of the stripe and a parity role, or the reverse, can exchange that piece for a fitting one.
    let is_free = |member: &&Member| {
        let held = stripe.nodes.iter().position(|&node| node == member.id);
        let is_misplaced = |index: usize| (index < stripe.data) != member.role.is_fundamental();
        member.disk.is_some() && held.is_none_or(is_misplaced)
    };
    let mut choices = Vec::from_iter(map.members.iter().filter(|member| member.role == piece.role).filter(is_free));
    choices.retain(|member| is_available(member));
    choices.sort_by_key(|member| (availability(member), rank(salt, member.id)));
    if may_stay {
        choices.insert(0, piece.holder);
    }
    choices
}

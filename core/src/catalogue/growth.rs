//! Stripes that grow, so that large writes are encoded as they arrive and never staged.
//!
//! A data node, the stripe's *leader*, creates the files of all pieces and then records a committed stripe that is
//! empty. For each [band](crate::band) it appends to every file, and when all have synced it records the longer seals.
//! Only then are the band's blocks acknowledged.
//!
//! # Why nothing else needs to know
//!
//! The row always describes a whole, sealed stripe. Bytes within its seals never change, and a file may go on past its
//! seal. So a leader that dies leaves nothing to recover, and a copy of the row stays true of the bytes that it covers.
//!
//! The leader changes the row only if it is as the leader left it. Whatever else moves, rebuilds, marks or drops a piece
//! changes the row too, and only if it is as it was read. So of a band and a task that overlap, one fails. A leader that
//! has failed in any way never adds to that stripe again, so no offset is written twice.

use std::time::Duration;

use crc_fast::{CrcAlgorithm, Digest};

use super::encoder::Encoder;
use super::{Piece, Seal, Stripe, StripeCode};
use crate::band::PlacedSpan;
use crate::extent::Extent;
use crate::id::{GroupId, NodeId, SegmentId, Uid};
use crate::placement::{is_apart, rank, role_at, spread_over};
use crate::pool::{Member, PoolMap, Role};
use crate::time::Timestamp;

/// A stripe that has had no band for this long is taken to have stopped growing.
const GROWTH_PAUSE: Duration = Duration::from_secs(30);

impl Stripe {
    /// Whether its leader is likely to add more. Either answer is safe.
    pub fn is_growing(&self, now: Timestamp) -> bool {
        self.grown_at.is_some_and(|at| now.since(at).max(at.since(now)) < GROWTH_PAUSE)
    }
}

/// The node that is to encode a block with this `home` that `receiver` has taken in; `None` if none can now.
///
/// Each node leads one stripe, of which it holds a piece. Where every stripe of the home's group has a piece on the
/// receiver too, the receiver leads, and the block need not travel first.
pub fn stripe_leader(map: &PoolMap, receiver: NodeId, home: NodeId) -> Option<NodeId> {
    let StripeNodes { group, nodes } = StripeNodes::choose(map, home, &[])?;
    let width = map.redundancy.data;
    let is_only_choice = awake_data_nodes(map, group).count() == width;
    Some(if is_only_choice && nodes[..width].contains(&receiver) { receiver } else { home })
}

fn awake_data_nodes(map: &PoolMap, group: GroupId) -> impl Iterator<Item = &Member> {
    map.awake().filter(move |member| member.role == Role::Fundamental { group } && !map.is_vacated(member.id))
}

/// The nodes for a new stripe of full width.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeNodes {
    pub group: GroupId,
    /// The holders of the data, and then those of the parity.
    pub nodes: Vec<NodeId>,
}

impl StripeNodes {
    /// Awake nodes of the group of `leader`, which is among them, in distinct failure domains; `None` if there are too
    /// few.
    pub fn choose(map: &PoolMap, leader: NodeId, salt: &[u8]) -> Option<Self> {
        let group = map.member(leader)?.role.group()?;
        let mut candidates = Vec::from_iter(awake_data_nodes(map, group));
        if !candidates.iter().any(|member| member.id == leader) {
            return None;
        }
        candidates.sort_by_key(|member| (member.id != leader, rank(salt, member.id)));

        // Parity is placed first: it has fewer nodes to choose from.
        let parity = Encoder::new(map, group).place_parity(leader, salt)?;
        let count = parity.len() + map.redundancy.data;
        let mut nodes = spread_over(map, parity.clone(), candidates, count).split_off(parity.len());
        nodes.sort();
        nodes.extend(parity);
        (nodes.len() == count).then_some(Self { group, nodes })
    }
}

/// What a leader knows of the stripe that it adds to.
pub struct GrowingStripe {
    group: GroupId,
    row: Stripe,
    /// The checksum of each piece so far.
    crcs: Vec<Digest>,
}

impl GrowingStripe {
    /// An empty stripe on `nodes`. It and each of its pieces get a `new_id`.
    pub fn new(map: &PoolMap, nodes: StripeNodes, mut new_id: impl FnMut() -> Uid, now: Timestamp) -> Self {
        let StripeNodes { group, nodes } = nodes;
        let empty_piece = |node| Piece::held(SegmentId { group, uid: new_id() }, Seal::default(), node);
        let pieces = Vec::from_iter(nodes.into_iter().map(empty_piece));
        let crcs = pieces.iter().map(|_| Digest::new(CrcAlgorithm::Crc32Iscsi)).collect();
        let row = Stripe {
            id: new_id(),
            committed: true,
            verified: now,
            data: map.redundancy.data,
            pieces,
            code: StripeCode::for_new_stripe(map),
            grown_at: Some(now),
        };
        Self { group, row, crcs }
    }

    pub fn group(&self) -> GroupId {
        self.group
    }

    pub fn row(&self) -> &Stripe {
        &self.row
    }

    /// The length of every piece.
    pub fn piece_bytes(&self) -> u64 {
        self.row.pieces[0].seal.len
    }

    /// Each piece's node and segment.
    pub fn files(&self) -> impl Iterator<Item = (NodeId, SegmentId)> {
        self.row.pieces.iter().filter_map(|piece| Some((piece.holder?, piece.segment)))
    }

    /// The index of the data piece on `node`.
    pub fn data_piece_on(&self, node: NodeId) -> Option<usize> {
        self.row.pieces[..self.row.data].iter().position(|piece| piece.holder == Some(node))
    }

    /// Whether it has room for cells of `cell_bytes`, and its nodes are still as they were chosen.
    pub fn takes(&self, map: &PoolMap, cell_bytes: u64) -> bool {
        let nodes = Vec::from_iter(self.files().map(|(node, _)| node));
        let is_in_place = |(index, &node): (usize, &NodeId)| {
            let Some(member) = map.member(node) else { return false };
            let has_role = member.role == role_at(self.group, self.row.data, index) && !map.is_vacated(node);
            has_role && member.is_awake() && is_apart(map, member, &nodes[..index])
        };
        self.piece_bytes() + cell_bytes <= map.sizes.segment_bytes && nodes.iter().enumerate().all(is_in_place)
    }

    /// Where `span` of the next band will lie.
    pub fn extent_of(&self, span: PlacedSpan) -> Extent {
        let segment = self.row.pieces[span.piece].segment;
        Extent { segment, offset: self.piece_bytes() + span.offset, len: span.len }
    }

    /// Extends each piece's seal over its one of `cells`.
    pub fn grow(&mut self, cells: &[Vec<u8>], now: Timestamp) {
        assert_eq!(cells.len(), self.row.pieces.len(), "a band has a cell for each piece");
        for ((piece, crc), cell) in self.row.pieces.iter_mut().zip(&mut self.crcs).zip(cells) {
            crc.update(cell);
            piece.seal = Seal { len: piece.seal.len + cell.len() as u64, crc: crc.finalize() as u32 };
        }
        self.row.grown_at = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::Presence;
    use crate::pool::fixture::running;

    fn all_awake(fundamental: usize) -> PoolMap {
        let mut map = running(4, 2, fundamental, 0);
        map.members.iter_mut().for_each(|member| member.presence = Presence::Awake);
        map
    }

    #[test]
    fn a_stripe_needs_its_full_width_awake_in_distinct_domains() {
        let can_lead = |change: fn(&mut PoolMap)| {
            let mut map = all_awake(4);
            change(&mut map);
            StripeNodes::choose(&map, NodeId(1), b"").map(|chosen| chosen.nodes)
        };
        assert_eq!(can_lead(|_| {}), Some((0..6).map(NodeId).collect()));
        assert_eq!(can_lead(|map| map.members[5].presence = Presence::Waking), None);
        assert_eq!(can_lead(|map| map.members[0].presence = Presence::Unreachable), None);
        assert_eq!(can_lead(|map| map.members[4].domain = map.members[3].domain.clone()), None);
        assert_eq!(StripeNodes::choose(&all_awake(4), NodeId(4), b""), None, "a parity node leads no stripe");
    }

    #[test]
    fn the_receiver_leads_only_if_its_stripe_is_sure_to_have_a_piece_on_the_home() {
        assert_eq!(stripe_leader(&all_awake(4), NodeId(0), NodeId(2)), Some(NodeId(0)));
        assert_eq!(stripe_leader(&all_awake(4), NodeId(4), NodeId(2)), Some(NodeId(2)));
        assert_eq!(stripe_leader(&all_awake(5), NodeId(0), NodeId(2)), Some(NodeId(2)));
        assert_eq!(stripe_leader(&running(4, 2, 4, 0), NodeId(0), NodeId(2)), None);

        let two_groups = all_awake(8);
        let in_group = |group| awake_data_nodes(&two_groups, GroupId(group)).next().unwrap().id;
        assert_eq!(stripe_leader(&two_groups, in_group(0), in_group(1)), Some(in_group(1)));
    }

    #[test]
    fn a_stripe_stops_growing_when_it_is_full_or_a_node_changes() {
        let map = all_awake(4);
        let nodes = StripeNodes::choose(&map, NodeId(0), b"").unwrap();
        let mut stripe = GrowingStripe::new(&map, nodes, || Uid(rand::random()), Timestamp(0));
        stripe.grow(&vec![b"1234".to_vec(); 6], Timestamp(1));
        stripe.grow(&vec![b"56789".to_vec(); 6], Timestamp(2));
        assert_eq!(stripe.row().pieces[5].seal, Seal { len: 9, crc: 0xe306_9283 });

        let room = map.sizes.segment_bytes - 9;
        assert!(stripe.takes(&map, room) && !stripe.takes(&map, room + 1));
        let changes: [fn(&mut PoolMap); 3] = [
            |map| map.members[4].presence = Presence::Asleep,
            |map| map.members[1].role = Role::Waiting,
            |map| map.members[2].domain = map.members[5].domain.clone(),
        ];
        for change in changes {
            let mut changed = map.clone();
            change(&mut changed);
            assert!(!stripe.takes(&changed, 1));
        }
    }

    #[test]
    fn a_wrong_clock_does_not_keep_a_stripe_growing() {
        let map = all_awake(4);
        let hour = Timestamp(3_600_000);
        let stripe = GrowingStripe::new(&map, StripeNodes::choose(&map, NodeId(0), b"").unwrap(), Uid::default, hour);
        let seen_at = [hour - GROWTH_PAUSE, hour, hour + GROWTH_PAUSE].map(|now| stripe.row().is_growing(now));
        assert_eq!(seen_at, [false, true, false]);
    }
}

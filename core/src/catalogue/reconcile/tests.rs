use super::*;
use crate::catalogue::stripe_key;
use crate::id::Uid;
use crate::pool::fixture::running;

const GROUP: GroupId = GroupId(0);
const NOW: Timestamp = Timestamp(77);
const SEAL: Seal = Seal { len: 8184, crc: 1 };
const MEASURED_CRC: u32 = 2;

fn segment(number: u8) -> SegmentId {
    SegmentId { group: GROUP, uid: Uid([number; 16]) }
}

fn put(draft: &mut CatalogueDraft, key: Key, record: &impl Record) {
    assert!(draft.covers(&key));
    draft.apply(CheckpointRow { key, value: record.to_bytes(), route: None });
}

/// A catalogue with one 4+2 stripe, whose piece `n` is segment `n` on node `n`.
fn with_stripe() -> CatalogueDraft {
    with_stripe_grown_at(None)
}

fn with_stripe_grown_at(grown_at: Option<Timestamp>) -> CatalogueDraft {
    let pieces = Vec::from_iter((0..6).map(|n| Piece::held(segment(n), SEAL, NodeId(n.into()))));
    let stripe = Stripe { id: Uid([9; 16]), committed: true, verified: NOW, data: 4, pieces, code: None, grown_at };
    let mut draft = CatalogueDraft::new(GROUP);
    put(&mut draft, stripe_key(GROUP, stripe.id), &stripe);
    (0..6).for_each(|n| put(&mut draft, segment_key(segment(n)), &Segment::Striped(stripe.id)));
    draft
}

struct Restored(BTreeMap<Key, Bytes>);

impl Restored {
    /// Each of `files` is a segment, its node and its capacity. All nodes but those in `silent` have answered.
    fn from(draft: CatalogueDraft, files: &[(u8, u32, u64)], silent: &[u32]) -> Self {
        let answered = (0..7).filter(|node| !silent.contains(node)).map(NodeId).collect();
        let mut inventory = Inventory { answered, ..Inventory::default() };
        for &(number, node, capacity) in files {
            inventory.files.entry(segment(number)).or_default().push(FoundFile { node: NodeId(node), capacity });
        }
        for (segment, node) in draft.files_to_measure(&inventory).unwrap() {
            let file = inventory.files[&segment].iter().find(|file| file.node == node).unwrap();
            let sound = Seal { len: file.capacity, crc: MEASURED_CRC };
            inventory.note_measured(segment, Measure { sound, capacity: file.capacity });
        }
        let entries = draft.reconcile(&running(4, 2, 4, 1), inventory, NOW).unwrap();
        Self(entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }

    fn stripe(&self) -> Option<Stripe> {
        Some(Stripe::from_bytes(self.0.get(&stripe_key(GROUP, Uid([9; 16])))?).unwrap())
    }

    fn staged(&self, number: u8) -> Option<Staged> {
        match Segment::from_bytes(self.0.get(&segment_key(segment(number)))?).unwrap() {
            Segment::Staged(staged) => Some(staged),
            Segment::Striped(_) => panic!("segment {number} is striped"),
        }
    }
}

#[test]
fn a_piece_is_found_where_it_was_rebuilt_and_one_that_is_missing_or_short_is_marked() {
    let files = [(0, 6, SEAL.len), (2, 2, 4092), (4, 4, SEAL.len), (5, 5, SEAL.len), (1, 4, SEAL.len)];
    let stripe = Restored::from(with_stripe(), &files, &[0, 3]).stripe().unwrap();
    let holders = Vec::from_iter(stripe.pieces.iter().map(|piece| piece.holder.unwrap().0));
    assert_eq!(holders, [6, 1, 2, 3, 4, 5]);
    let damaged = Vec::from_iter(stripe.pieces.iter().map(|piece| piece.damaged.is_some()));
    assert_eq!(damaged, [false, true, true, false, false, false]);
}

#[test]
fn a_stripe_that_was_discarded_goes_with_its_forwards_unless_a_holder_is_silent() {
    let with_relocation = || {
        let mut draft = with_stripe();
        put(&mut draft, relocation_key(segment(20)), &Relocation::identity(&Piece::held(segment(0), SEAL, NodeId(0))));
        draft
    };
    let sleepers_parity = [(4, 4, SEAL.len), (5, 5, SEAL.len)];
    let restored = Restored::from(with_relocation(), &sleepers_parity, &[]);
    assert_eq!(Vec::from_iter(restored.0.into_keys()), [prefix(Table::Revision, GROUP)]);

    let restored = Restored::from(with_relocation(), &[(20, 1, SEAL.len)], &[0]);
    assert!(restored.stripe().is_some() && restored.0.contains_key(&relocation_key(segment(20))));
    assert_eq!(restored.staged(20), None, "the leftover file of a compacted segment is not adopted");
}

#[test]
fn a_file_without_a_row_becomes_an_open_segment_that_counts_as_degraded() {
    let restored = Restored::from(CatalogueDraft::new(GROUP), &[(1, 2, 4092), (1, 3, 8184)], &[]);
    let staged = restored.staged(1).unwrap();
    assert_eq!(staged.seal, None);
    assert_eq!(staged.copies[..2], [NodeId(3), NodeId(2)]);
    assert_eq!(staged.damaged, [DamagedCopy { node: staged.copies[2], found_at: NOW }]);
}

#[test]
fn a_staged_segment_keeps_its_silent_copies_and_goes_when_no_node_can_have_it() {
    let staged = || {
        let mut draft = CatalogueDraft::new(GROUP);
        let staged = Staged { seal: Some(SEAL), ..Staged::open(segment(1), [0, 1, 2].map(NodeId).into(), NOW) };
        put(&mut draft, segment_key(segment(1)), &Segment::Staged(staged));
        draft
    };
    let kept = Restored::from(staged(), &[(1, 0, SEAL.len), (1, 2, 4092)], &[1]).staged(1).unwrap();
    assert_eq!(kept.copies, [0, 2, 1].map(NodeId));
    assert_eq!(kept.damaged, [DamagedCopy { node: NodeId(2), found_at: NOW }]);
    assert_eq!(Restored::from(staged(), &[], &[]).staged(1), None);
}

#[test]
fn a_stripe_that_has_outgrown_its_checkpoint_is_as_long_as_can_be_decoded() {
    let len = 3 * SEAL.len;
    let files = [(1, 1, len + SEAL.len), (2, 2, len), (3, 3, len), (4, 4, len), (5, 5, len - SEAL.len)];
    let stripe = Restored::from(with_stripe_grown_at(Some(NOW)), &files, &[0]).stripe().unwrap();
    for (index, piece) in stripe.pieces.iter().enumerate() {
        let is_exact = (2..=4).contains(&index);
        assert_eq!(piece.seal, Seal { len, crc: if is_exact { MEASURED_CRC } else { 0 } });
        assert_eq!([piece.lacks_crc.is_some(), piece.damaged.is_some()], [!is_exact; 2], "piece {index}");
    }

    let seals = |draft, files| Restored::from(draft, files, &[]).stripe().unwrap().pieces[2].seal;
    assert_eq!(seals(with_stripe(), &files), SEAL, "it has never grown");
    let one_torn_band = [0, 1, 2, 3, 4, 5].map(|n| (n, n.into(), if n == 2 { len } else { SEAL.len }));
    assert_eq!(seals(with_stripe_grown_at(Some(NOW)), &one_torn_band), SEAL);
}

#[test]
fn neither_rot_nor_a_short_file_cuts_a_stripe_that_has_no_other_piece_to_spare() {
    let len = padded(5 * MAX_APPEND_BYTES);
    let recovered_len = |fourth: Measure| {
        let mut inventory = Inventory::default();
        for number in 0..3 {
            inventory.note_measured(segment(number), Measure { sound: Seal { len, crc: 0 }, capacity: len });
        }
        inventory.note_measured(segment(3), fourth);
        let mut stripe = Restored(with_stripe_grown_at(Some(NOW)).rows).stripe().unwrap();
        inventory.extend_seals(&mut stripe);
        stripe.pieces[0].seal.len
    };
    let sound_up_to = |len, capacity| Measure { sound: Seal { len, crc: 0 }, capacity };
    assert_eq!(recovered_len(sound_up_to(SEAL.len, len)), len);
    assert_eq!(recovered_len(sound_up_to(len - SEAL.len, len)), len - SEAL.len, "the last band may be torn");
    assert!(recovered_len(sound_up_to(SEAL.len, SEAL.len)) >= len - MAX_APPEND_BYTES);
}

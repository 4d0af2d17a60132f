use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::page::PAYLOAD_BYTES;
use crate::records::{Format, Placer, RecordKind, ScanState};

const BLOCK_BYTES: usize = 1 << 20;
const LINES: Format = Format::of(RecordKind::Lines);

/// An object, and the offsets at which its records start.
#[derive(Default)]
struct Object {
    bytes: Vec<u8>,
    starts: Vec<u64>,
}

/// Two blocks or a little more of the records that `record` makes from a length.
fn object_of(longest_record: usize, record: impl Fn(usize) -> Vec<u8>) -> Object {
    let mut random = StdRng::seed_from_u64(1);
    let mut object = Object::default();
    while object.bytes.len() < 2 * BLOCK_BYTES {
        object.starts.push(object.bytes.len() as u64);
        object.bytes.extend(record(random.random_range(1..=longest_record)));
    }
    object
}

fn line(len: usize) -> Vec<u8> {
    [vec![b'a' + (len % 26) as u8; len], vec![b'\n']].concat()
}

/// The cuts of the object's second block, which begins within a record.
fn cuts_of(format: Format, object: &Object, width: usize) -> Option<Cuts> {
    let mut placer = Placer::new(ScanState::start(format, BLOCK_BYTES as u64), object.starts.clone());
    let scanned = 3;
    placer.push_all(&object.bytes[..BLOCK_BYTES + scanned]);
    Cuts::find(&object.bytes[BLOCK_BYTES..2 * BLOCK_BYTES], placer.cutter(scanned), width)
}

fn tar_member(len: usize) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.set_path(format!("{:x}.jpg", rand::random::<u64>())).unwrap();
    header.set_size(len as u64);
    header.set_cksum();
    [header.as_bytes().to_vec(), vec![b'\n'; len.next_multiple_of(512)]].concat()
}

#[test]
fn blocks_are_cut_only_between_records() {
    let quoted_row = |len| format!("1,\"{}\"\n", "\n".repeat(len)).into_bytes();
    let samples = [
        (RecordKind::Lines, object_of(2000, line)),
        (RecordKind::Csv { separator: b',', header: true }, object_of(2000, quoted_row)),
        (RecordKind::FixedSize(1000), object_of(1, |_| vec![0; 1000])),
        (RecordKind::Tar, object_of(2000, tar_member)),
        (RecordKind::Offsets, object_of(2000, |len| vec![b'\n'; len])),
    ];
    for (kind, object) in samples {
        for width in [2, 4, 10] {
            let Cuts(offsets) = cuts_of(Format::of(kind), &object, width).unwrap_or_else(|| panic!("{kind:?}"));
            assert_eq!(offsets.len(), width);
            let starts_a_record = |offset: &usize| object.starts.contains(&((BLOCK_BYTES + offset) as u64));
            assert!(offsets.iter().all(starts_a_record), "{kind:?} is cut at {offsets:?}");
        }
    }
}

#[test]
fn a_block_is_not_cut_if_its_records_are_long_or_cannot_be_told_apart() {
    assert_eq!(cuts_of(LINES, &object_of(1, |_| line(BLOCK_BYTES / 5)), 4), None);
    assert_eq!(cuts_of(LINES, &object_of(1, |_| line(3 * BLOCK_BYTES)), 4), None);

    let mut compressed = object_of(100, line);
    compressed.bytes[..3].copy_from_slice(&[0x1f, 0x8b, 8]);
    assert_eq!(cuts_of(LINES, &compressed, 4), None);
    assert_eq!(cuts_of(LINES, &compressed, 1), Some(Cuts(Vec::new())), "one data piece needs no cut");
}

#[test]
fn cuts_from_another_node_are_checked() {
    assert!(Cuts(vec![2, 5]).are_valid(6, 2));
    for offsets in [vec![2], vec![5, 2], vec![2, 2], vec![0, 5], vec![2, 6], vec![2, 7]] {
        assert!(!Cuts(offsets).are_valid(6, 2));
    }
}

#[test]
fn a_band_gives_its_blocks_back_from_any_four_cells_and_has_both_ends_of_each_at_its_home() {
    let mut random = StdRng::seed_from_u64(2);
    let mut band = Band::new(4);
    let mut blocks = Vec::new();
    for home in [3, 0, 3] {
        let block = Bytes::from_iter((0..9000).map(|_| random.random::<u8>()));
        let spans = band.add(&block, &Cuts(vec![1000, 3500, 5000, 8000]), home);
        assert_eq!([spans[0].piece, spans[4].piece], [home; 2]);
        blocks.push((block, spans));
    }
    let code = Code::new(4, 2).unwrap();
    let mut cells = band.encode(&code, 2).unwrap();
    assert!(cells.iter().all(|cell| cell.len() == 2 * PAYLOAD_BYTES));

    let (lost, kept) = cells.split_at_mut(2);
    lost.iter_mut().for_each(|cell| cell.fill(0));
    let inputs = Vec::from_iter(kept.iter().map(Vec::as_slice));
    let recipe = code.recipe(&[2, 3, 4, 5], &[0, 1]).unwrap();
    recipe.apply(&inputs, &mut Vec::from_iter(lost.iter_mut().map(Vec::as_mut_slice)));
    for (block, spans) in blocks {
        let read = |span: &PlacedSpan| &cells[span.piece][span.offset as usize..][..span.len as usize];
        assert!(Vec::from_iter(spans.iter().map(read)).concat() == block);
    }
}

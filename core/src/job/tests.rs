use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::health::{Finding, InputHealth, SegmentCondition};
use super::ledger::{Ledger, Output, Pending, Share};
use super::*;
use crate::extent::Extent;
use crate::format::{FormatError, Record, Version};
use crate::id::{Epoch, GroupId, NodeId, SegmentId, Uid};
use crate::meta::{Key, Outcome, Row, Txn, TxnId, Write, order};
use crate::object::Layout;
use crate::records::tests::{CSV, record_index};
use crate::records::{SliceBounds, decode};
use crate::time::Timestamp;

const RULES: Rules = Rules { stealing: true, decode: false };
const LEDGER: Ledger = Ledger(Uid([1; 16]));

fn uid(number: u32) -> Uid {
    Uid(u128::from(number).to_be_bytes())
}

fn extent(segment: u32, offset: u64, len: u64) -> Extent {
    Extent { segment: SegmentId { group: GroupId(0), uid: uid(segment) }, offset, len }
}

/// Splits of ten bytes with these homes. Each home has one segment, and node 9 a copy of split 1.
fn dispatch(homes: &[u32]) -> (Dispatch, InputHealth) {
    let mut dispatch = Dispatch::default();
    let mut input_health = InputHealth::default();
    for (index, &home) in (0..).zip(homes) {
        let start = extent(home, u64::from(index) * 10, 10);
        let share = Share { home: NodeId(home), blocks: 1, bytes: 10 };
        let copies = Vec::from_iter((index == 1).then_some(NodeId(9)));
        dispatch.add(index, uid(0), Pending { share, start: Some(start), copies, segments: vec![start] });
        input_health.add(index, &[start]);
    }
    (dispatch, input_health)
}

/// By the one run beside `node`.
fn claim(dispatch: &mut Dispatch, node: u32, warm: &[Extent], rules: Rules, millis: u64) -> Option<u32> {
    let taker = Taker { run: uid(node), node: NodeId(node), warm, nodes_with_workers: &[NodeId(0)], distance: &|_| 2 };
    dispatch.claim(&taker, rules, Timestamp(millis)).map(|grant| grant.split)
}

#[test]
fn a_thief_takes_its_own_copy_and_then_the_far_end_once_the_replica_has_had_its_chance() {
    let (mut dispatch, _) = dispatch(&[0; 5]);
    assert_eq!(claim(&mut dispatch, 9, &[], RULES, 0), None);
    assert_eq!(claim(&mut dispatch, 0, &[], RULES, 0), Some(0));
    assert_eq!(claim(&mut dispatch, 9, &[], Rules { stealing: false, ..RULES }, 100), None);
    assert_eq!([200, 300].map(|at| claim(&mut dispatch, 9, &[], RULES, at)), [Some(1), Some(4)]);
    // A worker that is far slower than the replica would only hold the job up.
    claim(&mut dispatch, 8, &[], Rules { stealing: false, ..RULES }, 300);
    assert_eq!(claim(&mut dispatch, 0, &[], RULES, 400), Some(2));
    dispatch.renew(uid(0), NodeId(0), &[0, 2], Timestamp(9000));
    dispatch.release(uid(9));
    assert_eq!(claim(&mut dispatch, 0, &[], RULES, 9000), Some(3));
    assert_eq!(claim(&mut dispatch, 8, &[], RULES, 9001), None);
}

#[test]
fn a_job_joins_the_pass_that_is_in_the_buffer_and_comes_back_for_the_rest() {
    let (mut dispatch, _) = dispatch(&[0; 5]);
    let taken = [(); 5].map(|()| claim(&mut dispatch, 0, &[extent(0, 20, 20)], RULES, 0).unwrap());
    assert_eq!(taken, [2, 3, 4, 0, 1]);
}

#[test]
fn damaged_splits_go_last_and_return_to_their_queue_when_they_are_healed() {
    let (mut dispatch, mut input_health) = dispatch(&[0, 1, 0, 2]);
    let config = JobConfig::default();
    let now = Timestamp(0);
    let mut check = |dispatch: &mut Dispatch, damaged: &[u32]| {
        let round = input_health.round(dispatch, &config, Epoch(1), now);
        let finding = |extent: &Extent| {
            let is_damaged = damaged.iter().any(|&segment| extent.segment.uid == uid(segment));
            Finding {
                stored: extent.segment,
                condition: if is_damaged { SegmentCondition::Damaged(20) } else { SegmentCondition::Sound },
            }
        };
        input_health.record(&round, round.extents.iter().map(finding).collect(), now);
        input_health.mark_damaged_splits(dispatch, &config);
        (round.extents.len(), input_health.damaged(dispatch), input_health.wanted().len())
    };
    assert_eq!(check(&mut dispatch, &[0, 2]), (3, 3, 2));
    let decoding = Rules { decode: true, ..RULES };
    assert_eq!([decoding, RULES].map(|rules| claim(&mut dispatch, 0, &[], rules, 0)), [Some(1), None]);
    assert_eq!(check(&mut dispatch, &[0]), (2, 2, 1));
    let taken = [RULES, RULES, decoding].map(|rules| claim(&mut dispatch, 0, &[], rules, 0));
    assert_eq!(taken, [Some(3), None, Some(0)]);
    assert!(dispatch.give_back(uid(0), 3) && !dispatch.give_back(uid(0), 3));
}

/// A ledger's rows, changed only by the production ordering of transactions.
#[derive(Default)]
struct Rows(BTreeMap<Key, Row>, u32);

impl Rows {
    fn commit(&mut self, txn: Txn) -> bool {
        self.1 += 1;
        let id = TxnId { started: Timestamp(0), uid: uid(self.1) };
        let read = |key: &Key| self.0.get(key).cloned();
        let outcomes = order([(id, &txn)], Version::NEWEST, |key| Ok::<_, FormatError>(read(key))).unwrap().outcomes;
        let [Outcome::Committed(version)] = outcomes[..] else { return false };
        for write in txn.writes {
            match write {
                Write::Put { key, value, route } => drop(self.0.insert(key, Row { version, value, route })),
                Write::Delete(key) => drop(self.0.remove(&key)),
                Write::Add { .. } => {}
            }
        }
        true
    }

    fn under(&self, prefix: Key) -> impl Iterator<Item = (&Key, &Row)> {
        self.0.iter().filter(move |(key, _)| key.0.starts_with(&prefix.0))
    }

    fn dispatch(&self) -> Dispatch {
        let mut dispatch = Dispatch::default();
        for (key, row) in self.under(LEDGER.all_pending()) {
            dispatch.add(Ledger::index(key), row.version, Pending::from_bytes(&row.value).unwrap());
        }
        dispatch
    }
}

fn plan(objects: &[Vec<u8>], block: u64, part: usize, random: &mut StdRng) -> Vec<(Split, Pending)> {
    let mut packer = Packer::new(block, Packing::Gather);
    for (number, object) in (0..).zip(objects) {
        let size = object.len() as u64;
        let mut slicer = Slicer::new(object.len() as u64, 0);
        for (record_index, start) in record_index(CSV, object, block, part, 5).iter().zip((0..).step_by(part)) {
            let range = start..size.min(start + part as u64);
            slicer.feed(
                range.clone(),
                &Vec::from_iter(extent(number, start, range.end - start).pieces(block)),
                Some(record_index),
            );
            while let Some(Cut { range, extents, starts }) = slicer.cut() {
                assert_eq!(extents.iter().map(|extent| extent.len).sum::<u64>(), range.end - range.start);
                let slice = Slice {
                    key: number.to_string(),
                    layout: Layout::Inline(Vec::new()),
                    range,
                    starts,
                    rejected: false,
                };
                packer.add(
                    slice,
                    NodeId(random.random_range(0..3)),
                    &[],
                    &[LocatedExtent { named: extents[0], stored: extents[0] }],
                );
                // Planning may stop at any edge, and go on from there.
                slicer = Slicer::new(size, slicer.position());
                let first = slicer.position() / part as u64 * part as u64;
                for (record_index, at) in
                    self::record_index(CSV, object, block, part, 5).iter().zip((0..=start).step_by(part))
                {
                    let end = size.min(at + part as u64);
                    if at >= first {
                        slicer.feed(
                            at..end,
                            &Vec::from_iter(extent(number, at, end - at).pieces(block)),
                            Some(record_index),
                        );
                    }
                }
            }
        }
    }
    packer.finish()
}

#[test]
fn any_block_size_steal_order_and_crash_point_gives_each_record_once() {
    let mut refusals = 0;
    for seed in 0..150 {
        let mut random = StdRng::seed_from_u64(seed);
        let fields = ["", "plain", "\"a\nb\"", "\"\"\"\n,\"", "5\"", "\"\n\n\n\n\n\n\n\n\n\""];
        let records =
            Vec::from_iter((0..40).map(|number| format!("#{number},{}\n", fields[random.random_range(0..6)])));
        let objects = Vec::from_iter(
            records.chunks(random.random_range(1..30)).map(|chunk| format!("n,t\n{}", chunk.concat()).into()),
        );
        let splits = plan(&objects, random.random_range(1..60), random.random_range(20..200), &mut random);
        let mut rows = Rows::default();
        rows.commit(
            (0..).zip(&splits).fold(Txn::default(), |txn, (index, split)| txn.put(LEDGER.pending(index), &split.1)),
        );

        // Two coordinators each believe that they are the only one.
        let mut dispatches = [rows.dispatch(), rows.dispatch()];
        let mut now = Timestamp(0);
        let mut runs = Vec::from_iter((0..5).map(|number| (uid(number), Vec::new())));
        let mut written = BTreeMap::new();
        for step in 5.. {
            assert!(step < 100_000, "seed {seed} does not end");
            if rows.under(LEDGER.all_pending()).next().is_none() {
                break;
            }
            let worker = random.random_range(0..5);
            let (run, held) = &mut runs[worker];
            let node = NodeId(worker as u32 % 3);
            let dispatch = &mut dispatches[worker % 2];
            now += Duration::from_millis(if random.random_ratio(1, 30) { 20_000 } else { 100 });
            match random.random_range(0..20) {
                0 => *dispatch = rows.dispatch(),
                1 => (*run, *held) = (uid(step), Vec::new()),
                2 => dispatch
                    .set_damaged(BTreeSet::from_iter((0..3).map(|_| random.random_range(0..splits.len() as u32)))),
                _ if !dispatch.renew(*run, node, held, now) => (*run, *held) = (uid(step), Vec::new()),
                3..15 => {
                    let taker = Taker { run: *run, node, warm: &[], nodes_with_workers: &[], distance: &|_| 1 };
                    let rules = Rules { stealing: random.random(), decode: random.random() };
                    held.extend(dispatch.claim(&taker, rules, now).map(|grant| grant.split));
                }
                _ => {
                    let output = Output { run: *run, blocks: 0, size: 0, md5: [0; 16] };
                    written.insert(*run, held.clone());
                    if rows.commit(LEDGER.commit(Txn::default(), node, &dispatch.rows(held), &output, 0)) {
                        dispatch.finish(*run, held);
                    } else {
                        *dispatch = rows.dispatch();
                        refusals += 1;
                    }
                    *run = uid(step);
                    *held = Vec::new();
                }
            }
        }

        let mut found = Vec::new();
        for (_, row) in rows.under(LEDGER.all_outputs()) {
            let mut output = Vec::new();
            for slice in written[&Output::from_bytes(&row.value).unwrap().run]
                .iter()
                .flat_map(|&index| &splits[index as usize].0.slices)
            {
                let bytes =
                    &objects[slice.key.parse::<usize>().unwrap()][slice.range.start as usize..slice.range.end as usize];
                decode(
                    CSV,
                    Some(b"n,t\n"),
                    SliceBounds { range: slice.range.clone(), starts: &[] },
                    bytes,
                    &mut output,
                )
                .unwrap();
            }
            found.extend(String::from_utf8(output).unwrap().split('#').skip(1).map(|record| format!("#{record}")));
        }
        found.sort_by_key(|record| records.iter().position(|known| known == record));
        assert_eq!(found, records, "seed {seed}");
    }
    assert!(refusals > 100, "only {refusals} late commits were tried");
}

#[test]
fn the_spans_of_a_block_count_as_one_against_the_limit_of_a_slice() {
    let map = crate::pool::fixture::running(4, 2, 4, 0);
    let exceeds = |count: usize, len: u64, segments: usize| {
        let segment = |number: usize| {
            let uid = crate::id::Uid(((number % segments) as u128).to_le_bytes());
            crate::id::SegmentId { group: crate::id::GroupId(0), uid }
        };
        let extents = Vec::from_iter((0..count).map(|number| Extent { segment: segment(number), offset: 0, len }));
        exceed_one_slice(extents.iter(), &map)
    };
    let block = map.sizes.block_bytes;
    assert!(!exceeds(MAX_SLICE_BLOCKS, block, 1024) && exceeds(MAX_SLICE_BLOCKS + 1, block, 1024));
    assert!(!exceeds(5 * MAX_SLICE_BLOCKS, block / 5, 1024) && exceeds(5 * MAX_SLICE_BLOCKS + 1, 1, 1024));
    assert!(exceeds(MAX_SLICE_BLOCKS + 1, 1, usize::MAX));
}

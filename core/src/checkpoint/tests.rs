use bytes::Bytes;

use super::*;
use crate::meta::{Key, Route, Row};
use crate::object::{Bucket, rows};
use crate::pool::fixture::running;
use crate::pool::{PoolMap, Presence};

const SHARD: ShardId = ShardId(3);

fn manifest(id: u8, since: u64, batches: u64, kind: Kind) -> Manifest {
    Manifest {
        id: Uid([id; 16]),
        shard: SHARD,
        // The clock runs backwards, and must not matter.
        stamp: Stamp { since: Epoch(since), batches, time: Timestamp(1000 - u64::from(id)) },
        kind,
        code: FragmentCode { data: 2, parity: 2 },
        stream_bytes: 1,
        objects: Totals::default(),
    }
}

fn fragments(manifest: Manifest, indices: &[usize]) -> Vec<(NodeId, FragmentHeader)> {
    indices.iter().map(|&index| (NodeId(index as u32), FragmentHeader { manifest, index })).collect()
}

fn awake(mut map: PoolMap) -> PoolMap {
    for member in &mut map.members {
        member.presence = Presence::Awake;
    }
    map
}

#[test]
fn the_newest_checkpoint_with_enough_fragments_is_chosen_with_the_amendments_after_it() {
    let before_a_recovery = manifest(1, 4, 900, Kind::Whole);
    let included = manifest(2, 9, 4, Kind::Amendment);
    let base = manifest(3, 9, 5, Kind::Whole);
    let first = manifest(4, 9, 7, Kind::Amendment);
    let unfinished = manifest(5, 9, 8, Kind::Whole);
    let second = manifest(6, 10, 8, Kind::Amendment);
    let complete = [second, first, base, included, before_a_recovery].map(|manifest| fragments(manifest, &[1, 3]));
    let found = readable(complete.concat().into_iter().chain(fragments(unfinished, &[0])));

    assert_eq!(newest(&found, &[SHARD, ShardId(0)].into()), [(SHARD, base)].into());
    assert_eq!(Vec::from_iter(amendments(&found, Some(&base)).iter().map(|found| found.manifest)), [first, second]);
}

#[test]
fn a_checkpoint_outlives_all_replicas_wherever_there_is_one_node_more() {
    let code =
        |map: &PoolMap| FragmentLayout::choose(map, SHARD, &[]).map(|layout| (layout.code.data, layout.code.parity));
    assert_eq!(code(&running(4, 2, 4, 1)), Some((1, 3)));
    assert_eq!(code(&awake(running(4, 2, 4, 1))), Some((3, 3)));
    assert_eq!(code(&running(2, 1, 2, 0)), Some((1, 1)));
    assert_eq!(code(&awake(running(2, 1, 2, 0))), Some((1, 2)));
    assert_eq!(FragmentLayout::choose(&running(2, 1, 2, 0), SHARD, &[NodeId(0)]), None);
}

#[test]
fn in_a_large_pool_no_fragment_lies_on_a_sleeper_or_in_the_group_of_the_replicas() {
    let map = awake(running(6, 2, 96, 0));
    for (shard, replicas) in map.shards() {
        let layout = FragmentLayout::choose(&map, shard, &[]).unwrap();
        assert_eq!(layout.code, FragmentCode { data: 6, parity: 3 });
        let role = |node| map.member(node).unwrap().role;
        assert!(
            layout.holders.iter().all(|&node| role(node).is_fundamental() && role(node) != role(replicas.primary()))
        );
    }
}

#[test]
fn a_checkpoint_is_as_safe_as_a_new_one_while_its_holders_sleep_but_not_once_one_has_failed() {
    let mut map = running(2, 1, 2, 0);
    let narrow = FragmentLayout::choose(&map, SHARD, &[]).unwrap();
    let wide = FragmentLayout::choose(&awake(map.clone()), SHARD, &[]).unwrap();
    assert!(wide.is_as_safe_as(&narrow, &map));
    assert!(!narrow.is_as_safe_as(&wide, &map));
    map.members[2].presence = Presence::Unreachable;
    assert!(!wide.is_as_safe_as(&narrow, &map));
}

#[test]
fn slices_cover_the_stream_and_do_not_overlap_in_a_fragment() {
    let code = FragmentCode { data: 3, parity: 3 };
    let full = code.full_slice_bytes();
    for stream_bytes in [0, 1, full - 1, full, full + 1, 5 * full + 12_277] {
        let mut end_of_fragment = 0;
        for slice in code.slices(stream_bytes) {
            assert_eq!(slice.offset, end_of_fragment);
            assert!(3 * slice.share_bytes >= slice.stream_bytes);
            end_of_fragment += slice.share_bytes;
        }
        assert_eq!(code.slices(stream_bytes).map(|slice| slice.stream_bytes).sum::<u64>(), stream_bytes);
    }
}

#[test]
fn no_access_key_is_kept_and_no_bucket_stays_attached_or_closed() {
    let kept = |key, value| CheckpointRow::kept(key, Row { version: Uid::default(), value, route: None }).unwrap();
    assert_eq!(kept(rows::access_key("revoked"), Bytes::from_static(&[2])), None);
    let plain = Bucket::new(Uid([1; 16]), "logs", Timestamp(1));
    let attached =
        Bucket { keys: vec!["revoked".into()], purging: true, dataset: Some("gone".into()), ..plain.clone() };
    assert_eq!(kept(rows::bucket("logs"), attached.to_bytes()).unwrap().value, plain.to_bytes());
}

#[test]
fn frames_are_read_however_the_stream_arrives() {
    let row = CheckpointRow { key: Key(vec![18, 1]), value: Bytes::from_static(&[2, 0x80]), route: Some(Route(7)) };
    let frames = [vec![row, CheckpointRow::deletion(Key(vec![3]))], Vec::new()];
    let mut stream = Vec::new();
    for frame in frames.iter() {
        write_frame(frame, &mut stream);
    }

    let mut arrived = Vec::new();
    let mut read = Vec::new();
    for byte in stream {
        arrived.push(byte);
        read.extend(read_frame(&mut arrived).unwrap());
    }
    assert_eq!(read, frames);
    assert!(arrived.is_empty());
    assert!(read_frame(&mut vec![0, 0, 0, 2, 9, 9]).is_err());
}

use std::fs;

use ebb_core::id::ShardId;
use ebb_core::meta::{Key, Term};
use ebb_protocol::calls::metadata::Batch;
use tempfile::TempDir;

use super::*;
use crate::host::Folder;

const DISK: Uid = Uid([7; 16]);

/// Request `number`, which deletes `rows` rows whose keys are `key`.
fn entry(number: u64, key: &[u8], rows: usize) -> Entry {
    let batch = Batch { changes: vec![(Key(key.into()), None); rows], ..Batch::default() };
    let call = Replicate { shard: ShardId(3), term: Term::default(), number, step: ReplicationStep::Apply(batch) };
    Entry::of(&call, Version::V2).unwrap()
}

fn empty_log() -> (TempDir, Folder, Wal) {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::occupy(dir.path()).unwrap();
    let wal = Wal::create(&folder, DISK).unwrap();
    (dir, folder, wal)
}

fn numbers(folder: &Folder) -> Vec<u64> {
    read(folder, DISK).unwrap().iter().map(|call| call.number).collect()
}

#[test]
fn new_entries_come_before_those_that_they_have_not_overwritten() {
    let (_dir, folder, mut wal) = empty_log();
    assert!(wal.try_append(&[entry(1, &[1; 9000], 1), entry(2, b"k", 1)]) && wal.try_append(&[entry(3, b"k", 1)]));
    assert_eq!(numbers(&folder), [1, 2, 3]);
    wal.rewind();
    assert!(wal.try_append(&[entry(4, b"k", 1)]) && wal.try_append(&[entry(5, b"k", 1)]));
    assert_eq!(numbers(&folder), [4, 5, 3]);

    assert!(read(&folder, Uid([8; 16])).unwrap().is_empty(), "the entries are another disk's");
    Wal::create(&folder, DISK).unwrap();
    assert_eq!(numbers(&folder), [0; 0]);
}

#[test]
fn damage_to_one_write_spares_the_others() {
    let (dir, folder, mut wal) = empty_log();
    assert!((1..=3).all(|number| wal.try_append(&[entry(number, b"k", 1)])));
    let sound = fs::read(dir.path().join(NAME)).unwrap();
    let entry_bytes = 8 + entry(2, b"k", 1).bytes.len();
    for offset in PAGE_BYTES..PAGE_BYTES + entry_bytes {
        let mut damaged = sound.clone();
        damaged[offset] ^= 0x10;
        fs::write(dir.path().join(NAME), damaged).unwrap();
        assert_eq!(numbers(&folder), [1, 3], "byte {offset}");
    }
    fs::write(dir.path().join(NAME), &sound[..2 * PAGE_BYTES + entry_bytes - 1]).unwrap();
    assert_eq!(numbers(&folder), [1, 2]);
}

#[test]
fn a_full_log_takes_nothing_until_it_is_rewound() {
    let (_dir, _folder, mut wal) = empty_log();
    assert!(!wal.try_append(&[entry(1, &vec![0; MAX_BYTES as usize], 1)]));
    assert!(wal.try_append(&[entry(1, b"k", MAX_ROWS)]) && !wal.try_append(&[entry(2, b"k", 1)]));
    wal.rewind();
    assert!(wal.try_append(&[entry(2, b"k", 1)]));
}

#[test]
fn an_entry_keeps_its_bytes_and_one_of_a_later_version_is_refused() {
    let (dir, folder, mut wal) = empty_log();
    assert!(wal.try_append(&[entry(1, b"k", 1)]));
    let page = hex::encode(fs::read(dir.path().join(NAME)).unwrap());
    let call = "8403830000000182008182820050000000000000000000000000000000008182416bf6";
    assert_eq!(page.trim_end_matches("00"), format!("24000000e63d37a402{call}"));

    let mut later = entry(2, b"k", 1);
    later.bytes[0] = Version::NEWEST.0 as u8 + 1;
    assert!(wal.try_append(&[later]));
    assert!(matches!(read(&folder, DISK), Err(Error::Incompatible(_))));
}

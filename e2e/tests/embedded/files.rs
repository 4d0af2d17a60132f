//! Segment files that have no row, that are missing or cannot be opened, or whose contents are wrong.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::{Run, signal, until_true};
use ebb_e2e::site::{Site, backlog, holds, is_at_rest, items, nodes, text};
use rustix::process::Signal;
use serde_json::{Value, json};

const DAY_MILLIS: u128 = 24 * 60 * 60 * 1000;

/// More than a header, so that the file could hold data.
const STRAY_BYTES: [u8; 8192] = [7; 8192];

/// A pool that always counts as busy. It compacts nothing, so its files keep their names, and its repairs wait.
fn busy_pool() -> Embedded {
    Embedded::small(0, |spec| spec["repair"]["utilizationThreshold"] = json!(0))
}

fn node(site: &Embedded, index: usize) -> Value {
    site.get("pool/lake")["status"]["nodes"][index].take()
}

/// Stops the node's process, runs `change`, and waits until a new process has taken its place.
fn restart_after(site: &Embedded, node: &Value, change: impl FnOnce()) {
    signal(pid(node), Signal::STOP);
    change();
    signal(pid(node), Signal::KILL);
    until_true("the node has started again", || {
        let log = fs::read_to_string(site.log_of(node)).unwrap();
        log.matches(" started ").count() >= 2
    });
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// The name of a segment that no catalogue has heard of.
fn unknown_segment(number: u32) -> String {
    format!("0-{number:032x}")
}

fn quarantined_files(site: &Embedded, node: &Value) -> Vec<PathBuf> {
    let files = fs::read_dir(site.disk(node).unwrap().join("quarantine"));
    files.into_iter().flatten().map(|file| file.unwrap().path()).collect()
}

/// Where the file of `segment` would lie if it had been quarantined `days` ago.
fn quarantine_path(site: &Embedded, node: &Value, segment: &str, days: u128) -> PathBuf {
    let folder = site.disk(node).unwrap().join("quarantine");
    fs::create_dir_all(&folder).unwrap();
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() - days * DAY_MILLIS;
    folder.join(format!("{segment}.{since}"))
}

#[test]
fn a_file_without_a_row_waits_in_quarantine_and_one_that_is_listed_comes_back() {
    let site = busy_pool();
    let check = site.fill(1);
    let node = node(&site, 0);
    let listed = site.segment_files(&node);
    let stray = site.disk(&node).unwrap().join("segments").join(unknown_segment(1));
    let empty = stray.with_file_name(unknown_segment(4));
    let recent = quarantine_path(&site, &node, &unknown_segment(2), 6);
    let expired = quarantine_path(&site, &node, &unknown_segment(3), 8);
    restart_after(&site, &node, || {
        for path in [&stray, &recent, &expired] {
            fs::write(path, STRAY_BYTES).unwrap();
        }
        fs::write(&empty, "").unwrap();
        for path in &listed {
            fs::rename(path, quarantine_path(&site, &node, name_of(path), 8)).unwrap();
        }
    });

    until_true("the file without a row has left the segments", || !stray.exists());
    let quarantined = quarantined_files(&site, &node);
    let moved = quarantined.iter().find(|path| name_of(path).starts_with(name_of(&stray)));
    assert_eq!(fs::read(moved.expect("the file was deleted")).unwrap(), STRAY_BYTES);
    until_true("the empty file has gone", || !empty.exists());
    assert!(quarantined_files(&site, &node).iter().all(|path| !name_of(path).starts_with(name_of(&empty))));
    until_true("the listed files are back", || listed.iter().all(|path| path.exists()));
    until_true("the expired file has gone", || !expired.exists());
    assert!(recent.exists());
    assert_eq!(site.fsck(&[])["damagedFiles"], 0);
    check();
}

#[test]
fn quarantined_files_make_way_for_writes_and_the_oldest_goes_first() {
    let site = Embedded::small(0, |spec| spec["storage"]["size"] = json!("16Mi"));
    let node = node(&site, 0);
    let newer = quarantine_path(&site, &node, &unknown_segment(1), 1);
    let older = quarantine_path(&site, &node, &unknown_segment(2), 2);
    restart_after(&site, &node, || {
        for path in [&newer, &older] {
            File::create(path).unwrap().set_len(6 << 20).unwrap();
        }
    });
    site.at_rest();
    assert!(older.exists());

    let s3 = site.s3("logs");
    for number in 0..100 {
        if site.metric(&node, "ebb_node_used_bytes") > f64::from(4 << 20) {
            break;
        }
        s3.put(&number.to_string(), pattern(number, 200_000)).expect(200);
    }
    assert_eq!(quarantined_files(&site, &node), [newer]);
}

#[test]
fn a_sweep_that_would_remove_much_of_a_node_stops_until_that_very_stop_is_allowed() {
    let site = busy_pool();
    let first_process = node(&site, 0);
    let segments = site.disk(&first_process).unwrap().join("segments");
    let add_strays = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|number| fs::write(segments.join(unknown_segment(number)), STRAY_BYTES).unwrap());
    };
    let until_stopped_for = |files: usize| {
        until_true("the sweep has stopped", || node(&site, 0)["stoppedSweep"]["files"] == files);
        assert_eq!(site.segment_files(&first_process).len(), files);
        assert_eq!(site.metric(&first_process, "ebb_node_sweep_held_files"), files as f64);
    };
    let allow = || site.ebb(&["node", "allow-sweep", "lake-0", text(&node(&site, 0)["stoppedSweep"]["id"])]);
    let refusal = || String::from_utf8(allow().finish(b"").stderr).unwrap();
    assert!(refusal().contains("has not stopped"));

    restart_after(&site, &first_process, || add_strays(0..100));
    until_stopped_for(100);
    site.ebb(&["node", "allow-sweep", "lake-0"]).refuses("", "100 files of lake-0 have no row");
    add_strays(100..101);
    assert!(refusal().contains("stopped again, now for 101 files"));
    until_stopped_for(101);
    allow().ok();
    assert_eq!(quarantined_files(&site, &first_process).len(), 101);
    assert_eq!(site.metric(&first_process, "ebb_node_sweep_held_files"), 0.0);

    // The pool still has the annotation that allowed the last stop.
    restart_after(&site, &node(&site, 0), || add_strays(200..300));
    until_stopped_for(100);
}

#[test]
fn a_sleeper_that_wakes_after_everything_was_deleted_needs_no_permission_to_sweep() {
    let site = Embedded::small(0, |spec| {
        spec["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
        spec["nodes"]["fundamental"] = json!(2);
        spec["storage"]["segmentSize"] = json!("64Ki");
        spec["repair"]["utilizationThreshold"] = json!(0);
    });
    let s3 = site.s3("logs");
    // No two of these fit in one segment.
    for number in 0..128 {
        s3.put(&number.to_string(), pattern(number, 33_000)).expect(200);
    }
    let pool = site.encode();
    let sleeper = nodes(&pool, "set", "Extended")[0];
    let parity_files = site.segment_files(sleeper).len();
    assert!(parity_files >= 64, "{parity_files} files are too few to stop a sweep");

    site.ebb(&["rm", "-r", "s3://logs"]).ok();
    site.set("repair", "utilizationThreshold", json!(100));
    until_true("the data has gone", || {
        nodes(&pool, "set", "Fundamental").iter().all(|node| site.segment_files(node).is_empty())
    });
    site.ebb(&["wake", "--for=1h"]).ok();
    until_true("the parity has gone", || site.segment_files(sleeper).is_empty());
    assert_eq!(quarantined_files(&site, sleeper).len(), parity_files);
}

#[test]
fn a_sleeper_finds_its_missing_and_short_files_when_it_wakes() {
    let site = busy_pool();
    drop(site.fill(2));
    let pool = site.encode();
    let files = site.segment_files(nodes(&pool, "set", "Extended")[0]);
    let contents = || Vec::from_iter(files.iter().map(|path| fs::read(path).ok()));
    let sound = contents();
    fs::remove_file(&files[0]).unwrap();
    File::options().write(true).open(&files[1]).unwrap().set_len(4096).unwrap();

    site.ebb(&["wake", "--for=1h"]).ok();
    site.until("pool/lake", "knows of both", |pool| backlog(pool) == 2 && !holds(pool, "Protected"));
    site.ebb(&["repair", "--now"]).ok();
    site.until("pool/lake", "is protected", |pool| holds(pool, "Protected"));
    assert!(contents() == sound);
}

/// Stores a small object, and gives the nodes that hold the copies of its open segment.
fn stage_one_segment(site: &Embedded) -> Vec<Value> {
    site.s3("logs").put("key", pattern(1, 50_000)).expect(200);
    let pool = site.get("pool/lake");
    items(&pool["status"]["nodes"]).filter(|node| !site.segment_files(node).is_empty()).cloned().collect()
}

#[test]
fn a_node_starts_with_a_file_that_it_cannot_stat_and_replaces_it() {
    let site = Embedded::small(0, |_| ());
    let holder = stage_one_segment(&site).remove(0);
    let path = site.segment_files(&holder).remove(0);
    let sound = fs::read(&path).unwrap();
    restart_after(&site, &holder, || {
        fs::remove_file(&path).unwrap();
        std::os::unix::fs::symlink(&path, &path).unwrap();
    });
    until_true("the copy is mended", || fs::read(&path).is_ok_and(|bytes| bytes == sound));
}

#[test]
fn a_staged_copy_that_can_be_neither_opened_nor_replaced_gets_a_new_holder() {
    let site = Embedded::small(0, |_| ());
    let holder = stage_one_segment(&site).remove(0);
    let path = site.segment_files(&holder).remove(0);
    let sound = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert!(site.s3_at("logs", &holder).get("key").expect(200).body == pattern(1, 50_000));

    site.until("pool/lake", "has three sound copies", |pool| {
        let files = items(&pool["status"]["nodes"]).flat_map(|node| site.segment_files(node));
        let sound_copies = files.filter(|path| fs::read(path).is_ok_and(|bytes| bytes == sound));
        sound_copies.count() == 3 && is_at_rest(pool)
    });
}

/// Changes a file as a fault in memory would have before its checksums were computed, so that they all still hold.
/// Adding a multiple of CRC32C's polynomial to some bytes leaves their checksum as it was.
fn miscompute(path: &Path) {
    const POLYNOMIAL: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];
    let mut bytes = fs::read(path).unwrap();
    for (byte, change) in bytes[5000..].iter_mut().zip(POLYNOMIAL) {
        *byte ^= change;
    }
    fs::write(path, bytes).unwrap();
}

/// Stores `body` in one stripe, and keeps all nodes awake.
fn store_one_stripe(site: &Embedded, body: &[u8]) -> Value {
    site.s3("logs").put("key", body).expect(200);
    site.set("power", "mode", json!("AlwaysOn"));
    site.encode_awake()
}

#[test]
fn a_scrub_replaces_parity_that_does_not_match_its_data() {
    let site = Embedded::small(0, |spec| spec["storage"]["segmentSize"] = json!("2Mi"));
    let body = pattern(1, 4 << 20);
    let pool = store_one_stripe(&site, &body);
    let parity_nodes = nodes(&pool, "set", "Extended");
    let wrong = site.segment_files(parity_nodes[0]).remove(0);
    let right = site.segment_files(parity_nodes[1]).remove(0);
    miscompute(&wrong);
    assert_eq!(site.fsck(&["--deep"])["damagedFiles"], 0);

    site.set("repair", "scrubInterval", json!("5s"));
    until_true("the wrong parity has gone", || !wrong.exists());
    site.set("repair", "scrubInterval", json!("1h"));
    site.until("pool/lake", "is protected", |pool| holds(pool, "Protected"));

    // The read can only succeed with the new parity.
    fs::remove_file(right).expect("the sound parity was replaced too");
    site.segment_files(&pool["status"]["nodes"][0]).iter().for_each(|path| drop(fs::remove_file(path)));
    assert!(site.s3("logs").get("key").expect(200).body == body);
}

#[test]
fn a_degraded_read_fails_rather_than_trust_parity_that_its_spare_contradicts() {
    let site = busy_pool();
    let pool = store_one_stripe(&site, &pattern(1, 50_000));
    let fundamental = nodes(&pool, "set", "Fundamental");
    let data_files = || Vec::from_iter(fundamental.iter().flat_map(|node| site.segment_files(node)));
    until_true("the extra copies have gone", || data_files().len() == 1);
    miscompute(&site.segment_files(nodes(&pool, "set", "Extended")[0])[0]);
    fs::remove_file(&data_files()[0]).unwrap();

    // Each read decodes from either parity. On a slow machine the other may answer too late to be compared.
    let s3 = site.s3("logs");
    until_true("a read is refused", || s3.get("key").status == 500);
    let logs = Vec::from_iter(fundamental.iter().map(|node| fs::read_to_string(site.log_of(node)).unwrap()));
    assert!(logs.iter().any(|log| log.contains("contradict each other")));
}

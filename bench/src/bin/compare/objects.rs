//! Writing, reading and listing objects.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use ebb_e2e::s3::Client;
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, holds};
use serde_json::json;

use crate::client::{Batch, LARGE, RANDOM, body, key, list};
use crate::report::Work;
use crate::sample::{take, take_writes};
use crate::stores::{Ebb, Hadoop, Peer};
use crate::{rounds, wants};

const LARGE_OBJECTS: usize = 16;
/// Only so many are read, so that those of all stores fit the page cache together.
const READ_OBJECTS: usize = 4;
/// So often is each of those read in a turn.
const READS: usize = 8;
const SMALL: usize = 4 << 10;
const SMALL_PUTS: usize = 5_000;
const SMALL_GETS: usize = 20_000;
const LISTED: usize = 100_000;
/// Each of these would take several minutes to store the objects of the listing, and is left out of it.
const TOO_SLOW_TO_FILL: [&str; 2] = ["MinIO", "Garage"];

/// A store's name, its processes and its doors.
type Store = (&'static str, Vec<u32>, Vec<Client>);

/// Starts another store, and gives its doors.
type Start = fn() -> (Peer, Vec<Client>);

const S3_PEERS: [(&str, Start); 3] = [("MinIO", Peer::minio), ("Garage", Peer::garage), ("SeaweedFS", Peer::seaweed)];

/// `ebb` and its peers. Those run for as long as the second value is kept.
fn s3_stores(ebb: &Ebb) -> (Vec<Store>, Vec<Peer>) {
    let mut stores = vec![("Ebb", ebb.pids(), ebb.doors.clone())];
    let mut peers = Vec::new();
    for (name, start) in S3_PEERS {
        if wants(&name.to_lowercase()) {
            let (peer, doors) = start();
            stores.push((name, peer.pids(), doors));
            peers.push(peer);
        }
    }
    (stores, peers)
}

/// The disk's limit: three synced copies of each object, written past the page cache, two objects at a time.
fn write_plainly(dir: &Path, numbers: Range<usize>) {
    let copies = "for copy in a b c; do dd if=source of=$n$copy bs=8M oflag=direct conv=fsync status=none & done; wait";
    let lane = |first| format!("(for n in $(seq {first} 2 {}); do {copies}; done) &", numbers.end - 1);
    let script = format!("{} {} wait", lane(numbers.start), lane(numbers.start + 1));
    Command::new("sh").args(["-c", &script]).current_dir(dir).ok();
    assert!(numbers.into_iter().all(|n| fs::metadata(dir.join(format!("{n}c"))).unwrap().len() == LARGE as u64));
}

/// Writes until the ingest has woken parity, and waits until what was staged meanwhile has been encoded.
fn sustain_ingest(ebb: &Ebb) {
    let mut next = 0;
    until_true("the ingest has woken parity", || {
        Batch::random(&ebb.doors, "PUT", 2, ("lead-in", next..next + ebb.doors.len(), LARGE)).run();
        next += ebb.doors.len();
        ebb.is_parity_awake()
    });
    ebb.site.set("storage", "encodeAfter", json!("0s"));
    ebb.site.until("pool/lake", "is encoded", |pool| holds(pool, "Encoded"));
    ebb.site.set("storage", "encodeAfter", json!("1h"));
}

pub fn large() -> Vec<Work> {
    let ebb = Ebb::start();
    let staging = Ebb::start_with_parity_asleep();
    let (mut stores, _running) = s3_stores(&ebb);
    let plain = tempfile::tempdir().unwrap();
    fs::write(plain.path().join("source"), body(0, LARGE)).unwrap();
    let mut hadoop = wants("hadoop").then(|| Hadoop::start(&RANDOM));
    let (nginx, door) = Peer::nginx();
    let mut put = Work::of_bytes("PUT of 64 MiB, two at a time", LARGE_OBJECTS * LARGE);
    let mut put_staged = Work::of_bytes("The same with parity held asleep", LARGE_OBJECTS * LARGE);
    let mut get = Work::of_bytes("GET of 64 MiB, two at a time", READS * READ_OBJECTS * LARGE);
    let numbers = |round| round * LARGE_OBJECTS..(round + 1) * LARGE_OBJECTS;
    sustain_ingest(&ebb);
    for round in rounds() {
        assert!(ebb.is_parity_awake(), "the other stores' turns have taken so long that parity sleeps again");
        for (name, pids, doors) in &stores {
            let batch = Batch::random(doors, "PUT", 2, ("large", numbers(round), LARGE));
            put.add(round, name, take_writes(pids, || Some(batch.run())));
        }
        if let Some(hadoop) = &mut hadoop {
            let command = format!("put {} {} {LARGE} 1", numbers(round).start, numbers(round).end);
            put.add(round, "HDFS", take_writes(&hadoop.0.pids(), || hadoop.ask(&command).parse().ok()));
        }
        let batch = Batch::random(&staging.doors, "PUT", 2, ("large", numbers(round), LARGE));
        put_staged.add(round, "Ebb", take_writes(&staging.pids(), || Some(batch.run())));
        let write = || {
            write_plainly(plain.path(), numbers(round));
            None
        };
        put_staged.add(round, "dd", take_writes(&[], write));
    }
    (0..READ_OBJECTS).for_each(|number| nginx.place(&key("large", number), body(number, LARGE)));
    stores.push(("nginx", nginx.pids(), vec![door]));
    stores.push(("Ebb, while staged", staging.pids(), staging.doors.clone()));
    // Each object is read twice through each of Ebb's nodes.
    let objects = Vec::from_iter((0..READ_OBJECTS).flat_map(|it| vec![(key("large", it), body(it, LARGE)); READS]));
    for round in rounds() {
        for (name, pids, doors) in &stores {
            let batch = Batch::new(doors, "GET", 2, objects.clone());
            get.add(round, name, take(pids, || Some(batch.run())));
        }
        if let Some(hadoop) = &mut hadoop {
            let command = format!("get 0 {READ_OBJECTS} {LARGE} {READS}");
            get.add(round, "HDFS", take(&hadoop.0.pids(), || hadoop.ask(&command).parse().ok()));
        }
    }
    vec![get, put, put_staged]
}

pub fn small() -> Vec<Work> {
    let ebb = Ebb::start();
    let (mut stores, _running) = s3_stores(&ebb);
    let (nginx, door) = Peer::nginx();
    let mut put = Work::of_things("PUT of 4 KiB, 64 connections", SMALL_PUTS, SMALL);
    let mut get = Work::of_things("GET of 4 KiB, 64 connections", SMALL_GETS, SMALL);
    let mut listing = Work::of_things("Keys of a listing of 100,000", LISTED, 0);
    for round in rounds() {
        for (name, pids, doors) in &stores {
            let batch = Batch::random(doors, "PUT", 64, ("small", round * SMALL_PUTS..(round + 1) * SMALL_PUTS, SMALL));
            put.add(round, name, take_writes(pids, || Some(batch.run())));
        }
    }
    (0..SMALL_GETS).for_each(|number| nginx.place(&key("small", number), body(number, SMALL)));
    for round in rounds() {
        for (name, pids, doors) in stores.iter().chain(&[("nginx", nginx.pids(), vec![door.clone()])]) {
            let batch = Batch::random(doors, "GET", 64, ("small", 0..SMALL_GETS, SMALL));
            get.add(round, name, take(pids, || Some(batch.run())));
        }
    }
    if !wants("listing") {
        return vec![get, put];
    }
    stores.retain(|(name, ..)| !TOO_SLOW_TO_FILL.contains(name));
    for (_, _, doors) in &stores {
        Batch::random(doors, "PUT", 64, ("small", rounds().end * SMALL_PUTS..LISTED, 0)).run();
    }
    for round in rounds() {
        for (name, pids, doors) in &stores {
            let all = || {
                list(&doors[round % doors.len()], "small", LISTED);
                None
            };
            listing.add(round, name, take(pids, all));
        }
    }
    vec![get, put, listing]
}

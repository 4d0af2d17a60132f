//! What each object, byte and record costs when there are ten times as many.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use ebb_e2e::embedded::pid;
use ebb_e2e::shell::{mebibytes, peak_mebibytes, signal, until_true};
use ebb_e2e::site::{Site, nodes};
use rustix::process::Signal;

use crate::client::{Batch, Connection, LARGE, body, key, list};
use crate::grep::{search, text};
use crate::report::Work;
use crate::rounds;
use crate::sample::{Sample, take};
use crate::stores::Ebb;

const SIZES: [&str; 2] = ["tenth", "whole"];
const OBJECTS: [usize; 2] = [100_000, 1_000_000];
const OBJECT_BYTES: usize = 1 << 10;
const REQUESTS: usize = 10_000;
const GIBIBYTES: [usize; 2] = [1, 10];

fn node_pids(ebb: &Ebb) -> Vec<u32> {
    nodes(&ebb.site.get("pool/lake"), "set", "Fundamental").into_iter().map(pid).collect()
}

/// Its memory is that of the fullest node.
fn of_nodes(ebb: &Ebb, work: impl FnOnce() -> Sample) -> Sample {
    let sample = work();
    Sample { peak_mebibytes: node_pids(ebb).into_iter().map(peak_mebibytes).fold(0.0, f64::max), ..sample }
}

fn timed(ebb: &Ebb, work: impl FnOnce()) -> Sample {
    let work = || {
        work();
        None
    };
    of_nodes(ebb, || take(&ebb.pids(), work))
}

/// Keys from all over the first `count`, with the bytes of each.
fn scattered(count: usize, requests: usize, round: usize) -> Vec<(String, &'static [u8])> {
    let numbers = (round * requests..(round + 1) * requests).map(|turn| turn * 7919 % count);
    numbers.map(|number| (key("small", number), body(number, OBJECT_BYTES))).collect()
}

/// Two pools take turns.
pub fn objects() -> Vec<Work> {
    let pools = OBJECTS.map(|count| {
        let ebb = Ebb::start();
        for first in (0..count).step_by(OBJECTS[0]) {
            Batch::random(&ebb.doors, "PUT", 256, ("small", first..first + OBJECTS[0], OBJECT_BYTES)).run();
        }
        ebb
    });
    let mut put = Work::of_things("PUT of 1 KiB among a million objects", REQUESTS, 0);
    let mut get = Work::of_things("GET of 1 KiB", REQUESTS, 0);
    let mut listing = Work::of_things("Keys of a listing of all", OBJECTS[0], 0);
    for round in rounds() {
        for ((ebb, count), size) in pools.iter().zip(OBJECTS).zip(SIZES).rev() {
            let batch = Batch::new(&ebb.doors, "GET", 64, scattered(count, REQUESTS, round));
            get.add(round, size, of_nodes(ebb, || take(&ebb.pids(), || Some(batch.run()))));
            let listed = timed(ebb, || list(&ebb.doors[round], "small", count));
            listing.add(round, size, listed.share(count / OBJECTS[0]));
        }
    }
    for round in rounds() {
        for ((ebb, count), size) in pools.iter().zip(OBJECTS).zip(SIZES).rev() {
            let new = scattered(count, REQUESTS, round).into_iter().map(|(key, body)| (key + "-new", body));
            let batch = Batch::new(&ebb.doors, "PUT", 64, new.collect());
            put.add(round, size, of_nodes(ebb, || take(&ebb.pids(), || Some(batch.run()))));
        }
    }
    let ebb = &pools[1];
    for (node, (name, kind)) in [("SIGTERM", Signal::TERM), ("SIGKILL", Signal::KILL)].into_iter().enumerate() {
        println!("After {name}, a node serves again in {:.1} s.", restart(ebb, node, kind));
    }
    until_true("the nodes are at rest", || node_pids(ebb).len() == ebb.doors.len());
    println!("It then holds {:.0} MiB.", mebibytes(node_pids(ebb)[1], "VmRSS"));
    vec![put, get, listing]
}

/// The seconds from the end of a node's process until the next has served objects of every shard.
fn restart(ebb: &Ebb, node: usize, kind: Signal) -> f64 {
    let old = node_pids(ebb)[node];
    let url = ebb.doors[node].url("GET", "", &[]);
    let batch = Batch::new(&ebb.doors[node..=node], "GET", 8, scattered(OBJECTS[1], 200, 0));
    signal(old, kind);
    until_true("it has ended", || std::fs::read(format!("/proc/{old}/cmdline")).unwrap_or_default().is_empty());
    let ended = Instant::now();
    // Its listener outlives its memory.
    until_true("it is gone", || !Path::new(&format!("/proc/{old}")).exists());
    until_true("it listens", || Connection::try_to(&url).is_ok());
    batch.run();
    ended.elapsed().as_secs_f64()
}

/// Each turn has a new pool with one object, which is written, read and searched.
pub fn size() -> Vec<Work> {
    let text = text(LARGE);
    let mut works = ["Upload of an object of 10 GiB", "GET of it", "grep over its records"]
        .map(|title| Work::of_bytes(title, GIBIBYTES[0] << 30));
    for round in rounds().skip(1) {
        for (gibibytes, size) in GIBIBYTES.into_iter().zip(SIZES).rev() {
            let ebb = Ebb::start();
            let copies = (gibibytes << 30) / LARGE;
            let upload = || {
                let mut cp = ebb.site.ebb(&["cp", "-", "s3://logs/one/log"]).stdin(Stdio::piped()).spawn().unwrap();
                let mut input = cp.stdin.take().unwrap();
                (0..copies).for_each(|_| input.write_all(text).unwrap());
                drop(input);
                assert!(cp.wait().unwrap().success());
            };
            let url = ebb.doors[0].url("GET", "one/log", &[]);
            let samples = [
                timed(&ebb, upload),
                timed(&ebb, || Connection::to(&url).expect(&url, &vec![text; copies])),
                of_nodes(&ebb, || search(&ebb, round, "one", copies, text)),
            ];
            works.iter_mut().zip(samples).for_each(|(work, sample)| work.add(round, size, sample.share(gibibytes)));
        }
    }
    works.into()
}

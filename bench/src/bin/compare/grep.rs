//! A search of text, from its submission to its output.

use std::fs;
use std::process::Command;

use ebb_e2e::corpus::write_log;
use ebb_e2e::job::{job, output, time};
use ebb_e2e::shell::{Run, sorted_lines};
use serde_json::json;

use crate::client::{Batch, LARGE, key};
use crate::report::Work;
use crate::sample::{Sample, take};
use crate::stores::{Ebb, Hadoop};
use crate::{rounds, wants};

const LARGE_OBJECTS: usize = 64;
const SMALL: usize = 16 << 10;
const SMALL_OBJECTS: usize = 100_000;

/// Whole lines, of exactly `len` bytes.
pub fn text(len: usize) -> &'static [u8] {
    let mut bytes = Vec::new();
    write_log(&mut bytes, len as u64 - 1);
    bytes.push(b'\n');
    bytes.leak()
}

pub fn load(ebb: &Ebb, prefix: &str, count: usize, text: &'static [u8]) {
    let connections = (LARGE / text.len()).clamp(2, 64);
    Batch::new(&ebb.doors, "PUT", connections, (0..count).map(|number| (key(prefix, number), text)).collect()).run();
}

fn grep() -> Command {
    let mut grep = Command::new("grep");
    grep.env("LC_ALL", "C").arg("ERROR");
    grep
}

/// Searches the `count` copies of `text` under `prefix`.
pub fn search(ebb: &Ebb, round: usize, prefix: &str, count: usize, text: &[u8]) -> Sample {
    let name = format!("{prefix}-{round}");
    let spec = json!({"input": {"dataset": "logs", "prefix": format!("{prefix}/")}});
    let job = job(&name, "grep ERROR || test $? = 1", spec);
    let sample = take(&ebb.pids(), || {
        time(&ebb.site, &job);
        None
    });
    let found = String::from_utf8(output(&ebb.site, &name).1).unwrap();
    assert!(sorted_lines(&found) == sorted_lines(&grep().fed(text).repeat(count)), "the output is wrong");
    sample
}

pub fn large() -> Vec<Work> {
    let ebb = Ebb::start();
    let text = text(LARGE);
    let dir = tempfile::tempdir().unwrap();
    let mut hadoop = wants("hadoop").then(|| Hadoop::start(text));
    let expected = grep().fed(text).repeat(LARGE_OBJECTS);
    load(&ebb, "large", LARGE_OBJECTS, text);
    hadoop.iter_mut().for_each(|hadoop| drop(hadoop.ask(&format!("load {LARGE_OBJECTS}"))));
    (0..LARGE_OBJECTS).for_each(|number| fs::write(dir.path().join(number.to_string()), text).unwrap());
    let cores = std::thread::available_parallelism().unwrap().get();
    let pipe = |core| format!("cat $(seq {core} {cores} {}) | grep ERROR >out{core} &", LARGE_OBJECTS - 1);
    let script = format!("{} wait; cat out*", String::from_iter((0..cores).map(pipe)));

    let mut work = Work::of_bytes("grep over 4 GiB", LARGE_OBJECTS * LARGE);
    let mut found = String::new();
    for round in rounds() {
        work.add(round, "Ebb", search(&ebb, round, "large", LARGE_OBJECTS, text));
        let piped = || {
            found = Command::new("sh").env("LC_ALL", "C").args(["-c", &script]).current_dir(&dir).ok();
            None
        };
        work.add(round, "cat and grep", take(&[], piped));
        assert!(found == expected);
        if let Some(hadoop) = &mut hadoop {
            let command = format!("grep {round} {cores}");
            work.add(round, "MapReduce on HDFS", take(&hadoop.0.pids(), || hadoop.ask(&command).parse().ok()));
            hadoop.ask(&format!("fetch {round}"));
            assert!(fs::read_to_string(hadoop.0.dir.path().join("found")).unwrap() == expected);
        }
    }
    vec![work]
}

pub fn small() -> Vec<Work> {
    let ebb = Ebb::start();
    let text = text(SMALL);
    load(&ebb, "small", SMALL_OBJECTS, text);
    let mut work = Work::of_bytes("grep over 100,000 objects of 16 KiB", SMALL_OBJECTS * SMALL);
    rounds().for_each(|round| work.add(round, "Ebb", search(&ebb, round, "small", SMALL_OBJECTS, text)));
    vec![work]
}

//! A search of text, from its submission to its output.

use std::fs;
use std::ops::Range;
use std::process::Command;

use ebb_e2e::corpus::{cat_and_grep, write_log};
use ebb_e2e::job::{job, output, time};
use ebb_e2e::shell::{Run, sorted_lines};
use serde_json::json;

use crate::client::{Batch, LARGE, key};
use crate::report::Work;
use crate::sample::{Sample, take};
use crate::stores::{Ebb, Hadoop};
use crate::wants;

const SCRIPT: &str = "LC_ALL=C grep ERROR || test $? = 1";
/// The size of an input. Ebb's and that of `cat` must fit the page cache together.
const INPUT_BYTES: usize = 1 << 30;
const LARGE_OBJECTS: usize = INPUT_BYTES / LARGE;
const SMALL: usize = 16 << 10;
const SMALL_OBJECTS: usize = INPUT_BYTES / SMALL;
/// One to warm up, and seven that count: these turns are short, and vary much.
const ROUNDS: Range<usize> = 0..8;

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

/// The lines of `text` that the command finds.
fn matches(text: &[u8]) -> String {
    Command::new("sh").args(["-c", SCRIPT]).fed(text)
}

/// Searches the `count` copies of `text` under `prefix`.
pub fn search(ebb: &Ebb, round: usize, prefix: &str, count: usize, text: &[u8]) -> Sample {
    let name = format!("{prefix}-{round}");
    let spec = json!({"input": {"dataset": "logs", "prefix": format!("{prefix}/")}});
    let job = job(&name, SCRIPT, spec);
    let sample = take(&ebb.pids(), || {
        time(&ebb.site, &job);
        None
    });
    let found = String::from_utf8(output(&ebb.site, &name).1).unwrap();
    assert!(sorted_lines(&found) == sorted_lines(&matches(text).repeat(count)), "the output is wrong");
    sample
}

pub fn large() -> Vec<Work> {
    let ebb = Ebb::start();
    let text = text(LARGE);
    let dir = tempfile::tempdir().unwrap();
    let mut hadoop = wants("hadoop").then(|| Hadoop::start(text));
    let expected = matches(text).repeat(LARGE_OBJECTS);
    load(&ebb, "large", LARGE_OBJECTS, text);
    hadoop.iter_mut().for_each(|hadoop| drop(hadoop.ask(&format!("load {LARGE_OBJECTS}"))));
    (0..LARGE_OBJECTS).for_each(|number| fs::write(dir.path().join(number.to_string()), text).unwrap());
    let cores = std::thread::available_parallelism().unwrap().get();

    let mut work = Work::of_bytes("grep over 1 GiB", INPUT_BYTES);
    let mut found = String::new();
    for round in ROUNDS {
        work.add(round, "Ebb", search(&ebb, round, "large", LARGE_OBJECTS, text));
        let piped = || {
            found = cat_and_grep(dir.path(), LARGE_OBJECTS);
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
    let mut work = Work::of_bytes("grep over 1 GiB in objects of 16 KiB", INPUT_BYTES);
    ROUNDS.for_each(|round| work.add(round, "Ebb", search(&ebb, round, "small", SMALL_OBJECTS, text)));
    vec![work]
}

/// What a job costs that has nothing to do.
pub fn tiny() -> Vec<Work> {
    let ebb = Ebb::start();
    let text = b"x\n";
    load(&ebb, "tiny", 1, text);
    let mut work = Work::of_things("Jobs with a two-byte input, one at a time", 1, 0);
    ROUNDS.for_each(|round| work.add(round, "Ebb", search(&ebb, round, "tiny", 1, text)));
    vec![work]
}

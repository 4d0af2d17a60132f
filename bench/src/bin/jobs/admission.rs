//! Jobs over damaged input under each policy, and what the check of an input costs.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{job, output};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, backlog, is_at_rest};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::{MIB, Timed, assert_sum, metric, pool, time};

pub const CHECK_SECONDS: &str = "ebb_node_input_check_duration_seconds_sum";
const INPUT_BYTES: usize = 200 * MIB;
const DELETED: [f64; 4] = [0.10, 0.08, 0.05, 0.0];
const GAP: Duration = Duration::from_secs(1);
/// All repairs together take this many times as long as the run with no damage.
const THROTTLE: f64 = 1.3;
const COUNT: &str = "awk '{ for (i = 1; i <= NF; i++) n[$i]++ } END { for (w in n) print w, n[w] }'";

type Counts = Vec<BTreeMap<String, u64>>;

/// Submits the four word counts, prints their row, and gives their total time and their results.
fn round(site: &Embedded, name: &str, healthy: Option<f64>) -> (f64, Counts) {
    let started = Instant::now();
    let name_of = |input| format!("{}-{input}", name.to_lowercase());
    let timed: Vec<Timed> = std::thread::scope(|scope| {
        let submit = |input: u32| {
            let job = job(&name_of(input), COUNT, json!({"input": {"dataset": "logs", "prefix": input.to_string()}}));
            std::thread::sleep((GAP * input).saturating_sub(started.elapsed()));
            scope.spawn(move || time(site, &job))
        };
        Vec::from_iter((0..4).map(submit)).into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let total = started.elapsed().as_secs_f64();
    let mean = |of: fn(&Timed) -> f64| timed.iter().map(of).sum::<f64>() / 4.0;
    let ratio = total / healthy.unwrap_or(total);
    println!("| {name} | {total:.1} | {ratio:.2} | {:.1} | {:.1} |", mean(|it| it.ended), mean(|it| it.admitted));
    let counts = |input| {
        let mut counts = BTreeMap::new();
        for line in String::from_utf8(output(site, &name_of(input)).1).unwrap().lines() {
            let (word, count) = line.split_once(' ').unwrap();
            *counts.entry(word.to_string()).or_default() += count.parse::<u64>().unwrap();
        }
        counts
    };
    (total, (0..4).map(counts).collect())
}

pub fn policies() {
    // No compaction moves the files that are to be deleted, and only jobs' needs are repaired.
    let busy = |spec: &mut serde_json::Value| spec["repair"]["utilizationThreshold"] = json!(0);
    let site = pool("512Ki", "2Mi", busy);
    let mut random = StdRng::seed_from_u64(1);
    let mut doomed = Vec::new();
    for (input, share) in DELETED.into_iter().enumerate() {
        let node = site.get("pool/lake")["status"]["nodes"][input].take();
        let line = |_| String::from_iter((0..12).map(|_| format!("w{} ", random.random_range(0..2000)))) + "\n";
        let page = String::from_iter((0..10_000).map(line));
        let before = site.segment_files(&node);
        site.ebb(&["cp", "-", &format!("s3://logs/{input}")]).fed(page.repeat(INPUT_BYTES / page.len()));
        site.encode();
        let mut files = site.segment_files(&node);
        let mut left = (share * INPUT_BYTES as f64) as i64;
        files.retain(|file| !before.contains(file));
        files.shuffle(&mut random);
        while left > MIB as i64 {
            doomed.push(files.pop().unwrap());
            left -= doomed[doomed.len() - 1].metadata().unwrap().len() as i64;
        }
    }
    let deleted: u64 = doomed.iter().map(|file| file.metadata().unwrap().len()).sum();

    println!(
        "| policy | total, s | against no damage | mean turnaround | mean wait |\n| --- | --: | --: | --: | --: |"
    );
    let (healthy, expected) = round(&site, "Undamaged", None);
    let rate = (deleted as f64 / (THROTTLE * healthy)) as u64;
    for policy in ["FixBeforeJob", "FixInMap", "DataAware"] {
        site.set("jobs", "policy", json!(policy));
        site.set("repair", "maxRate", json!(rate.to_string()));
        site.until("pool/lake", "has its policy", |_| true);
        until_true("no buffer hides the damage", || metric(&site, "ebb_node_stream_buffer_bytes") == 0.0);
        doomed.iter().for_each(|file| fs::remove_file(file).unwrap());
        assert!(round(&site, policy, Some(healthy)).1 == expected, "the results differ");
        site.set("repair", "maxRate", json!("1Gi"));
        site.ebb(&["repair", "--now"]).ok();
        site.until("pool/lake", "is repaired", |it| backlog(it) == 0 && doomed.iter().all(|file| file.exists()));
        site.set("power", "idleTimeout", json!("1s"));
        site.until("pool/lake", "is at rest", is_at_rest);
        site.set("power", "idleTimeout", json!("10m"));
    }
    println!("\n{} MB deleted; repair at {:.2} MB/s; all results are equal", deleted / 1_000_000, rate as f64 / 1e6);
}

pub fn check() {
    const OBJECTS: usize = 100;
    const OBJECT_BYTES: usize = 1000 << 16;
    let site = pool("64Ki", "1Mi", |_| ());
    let s3 = site.s3("logs");
    let body = [&pattern(0, OBJECT_BYTES - 1)[..], b"\n"].concat();
    for number in 0..OBJECTS {
        s3.put(&number.to_string(), &body).expect(200);
        if number % 25 == 24 {
            site.encode();
        }
    }
    let timed = time(&site, &job("count", "wc -c", json!({})));
    assert_sum(&site, "count", OBJECTS * OBJECT_BYTES);
    let blocks = &timed.job["status"]["blocks"]["total"];
    let checks = metric(&site, "ebb_node_input_check_duration_seconds_count");
    let seconds = metric(&site, CHECK_SECONDS) / checks;
    let Timed { admitted, ended, .. } = &timed;
    println!(
        "{blocks} blocks: checked in {seconds:.2} s (mean of {checks}), admitted after {admitted:.1} s, done after {ended:.1} s"
    );
}

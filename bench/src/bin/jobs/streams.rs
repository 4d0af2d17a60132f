//! Where records lie, and how work is shared.

use std::fs;
use std::io::Read;
use std::time::{Duration, Instant};

use ebb_e2e::job::{job, remote_share};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, resource};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::{MIB, assert_sum, metric, pool, time};

/// In bytes a second, for each worker beside the first node and beside the others.
const PACES: [f64; 2] = [1e6, 4e6];
const BALANCED_SECONDS: f64 = 60.0;

pub fn placement() {
    const RECORDS: usize = 100;
    let site = pool("1Mi", "16Mi", |_| ());
    let mut random = StdRng::seed_from_u64(1);
    let file = site.path("records").display().to_string();
    fs::write(
        &file,
        String::from_iter((0..RECORDS).map(|_| "x".repeat(random.random_range(2 * MIB..16 * MIB)) + "\n")),
    )
    .unwrap();
    // Where every byte is a record, runs end wherever their blocks do.
    site.apply(&resource("Dataset", "blind", json!({"pool": "lake", "records": {"format": "FixedSize", "size": 1}})));
    site.until("dataset/blind", "is ready", |it| ebb_e2e::site::holds(it, "Ready"));
    site.ebb(&["cp", &file, "s3://blind/off"]).ok();
    site.ebb(&["cp", &file, "s3://logs/cp"]).ok();
    site.s3("logs").put("put", fs::read(&file).unwrap()).expect(200);
    site.aws("logs").args(["s3", "cp", "--quiet", &file, "s3://logs/multipart"]).ok();
    site.encode();
    println!("| upload | bytes that cross nodes |\n| --- | --: |");
    for (dataset, name) in [("blind", "off"), ("logs", "cp"), ("logs", "put"), ("logs", "multipart")] {
        let input = json!({"dataset": dataset, "prefix": name, "records": {"format": "Lines"}});
        let timed = time(&site, &job(name, "wc -l", json!({"input": input, "stealing": false})));
        assert_sum(&site, name, RECORDS);
        println!("| {name} | {:.2}% |", 100.0 * remote_share(&timed.job));
    }
}

pub fn stealing() {
    let site = pool("1Mi", "16Mi", |_| ());
    let bytes = (BALANCED_SECONDS * 2.0 * (PACES[0] + 3.0 * PACES[1])) as usize;
    site.ebb(&["cp", "-", "s3://logs/lines"]).fed([&pattern(0, bytes - 1)[..], b"\n"].concat());
    site.encode();
    println!(
        "| stealing | seconds | against balanced | blocks stolen | its check, ms |\n| --- | --: | --: | --: | --: |"
    );
    for (name, stealing) in [("on", true), ("off", false)] {
        let command = json!([std::env::current_exe().unwrap(), "paced"]);
        let checks = crate::admission::CHECK_SECONDS;
        let before = metric(&site, checks);
        let timed = time(&site, &job(name, "", json!({"command": command, "workers": 8, "stealing": stealing})));
        assert_sum(&site, name, bytes);
        let blocks = &timed.job["status"]["blocks"];
        let check = 1e3 * (metric(&site, checks) - before);
        let seconds = timed.ended;
        let stolen = &blocks["stolen"];
        let total = &blocks["total"];
        println!("| {name} | {seconds:.1} | {:.3} | {stolen} of {total} | {check:.1} |", seconds / BALANCED_SECONDS);
    }
}

/// A job's command: it counts bytes at the pace of its node, which its feeder's arguments name first.
pub fn paced() {
    let command = |pid: &str| fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let launcher = command(&std::os::unix::process::parent_id().to_string());
    let feeds = format!("\0feed\0--dir\0{}\0", launcher.split('\0').nth(4).unwrap());
    let mut commands = fs::read_dir("/proc").unwrap().flatten().map(|it| command(&it.file_name().to_string_lossy()));
    let pace = PACES[usize::from(!commands.find(|it| it.contains(&feeds)).unwrap().contains(r#""nodes":[[0,"#))];
    let mut buffer = vec![0; 64 << 10];
    let mut total = 0;
    let mut due = Instant::now();
    while let len @ 1.. = std::io::stdin().read(&mut buffer).unwrap() {
        // Time spent waiting for input is not made up for.
        due = due.max(Instant::now() - Duration::from_millis(5)) + Duration::from_secs_f64(len as f64 / pace);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        total += len;
    }
    println!("{total}");
}

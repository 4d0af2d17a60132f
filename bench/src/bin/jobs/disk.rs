//! Four jobs on disks that allow few requests a second. It needs root and cgroup v1.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use ebb_e2e::embedded::pid;
use ebb_e2e::job::job;
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, nodes};
use rustix::fs::{major, minor};
use serde_json::json;

use crate::{MIB, assert_sum, metric, pool, time};

const IOPS: u32 = 50;
const JOB_BYTES: usize = 512 * MIB;
const ROOT: &str = "/sys/fs/cgroup/blkio";

/// A control group that limits reads from the disk under a folder.
struct Throttle(PathBuf);

impl Throttle {
    fn new(number: usize, dir: &Path) -> Self {
        let group = Path::new(ROOT).join(format!("ebb-bench-{}-{number}", std::process::id()));
        let device = dir.metadata().unwrap().dev();
        let mut disk = fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device))).unwrap();
        if disk.join("partition").exists() {
            disk.pop();
        }
        fs::create_dir(&group).unwrap();
        let limit = format!("{} {IOPS}", fs::read_to_string(disk.join("dev")).unwrap().trim());
        fs::write(group.join("blkio.throttle.read_iops_device"), limit).unwrap();
        Self(group)
    }

    fn members(&self) -> PathBuf {
        self.0.join("cgroup.procs")
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.members()).unwrap_or_default().lines() {
            let _ = fs::write(Path::new(ROOT).join("cgroup.procs"), pid);
        }
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn measure() {
    println!(
        "| objects | readers | MB/s from each disk | sequential | seeks a second |\n| --- | --- | --: | --: | --: |"
    );
    [JOB_BYTES, 256 << 10].into_iter().for_each(with_objects_of);
}

fn with_objects_of(size: usize) {
    let site = pool("8Mi", "128Mi", |spec| {
        spec["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
        spec["nodes"]["fundamental"] = json!(2);
        spec["jobs"] = json!({"overcommit": 16});
    });
    let s3 = site.s3("logs");
    let body = [&pattern(0, size - 1)[..], b"\n"].concat();
    for (input, number) in (0..4).flat_map(|input| (0..JOB_BYTES / size).map(move |number| (input, number))) {
        s3.put(&format!("{input}/{number:06}"), &body).expect(200);
    }
    let pool = site.encode();
    let nodes = nodes(&pool, "set", "Fundamental");
    let throttles = Vec::from_iter((0..nodes.len()).map(|number| Throttle::new(number, &site.path("pool"))));
    nodes.iter().zip(&throttles).for_each(|(node, group)| fs::write(group.members(), pid(node).to_string()).unwrap());
    let forget = || nodes.iter().for_each(|node| site.evict(node));
    let counters =
        || ["sent_bytes", "sequential_bytes", "seeks"].map(|name| metric(&site, &format!("ebb_node_{name}_total")));
    let kib = size >> 10;

    for (readers, buffer) in [("each", "0"), ("manager", "192Mi")] {
        site.set("jobs", "buffer", json!(buffer));
        site.at_rest();
        forget();
        let before = counters();
        let started = Instant::now();
        let site = &site;
        std::thread::scope(|scope| {
            for input in 0..4 {
                let more = json!({"input": {"dataset": "logs", "prefix": format!("{input}/")}, "workers": 8, "stealing": false});
                scope.spawn(move || time(site, &job(&format!("{readers}-{input}"), "wc -c", more)));
            }
        });
        let seconds = started.elapsed().as_secs_f64() * nodes.len() as f64;
        let after = counters();
        (0..4).for_each(|input| assert_sum(site, &format!("{readers}-{input}"), JOB_BYTES));
        let [sent, sequential, seeks] = [0, 1, 2].map(|at| after[at] - before[at]);
        let rate = 4.0 * JOB_BYTES as f64 / 1e6 / seconds;
        let share = 100.0 * sequential / sent;
        println!("| {kib} KiB | {readers} | {rate:.1} | {share:.1}% | {:.1} |", seeks / seconds);
    }

    // Sixteen programs that each read 16 MiB of one node's files, 64 KiB at a time.
    forget();
    let mut files = site.segment_files(nodes[0]);
    files.retain(|file| file.metadata().unwrap().len() >= 64 * MIB as u64);
    let script = r#"echo $$ > "$0" && exec dd if="$1" of=/dev/null bs=64k count=256 skip=$2"#;
    let started = Instant::now();
    std::thread::scope(|scope| {
        for reader in 0..16 {
            let mut dd = Command::new("sh");
            let skip = (reader % 4 * 256).to_string();
            dd.args(["-c", script]).arg(throttles[0].members()).arg(&files[reader / 4]).arg(skip);
            scope.spawn(move || dd.ok());
        }
    });
    println!("| {kib} KiB | dd | {:.1} | | |", (256 * MIB) as f64 / 1e6 / started.elapsed().as_secs_f64());
}

//! Timing one turn of one store, with its processor time and memory.

use std::fs;
use std::time::{Duration, Instant};

use ebb_e2e::shell::peak_mebibytes;

/// Longer than Ebb keeps a change in its write-ahead log alone.
const LATE_WRITES: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub seconds: f64,
    /// Of the whole machine, so with the client and the kernel.
    pub cpu_seconds: f64,
    /// What the whole machine read from its disks. With a warm cache that is nothing.
    pub read_bytes: f64,
    /// What it wrote to them, if that was measured.
    pub written_bytes: Option<f64>,
    /// The sum over the store's processes.
    pub peak_mebibytes: f64,
    pub p99_millis: Option<f64>,
}

impl Sample {
    /// The costs of one of so many equal parts of the work.
    pub fn share(self, parts: usize) -> Self {
        let [seconds, cpu_seconds, read_bytes] =
            [self.seconds, self.cpu_seconds, self.read_bytes].map(|all| all / parts as f64);
        Self { seconds, cpu_seconds, read_bytes, ..self }
    }
}

fn busy_seconds() -> f64 {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let ticks = Vec::from_iter(stat.split_whitespace().skip(1).take(7).map(|it| it.parse::<f64>().unwrap()));
    (ticks.iter().sum::<f64>() - ticks[3] - ticks[4]) / 100.0
}

/// `counter` is one of the kernel's counts of KiB to or from all disks.
fn disk_bytes(counter: &str) -> f64 {
    let stat = fs::read_to_string("/proc/vmstat").unwrap();
    stat.lines().find_map(|line| line.strip_prefix(counter)).unwrap().trim().parse::<f64>().unwrap() * 1024.0
}

fn with_descendants(roots: &[u32]) -> Vec<u32> {
    let parent = |entry: std::io::Result<fs::DirEntry>| {
        let stat = fs::read_to_string(entry.ok()?.path().join("stat")).ok()?;
        Some((stat.split(' ').next()?.parse::<u32>().ok()?, stat.rsplit(") ").next()?.split(' ').nth(1)?.parse().ok()?))
    };
    let all = Vec::from_iter(fs::read_dir("/proc").unwrap().filter_map(parent));
    let mut found = roots.to_vec();
    let mut next = 0;
    while let Some(&pid) = found.get(next) {
        found.extend(all.iter().filter(|(_, parent): &&(u32, u32)| *parent == pid).map(|(child, _)| child));
        next += 1;
    }
    found
}

/// `work` may give the 99th percentile of its requests.
pub fn take(pids: &[u32], work: impl FnOnce() -> Option<f64>) -> Sample {
    rustix::fs::sync();
    let pids = with_descendants(pids);
    pids.iter().for_each(|pid| drop(fs::write(format!("/proc/{pid}/clear_refs"), "5")));
    let busy = busy_seconds();
    let read = disk_bytes("pgpgin");
    let started = Instant::now();
    let p99_millis = work();
    let seconds = started.elapsed().as_secs_f64();
    let cpu_seconds = busy_seconds() - busy;
    let read_bytes = disk_bytes("pgpgin") - read;
    let runs = |pid: &u32| fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|it| it.contains("VmHWM"));
    let peak_mebibytes = pids.into_iter().filter(runs).map(peak_mebibytes).sum();
    Sample { seconds, cpu_seconds, read_bytes, written_bytes: None, peak_mebibytes, p99_millis }
}

/// As [`take`], with the bytes that `work` causes to be written, at once or shortly afterwards.
pub fn take_writes(pids: &[u32], work: impl FnOnce() -> Option<f64>) -> Sample {
    rustix::fs::sync();
    let written = disk_bytes("pgpgout");
    let sample = take(pids, work);
    std::thread::sleep(LATE_WRITES);
    rustix::fs::sync();
    Sample { written_bytes: Some(disk_bytes("pgpgout") - written), ..sample }
}

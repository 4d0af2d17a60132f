//! Measures what idle Datasets cost the operator, on the test cluster. The argument is their number.

use std::fs;
use std::time::{Duration, Instant};

use ebb_e2e::kubernetes::Kubernetes;
use ebb_e2e::shell::{Run, mebibytes};
use ebb_e2e::site::{Site, resource};
use serde_json::json;

/// After its creation a dataset is checked a few more times before it rests.
const SETTLING: Duration = Duration::from_secs(30);
const WINDOW: Duration = Duration::from_secs(40);
/// The unit of the times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

/// The processes of the operator's replicas.
fn operators() -> Vec<u32> {
    let is_operator =
        |pid: &u32| fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"/ebb\0operator\0"));
    let pids = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(is_operator).collect()
}

/// The time in user mode and in the kernel, which are the 14th and 15th fields.
fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the operator has not restarted");
    let ticks: f64 = stat.split(' ').skip(13).take(2).map(|field| field.parse::<f64>().unwrap()).sum();
    ticks / TICKS_PER_SECOND
}

fn measure(datasets: usize) {
    let pids = operators();
    let used = || pids.iter().map(|&pid| cpu_seconds(pid)).sum::<f64>();
    let before = used();
    std::thread::sleep(WINDOW);
    let percent = 100.0 * (used() - before) / WINDOW.as_secs_f64();
    let memory = pids.iter().map(|&pid| mebibytes(pid, "VmRSS")).reduce(f64::max).expect("an operator runs");
    println!(
        "{datasets} idle Datasets: the operators use {percent:.1}% of a core, and the leader holds {memory:.0} MiB."
    );
}

fn count_ready(site: &Kubernetes) -> usize {
    let table = site.kubectl(&["get", "datasets", "--no-headers"]).ok();
    table.lines().filter(|row| row.split_whitespace().nth(2) == Some("True")).count()
}

fn main() {
    let total = std::env::args().nth(1).map_or(1000, |count| count.parse().expect("the argument is a number"));
    let site = Kubernetes::new(&[]);
    site.create(&site.pool_manifest(0));
    let first = count_ready(&site);
    measure(first);

    let started = Instant::now();
    let datasets = (first..total).map(|number| resource("Dataset", &format!("idle-{number}"), json!({"pool": "lake"})));
    site.kubectl(&["create", "--validate=false", "-f", "-"])
        .fed(String::from_iter(datasets.map(|dataset| format!("{dataset}\n"))));
    while count_ready(&site) < total {
        std::thread::sleep(Duration::from_secs(10));
    }
    println!("All were ready {:.0?} after the first was applied.", started.elapsed());
    std::thread::sleep(SETTLING);
    measure(total);
    // The cluster is about to be deleted, which is quicker than deleting the namespace.
    std::mem::forget(site);
}

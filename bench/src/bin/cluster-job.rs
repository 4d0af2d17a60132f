//! Measures idle memory, the wait for a job's first record, and the rate of a grep job, on the test cluster.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use ebb_e2e::corpus::{cat_and_grep, write_log};
use ebb_e2e::job::{job, output};
use ebb_e2e::kubernetes::{Kubernetes, cluster};
use ebb_e2e::shell::{Run, mebibytes, sorted_lines};
use ebb_e2e::site::Site;
use serde_json::json;

const IMAGE: &str = "localhost/grep:test";
/// Ebb's input and that of `cat` must fit the page cache together.
const OBJECTS: usize = 16;
const OBJECT_BYTES: usize = 64 << 20;
const IDLE: Duration = Duration::from_secs(30);
/// Each run says when it had its first record and its last, by the clock that all of this machine's pods share.
const SCRIPT: &str = r#"stamp() { read -r now _ </proc/uptime; echo "AT $now"; }
    read -r first; stamp; echo "$first" | grep ERROR; grep ERROR; stamp"#;

fn uptime() -> f64 {
    fs::read_to_string("/proc/uptime").unwrap().split(' ').next().unwrap().parse().unwrap()
}

/// This machine's own shell and grep, with their libraries.
fn load_image() {
    let root = tempfile::tempdir().unwrap();
    let programs = ["/bin/sh", "/bin/grep"];
    let libraries = Command::new("ldd").args(programs).ok();
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/') && !word.ends_with(':'));
    for file in libraries.chain(programs) {
        let copy = root.path().join(&file[1..]);
        fs::create_dir_all(copy.parent().unwrap()).and_then(|()| fs::copy(file, &copy)).unwrap();
    }
    cluster(&["load", IMAGE]).arg(root.path()).ok();
}

/// The greatest resident size among the processes of `ebb VERB`.
fn resident(verb: &str) -> f64 {
    let runs = |pid: &u32| {
        let line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        let mut words = line.split('\0');
        words.next().is_some_and(|it| Path::new(it).ends_with("ebb")) && words.next() == Some(verb)
    };
    let pids = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(runs).map(|pid| mebibytes(pid, "VmRSS")).reduce(f64::max).expect("no such process runs")
}

fn show_idle(when: &str) {
    std::thread::sleep(IDLE);
    println!("Idle {when}: a node holds {:.1} MiB, and the operator {:.1}.", resident("sidecar"), resident("operator"));
}

fn main() {
    let site = Kubernetes::new(&[]);
    let mut text = Vec::new();
    load_image();
    site.create(&site.pool_manifest(0));
    show_idle("when new");
    write_log(&mut text, OBJECT_BYTES as u64 - 1);
    text.push(b'\n');
    for number in 0..OBJECTS {
        let target = format!("s3://logs/{number}");
        let mut cp = site.ebb(&["cp", "-", &target]).stdin(Stdio::piped()).spawn().unwrap();
        cp.stdin.take().unwrap().write_all(&text).unwrap();
        assert!(cp.wait().unwrap().success());
    }
    let expected = Command::new("grep").env("LC_ALL", "C").arg("ERROR").fed(&text).repeat(OBJECTS);

    let files = tempfile::tempdir().unwrap();
    (0..OBJECTS).for_each(|number| fs::write(files.path().join(number.to_string()), &text).unwrap());

    println!(
        "| turn | to the first record, s | first to last record, GB/s | submission to output, GB/s | cat and grep, GB/s |"
    );
    for turn in 0..6 {
        let name = format!("grep-{turn}");
        let applied = uptime();
        site.apply(&job(&name, SCRIPT, json!({"image": IMAGE})));
        site.kubectl(&["wait", "--for=condition=Complete", "--timeout=10m", "datajob", &name]).ok();
        let ended = uptime();
        let found = String::from_utf8(output(&site, &name).1).unwrap();
        let (stamps, lines): (Vec<_>, Vec<_>) = sorted_lines(&found).into_iter().partition(|it| it.starts_with("AT "));
        assert!(lines == sorted_lines(&expected), "the output is wrong");
        let stamps = || stamps.iter().map(|line| line[3..].trim().parse::<f64>().unwrap());
        let first = stamps().fold(f64::MAX, f64::min);
        let last = stamps().fold(0.0, f64::max);
        let rate = |seconds| (OBJECTS * OBJECT_BYTES) as f64 / 1e9 / seconds;
        site.kubectl(&["delete", "datajob", "--cascade=foreground", &name]).ok();

        let started = Instant::now();
        assert!(cat_and_grep(files.path(), OBJECTS) == expected);
        let [streaming, whole, piped] = [last - first, ended - applied, started.elapsed().as_secs_f64()].map(rate);
        println!("| {turn} | {:.1} | {streaming:.2} | {whole:.2} | {piped:.2} |", first - applied);
    }
    show_idle("after the jobs");
}

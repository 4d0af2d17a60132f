//! Measures reads beside a repair, and a rebuild on a quiet pool, on the test cluster with throttled links.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ebb_e2e::kubernetes::{Kubernetes, cluster};
use ebb_e2e::s3::{Client, pattern};
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, backlog, condition, holds, nodes, text};
use serde_json::{Value, json};

const LINK_RATE: f64 = 25e6;
/// Reads that fill the busiest links leave the mean load near 50%, so the default would let repair in and out.
const THRESHOLD: u8 = 20;
const OBJECTS: u64 = 600;
const OBJECT_BYTES: usize = 8 << 20;
const READERS: usize = 12;
const SAMPLE: Duration = Duration::from_secs(20);

/// In MB/s, after a moment for the last change to take hold.
fn rate(read: &AtomicU64) -> f64 {
    std::thread::sleep(SAMPLE / 6);
    let before = read.load(Ordering::Relaxed);
    let started = Instant::now();
    std::thread::sleep(SAMPLE);
    (read.load(Ordering::Relaxed) - before) as f64 / 1e6 / started.elapsed().as_secs_f64()
}

/// Each reader takes ranges of 1 MiB from all objects in turn, through the pool's Service.
fn under_reads<T>(s3: &Client, measure: impl FnOnce(&AtomicU64) -> T) -> T {
    let read = AtomicU64::new(0);
    let next = AtomicU64::new(0);
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..READERS {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    let key = (next.fetch_add(1, Ordering::Relaxed) * 7 % OBJECTS).to_string();
                    let got = s3.send("GET", &key, &[("range", "bytes=0-1048575")], b"").expect(206);
                    read.fetch_add(got.body.len() as u64, Ordering::Relaxed);
                }
            });
        }
        let measured = measure(&read);
        stop.store(true, Ordering::Relaxed);
        measured
    })
}

fn until_reason(site: &Kubernetes, reason: &str) -> Value {
    site.until("pool/lake", reason, |it| condition(it, "Protected")["reason"] == reason)
}

fn main() {
    let site = Kubernetes::new(&[]);
    let mut pool = site.pool_manifest(1);
    pool["spec"]["storage"]["segmentSize"] = json!("32Mi");
    pool["spec"]["repair"]["utilizationThreshold"] = json!(THRESHOLD);
    pool["spec"]["power"] = json!({"model": {"bandwidth": LINK_RATE.to_string()}});
    site.create(&pool);
    let s3 = Client::new(&site.secret("logs-s3"), "logs");
    let body = pattern(0, OBJECT_BYTES);
    (0..OBJECTS).for_each(|number| drop(s3.put(&number.to_string(), &body).expect(200)));
    let pool = site.encode();
    cluster(&["throttle", &format!("{LINK_RATE}bps")]).args((1..=8).map(|number| format!("n{number}"))).ok();
    let show = |name: &str, rate: f64, base: f64| {
        let load = site.get("pool/lake")["status"]["repair"]["utilization"].take();
        println!("| {name} | {rate:.1} | {:.3} | {load} |", rate / base);
    };

    let healthy = under_reads(&s3, rate);
    site.destroy(&nodes(&pool, "set", "Fundamental")[..1]);
    site.until("pool/lake", "has woken parity", |it| {
        holds(it, "Ready") && nodes(it, "state", "Unreachable").len() == 1 && nodes(it, "state", "Awake").len() == 4
    });
    println!("| pool | reads, MB/s | against repair off | load, % |\n| --- | --: | --: | --: |");
    let spare = under_reads(&s3, |read| {
        let off = (rate(read) + rate(read)) / 2.0;
        println!("| Healthy | {healthy:.1} | {:.3} | |", healthy / off);
        show("Degraded, repair off", off, off);
        site.set("repair", "gracePeriod", json!("30s"));
        let waiting = until_reason(&site, "RepairDeferred");
        show("Degraded, repair deferred", (rate(read) + rate(read)) / 2.0, off);
        assert_eq!(backlog(&site.get("pool/lake")), backlog(&waiting), "the repair did not wait");
        site.set("repair", "utilizationThreshold", json!(100));
        until_reason(&site, "Rebuilding");
        show("Degraded, eager repair", rate(read), off);
        site.set("repair", "utilizationThreshold", json!(THRESHOLD));
        until_reason(&site, "RepairDeferred")["status"]["nodes"][6].take()
    });

    // Files that are still being written count too, or the figure would move in whole segments.
    let disk = site.disk(&spare).unwrap();
    let rebuilt = || {
        let files = ["segments", "scratch"].into_iter().flat_map(|name| std::fs::read_dir(disk.join(name)).unwrap());
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum::<u64>()
    };
    // These machines share their processors, so each would take the others' repair for users' load.
    site.set("repair", "utilizationThreshold", json!(100));
    let left = until_reason(&site, "Rebuilding")["status"]["repair"]["backlogBytes"].as_u64().unwrap();
    let start = rebuilt();
    let machine = text(&spare["machine"]);
    println!("\n| links | rebuild, MB/s | of the slowest link |\n| --- | --: | --: |");
    for (name, link, end) in
        [("All alike", LINK_RATE, left * 6 / 10), ("The spare's is half", LINK_RATE / 2.0, left * 9 / 10)]
    {
        cluster(&["throttle", &format!("{link}bps"), machine]).ok();
        let before = rebuilt();
        let started = Instant::now();
        while rebuilt() < start + end {
            assert!(started.elapsed() < 20 * SAMPLE, "the rebuild has stalled");
            std::thread::sleep(Duration::from_millis(100));
        }
        let rate = (rebuilt() - before) as f64 / started.elapsed().as_secs_f64();
        println!("| {name} | {:.1} | {:.0}% |", rate / 1e6, 100.0 * rate / link);
    }
    until_true("it is rebuilt", || holds(&site.get("pool/lake"), "Protected"));
}

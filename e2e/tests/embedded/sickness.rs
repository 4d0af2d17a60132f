//! Nodes that answer the operator, and cannot do their work. A cut link needs a firewall, and is in `make history`.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use ebb_e2e::database::Contents;
use ebb_e2e::embedded::{Embedded, pid, stutter};
use ebb_e2e::shell::{quietly, until_true};
use ebb_e2e::site::{Site, condition, holds, text};
use serde_json::Value;

fn first_node(pool: &Value) -> &Value {
    &pool["status"]["nodes"][0]
}

/// Keeps a client of the second node busy until the first has been failed over, and the pool is ready without it.
fn until_failed_over(site: &Embedded, says: &str) -> Value {
    let s3 = site.s3_at("results", &site.get("pool/lake")["status"]["nodes"][1]);
    let writes = AtomicU64::default();
    site.until("pool/lake", "does without the sick node", |pool| {
        s3.put(&writes.fetch_add(1, Ordering::Relaxed).to_string(), "busy");
        let node = first_node(pool);
        node["state"] == "Unreachable" && text(&node["message"]).contains(says) && holds(pool, "Ready")
    })
}

fn check_service(site: &Embedded, contents: &mut Contents) {
    contents.check();
    (0..20).for_each(|number| contents.set(number, Some(number + 100)));
    assert!(!holds(&site.get("pool/lake"), "Protected"));
}

#[test]
fn a_node_whose_disk_hangs_is_failed_over_and_returns_with_its_disk() {
    let site = Embedded::small(0, |_| ());
    let mut contents = Contents::write(site.s3("logs"), 40);
    let process = pid(first_node(&site.get("pool/lake"))).to_string();
    let hang = ["-f", "-e", "trace=fdatasync", "-e", "inject=fdatasync:delay_enter=1000s", "-p", &process];
    let strace = quietly(Command::new("strace").args(hang));

    let pool = until_failed_over(&site, "its disk has not answered");
    assert_eq!(condition(&pool, "Protected")["reason"], "NodeSick");
    check_service(&site, &mut contents);
    drop(strace);
    site.at_rest();
    contents.check();
}

#[test]
fn a_node_that_runs_for_a_tenth_of_a_second_in_three_is_failed_over_and_stays_so() {
    let site = Embedded::small(0, |_| ());
    let mut contents = Contents::write(site.s3("logs"), 40);
    let process = pid(first_node(&site.get("pool/lake")));
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| stutter(process, &is_over));
        let checks = scope.spawn(|| {
            until_failed_over(&site, "");
            check_service(&site, &mut contents);
        });
        let outcome = checks.join();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    site.at_rest();
    contents.check();
}

#[test]
fn a_folder_that_takes_no_files_shows_in_the_status_and_the_log() {
    let site = Embedded::small(0, |_| ());
    let pool = site.get("pool/lake");
    let segments = site.disk(first_node(&pool)).unwrap().join("segments");
    // Root could write to a folder that is read-only.
    fs::remove_dir(&segments).unwrap();
    fs::write(&segments, "").unwrap();
    site.fill(1)();
    site.until("pool/lake", "says why", |it| text(&first_node(it)["message"]).contains("refuses changes: segments/"));
    let log = site.disk(first_node(&pool)).unwrap().with_extension("log");
    until_true("it is logged", || fs::read_to_string(&log).unwrap().contains("the disk refuses a change"));
}

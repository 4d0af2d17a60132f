//! What the operator cannot see for itself: nodes that sleep, nodes that it does not hear, and its own past.

use std::fs;

use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::shell::{Run, signal, until};
use ebb_e2e::site::{Site, condition, holds, nodes, text};
use rustix::process::Signal;
use serde_json::{Value, json};

fn node(pool: &Value, index: usize) -> &Value {
    &pool["status"]["nodes"][index]
}

/// A pool of 2+1, whose parity node is `lake-2`.
fn three_nodes(spec: &mut Value) {
    spec["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
    spec["nodes"]["fundamental"] = json!(2);
}

#[test]
fn a_sleeper_is_dated_and_a_check_finds_that_it_cannot_wake() {
    let mut site = Embedded::small(0, three_nodes);
    site.s3("logs").put("key", "kept").expect(200);
    let pool = site.encode();
    let seen = node(&pool, 2)["lastSeen"].as_str().expect("a sleeper has a time");

    site.restart();
    let restarted = site.at_rest();
    assert_eq!(node(&restarted, 2)["lastSeen"], seen);
    assert!(text(&condition(&restarted, "Protected")["message"]).contains(&format!("as of {seen}")), "{restarted}");
    assert!(site.ebb(&["where", "s3://logs/key"]).ok().contains(seen));
    assert!(site.ebb(&["fsck"]).ok().contains(&format!("lake-2 is Asleep, last seen {seen}")));

    let database = site.disk(node(&pool, 2)).unwrap().join("meta.redb");
    fs::remove_file(&database).unwrap();
    fs::create_dir(&database).unwrap();
    site.set("repair", "checkSleepersEvery", json!("1s"));
    let failed = site.until("pool/lake", "misses the sleeper", |pool| node(pool, 2)["state"] == "Unreachable");
    assert_eq!(condition(&failed, "Protected")["status"], "False");
    assert_eq!(node(&failed, 2)["lastSeen"], seen);

    let place: Value = site.ebb(&["where", "s3://logs/key", "-o", "json"]).ok().parse().unwrap();
    assert_eq!(place["tolerance"], 0);
    let report = until("fsck does not count on it", || {
        let report = site.fsck(&[]);
        if report["degradedObjects"] == 1 { Ok(report) } else { Err(report) }
    });
    assert_eq!(report["failedNodes"], json!([{"name": "lake-2", "state": "Unreachable", "lastSeen": seen}]));
    site.ebb(&["wake", "lake-2"]).refuses("", "waiting for lake-2: it has failed (it ended with");
}

#[test]
fn an_operator_that_hears_no_running_node_fails_none_over() {
    let site = Embedded::small(0, three_nodes);
    let before = site.get("pool/lake");
    let send = |what| nodes(&before, "state", "Awake").into_iter().for_each(|node| signal(pid(node), what));

    send(Signal::STOP);
    let unheard = site.until("pool/lake", "is not ready", |pool| !holds(pool, "Ready"));
    send(Signal::CONT);
    assert_eq!(condition(&unheard, "Ready")["reason"], "OperatorCutOff", "{unheard}");
    assert_eq!(unheard["status"]["epoch"], before["status"]["epoch"]);

    site.at_rest();
    site.s3("logs").put("key", "written").expect(200);
}

fn epoch(pool: &Value) -> u64 {
    pool["status"]["epoch"].as_u64().unwrap()
}

/// The embedded pool starts no node on a cordoned machine.
fn cordon_fundamental_nodes(site: &Embedded, cordoned: bool) {
    fs::create_dir_all(site.path("pool/machines")).unwrap();
    for name in ["lake-0", "lake-1"] {
        fs::write(site.path("mark"), json!({"cordoned": cordoned}).to_string()).unwrap();
        fs::rename(site.path("mark"), site.path(&format!("pool/machines/{name}.json"))).unwrap();
    }
}

#[test]
fn a_restored_map_that_has_overtaken_the_nodes_gives_way_to_theirs() {
    let mut site = Embedded::small(0, three_nodes);
    let map_file = site.path("pool/pools/lake/map.json");
    let stored_map = || serde_json::from_slice::<Value>(&fs::read(&map_file).unwrap()).unwrap();
    let backup = fs::read(&map_file).unwrap();
    let backup_epoch = stored_map()["epoch"].as_u64().unwrap();

    site.set("storage", "size", json!("11Gi"));
    let truth = site.until("pool/lake", "has a newer map", |pool| epoch(pool) > backup_epoch);
    site.s3("logs").put("key", "kept").expect(200);
    site.stop();

    // With the nodes out of reach, the operator fails them over and wakes parity, which takes the fork.
    fs::write(&map_file, backup).unwrap();
    cordon_fundamental_nodes(&site, true);
    site.resume();
    site.set("repair", "failoverAfter", json!("1s"));
    let fork = site.until("pool/lake", "has overtaken the nodes", |pool| {
        epoch(pool) > epoch(&truth) && node(pool, 2)["state"] == "Awake"
    });
    let parity_wakeups = || stored_map()["members"][2]["wakeups"].take();
    assert_ne!(parity_wakeups(), node(&truth, 2)["wakeups"]);

    site.set("repair", "failoverAfter", json!("5s"));
    cordon_fundamental_nodes(&site, false);
    site.until("pool/lake", "serves again", |pool| epoch(pool) > epoch(&fork) && holds(pool, "Protected"));
    assert_eq!(parity_wakeups(), node(&truth, 2)["wakeups"]);
    assert_eq!(site.s3("logs").get("key").expect(200).text(), "kept");
}

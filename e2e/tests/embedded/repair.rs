use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use ebb_e2e::bmc::{PASSWORD, USER};
use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::prometheus::Prometheus;
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::{Run, signal, until, until_true};
use ebb_e2e::site::{Site, backlog, condition, holds, is_at_rest, items, nodes, text};
use rustix::process::Signal;
use serde_json::{Value, json};

fn watched(site: &Embedded) -> Prometheus {
    let machines = Vec::from_iter((0..9).map(|number| format!("lake-{number}")));
    let prometheus = Prometheus::start(|program| Command::new(program), "127.0.0.1", &machines);
    site.put_secret("prometheus", &[("username", USER), ("password", PASSWORD), ("ca.crt", &prometheus.certificate)]);
    site.set("repair", "prometheus", prometheus.settings());
    prometheus
}

fn until_reason(site: &Embedded, name: &str, reason: &str) -> Value {
    site.until("pool/lake", &format!("has {name} for the reason {reason}"), |it| {
        condition(it, name)["reason"] == reason
    })
}

/// Destroys a data node, and ends its grace period and nobody else's.
fn lose(site: &Embedded, index: usize) {
    site.destroy(&[&site.get("pool/lake")["status"]["nodes"][index]]);
    site.until("pool/lake", "misses it", |it| it["status"]["nodes"][index]["state"] == "Unreachable");
    site.set("repair", "gracePeriod", json!("5s"));
    site.until("pool/lake", "gives it up", |it| it["status"]["nodes"][index]["state"] == "Lost");
    site.set("repair", "gracePeriod", json!("1h"));
}

#[test]
fn repair_follows_prometheus_pauses_and_resumes_and_a_second_loss_does_not_wait() {
    let mut site = Embedded::small(2, |spec| spec["repair"]["utilizationThreshold"] = json!(50));
    let prometheus = watched(&site);
    let check = site.fill(12);
    prometheus.set_load(5, 95);
    let encoded = site.encode();
    // A read is counted by the node that serves it, and those counts are lost with it. This node is not lost first.
    let survivor = site.s3_at("logs", &encoded["status"]["nodes"][2]);
    (0..5).for_each(|_| drop(survivor.get("filled-3").expect(200)));
    site.restart();
    site.until("pool/lake", "hears that it is busy", |it| it["status"]["repair"]["utilization"].as_u64() > Some(70));
    site.set("repair", "maxRate", json!("512Ki"));
    lose(&site, 0);
    let before = site.until("pool/lake", "defers repairs, of which some are of hot data", |it| {
        condition(it, "Protected")["reason"] == "RepairDeferred" && it["status"]["repair"]["backlog"]["g3"] != 0
    });
    let waiting = &before["status"]["repair"];
    let spare = &before["status"]["nodes"][6];
    assert!(waiting["backlog"]["g3"].as_u64() < waiting["backlog"]["g4"].as_u64(), "{before}");
    check();
    assert!(site.segment_files(spare).is_empty());

    prometheus.set_load(5, 5);
    until_true("some are rebuilt", || !site.segment_files(spare).is_empty());
    prometheus.set_load(95, 5);
    let paused = until_reason(&site, "RepairDeferred", "PoolBusy");
    site.set("repair", "maxRate", json!("1Gi"));
    let made = |path: &PathBuf| (path.clone(), fs::metadata(path).unwrap().modified().unwrap());
    let rebuilt = Vec::from_iter(site.segment_files(spare).iter().map(made));
    site.pull_plug();
    site.resume();
    let pool = site.until("pool/lake", "still waits", |it| {
        it["status"]["nodes"][1]["pid"] != paused["status"]["nodes"][1]["pid"]
            && condition(it, "Protected")["reason"] == "RepairDeferred"
    });
    assert!(backlog(&pool) < backlog(&before) && pool["status"]["repair"]["deadline"] == waiting["deadline"], "{pool}");

    // What can bear no more is rebuilt while the second node is still within its grace period.
    site.destroy(&[&pool["status"]["nodes"][1]]);
    let pool = site.until("pool/lake", "has done the urgent repairs", |it| {
        nodes(it, "state", "Unreachable").len() == 1
            && backlog(it) < backlog(&pool)
            && condition(it, "RepairDeferred")["reason"] != "Urgent"
    });
    assert!(pool["status"]["repair"]["utilization"].as_u64() > Some(50), "{pool}");
    assert!(rebuilt.iter().all(|(path, time)| made(path).1 == *time));
    site.set("repair", "gracePeriod", json!("5s"));
    site.until("pool/lake", "defers again", |it| nodes(it, "state", "Lost").len() == 2 && holds(it, "RepairDeferred"));
    site.set("repair", "maxDeferral", json!("1s"));
    site.at_rest();
    check();
}

#[test]
fn a_prometheus_that_misleads_or_is_down_is_named_and_holds_nothing_up() {
    let site = Embedded::small(1, |spec| spec["repair"]["utilizationThreshold"] = json!(50));
    until_reason(&site, "PrometheusAvailable", "NotConfigured");
    let prometheus = watched(&site);
    let check = site.fill(1);
    site.encode();
    until_reason(&site, "PrometheusAvailable", "Answering");
    for (query, reason, cause) in [
        ("no_such_series", "EmptyResult", "cpu query gave no series"),
        ("vector(0) / 0", "NotANumber", "gave NaN"),
        ("sum by (machine) (up)", "SeveralSeries", "several series for lake-0"),
        ("up", "NoMachineMatches", "node, nodename or instance"),
        ("up[5s]", "BadResult", "no instant vector"),
        ("up &x=(", "QueryFailed", "400"),
        ("77", "Answering", "from Prometheus"),
    ] {
        let mut settings = prometheus.settings();
        settings["queries"] = json!({"cpu": query});
        site.set("repair", "prometheus", settings);
        let pool = until_reason(&site, "PrometheusAvailable", reason);
        assert!(text(&condition(&pool, "PrometheusAvailable")["message"]).contains(cause), "{pool}");
    }
    lose(&site, 0);
    until_reason(&site, "Protected", "RepairDeferred");
    site.put_secret("prometheus", &[("password", "wrong")]);
    site.until("pool/lake", "is refused", |it| text(&condition(it, "PrometheusAvailable")["message"]).contains("401"));
    drop(prometheus);
    site.until("pool/lake", "goes by its own readings", |it| {
        let message = text(&condition(it, "PrometheusAvailable")["message"]);
        is_at_rest(it) && message.contains("refused") && message.contains("own readings")
    });
    check();
}

#[test]
fn absences_rebuild_nothing_and_a_stall_is_not_made_up_for_beyond_the_cap() {
    const RATE: f64 = 2e6;
    let site = Embedded::small(2, |spec| {
        (spec["repair"]["utilizationThreshold"], spec["repair"]["maxRate"]) = (json!(0), json!("2M"))
    });
    let check = site.fill(16);
    let pool = site.encode();
    let away = |index: usize, time: Duration| {
        let node = &pool["status"]["nodes"][index];
        let started = Instant::now();
        signal(pid(node), Signal::STOP);
        site.until("pool/lake", "misses it", |it| {
            it["status"]["nodes"][index]["state"] == "Unreachable" && started.elapsed() >= time
        });
        signal(pid(node), Signal::CONT);
    };
    away(3, Duration::ZERO);
    let rested = site.at_rest();
    assert!(nodes(&rested, "set", "Waiting").iter().all(|node| node["wakeups"] == 0), "{rested}");

    lose(&site, 0);
    let spare = until_reason(&site, "Protected", "RepairDeferred")["status"]["nodes"][6].take();
    let rebuilt =
        || site.segment_files(&spare).iter().map(|path| fs::metadata(path).unwrap().len() as f64).sum::<f64>();
    let mut samples = vec![(Instant::now(), 0.0)];
    assert!(site.ebb(&["repair", "--now"]).ok().contains("as asked"));
    until_true("the repair has begun", || rebuilt() > 0.0);
    away(2, Duration::from_secs(10));
    let pool = until("it is rebuilt", || {
        let before = Instant::now();
        let bytes = rebuilt();
        // Three segments may have been paid for earlier, and one chunk is granted ahead.
        assert!(
            samples.iter().all(|(at, had)| bytes - had <= RATE * at.elapsed().as_secs_f64() + 4.6e6),
            "{samples:?}, then {bytes}"
        );
        samples.push((before, bytes));
        Some(site.get("pool/lake")).filter(is_at_rest).ok_or("it is not")
    });
    assert!(nodes(&pool, "state", "Lost").len() == 1 && pool["status"]["nodes"][7]["wakeups"] == 0, "{pool}");
    check();
}

#[test]
fn any_two_files_of_a_stripe_may_go_and_three_give_an_error() {
    let site = Embedded::small(0, |spec| spec["storage"]["segmentSize"] = json!("2Mi"));
    let s3 = site.s3("logs");
    let body = pattern(1, 4 << 20);
    s3.put("key", &body).expect(200);
    let pool = site.encode();
    site.set("power", "mode", json!("AlwaysOn"));
    site.until("pool/lake", "is awake", |it| it["status"]["awake"] == "6/6");
    let files = Vec::from_iter(items(&pool["status"]["nodes"]).flat_map(|node| site.segment_files(node)));
    let contents = || Vec::from_iter(files.iter().map(|path| fs::read(path).ok()));
    let sound = contents();
    let zero = |path: &PathBuf| fs::write(path, vec![0; fs::metadata(path).unwrap().len() as usize]).unwrap();
    assert_eq!(files.len(), 6);
    for (first, second) in (0..6).flat_map(|first| (0..first).map(move |second| (first, second))) {
        let (gone, zeroed) = if (first + second) % 2 == 0 { (first, second) } else { (second, first) };
        fs::remove_file(&files[gone]).unwrap();
        zero(&files[zeroed]);
        assert!(s3.get("key").expect(200).body == body, "without {gone} and {zeroed}");
        until_true("both are mended", || site.fsck(&["--deep"])["damagedFiles"] == 0);
        assert!(contents() == sound);
    }

    s3.put("other", "staged").expect(200);
    [0, 1, 4].into_iter().for_each(|index| zero(&files[index]));
    let got = s3.get("key");
    assert!(got.status == 500 || (got.body.len() < body.len() && body.starts_with(&got.body)), "{}", got.head);
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([{"path": "s3://logs/key", "state": "Lost"}]));
    until_reason(&site, "Protected", "BeyondTolerance");
    s3.send("DELETE", "key", &[], b"").expect(204);
    site.until("pool/lake", "has dropped the stripe", |it| holds(it, "Protected"));
    ebb_e2e::s3::request("PUT", &s3.url("PUT", "x", &[("ebb-fsck", "1")]), &[], b"{}").refused("AccessDenied");
}

#[test]
fn a_scrub_finds_rot_that_nobody_reads_and_fsck_names_its_objects() {
    let site = Embedded::small(0, |spec| spec["repair"]["utilizationThreshold"] = json!(0));
    let check = site.fill(2);
    // A wake encodes once. This one lasts through the deep check, whose own would race it for the staged copies.
    site.until("pool/lake", "has staged data", |it| !holds(it, "Encoded"));
    site.ebb(&["wake", "--for=1h"]).ok();
    let pool = site.until("pool/lake", "is encoded", |it| holds(it, "Encoded"));
    site.s3("logs").put("staged", pattern(7, 50_000)).expect(200);
    let files = Vec::from_iter(items(&pool["status"]["nodes"]).map(|node| site.segment_files(node)));
    let rot = |path: &PathBuf| {
        let sound = fs::read(path).unwrap();
        fs::write(path, [&sound[..5000], b"rot", &sound[5003..]].concat()).unwrap();
        (path.clone(), sound)
    };
    let staged = files
        .iter()
        .flatten()
        .find(|path| files.iter().flatten().filter(|it| it.file_name() == path.file_name()).count() == 3);
    let mut rotten = vec![rot(staged.unwrap())];
    assert_eq!(site.fsck(&[])["damagedFiles"], 0);
    let report = site.fsck(&["--deep"]);
    assert!(
        report["uncheckedFiles"] == 0
            && report["damagedFiles"] == 1
            && report["findings"][0]["path"] == "s3://logs/staged",
        "{report}"
    );

    site.ebb(&["wake", "--for=0s"]).ok();
    site.until("pool/lake", "lets parity sleep", |it| it["status"]["awake"] == "4/6");
    // The scrub's wake may encode what is staged, and merge short stripes.
    let is_striped =
        |path: &&PathBuf| files.iter().flatten().filter(|it| it.file_name() == path.file_name()).count() == 1;
    rotten.extend(files[5].iter().chain(&files[1]).filter(|path| is_striped(path) && path.exists()).map(rot));
    site.set("repair", "scrubInterval", json!("5s"));
    site.set("repair", "maxDeferral", json!("1s"));
    until_true("every file is mended", || {
        rotten.iter().all(|(path, sound)| fs::read(path).ok().is_none_or(|it| it == *sound))
    });
    assert!(rotten.iter().filter(|(path, _)| path.exists()).count() >= 2);
    site.set("repair", "scrubInterval", json!("1h"));
    assert!(
        site.at_rest()["status"]["repair"]["verifiedSince"].as_str()
            > pool["status"]["repair"]["verifiedSince"].as_str()
    );
    check();
}

#[test]
fn an_encode_that_is_cut_off_and_run_again_elsewhere_leaves_nothing_over() {
    let site = Embedded::small(0, |spec| {
        spec["repair"] = json!({"failoverAfter": "1h", "gracePeriod": "1h", "utilizationThreshold": 0})
    });
    let check = site.fill(3);
    site.encode();
    site.set("power", "mode", json!("AlwaysOn"));
    let pool = site.until("pool/lake", "is awake", |it| it["status"]["awake"] == "6/6");
    let all = Vec::from_iter(items(&pool["status"]["nodes"]));
    let group_coordinator = all.iter().find(|node| site.metric(node, "ebb_node_tasks_total") > 0.0).unwrap();

    let before = site.segment_files(all[4]).len();
    signal(pid(all[5]), Signal::STOP);
    (0..3).for_each(|number| drop(site.s3("logs").put(&number.to_string(), pattern(number, 4_500_000)).expect(200)));
    until_true("one parity is made", || site.segment_files(all[4]).len() > before);
    let halfway = site.segment_files(all[4]);
    signal(pid(group_coordinator), Signal::STOP);
    signal(pid(all[5]), Signal::CONT);
    site.set("repair", "failoverAfter", json!("5s"));
    until_true("another node has abandoned it", || halfway.iter().any(|path| !path.exists()));
    signal(pid(group_coordinator), Signal::CONT);

    site.encode_awake();
    let on_disk = || all.iter().map(|node| site.segment_files(node).len()).sum::<usize>();
    until_true("only listed files are left", || site.fsck(&[])["files"] == on_disk());
    site.destroy(&all[..2]);
    check();
    (0..3).for_each(|number| {
        assert!(site.s3("logs").get(&number.to_string()).expect(200).body == pattern(number, 4_500_000))
    });
}

#[test]
fn a_node_that_returns_long_after_brings_nothing_back() {
    let site = Embedded::small(1, |_| ());
    let check = site.fill(2);
    let s3 = site.s3("logs");
    ["x", "y"].iter().for_each(|key| drop(s3.put(key, pattern(5, 4_500_000)).expect(200)));
    let node = site.encode()["status"]["nodes"][0].take();
    signal(pid(&node), Signal::STOP);
    site.until("pool/lake", "misses it", |it| it["status"]["nodes"][0]["state"] == "Unreachable");
    s3.send("DELETE", "x", &[], b"").expect(204);
    s3.put("y", "new").expect(200);
    site.set("repair", "gracePeriod", json!("5s"));
    site.until("pool/lake", "has replaced it", |it| {
        it["status"]["nodes"][0]["replacedBy"].is_string() && holds(it, "Protected")
    });
    site.set("power", "mode", json!("AlwaysOn"));
    signal(pid(&node), Signal::CONT);
    for s3 in [site.s3_at("logs", &node), s3] {
        s3.get("x").refused("NoSuchKey");
        assert_eq!(s3.get("y").expect(200).text(), "new");
    }
    until_true("it has given up its files", || site.segment_files(&node).is_empty());
    check();
}

//! Metadata loses all of its copies, and `ebb recover` returns the pool to service.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use ebb_core::catalogue;
use ebb_core::id::GroupId;
use ebb_core::meta::Route;
use ebb_core::object::rows;
use ebb_core::pool::PoolMap;
use ebb_e2e::database::{self, Contents};
use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_failure, job, until_reason};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::{Run, until, until_true};
use ebb_e2e::site::{Site, condition, holds, items, nodes, resource, text};
use serde_json::{Value, json};

use crate::arrival;

/// A 2+1 pool with three data nodes, so that two nodes own each shard.
fn narrow() -> Embedded {
    Embedded::small(0, |spec| {
        spec["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
        spec["nodes"]["fundamental"] = json!(3);
    })
}

/// Encodes what is staged. No checkpoint is taken after that for ten minutes, unless more is encoded.
fn checkpoint(site: &Embedded) -> Value {
    site.encode();
    let pool = site.until("pool/lake", "has no more to encode", |it| holds(it, "Encoded"));
    assert!(pool["status"]["checkpointedAt"].is_string(), "{pool}");
    pool
}

fn all_nodes(pool: &Value) -> Vec<Value> {
    items(&pool["status"]["nodes"]).cloned().collect()
}

fn replicas(site: &Embedded, route: Route) -> Vec<Value> {
    let map = PoolMap::from_json(&fs::read(site.path("pool/pools/lake/map.json")).unwrap()).unwrap();
    let nodes = all_nodes(&site.get("pool/lake"));
    let replicas = map.replicas(map.shard_of(route).unwrap()).unwrap();
    replicas.in_sync.iter().map(|owner| nodes[owner.0 as usize].clone()).collect()
}

fn files_in(site: &Embedded, nodes: &[Value], folder: &str) -> BTreeSet<PathBuf> {
    let files = nodes.iter().flat_map(|node| fs::read_dir(site.disk(node).unwrap().join(folder)).unwrap());
    files.map(|file| file.unwrap().path()).collect()
}

fn until_offered(site: &Embedded) -> Value {
    let pool = site.until("pool/lake", "offers a recovery", |it| it["status"]["recovery"]["offer"].is_object());
    assert!(!holds(&pool, "Protected") && text(&condition(&pool, "Ready")["message"]).contains("`ebb recover`"));
    pool["status"]["recovery"]["offer"].clone()
}

/// Deletes the databases of `nodes` while the pool is stopped, and gives the recovery that is then offered.
fn lose_databases(site: &mut Embedded, nodes: &[Value]) -> Value {
    let last_status = site.stop();
    nodes.iter().for_each(|node| fs::remove_file(database::path(site, node)).unwrap());
    site.resume_after(&last_status);
    until_offered(site)
}

/// Runs `ebb recover --yes`, and gives the keys in `logs` that it names as lost.
fn recover(site: &Embedded) -> BTreeSet<String> {
    // On a loaded machine a node may be failed over between the offer and its approval.
    let output = until("the offer has held", || {
        let output = site.ebb(&["recover", "--yes"]).finish(b"");
        let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
        if complaint.contains("run `ebb recover` again") { Err(complaint) } else { Ok(output) }
    });
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("back in service") && said.contains("objects can be read"), "{output:?}");
    let lost = BTreeSet::from_iter(said.lines().filter_map(|it| Some(it.strip_prefix("Lost      s3://logs/")?.into())));
    assert_eq!(output.status.success(), lost.is_empty(), "{output:?}");
    for dataset in ["logs", "results"] {
        let s3 = site.s3(dataset);
        until_true("the dataset's key works", || s3.list(&[]).status == 200);
    }
    lost
}

fn until_whole(site: &Embedded) -> Value {
    site.until("pool/lake", "is whole", |it| holds(it, "Protected") && holds(it, "Balanced"))
}

#[test]
fn with_every_database_deleted_each_object_comes_back_as_of_the_last_encoding_but_only_when_asked() {
    let mut site = Embedded::small(0, |_| ());
    let s3 = site.s3("logs");
    let mut contents = Contents::write(site.s3("logs"), 60);
    // Its extents fill rows of their own, and they make its shard's checkpoint the longest.
    let large = pattern(1, 6_000_000);
    site.s3("results").put("large", &large).expect(200);
    assert!(site.ebb(&["recover", "--yes"]).ok().contains("nothing to restore"));
    let nodes = all_nodes(&checkpoint(&site));
    s3.send("DELETE", "object-001", &[], b"").expect(204);
    s3.put("object-002", "overwritten").expect(200);
    s3.put("later", "omitted").expect(200);

    // One node's pieces have gone too, and another's have rotted.
    files_in(&site, &nodes[..1], "checkpoints").iter().for_each(|file| fs::remove_file(file).unwrap());
    for file in files_in(&site, &nodes[1..2], "checkpoints") {
        let mut bytes = fs::read(&file).unwrap();
        bytes[8200] ^= 1;
        fs::write(file, bytes).unwrap();
    }
    let segments = files_in(&site, &nodes, "segments");
    let offer = lose_databases(&mut site, &nodes);
    assert_eq!([&offer["lostShards"], &offer["shardsWithoutCheckpoint"], &offer["objects"]], [16, 0, 61], "{offer}");
    let said = site.ebb(&["recover"]).ok();
    for part in ["61 objects", "omitted", "revived", text(&offer["asOf"]), "has changed nothing"] {
        assert!(said.contains(part), "{said}");
    }
    site.restart();
    let offer = until_offered(&site);
    assert_eq!(offer["lostShards"], 16);
    assert_eq!(files_in(&site, &nodes, "segments"), segments);

    assert_eq!(recover(&site), BTreeSet::new());
    contents.check();
    assert!(site.s3("results").get("large").expect(200).body == large);
    until_whole(&site);
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));

    // The approval is still on the pool, and says nothing about a second loss.
    site.at_rest();
    contents.set(3, Some(300));
    checkpoint(&site);
    let second_offer = lose_databases(&mut site, &nodes);
    assert_ne!(second_offer["id"], offer["id"]);
    assert_eq!(recover(&site), BTreeSet::new());
    let pool = until_whole(&site);
    site.destroy(&ebb_e2e::site::nodes(&pool, "set", "Fundamental")[..2]);
    contents.check();
}

#[test]
fn bytes_that_compaction_has_moved_since_the_checkpoint_are_found() {
    let mut site = Embedded::small(0, |_| ());
    let s3 = site.s3("logs");
    let body = |number| pattern(number, 50_000);
    (0..120).for_each(|number| drop(s3.put(&number.to_string(), body(number)).expect(200)));
    let pool = checkpoint(&site);
    let nodes = all_nodes(&pool);
    let is_kept = |number: &u64| number.is_multiple_of(4);
    for number in (0..120).filter(|number| !is_kept(number)) {
        s3.send("DELETE", &number.to_string(), &[], b"").expect(204);
    }
    // That some file has gone would prove nothing, since the extra staged copies go a moment after the encoding.
    until_true("the data nodes hold less than was written", || {
        let files = files_in(&site, &nodes[..4], "segments");
        files.iter().flat_map(fs::metadata).map(|file| file.len()).sum::<u64>() < 120 * 50_000
    });
    let compacted = site.until("pool/lake", "has compacted", |it| it["status"]["repair"]["reclaimableBytes"] == 0);
    assert_eq!(compacted["status"]["checkpointedAt"], pool["status"]["checkpointedAt"]);

    lose_databases(&mut site, &nodes);
    let lost = recover(&site);
    assert!(!lost.is_empty(), "objects whose bytes were reclaimed are revived, and named");
    for number in 0..120 {
        if is_kept(&number) || !lost.contains(&number.to_string()) {
            assert!(s3.get(&number.to_string()).expect(200).body == body(number));
        }
    }
}

#[test]
fn what_was_encoded_on_arrival_since_the_checkpoint_outlives_the_catalogue_and_one_nodes_files() {
    let mut site = arrival::pool_with(0, json!({}));
    arrival::wake_parity(&site);
    let s3 = site.s3("logs");
    s3.put("staged", pattern(0, 10_000)).expect(200);
    site.encode_awake();
    let body = |number: u32| arrival::lines(&number.to_string(), 1_000_000);
    // These make the last stripe longer, and begin another.
    (0..24).for_each(|number| drop(s3.put(&number.to_string(), body(number)).expect(200)));

    let catalogue_replicas = replicas(&site, catalogue::route(GroupId(0)));
    lose_databases(&mut site, &catalogue_replicas);
    files_in(&site, &catalogue_replicas[..1], "segments").iter().for_each(|file| fs::remove_file(file).unwrap());
    assert_eq!(recover(&site), BTreeSet::new());
    until_whole(&site);
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));

    let survivors = Vec::from_iter(s3.list(&[]).all("Key").iter().filter_map(|key| key.parse::<u32>().ok()));
    assert!(!survivors.is_empty());
    for number in survivors {
        assert!(s3.get(&number.to_string()).expect(200).text() == body(number));
    }
}

#[test]
fn other_shards_keep_their_newer_objects_when_a_catalogue_is_lost_and_a_running_job_fails() {
    let mut site = narrow();
    let s3 = site.s3("logs");
    let contents = Contents::write(site.s3("logs"), 40);
    checkpoint(&site);
    let results = site.s3("results");
    let body = |number| pattern(number, 30_000);
    (0..40).for_each(|number| drop(results.put(&format!("new-{number}"), body(number)).expect(200)));
    site.apply(&job("endless", "sleep 1000", json!({"backoffLimit": 100})));
    until_reason(&site, "endless", "Running");

    let replicas = replicas(&site, catalogue::route(GroupId(0)));
    let offer = lose_databases(&mut site, &replicas);
    assert!(offer["lostShards"].as_u64() < Some(16), "{offer}");
    assert_eq!(recover(&site), BTreeSet::new());
    contents.check();
    let kept = results.list(&[]).expect(200).all("Key");
    assert!((1..40).contains(&kept.len()), "{kept:?}");
    for key in kept {
        assert!(results.get(&key).expect(200).body == body(key.strip_prefix("new-").unwrap().parse().unwrap()));
    }
    assert_failure(&site, "endless", &["metadata was recovered"]);
    (0..40).for_each(|number| drop(s3.put(&format!("after-{number}"), "served").expect(200)));
    until_whole(&site);
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
}

#[test]
fn with_no_checkpoint_the_lost_shards_start_empty_and_objects_whose_bucket_is_lost_get_another() {
    let mut site = narrow();
    site.apply(&resource("Dataset", "late", json!({"pool": "lake"})));
    site.until("dataset/late", "is ready", |it| holds(it, "Ready"));
    let late = site.s3("late");
    (0..40).for_each(|number| drop(late.put(&number.to_string(), number.to_string()).expect(200)));

    let replicas = replicas(&site, rows::directory());
    let offer = lose_databases(&mut site, &replicas);
    assert!(offer["includesBuckets"] == true && offer["shardsWithoutCheckpoint"] == offer["lostShards"], "{offer}");
    assert!(site.ebb(&["recover"]).ok().contains("their objects are gone"));
    assert_eq!(recover(&site), BTreeSet::new());

    let said = site.ebb(&["recover"]).ok();
    let name = said
        .lines()
        .find_map(|line| line.strip_prefix("A recovery has made a bucket for objects that had lost theirs: s3://"));
    let name = name.unwrap_or_else(|| panic!("{said}"));
    let recovered = ebb_e2e::s3::Client::new(&site.env(&[]), name);
    let keys = recovered.list(&[]).expect(200).all("Key");
    assert!((1..40).contains(&keys.len()), "{keys:?}");
    keys.iter().for_each(|key| assert_eq!(&recovered.get(key).expect(200).text(), key));
    until_true("the dataset has a bucket again", || late.put("new", "served").status == 200);
}

#[test]
fn after_two_nodes_of_a_group_are_destroyed_the_rest_is_served_and_each_object_that_is_gone_is_named() {
    // Each group has three data nodes, so some stripes keep a piece that nothing can protect.
    let site = Embedded::small(2, |spec| {
        spec["redundancy"]["erasure"] = json!({"data": 3, "parity": 1});
        spec["nodes"]["fundamental"] = json!(6);
    });
    let s3 = site.s3("logs");
    let body = |number| pattern(number, 20_000);
    (0..60).for_each(|number| drop(s3.put(&number.to_string(), body(number)).expect(200)));
    checkpoint(&site);
    // These leave open segments, some with both copies on the nodes that are destroyed.
    (0..40).for_each(|number| drop(s3.put(&format!("staged-{number}"), "small").expect(200)));

    let victims = replicas(&site, rows::directory());
    site.destroy(&Vec::from_iter(&victims));
    site.until("pool/lake", "misses both", |it| nodes(it, "state", "Unreachable").len() == 2);
    site.ebb(&["recover", "--yes"]).refuses("", "ebb node retire");
    for victim in &victims {
        site.ebb(&["node", "retire", "--no-wait", text(&victim["name"])]).ok();
    }
    until_offered(&site);
    let lost = recover(&site);
    assert!((1..60).contains(&lost.iter().filter(|key| !key.starts_with("staged")).count()), "{lost:?}");
    for number in (0..60).filter(|number| !lost.contains(&number.to_string())) {
        assert!(s3.get(&number.to_string()).expect(200).body == body(number));
    }
    assert_eq!(condition(&site.get("pool/lake"), "Protected")["reason"], "BeyondTolerance");
    // A 503 would say that waiting may help.
    s3.get(lost.first().unwrap()).expect(500);

    // Bytes that lie beyond the end of the stripe's other lost piece can be decoded, though their piece cannot be
    // rebuilt.
    let findings = site.fsck(&[])["findings"].take();
    let affected = items(&findings).filter(|it| it["state"] == "Lost" || it["state"] == "Damaged");
    for key in affected.map(|it| text(&it["path"]).strip_prefix("s3://logs/").unwrap()) {
        match key.parse() {
            Ok(number) => s3.put(key, body(number)).expect(200),
            Err(_) => s3.send("DELETE", key, &[], b"").expect(204),
        };
    }
    site.until("pool/lake", "is protected", |it| holds(it, "Protected"));
    site.set("storage", "encodeAfter", json!("0s"));
    site.until("pool/lake", "is encoded", |it| holds(it, "Encoded") && holds(it, "Protected"));
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
    (0..60).for_each(|number| assert!(s3.get(&number.to_string()).expect(200).body == body(number)));
}

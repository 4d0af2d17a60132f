use std::fs;
use std::io::Write;

use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::s3::{Client, begin, finish, pattern, request};
use ebb_e2e::shell::{Run, signal, until, until_true};
use ebb_e2e::site::{Site, holds, is_at_rest, items};
use rustix::process::Signal;
use rusty_s3::S3Action;
use serde_json::{Value, json};

/// The size of the files on all nodes.
fn stored(site: &Embedded, pool: &Value) -> u64 {
    let files = items(&pool["status"]["nodes"]).flat_map(|node| site.segment_files(node));
    files.filter_map(|path| fs::metadata(path).ok()).map(|file| file.len()).sum()
}

fn delete(s3: &Client, key: impl ToString) {
    s3.send("DELETE", &key.to_string(), &[], b"").expect(204);
}

#[test]
fn full_disks_refuse_writes_until_half_is_deleted_however_busy_the_pool_is() {
    let site = Embedded::small(0, |spec| {
        (spec["storage"]["size"], spec["repair"]["utilizationThreshold"]) = (json!("8Mi"), json!(0))
    });
    let s3 = site.s3("logs");
    let body = |number| pattern(number, 60_000);
    let mut count = 0;
    let fill = |count: &mut u64| {
        let refusal = std::iter::repeat_with(|| {
            let got = s3.put(&count.to_string(), body(*count));
            *count += u64::from(got.status == 200);
            got
        });
        refusal.take(2000).find(|got| got.status != 200).unwrap().refused("SlowDown");
    };
    // A refusal may last only until parity has woken, so the pool is full when its parity nodes are.
    let pool = site.get("pool/lake");
    until_true("the pool is full", || {
        fill(&mut count);
        stored(&site, &pool) > 32 << 20
    });
    let full = count;
    (0..full).step_by(2).for_each(|number| delete(&s3, number));
    until_true("the space has returned", || {
        fill(&mut count);
        count > full + full / 3
    });
    for number in 0..count {
        let got = s3.get(&number.to_string());
        if number < full && number % 2 == 0 {
            got.refused("NoSuchKey")
        } else {
            assert!(got.expect(200).body == body(number))
        }
    }
}

#[test]
fn slow_writers_and_readers_outlast_a_compaction_and_a_key_deleted_during_it_stays_gone() {
    // A compaction that began amid the deletions would leave too little waste in its stripes to pay for another.
    let site = Embedded::small(0, |spec| {
        (spec["repair"]["maxRate"], spec["repair"]["utilizationThreshold"]) = (json!("64Ki"), json!(0))
    });
    let s3 = site.s3("logs");
    let large = pattern(1, 1_000_000);
    let small = |number| pattern(number, 50_000);
    let mut slow = begin("PUT", &s3.url("PUT", "slow", &[]), &[], large.len() as u64).unwrap();
    slow.write_all(&large[..300_000]).unwrap();
    // A client that falls silent is cut off, and on a busy machine these steps take long enough for that.
    let mut rest = &large[300_000..];
    let mut trickle = || slow.write_all(rest.split_off(..1).unwrap()).unwrap();
    for number in 0..200 {
        s3.put(&number.to_string(), small(number)).expect(200);
        trickle();
    }
    // Stripes that they shared with the pinned object might hold too little waste to be rewritten.
    site.encode();
    trickle();
    let long = pattern(2, 30_000_000);
    s3.put("long", &long).expect(200);
    let pool = site.encode();
    let reader = begin("GET", &s3.url("GET", "long", &[]), &[], 0).unwrap();
    let mut first = [0; 1];
    reader.peek(&mut first).unwrap();
    let before = stored(&site, &pool);

    delete(&s3, "long");
    (0..200).filter(|number| number % 4 != 0).for_each(|number| delete(&s3, number));
    site.set("repair", "utilizationThreshold", json!(100));
    let is_moving =
        |node: &Value| fs::read_dir(site.disk(node).unwrap().join("scratch")).is_ok_and(|it| it.count() > 0);
    until_true("a compaction is under way", || {
        trickle();
        items(&pool["status"]["nodes"]).any(is_moving)
    });
    (0..200).step_by(8).for_each(|number| delete(&s3, number));
    site.set("repair", "maxRate", json!("1Gi"));
    until_true("space has returned", || {
        trickle();
        stored(&site, &pool) < before - 7_000_000
    });

    slow.write_all(rest).unwrap();
    finish(Ok(slow)).expect(200);
    assert!(finish(Ok(reader)).body == long);
    // A stripe with nothing alive is dropped with no wake, and its parity stays until the next.
    site.ebb(&["wake", "--for", "10m"]).ok();
    until_true("the rest has returned", || stored(&site, &pool) < 9_000_000);
    // What has been moved is protected like anything else.
    site.destroy(&[&pool["status"]["nodes"][0], &pool["status"]["nodes"][1]]);
    assert!(s3.get("slow").expect(200).body == large);
    for number in 0..200 {
        let got = s3.get(&number.to_string());
        if number % 8 == 4 { assert!(got.expect(200).body == small(number)) } else { got.refused("NoSuchKey") }
    }
}

#[test]
fn a_write_whose_bytes_were_reclaimed_while_its_node_was_paused_fails() {
    let site = Embedded::small(0, |_| ());
    let pool = site.get("pool/lake");
    let node = &pool["status"]["nodes"][0];
    let body = pattern(1, 200_000);
    let s3 = site.s3_at("logs", node);
    let mut slow = begin("PUT", &s3.url("PUT", "slow", &[]), &[], body.len() as u64).unwrap();
    slow.write_all(&body[..100_000]).unwrap();
    until_true("a block is written", || stored(&site, &pool) > 3 * 65_536);
    site.encode();
    site.set("power", "mode", json!("AlwaysOn"));
    site.until("pool/lake", "is awake", |it| it["status"]["awake"] == "6/6");
    signal(pid(node), Signal::STOP);
    until_true("its stripe has gone", || site.segment_files(&pool["status"]["nodes"][4]).is_empty());
    signal(pid(node), Signal::CONT);
    slow.write_all(&body[100_000..]).unwrap();
    assert!(finish(Ok(slow)).expect(503).text().contains("reclaimed"));
    s3.get("slow").refused("NoSuchKey");
    s3.put("slow", &body).expect(200);
}

#[test]
fn short_stripes_merge_and_abandoned_uploads_go() {
    let site = Embedded::small(0, |_| ());
    let s3 = site.s3("logs");
    let pool = site.get("pool/lake");
    site.set("power", "mode", json!("AlwaysOn"));
    let mut homes = Vec::new();
    for number in 0..6 {
        s3.put(&number.to_string(), pattern(number, 100_000)).expect(200);
        let report = site.ebb(&["where", &format!("s3://logs/{number}"), "-o", "json"]).ok();
        let report: Value = serde_json::from_str(&report).unwrap();
        homes.extend(items(&report["nodes"]).filter(|node| node["bytes"] != 0).map(|node| node["name"].clone()));
        site.encode_awake();
    }
    // Stripes whose data lies on the same node save no parity by merging.
    let most_on_one_node = homes.iter().map(|home| homes.iter().filter(|&other| other == home).count()).max().unwrap();
    until(&format!("those on {homes:?} have merged"), || {
        let stripes = site.segment_files(&pool["status"]["nodes"][4]).len();
        if stripes <= most_on_one_node.max(3) { Ok(()) } else { Err(stripes) }
    });
    (0..6).for_each(|number| assert!(s3.get(&number.to_string()).expect(200).body == pattern(number, 100_000)));

    let start = s3.bucket.create_multipart_upload(Some(&s3.key), "left").sign(std::time::Duration::from_secs(3600));
    let id = request("POST", start.as_str(), &[], b"").expect(200).all("UploadId").remove(0);
    let part = s3.url("PUT", "left", &[("uploadId", &id), ("partNumber", "1")]);
    request("PUT", &part, &[], &pattern(9, 6_000_000)).expect(200);
    site.encode_awake();
    assert!(stored(&site, &pool) > 9_000_000);
    site.set("storage", "abandonUploadsAfter", json!("1s"));
    until_true("its space has returned", || stored(&site, &pool) < 2_500_000);
    request("PUT", &part, &[], b"late").refused("NoSuchUpload");
    site.ebb(&["rm", "-r", "s3://logs"]).ok();
    until_true("nothing is left", || stored(&site, &pool) == 0);
}

#[test]
fn a_full_pool_lets_parity_sleep_and_encodes_again_when_room_returns() {
    const OBJECT_BYTES: usize = 60_000;
    let site = Embedded::small(0, |spec| {
        spec["storage"] = json!({"size": "4Mi", "blockSize": "64Ki", "segmentSize": "256Ki", "encodeAfter": "0s"});
    });
    let s3 = site.s3("logs");
    let mut count = 0;
    // Each wake of parity makes room for more, until an encoding fails.
    let pool = site.get("pool/lake");
    // With as much room as the data nodes, parity might fill just as they do, and leave nothing staged.
    let parity_files = site.disk(&pool["status"]["nodes"][4]).unwrap().join("segments");
    fs::write(parity_files.join("ballast"), [0; 4 * OBJECT_BYTES]).unwrap();
    until_true("parity sleeps, though data is overdue for encoding", || {
        while s3.put(&count.to_string(), pattern(count, OBJECT_BYTES)).status == 200 {
            count += 1;
        }
        let now = site.get("pool/lake");
        stored(&site, &pool) > 16 << 20 && is_at_rest(&now) && !holds(&now, "Encoded")
    });

    // The newest objects are the staged ones.
    (0..count * 2 / 3).for_each(|number| delete(&s3, number));
    site.until("pool/lake", "is encoded", |it| holds(it, "Encoded"));
    assert!(s3.get(&(count - 1).to_string()).expect(200).body == pattern(count - 1, OBJECT_BYTES));
}

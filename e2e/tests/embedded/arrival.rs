//! Large writes that are encoded as they arrive.

use std::fs;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_output, job, remote_share};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::{Run, until, until_true};
use ebb_e2e::site::{Site, condition, holds, items, nodes};
use serde_json::{Value, json};

const ENCODED_BYTES: &str = "ebb_node_encoded_on_arrival_bytes_total";
const BLOCK_BYTES: usize = 1 << 20;

/// A pool in which a few MiB make many bands and stripes.
pub fn pool_with(waiting: u32, power: Value) -> Embedded {
    Embedded::small(waiting, |spec| {
        spec["storage"] =
            json!({"size": "10Gi", "blockSize": "1Mi", "segmentSize": "4Mi", "encodeOnArrivalFrom": "256Ki"});
        spec["power"] = power;
    })
}

/// Keeps both parity nodes up, and waits until a write is encoded as it arrives through every data node.
pub fn wake_parity(site: &Embedded) -> Value {
    site.set("power", "awakePartitions", json!(2));
    let pool = site.until("pool/lake", "has its parity up", |it| nodes(it, "state", "Awake").len() == 6);
    for node in nodes(&pool, "set", "Fundamental") {
        until_true("a write is encoded", || {
            site.s3_at("results", node).put("probe", lines("probe", BLOCK_BYTES)).expect(200);
            site.metric(node, ENCODED_BYTES) > 0.0
        });
    }
    pool
}

/// At least `bytes` of lines, which differ from those of any other `name`.
pub fn lines(name: &str, bytes: usize) -> String {
    let mut text = String::new();
    while text.len() < bytes {
        text += &format!("{name} {} {}\n", text.len(), "x".repeat(text.len() % 500));
    }
    text
}

fn encoded_bytes(site: &Embedded, pool: &Value) -> f64 {
    nodes(pool, "set", "Fundamental").into_iter().map(|node| site.metric(node, ENCODED_BYTES)).sum()
}

fn stored_bytes(site: &Embedded, pool: &Value) -> u64 {
    let files = items(&pool["status"]["nodes"]).filter(|node| node["state"] == "Awake");
    let files = files.flat_map(|node| site.segment_files(node));
    files.filter_map(|file| fs::metadata(file).ok()).map(|file| file.len()).sum()
}

#[test]
fn with_parity_awake_an_upload_is_written_once_and_outlives_a_power_cut_and_two_nodes() {
    let mut site = pool_with(2, json!({}));
    let pool = wake_parity(&site);
    let text = lines("a", 40 * BLOCK_BYTES);
    let before = stored_bytes(&site, &pool);
    site.s3("logs").put("text", &text).expect(200);
    let stored = stored_bytes(&site, &pool).saturating_sub(before) as f64 / text.len() as f64;
    assert!(stored < 1.65, "it takes {stored} times its size");

    let last_status = site.get("pool/lake");
    site.pull_plug();
    site.resume_after(&last_status);
    let pool =
        site.until("pool/lake", "is back", |it| holds(it, "Protected") && nodes(it, "state", "Awake").len() == 6);
    site.destroy(&nodes(&pool, "set", "Fundamental")[1..3]);
    site.until("pool/lake", "misses them", |it| nodes(it, "state", "Unreachable").len() == 2);
    assert!(site.s3("logs").get("text").expect(200).text() == text);

    site.set("repair", "gracePeriod", json!("5s"));
    site.until("pool/lake", "is rebuilt", |it| nodes(it, "state", "Lost").len() == 2 && holds(it, "Protected"));
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
}

#[test]
fn a_job_reads_whole_records_beside_the_data_however_they_were_uploaded() {
    let site = pool_with(0, json!({}));
    let pool = wake_parity(&site);
    let before = encoded_bytes(&site, &pool);
    let [single, small, parts] = [("single", 20 * BLOCK_BYTES), ("small", 900_000), ("parts", 20 * BLOCK_BYTES)]
        .map(|(name, bytes)| lines(name, bytes));
    site.s3("logs").put("single", &single).expect(200);
    site.s3("logs").put("small", &small).expect(200);
    fs::write(site.path("parts"), &parts).unwrap();
    site.ebb(&["cp", &site.path("parts").display().to_string(), "s3://logs/parts"]).ok();
    let all = [single, small, parts].concat();
    assert!(encoded_bytes(&site, &pool) - before > 0.9 * all.len() as f64);

    site.apply(&job("copy", "cat", json!({"stealing": false})));
    assert_eq!(remote_share(&assert_output(&site, "copy", &all)), 0.0);
}

#[test]
fn what_cannot_be_cut_between_records_is_staged() {
    let site = pool_with(0, json!({}));
    let pool = wake_parity(&site);
    let before = encoded_bytes(&site, &pool);
    let one_record = vec![b'x'; 3 * BLOCK_BYTES];
    let compressed = [&[0x1f, 0x8b, 8], &pattern(1, 3 * BLOCK_BYTES)[..]].concat();
    for body in [one_record, compressed] {
        site.s3("logs").put("key", &body).expect(200);
        assert!(site.s3("logs").get("key").expect(200).body == body);
    }
    assert_eq!(encoded_bytes(&site, &pool), before);
}

#[test]
fn writes_go_on_when_a_parity_node_dies_amid_a_stripe() {
    let site = pool_with(0, json!({}));
    let pool = wake_parity(&site);
    let s3 = site.s3("logs");
    let [early, late] = ["early", "late"].map(|name| lines(name, 3 * BLOCK_BYTES));
    s3.put("early", &early).expect(200);
    site.destroy(&nodes(&pool, "set", "Extended")[..1]);
    s3.put("late", &late).expect(200);

    site.destroy(&nodes(&pool, "set", "Fundamental")[3..]);
    site.until("pool/lake", "misses them", |it| nodes(it, "state", "Unreachable").len() == 2);
    assert!(s3.get("early").expect(200).text() == early);
    assert!(s3.get("late").expect(200).text() == late);
}

#[test]
fn a_sustained_ingest_wakes_parity_which_sleeps_again_afterwards() {
    let site = pool_with(0, json!({"idleTimeout": "5s", "model": {"bootTime": "5s", "bandwidth": "256Ki"}}));
    let pool = site.get("pool/lake");
    let text = lines("a", 2 * BLOCK_BYTES);
    let mut written = 0;
    until("a write is encoded as it arrives", || {
        written += 1;
        site.s3("logs").put(&written.to_string(), &text).expect(200);
        if encoded_bytes(&site, &pool) > 0.0 {
            Ok(())
        } else {
            Err(condition(&site.get("pool/lake"), "Encoded").clone())
        }
    });
    site.at_rest();
    assert!(site.s3("logs").get(&written.to_string()).expect(200).text() == text);
}

//! Orders and maps that come from the past, or that name data which is not theirs.

use std::fs;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, condition, holds, is_at_rest, items, nodes, resource};
use serde_json::{Value, json};

fn epoch(pool: &Value) -> u64 {
    pool["status"]["epoch"].as_u64().unwrap()
}

#[test]
fn a_restored_old_map_gives_way_to_the_newest_on_the_disks() {
    let mut site = Embedded::small(0, |_| ());
    let check = site.fill(2);
    site.encode();
    let map_file = site.path("pool/pools/lake/map.json");
    let backup = fs::read(&map_file).unwrap();

    site.set("nodes", "fundamental", json!(8));
    let has_grown = |pool: &Value| nodes(pool, "set", "Fundamental").len() == 8 && holds(pool, "Balanced");
    let grown = site.until("pool/lake", "has grown", |pool| has_grown(pool) && is_at_rest(pool));
    site.s3("logs").put("after-the-backup", "kept").expect(200);

    site.pull_plug();
    fs::write(&map_file, backup).unwrap();
    site.resume();
    let pool = site.until("pool/lake", "has a new status", |pool| epoch(pool) != epoch(&grown) && is_at_rest(pool));
    assert!(epoch(&pool) > epoch(&grown) && has_grown(&pool), "{pool}");
    check();
    assert_eq!(site.s3("logs").get("after-the-backup").expect(200).text(), "kept");
    assert_eq!(site.fsck(&[])["findings"], json!([]));
}

#[test]
fn a_pool_that_was_refused_its_volumes_does_not_erase_them() {
    let site = Embedded::small(0, |_| ());
    site.s3("logs").put("key", "kept").expect(200);
    let pool = site.get("pool/lake");
    site.ebb(&["delete", "pool/lake"]).ok();

    let mut other = resource("StoragePool", "lake", pool["spec"].clone());
    other["spec"]["redundancy"]["erasure"]["parity"] = json!(1);
    other["spec"]["deletionPolicy"] = json!("Delete");
    site.apply(&other);
    site.until("pool/lake", "refuses", |pool| condition(pool, "Ready")["message"].to_string().contains("hold 4+2"));
    site.ebb(&["delete", "pool/lake"]).ok();
    assert!(items(&pool["status"]["nodes"]).all(|node| site.disk(node).unwrap().exists()));

    // With no pool to tell, this leaves the bucket attached, and the next Dataset must take it over.
    site.ebb(&["delete", "dataset/logs"]).ok();
    site.create(&pool);
    assert_eq!(site.s3("logs").get("key").expect(200).text(), "kept");
}

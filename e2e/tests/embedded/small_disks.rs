//! Pools on real file systems that fill up. Mounting those needs a namespace, which `make embedded` provides.

use std::fs;
use std::process::Command;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::s3::{Client, Response};
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, nodes};
use serde_json::{Value, json};

/// An object with no data, and nearly the largest row that it can have.
fn put_row(s3: &Client, number: usize) -> Response {
    s3.send("PUT", &key(number), &[("x-amz-meta-padding", &"x".repeat(1900))], b"")
}

fn key(number: usize) -> String {
    format!("{number:0900}")
}

fn processes(pool: &Value) -> Vec<&Value> {
    nodes(pool, "set", "Fundamental").into_iter().map(|node| &node["pid"]).collect()
}

#[test]
#[ignore = "it mounts file systems: run `make embedded`"]
fn rows_are_refused_before_they_fill_the_disks_which_then_read_delete_and_shrink() {
    let site = Embedded::empty();
    let volumes = Vec::from_iter((0..6).map(|node| site.path(&format!("pool/pools/lake/lake-{node}"))));
    for volume in &volumes {
        fs::create_dir_all(volume).unwrap();
        Command::new("mount").args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"]).arg(volume).ok();
    }
    let mut pool = site.pool_manifest(0);
    pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi"});
    site.create(&pool);
    let before = site.get("pool/lake");
    let s3 = site.s3("logs");

    let mut stored = Vec::new();
    let mut refusals = 0;
    for number in 0.. {
        match put_row(&s3, number) {
            answer if answer.status == 200 => stored.push(number),
            answer => {
                answer.refused("SlowDown");
                refusals += 1;
            }
        }
        if refusals == 200 {
            break;
        }
    }
    assert!(stored.len() > 500, "only {} rows fit", stored.len());

    // The last rows stay, so that the end of the file is in use.
    for &number in &stored[..stored.len() - 20] {
        s3.get(&key(number)).expect(200);
        s3.send("DELETE", &key(number), &[], b"").expect(204);
    }
    until_true("rows are taken again", || (0..20).all(|number| put_row(&s3, number).status == 200));
    assert_eq!(processes(&site.get("pool/lake")), processes(&before));
    volumes.iter().for_each(|volume| drop(Command::new("umount").arg("--lazy").arg(volume).ok()));
}

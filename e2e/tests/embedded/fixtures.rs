//! Folders that releases have written, in `e2e/fixtures`. Each must open, whole, in every later release.

use std::fs;
use std::process::Command;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_output, job, until_reason};
use ebb_e2e::s3::{pattern, request};
use ebb_e2e::shell::{Run, repository, until_true};
use ebb_e2e::site::{Site, holds, nodes, resource};
use serde_json::json;

/// An empty object, one block, several, and more than a row names itself.
const SIZES: [usize; 4] = [0, 100, 200_000, 1_200_000];
const LINES: &str = "one\ntwo\n";

#[test]
#[ignore = "it writes this release's fixture: run `make fixture`"]
fn write() {
    let mut site = Embedded::with(&[("HOLD", "1000")], |_| ());
    let mut pool = site.pool_manifest(0);
    (pool["spec"]["redundancy"]["erasure"], pool["spec"]["nodes"]["fundamental"]) =
        (json!({"data": 2, "parity": 1}), json!(2));
    pool["spec"]["storage"] =
        json!({"size": "1Gi", "blockSize": "64Ki", "segmentSize": "1Mi", "abandonUploadsAfter": "87600h"});
    site.create(&pool);
    let s3 = site.s3("logs");
    let store = |name| {
        SIZES.map(|size| {
            s3.send(
                "PUT",
                &format!("{name}/{size}"),
                &[("x-amz-meta-kind", name), ("x-amz-tagging", "a=b")],
                &pattern(1, size),
            )
            .expect(200)
        })
    };
    store("compacted");
    store("deleted");
    site.encode();
    SIZES.iter().for_each(|size| drop(s3.send("DELETE", &format!("deleted/{size}"), &[], b"").expect(204)));
    let fundamental = site.get("pool/lake");
    until_true("it is compacted", || {
        nodes(&fundamental, "set", "Fundamental")
            .iter()
            .any(|it| site.metric(it, "ebb_node_reclaimed_bytes_total") > 1e6)
    });
    site.at_rest();
    store("encoded");
    site.encode();
    store("staged");

    let id = s3.begin_upload("unfinished");
    request("PUT", &s3.url("PUT", "unfinished", &[("uploadId", &id), ("partNumber", "1")]), &[], LINES.as_bytes())
        .expect(200);
    s3.put("lines", LINES).expect(200);
    let input = json!({"dataset": "logs", "prefix": "lines"});
    site.apply(&job("done", "cat", json!({"input": input})));
    assert_output(&site, "done", LINES);
    let held = |suspend| job("suspended", "sleep ${HOLD:-0}; cat", json!({"input": input, "suspend": suspend}));
    site.apply(&held(false));
    until_reason(&site, "suspended", "Running");
    site.apply(&held(true));
    until_reason(&site, "suspended", "Suspended");
    s3.send("DELETE", "lines", &[], b"").expect(204);

    site.pull_plug();
    let archive = repository().join(format!("e2e/fixtures/{}.tar.gz", env!("CARGO_PKG_VERSION")));
    let excluded = ["secrets", "logs", "*.log", "ports.json"].map(|name| format!("--exclude={name}"));
    // A status has this machine's paths.
    let path = site.path("pool/storagepools/lake.json");
    let mut stored: serde_json::Value = fs::read_to_string(&path).unwrap().parse().unwrap();
    stored["status"] = json!({});
    fs::write(path, stored.to_string()).unwrap();
    Command::new("tar")
        .args(excluded)
        .args(["--owner=0", "--group=0", "-czf"])
        .arg(archive)
        .arg("pool")
        .current_dir(site.path(""))
        .ok();
}

#[test]
fn what_each_release_stored_opens_whole() {
    let archives =
        Vec::from_iter(fs::read_dir(repository().join("e2e/fixtures")).unwrap().map(|file| file.unwrap().path()));
    assert!(!archives.is_empty());
    for archive in archives {
        let site = Embedded::with(&[], |dir| drop(Command::new("tar").arg("-xzf").arg(&archive).current_dir(dir).ok()));
        site.at_rest();
        until_true("it has new keys", || {
            site.ebb(&["ls", "s3://logs"]).finish(b"").status.success()
                && site.ebb(&["ls", "s3://results"]).finish(b"").status.success()
        });
        let s3 = site.s3("logs");
        let check = || {
            for (name, size) in
                ["compacted", "encoded", "staged"].into_iter().flat_map(|name| SIZES.map(|size| (name, size)))
            {
                let got = s3.get(&format!("{name}/{size}")).expect(200);
                assert!(
                    got.body == pattern(1, size) && got.head.contains(&format!("x-amz-meta-kind: {name}")),
                    "{}",
                    got.head
                );
            }
        };
        check();
        assert_eq!(s3.list(&[]).all("Key").len(), 3 * SIZES.len());
        assert_eq!(request("GET", &s3.url("GET", "staged/0", &[("tagging", "")]), &[], b"").all("Value"), ["b"]);
        let id = s3.list(&[("uploads", "")]).all("UploadId").remove(0);
        assert_eq!(
            request("GET", &s3.url("GET", "unfinished", &[("uploadId", &id)]), &[], b"").all("Size"),
            [LINES.len().to_string()]
        );

        assert_output(&site, "done", LINES);
        let mut spec = site.get("datajob/suspended")["spec"].take();
        spec["suspend"] = json!(false);
        site.apply(&resource("DataJob", "suspended", spec));
        assert_output(&site, "suspended", LINES);

        assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
        site.destroy(
            &nodes(&site.until("pool/lake", "is protected", |it| holds(it, "Protected")), "set", "Fundamental")[..1],
        );
        check();
    }
}

//! Objects that are kept with their metadata.

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_failure, assert_output, job};
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, holds, items, nodes};
use serde_json::{Value, json};

const TINY_BYTES: usize = 1024;

fn pool_with_defaults() -> Embedded {
    Embedded::small(0, |spec| spec["storage"] = json!({"size": "10Gi"}))
}

fn count_segment_files(site: &Embedded) -> usize {
    nodes(&site.get("pool/lake"), "set", "Fundamental").into_iter().map(|node| site.segment_files(node).len()).sum()
}

#[test]
fn a_tiny_object_takes_no_segment_and_outlives_a_power_cut_and_two_nodes() {
    let mut site = pool_with_defaults();
    let s3 = site.s3("logs");
    let bodies = [1, 2, 100, TINY_BYTES].map(|len| pattern(len as u64, len));
    for body in &bodies {
        s3.put(&body.len().to_string(), body).expect(200);
    }
    s3.send("PUT", "copy", &[("x-amz-copy-source", "logs/100")], b"").expect(200);
    assert!(s3.send("GET", "copy", &[("range", "bytes=10-19")], b"").expect(206).body == bodies[2][10..20]);
    assert!(s3.put("known", "a").expect(200).head.contains("0cc175b9c0f1b6a831c399e269772661"));
    s3.send("PUT", "known", &[("content-md5", "DMF1ucDxtqgxw5niaXcmYQ==")], b"b").refused("BadDigest");
    assert_eq!(count_segment_files(&site), 0);

    let report: Value = serde_json::from_str(&site.ebb(&["where", "s3://logs/100", "-o", "json"]).ok()).unwrap();
    assert_eq!([&report["size"], &report["stagedBytes"], &report["tolerance"]], [100, 0, 2], "{report}");
    assert_eq!(items(&report["nodes"]).count(), 3, "{report}");
    s3.put("larger", pattern(0, TINY_BYTES + 1)).expect(200);
    assert_eq!(count_segment_files(&site), 3);

    let last_status = site.get("pool/lake");
    site.pull_plug();
    site.resume_after(&last_status);
    let pool = site.until("pool/lake", "is back", |it| holds(it, "Ready") && holds(it, "Protected"));
    assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
    site.destroy(&nodes(&pool, "set", "Fundamental")[1..3]);
    site.until("pool/lake", "misses them", |it| nodes(it, "state", "Unreachable").len() == 2);
    for body in &bodies {
        assert!(site.s3("logs").get(&body.len().to_string()).expect(200).body == *body);
    }
}

#[test]
fn a_job_reads_tiny_objects_among_others() {
    let site = pool_with_defaults();
    let s3 = site.s3("logs");
    let mut expected = String::new();
    for number in 0..300 {
        let count = [1, 50, 5000][number % 3];
        let rows = String::from_iter((0..count).map(|row| format!("{number},{row}\n")));
        s3.put(&format!("table/{number:03}"), format!("object,row\n{rows}")).expect(200);
        expected += &rows;
    }
    let report: Value = serde_json::from_str(&site.ebb(&["where", "s3://logs/table/001", "-o", "json"]).ok()).unwrap();
    assert_eq!(report["stagedBytes"], 0, "{report}");
    let input = |format| json!({"input": {"dataset": "logs", "records": format}});
    let csv = json!({"format": "Csv", "header": true});
    site.apply(&job("lines", "grep -v object || true", input(json!({"format": "Lines"}))));
    site.apply(&job("rows", "tail -n +2", input(csv.clone())));
    assert_output(&site, "lines", &expected);
    assert_output(&site, "rows", &expected);

    s3.put("table/other", "another,header\n1,2\n").expect(200);
    site.apply(&job("mixed", "cat", input(csv)));
    assert_failure(&site, "mixed", &["s3://logs/table/other", "header"]);
}

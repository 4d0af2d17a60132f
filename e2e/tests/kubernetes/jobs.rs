use std::fs;

use ebb_e2e::job::{assert_failure, assert_output, job, paths, until_reason};
use ebb_e2e::kubernetes::{Kubernetes, SYSTEM, client, cluster};
use ebb_e2e::shell::{Run, until, until_true};
use ebb_e2e::site::{Site, holds, items, text};
use serde_json::{Value, json};

const BUSYBOX: &str = "busybox:stable";

#[test]
fn jobs_queue_for_repairs_outlast_pods_and_the_operator_resume_and_chain() {
    let site = Kubernetes::new(&[]);
    // This image has one static program, and no shell, library or user.
    let bare = tempfile::tempdir().unwrap();
    fs::copy("/bin/busybox", bare.path().join("sort")).unwrap();
    cluster(&["load", "localhost/bare:test"]).arg(bare.path()).ok();
    let mut pool = site.pool_manifest(0);
    pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi"});
    pool["spec"]["jobs"] = json!({"policy": "FixBeforeJob"});
    site.create(&pool);
    let lines = String::from_iter((0..500_000).map(|number| format!("word{} rest\n", number % 10)));
    site.ebb(&["cp", "-", "s3://logs/text"]).fed(&lines);
    let pool = site.encode();

    site.set("repair", "maxRate", json!("64Ki"));
    let files = fs::read_dir(site.disk(&pool["status"]["nodes"][0]).unwrap().join("segments")).unwrap();
    files.for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
    let script = "sleep 0.5; awk '{ n[$1]++ } END { for (w in n) print w, n[w] }'";
    site.apply(&job(
        "map",
        script,
        json!({"image": BUSYBOX, "workers": 4, "commitInterval": "1ms", "backoffLimit": 6}),
    ));
    let from_map = json!({"dataset": "results", "prefix": "map/"});
    let reduce = |open: &str| {
        let script =
            "[ $OPEN = yes ] || { echo closed >&2; exit 3; }; awk '{ n[$1] += $2 } END { for (w in n) print w, n[w] }'";
        let template = json!({"spec": {"containers": [{"name": "worker", "env": [{"name": "OPEN", "value": open}]}]}});
        job(
            "reduce",
            script,
            json!({"image": BUSYBOX, "input": from_map, "after": ["map"], "workers": 1, "podTemplate": template}),
        )
    };
    site.apply(&reduce("no"));
    let damaged = until_reason(&site, "map", "WaitingForRepair")["status"]["blocks"]["damaged"].to_string();
    let row = site.kubectl(&["get", "datajobs", "map", "--no-headers"]).ok();
    assert_eq!(Vec::from_iter(row.split_whitespace())[2..5], ["WaitingForRepair", "1", &damaged]);

    site.set("repair", "maxRate", json!("1Gi"));
    site.until("datajob/map", "has committed a run", |it| it["status"]["blocks"]["done"] != 0);
    let pods = |name: &str| site.find(&["pods", "-l", &format!("ebbstore.io/job={name}")])["items"].take();
    site.kubectl(&["delete", "pod", "--wait=false", text(&pods("map")[0]["metadata"]["name"])]).ok();
    client("kubectl")
        .args(["-n", SYSTEM, "delete", "pods", "--wait=false", "-l", "app.kubernetes.io/component=operator"])
        .ok();
    assert!(!holds(&site.get("datajob/map"), "Complete"));

    assert_failure(&site, "reduce", &["status: 3", "closed", "s3://results/map/part-"]);
    site.apply(&reduce("yes"));
    site.kubectl(&["annotate", "datajob", "reduce", "ebbstore.io/resume=1"]).ok();
    let whole = json!({"dataset": "logs", "records": {"format": "Object"}});
    site.apply(&job("bare", "", json!({"image": "localhost/bare:test", "input": whole, "command": ["/sort", "-u"]})));
    site.until("datajob/reduce", "is resumed", |it| it["status"]["resumes"] == 1);
    assert_output(&site, "reduce", &String::from_iter((0..10).map(|word| format!("word{word} 50000\n"))));
    assert_output(&site, "bare", &lines[..110]);

    site.kubectl(&["delete", "datajobs", "--all"]).ok();
    until("nothing of them is left", || {
        let left: Value = site.find(&["jobs,pods,secrets"]);
        let mut names = items(&left["items"]).map(|it| text(&it["metadata"]["name"]).to_string());
        names.find(|name| ["map", "reduce", "bare"].iter().any(|job| name.starts_with(job))).map_or(Ok(()), Err)
    });

    recovers_from_the_loss_of_every_database(&site);
    assert!(site.ebb(&["cat", "s3://logs/text"]).ok() == lines);
    workers_use_the_local_path_and_keep_no_claim_from_being_deleted(&site);
}

fn workers_use_the_local_path_and_keep_no_claim_from_being_deleted(site: &Kubernetes) {
    let count = |name: &str| {
        site.apply(&job(name, "wc -l", json!({"image": BUSYBOX, "workers": 1})));
        assert_output(site, name, "500000\n")
    };
    let pods = || site.find(&["pods", "-l", "ebbstore.io/job=near"])["items"].take();
    let near = count("near");
    assert_eq!(paths(&near), ["Local"]);

    let pod = pods()[0]["spec"].take();
    let containers = items(&pod["initContainers"]).chain(items(&pod["containers"]));
    let mut mounts_of_claim = Vec::new();
    for container in containers {
        for mount in items(&container["volumeMounts"]).filter(|mount| mount["name"] == "ebb-node") {
            mounts_of_claim.push(json!([container["name"], mount["subPath"], mount["readOnly"]]));
        }
    }
    assert_eq!(mounts_of_claim, [json!(["feeder", "local", true])]);

    // The node's own pod still holds the claim, so the node goes on working.
    let node = text(&near["status"]["workers"][0]["node"]);
    site.kubectl(&["delete", "--wait=false", "pvc", node]).ok();
    until_true("the pod that has ended is removed", || pods() == json!([]));
    let far = count("far");
    assert_eq!((text(&far["status"]["workers"][0]["node"]), paths(&far)), (node, vec!["TLS"]));
}

fn recovers_from_the_loss_of_every_database(site: &Kubernetes) {
    let pool = site.until("pool/lake", "is protected", |it| holds(it, "Protected"));
    let disks = Vec::from_iter(items(&pool["status"]["nodes"]).map(|node| site.disk(node).unwrap()));
    disks.iter().for_each(|disk| fs::remove_file(disk.join("meta.redb")).unwrap());
    site.until("pool/lake", "offers to restore all shards", |it| it["status"]["recovery"]["offer"]["lostShards"] == 16);
    assert!(site.ebb(&["recover", "--yes"]).ok().contains("The pool is back in service"));
    site.until("pool/lake", "is protected again", |it| holds(it, "Protected"));
}

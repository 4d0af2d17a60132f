use std::fs;
use std::process::Command;

use ebb_e2e::corpus::Corpus;
use ebb_e2e::embedded::Embedded;
use ebb_e2e::shell::{Run, binary, quietly, until_true};
use ebb_e2e::site::{Site, invalid_manifests, resource};
use serde_json::{Value, json};

#[test]
fn files_go_in_and_out_and_away() {
    let site = Embedded::small(0, |_| ());
    let corpus = Corpus::new(50, 20 << 20);
    site.ebb(&["cp", "-r"]).arg(corpus.dir()).arg("s3://logs/in").ok();
    site.ebb(&["cp", "-r", "s3://logs/in", "s3://results/out"]).ok();
    corpus.verify(|dir| drop(site.ebb(&["cp", "-r", "s3://results/out"]).arg(dir).ok()));
    let again = |from: &std::ffi::OsStr, to: &std::ffi::OsStr| {
        String::from_utf8(site.ebb(&["cp", "-r"]).args([from, to]).finish(b"").stderr).unwrap()
    };
    let dir = corpus.dir().as_os_str();
    let large = corpus.dir().join("text/large.log");
    assert_eq!(again("s3://logs/in".as_ref(), dir), "51 were there already\n");
    fs::write(&large, fs::read(&large).unwrap().to_ascii_lowercase()).unwrap();
    assert_eq!(again(dir, "s3://logs/in".as_ref()), "50 were there already\n");
    assert_eq!(again("s3://logs/in".as_ref(), "s3://results/out".as_ref()), "50 were there already\n");
    assert!(site.s3("results").get("out/text/large.log").body == fs::read(large).unwrap());

    site.ebb(&["cp", "-", "s3://logs/in b+é%20"]).fed("piped");
    assert_eq!(site.ebb(&["cat", "s3://logs/in b+é%20"]).ok(), "piped");
    let listed: Value = serde_json::from_str(&site.ebb(&["ls", "s3://logs", "-o", "json"]).ok()).unwrap();
    assert_eq!(
        [&listed[0]["key"], &listed[0]["size"], &listed[1]["key"]],
        [&json!("in b+é%20"), &json!(5), &json!("in/")]
    );

    site.ebb(&["rm", "s3://logs/in"]).refuses("", "s3://logs/in");
    site.ebb(&["rm", "s3://logs"]).refuses("", "add -r");
    site.ebb(&["rm", "-r", "s3://logs/in"]).ok();
    assert_eq!(site.ebb(&["ls", "-r", "s3://logs"]).ok().lines().count(), 1);
    site.ebb(&["cat", "s3://logs/missing"]).refuses("", "there is nothing at s3://logs/missing");
    site.ebb(&["ls", "s3://nowhere"]).refuses("", "there is no bucket \"nowhere\"");
    site.ebb(&["cp", "/no/such/file", "s3://logs/"]).refuses("", "/no/such/file");
}

#[test]
fn a_key_cannot_write_outside_the_folder_that_it_is_copied_to() {
    let site = Embedded::small(0, |_| ());
    fs::write(site.path("body"), "x").unwrap();
    site.aws("logs")
        .args(["s3api", "put-object", "--bucket=logs", "--key=a/../../escaped", "--body"])
        .arg(site.path("body"))
        .ok();
    site.s3("logs").put("fine", "y").expect(200);
    site.ebb(&["cp", "-r", "s3://logs"]).arg(site.path("out")).refuses("", "cannot be a path within");
    assert!(!site.path("escaped").exists() && site.path("out/fine").exists());
}

#[test]
fn what_cannot_work_is_refused_with_its_field() {
    let site = Embedded::empty();
    site.apply(&site.pool_manifest(1));
    for (manifest, cause) in invalid_manifests(&site) {
        site.applier().refuses(manifest.to_string(), cause);
    }
    let mut smaller = site.pool_manifest(1);
    smaller["spec"]["storage"]["size"] = json!("1Gi");
    site.applier().refuses(smaller.to_string(), "size: can only grow");
    let half_good = format!("{}\n---\nkind: Nonsense", resource("Dataset", "logs", json!({"pool": "lake"})));
    site.applier().refuses(half_good, "document 2");
    site.ebb(&["status", "dataset/logs"]).refuses("", "there is no Dataset logs");
    site.ebb(&["up"]).refuses("", "already running");
    let mut quiet = site.ebb(&["up", "--local"]);
    let _quiet = quietly(quiet.arg(site.path("quiet")).env("EBB_LOG", "off"));
    until_true("a pool that logs nothing is made", || site.path("quiet/storagepools/lake.json").exists());
    site.ebb(&["up", "--local"]).arg(site.path("")).refuses("", "not an embedded pool");
}

#[test]
fn a_protected_dataset_stays_and_a_retained_bucket_is_listed() {
    let site = Embedded::small(0, |_| ());
    site.ebb(&["cp", "-", "s3://logs/key"]).fed("a line\n");
    let protect = |is_protected: bool| {
        site.apply(&resource("Dataset", "logs", json!({"pool": "lake", "deletionProtection": is_protected})));
    };
    protect(true);
    site.ebb(&["delete", "dataset/logs"]).refuses("", "spec.deletionProtection is set");
    protect(false);
    site.ebb(&["delete", "dataset/logs"]).ok();
    until_true("the bucket is listed with its size", || site.ebb(&["ls"]).ok().contains(" 7 s3://logs/"));
}

#[test]
fn a_kubeconfigs_fault_is_named_and_a_proxy_does_not_disable_the_command() {
    let dir = tempfile::tempdir().unwrap();
    let status = |context: &str| {
        let config = json!({
            "current-context": context,
            "contexts": [{"name": "test", "context": {"cluster": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": "http://127.0.0.1:1"}}],
        });
        fs::write(dir.path().join("config"), config.to_string()).unwrap();
        let mut command = Command::new(binary());
        command.env_clear().env("KUBECONFIG", dir.path().join("config")).env("HTTPS_PROXY", "http://127.0.0.1:2");
        command.env("NO_PROXY", "127.0.0.1").arg("status");
        command
    };
    status("absent").refuses("", "absent");
    status("test").refuses("", "cannot reach the Kubernetes API");
}

#[test]
fn a_pool_does_not_erase_a_protected_dataset() {
    let site = Embedded::small(0, |spec| spec["deletionPolicy"] = json!("Delete"));
    site.apply(&resource("Dataset", "logs", json!({"pool": "lake", "deletionProtection": true})));
    site.ebb(&["cp", "-", "s3://logs/key"]).fed("a line\n");
    let mut pool = site.until("pool/lake", "knows of it", |pool| pool["status"]["protectedDataset"] == "logs");
    site.ebb(&["delete", "pool/lake"]).ok();
    site.create(&resource("StoragePool", "lake", pool["spec"].take()));
    assert_eq!(site.ebb(&["cat", "s3://logs/key"]).ok(), "a line\n");
}

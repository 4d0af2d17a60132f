use std::collections::HashMap;
use std::process::Command;

use ebb_e2e::clients::{certificate, hadoop};
use ebb_e2e::job::job;
use ebb_e2e::kubernetes::{Kubernetes, SYSTEM, client, helm_install, leader, system};
use ebb_e2e::shell::until_true;
use ebb_e2e::shell::{Run, repository, until};
use ebb_e2e::site::{Site, aws_with, condition, holds, invalid_manifests, items, nodes, resource, text};
use serde_json::{Value, json};

fn finds_a_request_in_the_logs(site: &Kubernetes) {
    let output =
        site.aws("logs").args(["--debug", "s3api", "head-object", "--bucket=logs", "--key=absent"]).finish(b"");
    let trace = String::from_utf8_lossy(&output.stderr);
    let (_, rest) = trace.split_once("'x-amz-request-id': '").expect("the reply has an id");
    let marked = format!("request{{id={}}}", &rest[..16]);
    until_true("a storage pod has logged the request", || {
        let logs = site.kubectl(&["logs", "-l", "ebbstore.io/pool=lake", "--tail=-1", "--prefix"]).finish(b"").stdout;
        String::from_utf8_lossy(&logs).lines().any(|line| line.contains(&marked) && line.contains("/logs/absent"))
    });
}

fn a_bucket_has_a_host_name(site: &Kubernetes) {
    let [object, log] = site.read_by_host_name("logs", "today");
    assert_eq!(object, "fine\nERROR here\n");
    assert!(log.contains(&format!("http://logs.lake-s3.{}.svc", site.namespace)));
}

fn the_charts_roles_let_users_do_their_work_and_no_more(site: &Kubernetes) {
    let run_jobs = format!("{SYSTEM}-ebb-run-jobs");
    for role in ["view", &run_jobs, "edit", "admin"] {
        site.kubectl(&["create", "rolebinding", role, "--clusterrole", role, "--user", role]).ok();
    }
    let may = |role: &str, verb: &str, resource: &str| {
        site.kubectl(&["auth", "can-i", "--as", role, verb, resource]).finish(b"").stdout.starts_with(b"yes")
    };
    until_true("the last binding holds", || may("admin", "create", "datasets"));
    for (role, writable) in [
        ("view", &[][..]),
        (&run_jobs, &["datajobs"]),
        ("edit", &["datajobs", "datasets"]),
        ("admin", &["datajobs", "datasets"]),
    ] {
        for resource in ["datajobs", "datasets", "storagepools"] {
            assert!(may(role, "list", resource), "{role}, {resource}");
            assert_eq!(may(role, "create", resource), writable.contains(&resource), "{role}, {resource}");
        }
    }

    let scratch = tempfile::tempdir().unwrap();
    assert!(site.ebb_as("view", scratch.path(), &["status"]).ok().contains("lake"));
    let run = ["run", "--input=s3://logs", "--output=s3://results/authored/", "--image=busybox:stable", "--", "cat"];
    site.ebb_as("view", scratch.path(), &run).refuses("", "forbidden");
    site.ebb_as(&run_jobs, scratch.path(), &run).ok();
    assert_eq!(site.ebb(&["cat", "-r", "s3://results/authored"]).ok(), "fine\nERROR here\n");
    site.ebb_as(&run_jobs, scratch.path(), &["cat", "s3://logs/today"]).refuses("", "forbidden");
}

fn serves_webhdfs_and_then_only_tls(site: &Kubernetes) {
    let secret = |holds: fn(&HashMap<String, String>) -> bool| {
        until("its Secret follows", || Some(site.secret("results-s3")).filter(holds).ok_or("it has not"))
    };
    site.set("webhdfs", "enabled", json!(true));
    let plain = secret(|it| it.contains_key("HADOOP_USER_NAME"));
    assert_eq!(hadoop(client("java"), &plain).args(["-cat", "/results/errors/part-*"]).ok(), "ERROR here\n");

    let dir = tempfile::tempdir().unwrap();
    let renew = || {
        let [chain, key] = certificate(dir.path(), &format!("DNS:lake-s3.{}.svc", site.namespace));
        let fields = json!({"tls.crt": chain, "tls.key": key, "ca.crt": chain});
        site.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "tls"}, "stringData": fields}));
    };
    renew();
    site.set("s3", "tls", json!({"secretRef": {"name": "tls"}}));
    let secure = secret(|it| it["AWS_ENDPOINT_URL"].starts_with("https://"));
    assert_eq!(secure["ca.crt"], std::fs::read_to_string(dir.path().join("crt")).unwrap());
    assert!(plain["AWS_ALLOW_HTTP"] == "true" && !secure.contains_key("AWS_ALLOW_HTTP"));
    let list = |variables| {
        aws_with(client("aws"), variables)
            .env("AWS_CA_BUNDLE", dir.path().join("crt"))
            .args(["s3", "ls", "results"])
            .finish(b"")
    };
    assert!(
        list(&secure).status.success() && String::from_utf8_lossy(&list(&plain).stderr).contains("takes https only")
    );
    renew();
    until_true("the new certificate is served", || list(&secure).status.success());
    assert_eq!(site.ebb(&["cat", "-r", "s3://results/errors"]).ok(), "ERROR here\n");
}

fn dry_run(site: &Kubernetes) -> Command {
    site.kubectl(&["apply", "--dry-run=server", "-f", "-"])
}

fn refuses_bad_names_and_labels(site: &Kubernetes) {
    for pool in ["Lake", "my_pool", "/lake", "a/b/lake", "a..b", "a.-b", &"a".repeat(41)] {
        dry_run(site).refuses(resource("Dataset", "logs", json!({"pool": pool})).to_string(), "spec.pool");
    }
    let labelled = |labels| {
        let mut pool = site.pool_manifest(0);
        pool["spec"]["nodes"]["sets"] = json!({"extended": {"labels": labels}});
        pool.to_string()
    };
    dry_run(site).fed(labelled(json!({"example.org/team": "a"})));
    dry_run(site).refuses(labelled(json!({"my team": "a"})), "sets.extended.labels");
    dry_run(site).refuses(labelled(json!({"team": "a b"})), "sets.extended.labels");
}

fn refuses_templates_that_cannot_work(site: &Kubernetes) {
    let with =
        |template: &Value| job("trial", "cat", json!({"image": "busybox:stable", "podTemplate": template})).to_string();
    let resources = json!({"limits": {"cpu": 1, "memory": "2Gi"}, "requests": {"cpu": 0.5}});
    let worker =
        json!({"name": "worker", "resources": resources, "workingDir": "/", "env": [{"name": "A", "value": "b"}]});
    let mut template = json!({
        "metadata": {"labels": {"team": "a"}, "annotations": {"note": "b"}},
        "spec": {"containers": [worker], "tolerations": [], "imagePullSecrets": []},
    });
    dry_run(site).fed(with(&template));

    template["metadata"]["labels"]["ebbstore.io/serving"] = json!("true");
    template["spec"]["hostNetwork"] = json!(true);
    let worker = &mut template["spec"]["containers"][0];
    worker["volumeMounts"] = json!([]);
    worker["env"][0]["valueFrom"] = json!({});
    worker["resources"]["limits"]["memory"] = json!("2GB");
    let fields =
        "the label ebbstore.io/serving, spec.hostNetwork, spec.containers.volumeMounts, spec.containers.env.valueFrom";
    dry_run(site).refuses(with(&template), &format!("may not set {fields};"));
    dry_run(site).refuses(with(&template), "in spec.containers.resources.limits.memory;");
}

fn keeps_what_is_protected(site: &Kubernetes) {
    let dataset =
        |is_protected| resource("Dataset", "kept", json!({"pool": "none", "deletionProtection": is_protected}));
    site.apply(&dataset(true));
    site.kubectl(&["delete", "dataset/kept"]).refuses("", "spec.deletionProtection is set");
    site.apply(&dataset(false));
    site.kubectl(&["delete", "dataset/kept"]).ok();
}

#[test]
fn the_api_server_refuses_what_cannot_work() {
    let site = Kubernetes::new(&[]);
    for (manifest, cause) in invalid_manifests(&site) {
        site.applier().refuses(manifest.to_string(), cause);
    }
    let job = json!({"input": {"dataset": "logs"}, "output": {"dataset": "results"}, "command": ["cat"]});
    site.applier().refuses(resource("DataJob", "bare", job).to_string(), "spec.image: name the image");
    refuses_bad_names_and_labels(&site);
    refuses_templates_that_cannot_work(&site);
    keeps_what_is_protected(&site);
    site.kubectl(&["apply", "--dry-run=server", "-f"]).arg(repository().join("examples/seven-machines.yaml")).ok();
    assert!(site.kubectl(&["explain", "storagepool.spec.repair.gracePeriod"]).ok().contains("its data is rebuilt"));

    assert!(client("helm").args(["test", "ebb", "--logs", "-n", SYSTEM]).ok().contains("one operator leads"));

    let allowed = ["get", "poddisruptionbudget/ebb-operator", "-o", "jsonpath={.status.disruptionsAllowed}"];
    until_true("one of the two operators may be evicted", || system(&allowed) == "1");

    let account = format!("--as=system:serviceaccount:{SYSTEM}:ebb-operator");
    for denied in [
        ["list", "secrets"],
        ["create", "pods"],
        ["delete", "persistentvolumes"],
        ["delete", "storagepools"],
        ["delete", "nodes"],
    ] {
        assert!(
            site.kubectl(&["auth", "can-i", &account]).args(denied).finish(b"").stdout.starts_with(b"no"),
            "{denied:?}"
        );
    }
}

#[test]
fn the_trial_pool_runs_on_one_machine_and_is_driven_from_outside() {
    let site = Kubernetes::new(&["4", "n1"]);
    site.apply_examples("trial.yaml");
    site.ebb(&["cp", "-", "s3://logs/today"]).fed("fine\nERROR here\n");
    site.kubectl(&["apply", "-f"]).arg(repository().join("examples/grep.yaml")).ok();
    site.kubectl(&["wait", "--for=condition=Complete", "--timeout=5m", "datajob/errors"]).ok();
    assert_eq!(site.ebb(&["cat", "-r", "s3://results/errors"]).ok(), "ERROR here\n");
    assert!(
        aws_with(client("aws"), &site.forwarded("results"))
            .args(["s3", "ls", "s3://results/errors/"])
            .ok()
            .contains("_SUCCESS")
    );

    let run = |output: &str| {
        site.ebb(&["run", "--input=s3://logs", "--output", output, "--image=busybox:stable", "--", "sh", "-c"])
    };
    run("s3://results/text/").arg("cat >/dev/null; echo '$(HOME) $$'").ok();
    assert_eq!(site.ebb(&["cat", "-r", "s3://results/text"]).ok(), "$(HOME) $$\n");
    run("s3://results/failing/").arg("echo no luck >&2; exit 3").refuses("", "no luck");

    let mut job = site.get("datajob/errors")["spec"].take();
    job["output"]["prefix"] = json!("env/");
    job["command"] = json!(["sh", "-c", "cat >/dev/null; echo $COLOUR"]);
    job["podTemplate"] =
        json!({"spec": {"containers": [{"name": "worker", "env": [{"name": "COLOUR", "value": "blue"}]}]}});
    site.ebb(&["run", "-f", "-"]).fed(resource("DataJob", "env", job.clone()).to_string());
    assert_eq!(site.ebb(&["cat", "-r", "s3://results/env"]).ok(), "blue\n");
    job["output"]["prefix"] = json!("never/");
    job["image"] = json!("localhost/absent:1");
    job["podTemplate"] = json!({"spec": {"serviceAccountName": "default"}});
    site.ebb(&["run", "-f", "-"])
        .refuses(resource("DataJob", "sly", job).to_string(), "may not set spec.serviceAccountName");

    let table = site.kubectl(&["get", "ebb"]).ok();
    assert!(
        ["PROTECTED", "lake-s3.", "OBJECTS", "BackoffLimitExceeded"].iter().all(|part| table.contains(part)),
        "{table}"
    );
    let events = site.kubectl(&["get", "events"]).ok();
    assert!(
        ["NoFailureDomain", "lake-3 goes to sleep", "BucketReady"].iter().all(|part| events.contains(part)),
        "{events}"
    );
    let metrics =
        system(&["get", "--raw", &format!("/api/v1/namespaces/{SYSTEM}/pods/{}:9100/proxy/metrics", leader())]);
    let ready = format!("ebb_pool_condition{{condition=\"Ready\",namespace=\"{}\",pool=\"lake\"}} 1", site.namespace);
    assert!(metrics.contains(&ready) && metrics.contains("ebb_operator_leader 1"), "{metrics}");

    finds_a_request_in_the_logs(&site);
    a_bucket_has_a_host_name(&site);
    the_charts_roles_let_users_do_their_work_and_no_more(&site);
    serves_webhdfs_and_then_only_tls(&site);
    site.kubectl(&["delete", "storagepool/lake"]).ok();
    until("its volumes have gone", || {
        Some(site.find(&["pvc,statefulsets"])).filter(|it| items(&it["items"]).count() > 0).map_or(Ok(()), Err)
    });
}

fn a_sleepers_deleted_claim_is_bound_again(site: &Kubernetes) {
    let old = site.find(&["pvc", "lake-2"]);
    site.kubectl(&["delete", "pvc/lake-2", "--wait=false"]).ok();
    until_true("a new claim has the volume", || {
        items(&site.find(&["pvc"])["items"]).any(|claim| {
            claim["spec"]["volumeName"] == old["spec"]["volumeName"]
                && claim["metadata"]["uid"] != old["metadata"]["uid"]
                && claim["status"]["phase"] == "Bound"
        })
    });
    assert_eq!(site.get("pool/lake")["status"]["nodes"][2]["state"], "Asleep");
}

/// A pool that cannot have the retained volumes is given the `old` one's status, as by a backup tool, and is deleted.
fn a_restored_status_is_discarded_and_erases_nothing(site: &Kubernetes, old: &Value) {
    let mut spec = old["spec"].clone();
    spec["redundancy"] = json!({"replication": {"copies": 2}});
    spec["deletionPolicy"] = json!("Delete");
    site.apply(&resource("StoragePool", "lake", spec));
    let is_refused = |pool: &Value| condition(pool, "Ready")["message"].to_string().contains("hold 2+1");
    site.until("pool/lake", "is refused", is_refused);

    let restoration = json!({"status": old["status"]}).to_string();
    site.kubectl(&["patch", "storagepool/lake", "--subresource=status", "--type=merge", "--patch", &restoration]).ok();
    let pool = site.until("pool/lake", "is refused again", is_refused);
    assert!(holds(old, "Protected") && !holds(&pool, "Protected"), "{pool}");
    site.kubectl(&["delete", "storagepool/lake"]).ok();
    assert_eq!(items(&site.find(&["pvc"])["items"]).count(), 3);
}

#[test]
fn three_machines_outlive_their_operator_their_resource_and_one_of_themselves() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    site.apply_examples("three-machines.yaml");
    // Too long to be kept with the metadata, so it is staged and then encoded.
    let body = |key: &str| key.repeat(1000);
    let put = |key: &str| drop(site.aws("logs").args(["s3", "cp", "-", &format!("s3://logs/{key}")]).fed(body(key)));
    let check = |key: &str| assert_eq!(site.ebb(&["cat", &format!("s3://logs/{key}")]).ok(), body(key));
    put("first");
    let mut fixed = site.get("pool/lake");
    fixed["spec"]["redundancy"] = json!({"replication": {"copies": 2}});
    site.applier()
        .refuses(resource("StoragePool", "lake", fixed["spec"].take()).to_string(), "spec.redundancy: cannot change");

    let former = leader();
    system(&["delete", "pod", &former]);
    site.encode();
    assert_ne!(leader(), former);

    let keys = site.secret("logs-s3");
    client("helm").args(["uninstall", "ebb", "--wait", "-n", SYSTEM]).ok();
    site.kubectl(&["delete", "pod", "lake-0-0"]).ok();
    until("it is back", || {
        Some(site.kubectl(&["wait", "--for=condition=Ready", "pod/lake-0-0"]).finish(b"").status)
            .filter(|it| it.success())
            .ok_or("it is not")
    });
    put("without-an-operator");
    helm_install();
    let old = site.until("pool/lake", "is protected", |it| holds(it, "Protected"));
    site.kubectl(&["delete", "storagepool/lake", "--cascade=foreground"]).ok();
    a_restored_status_is_discarded_and_erases_nothing(&site, &old);
    site.apply_examples("three-machines.yaml");
    let pool = site.at_rest();
    assert_eq!(site.secret("logs-s3"), keys);

    a_sleepers_deleted_claim_is_bound_again(&site);

    site.destroy(&nodes(&pool, "set", "Fundamental")[..1]);
    let pool = site.until("pool/lake", "serves without it", |it| {
        nodes(it, "state", "Unreachable").len() == 1 && holds(it, "Ready")
    });
    assert!(text(&condition(&pool, "Protected")["message"]).contains("lake-0 unreachable"), "{pool}");
    put("degraded");
    ["first", "without-an-operator", "degraded"].into_iter().for_each(check);
}

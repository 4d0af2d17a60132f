//! Ebb under Argo CD's way of applying and pruning, which kubectl acts out.
//!
//! Argo CD renders a chart and applies the result, without Helm. It marks what it applies with the application's
//! name, applies it again whenever it differs from Git, and prunes with foreground deletion.

use ebb_e2e::kubernetes::{Kubernetes, client, helm, leader, uninstall};
use ebb_e2e::release::Release;
use ebb_e2e::shell::{Run, repository};
use ebb_e2e::site::{Site, holds, items, text};
use serde_json::{Value, json};

const TRACKING_LABEL: &str = "app.kubernetes.io/instance";
const TRACKING_ANNOTATION: &str = "argocd.argoproj.io/tracking-id";
const SYNC_OPTIONS: &str = "argocd.argoproj.io/sync-options";
/// The application is named like the pool, as people tend to.
const APPLICATION: &str = "lake";
const CHILDREN: &str = "statefulsets,pods,pvc,services,endpointslices,secrets,configmaps,poddisruptionbudgets";

fn tracked(yaml: &str) -> Vec<Value> {
    let documents = yaml.split("---\n").map(|document| serde_yaml::from_str::<Value>(document).unwrap());
    let mut objects = Vec::from_iter(documents.filter(Value::is_object));
    for object in &mut objects {
        let id = format!("{APPLICATION}:{}:{}", text(&object["kind"]), text(&object["metadata"]["name"]));
        object["metadata"]["labels"][TRACKING_LABEL] = json!(APPLICATION);
        object["metadata"]["annotations"][TRACKING_ANNOTATION] = json!(id);
    }
    objects
}

fn example(site: &Kubernetes, name: &str) -> Vec<Value> {
    let mut objects = tracked(&std::fs::read_to_string(repository().join("examples").join(name)).unwrap());
    for object in &mut objects {
        object["metadata"]["namespace"] = json!(site.namespace);
    }
    objects
}

fn kubectl(arguments: &[&str], objects: &[Value]) {
    let list = json!({"apiVersion": "v1", "kind": "List", "items": objects});
    client("kubectl").args(arguments).args(["-f", "-"]).fed(list.to_string());
}

fn prune(objects: &[Value]) {
    let is_prunable = |object: &&Value| !text(&object["metadata"]["annotations"][SYNC_OPTIONS]).contains("Prune=false");
    let prunable = Vec::from_iter(objects.iter().filter(is_prunable).cloned());
    kubectl(&["delete", "--cascade=foreground", "--timeout=3m"], &prunable);
}

fn sync_chart(chart: &[Value]) {
    kubectl(&["apply"], chart);
    client("kubectl").args(["wait", "--for=condition=Established", "crds", "--all"]).ok();
    leader();
}

fn assert_data_is_served(site: &Kubernetes) {
    site.until("dataset/logs", "is ready", |dataset| holds(dataset, "Ready"));
    site.at_rest();
    assert_eq!(site.aws("logs").args(["s3", "cp", "s3://logs/key", "-"]).ok(), "kept".repeat(1000));
}

/// Argo CD would take such an object for its own, find it missing from Git, and prune it.
fn assert_no_child_is_tracked(site: &Kubernetes) {
    for child in items(&site.find(&[CHILDREN])["items"]) {
        let metadata = &child["metadata"];
        assert!(metadata["labels"][TRACKING_LABEL].is_null(), "{metadata}");
        assert!(metadata["annotations"][TRACKING_ANNOTATION].is_null(), "{metadata}");
    }
}

#[test]
#[ignore = "`make kubernetes-platforms` runs it"]
fn syncing_and_pruning_neither_lose_data_nor_hang() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    uninstall();
    let render = || tracked(&helm(&["template", "--skip-tests"], Release::Current).ok());
    let chart = render();
    assert_eq!(chart, render(), "a chart that renders differently each time is never in sync");
    let datasets = example(&site, "datasets.yaml");
    let storage = [datasets.clone(), example(&site, "three-machines.yaml")].concat();

    sync_chart(&chart);
    kubectl(&["apply"], &storage);
    site.until("dataset/logs", "is ready", |dataset| holds(dataset, "Ready"));
    site.aws("logs").args(["s3", "cp", "-", "s3://logs/key"]).fed("kept".repeat(1000));
    site.encode();
    assert_no_child_is_tracked(&site);

    // `encode` has edited the pool. Once that is undone, nothing differs from Git, however it is applied.
    let everything = [chart.clone(), storage.clone()].concat();
    kubectl(&["apply"], &everything);
    kubectl(&["diff"], &everything);
    kubectl(&["apply", "--server-side", "--force-conflicts", "--field-manager=argocd-controller"], &everything);
    kubectl(&["diff", "--server-side", "--field-manager=argocd-controller"], &everything);

    // Each of these is taken out of Git by mistake, and put back.
    for mistake in [&datasets, &storage] {
        prune(mistake);
        kubectl(&["apply"], mistake);
        assert_data_is_served(&site);
    }
    let uid = site.get("pool/lake")["metadata"]["uid"].take();
    prune(&chart);
    assert_eq!(site.aws("logs").args(["s3", "cp", "s3://logs/key", "-"]).ok(), "kept".repeat(1000));
    let pool = site.find(&["storagepool/lake"])["metadata"].take();
    assert!(pool["uid"] == uid && pool["deletionTimestamp"].is_null(), "{pool}");
    sync_chart(&chart);
    assert_data_is_served(&site);

    // An application is deleted wave by wave, from the last.
    prune(&storage);
    prune(&chart);
    assert_eq!(items(&site.find(&["pvc"])["items"]).count(), 3);
    uninstall();
}

//! Namespaces, machines and volumes as other people's clusters have them.

use ebb_e2e::clients::certificate;
use ebb_e2e::job::{assert_failure, assert_output, job};
use ebb_e2e::kubernetes::{Kubernetes, SYSTEM, USER_ID, client, cluster, leader, system};
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, condition, holds, items, nodes, resource, text};
use serde_json::{Value, json};

const BUSYBOX: &str = "busybox:stable";

/// A taint on some machines, for as long as this lives.
struct Taint {
    machines: Vec<String>,
    key: &'static str,
}

impl Taint {
    fn new(machines: &[&str], key: &'static str) -> Self {
        client("kubectl").args(["taint", "nodes"]).args(machines).arg(format!("{key}:NoSchedule")).ok();
        Self { machines: machines.iter().map(|name| name.to_string()).collect(), key }
    }
}

impl Drop for Taint {
    fn drop(&mut self) {
        client("kubectl").args(["taint", "nodes"]).args(&self.machines).arg(format!("{}-", self.key)).finish(b"");
    }
}

fn object(kind: &str, spec: Value) -> Value {
    json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "rules"}, "spec": spec})
}

fn set_quota(site: &Kubernetes, pods: u32) {
    let hard = json!({"limits.cpu": "100", "limits.memory": "100Gi", "requests.cpu": "100", "pods": pods});
    site.apply(&object("ResourceQuota", json!({"hard": hard})));
    until_true("the quota is in force", || {
        site.find(&["resourcequota/rules"])["status"]["hard"]["pods"] == json!(pods.to_string())
    });
}

fn until_message(site: &Kubernetes, resource: &str, name: &str, part: &str) -> Value {
    site.until(resource, part, |it| text(&condition(it, name)["message"]).contains(part))
}

fn small_pool(site: &Kubernetes) -> Value {
    let mut pool = site.pool_manifest(0);
    pool["spec"]["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
    pool["spec"]["nodes"]["fundamental"] = json!(2);
    pool
}

#[test]
#[ignore = "`make kubernetes-platforms` runs it"]
fn a_pool_and_its_jobs_run_in_a_strict_namespace_on_tainted_machines() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    let _taint = Taint::new(&["n1", "n2", "n3"], "dedicated");
    site.apply(&object("LimitRange", json!({"limits": [{"type": "Container", "default": {"memory": "256Mi"}}]})));
    set_quota(&site, 0);

    let set = json!({"tolerations": [{"key": "dedicated", "operator": "Exists"}], "labels": {"team": "storage"}});
    let mut pool = small_pool(&site);
    pool["spec"]["nodes"]["sets"] = json!({"fundamental": set, "extended": set});
    pool["spec"]["storage"]["storageClassName"] = json!("nope");
    site.apply(&pool);
    until_message(&site, "pool/lake", "Ready", "exceeded quota: rules");
    set_quota(&site, 50);
    until_message(&site, "pool/lake", "Ready", r#"waits for a volume of the storage class "nope""#);
    site.kubectl(&["delete", "storagepool/lake"]).ok();
    pool["spec"]["storage"]["storageClassName"] = json!("local");
    site.create(&pool);
    assert_eq!(items(&site.find(&["pods", "-l", "team=storage"])["items"]).count(), 2);
    site.ebb(&["cp", "-", "s3://logs/key"]).fed("a line\n");

    a_job_says_why_it_has_no_pod_and_then_runs_with_a_home(&site);
    a_job_says_that_it_ran_out_of_memory(&site);
    edits_by_hand_are_undone(&site);
    a_refused_growth_is_a_condition_and_can_be_taken_back(&site);
    a_retained_bucket_is_listed(&site);
    the_pool_is_not_ready_until_it_has_a_certificate(&site);
}

fn a_job_says_why_it_has_no_pod_and_then_runs_with_a_home(site: &Kubernetes) {
    set_quota(site, 2);
    let script = "cat > $HOME/input && echo $(id -u) $USER $(cat $HOME/input)";
    site.apply(&job("home", script, json!({"image": BUSYBOX})));
    until_message(site, "datajob/home", "Complete", "exceeded quota: rules");
    set_quota(site, 50);
    assert_output(site, "home", &format!("{USER_ID} ebb a line\n"));
}

/// On cgroup v1 only `dd` is killed, and the shell goes on to exit with 0.
fn a_job_says_that_it_ran_out_of_memory(site: &Kubernetes) {
    let template = json!({"spec": {"containers": [{"name": "worker", "resources": {"limits": {"memory": "48Mi"}}}]}});
    let script = "cat >/dev/null; dd if=/dev/zero bs=400M count=1 | wc -c";
    site.apply(&job("greedy", script, json!({"image": BUSYBOX, "podTemplate": template})));
    assert_failure(site, "greedy", &["ran out of memory", "resources.limits.memory"]);
}

fn edits_by_hand_are_undone(site: &Kubernetes) {
    site.kubectl(&["scale", "statefulset/lake-0", "--replicas=0"]).ok();
    site.kubectl(&["delete", "service/lake-s3"]).ok();
    until_true("the StatefulSet is scaled back", || site.find(&["statefulset/lake-0"])["spec"]["replicas"] == 1);
    until_true("the bucket's name leads to the new Service", || {
        let address = site.find(&["endpointslice/logs.bucket"])["endpoints"][0]["addresses"][0].take();
        items(&site.find(&["services"])["items"]).any(|service| service["spec"]["clusterIP"] == address)
    });
    site.kubectl(&["wait", "--for=create", "--for=condition=Ready", "--timeout=5m", "pod/lake-0-0"]).ok();
    site.at_rest();
}

fn a_refused_growth_is_a_condition_and_can_be_taken_back(site: &Kubernetes) {
    let allow_expansion = |is_allowed: bool| {
        let patch = json!({"allowVolumeExpansion": is_allowed}).to_string();
        site.kubectl(&["patch", "storageclass/local", "--patch", &patch]).ok();
    };
    allow_expansion(false);
    site.set("storage", "size", json!("200Gi"));
    let pool = until_message(site, "pool/lake", "Enlarged", "storage.size may go back to 10Gi");
    assert!(holds(&pool, "Ready"), "{pool}");
    let metrics =
        system(&["get", "--raw", &format!("/api/v1/namespaces/{SYSTEM}/pods/{}:9100/proxy/metrics", leader())]);
    assert!(metrics.contains(r#"ebb_pool_condition{condition="Enlarged""#), "{metrics}");

    let mut too_small = pool["spec"].clone();
    too_small["storage"]["size"] = json!("9Gi");
    site.applier().refuses(resource("StoragePool", "lake", too_small).to_string(), "can only grow");
    site.set("storage", "size", json!("10Gi"));
    site.until("pool/lake", "has nothing to enlarge", |pool| condition(pool, "Enlarged").is_null());
    allow_expansion(true);
}

fn a_retained_bucket_is_listed(site: &Kubernetes) {
    site.kubectl(&["delete", "dataset/logs"]).ok();
    let retained = json!([{"name": "logs", "objects": 1, "bytes": 7}]);
    site.until("pool/lake", "lists the bucket", |pool| pool["status"]["detachedBuckets"] == retained);
    assert!(site.ebb(&["ls"]).ok().contains(" 7 s3://logs/"));
    assert!(site.ebb(&["status"]).ok().contains("BUCKET WITHOUT A DATASET"));
}

fn the_pool_is_not_ready_until_it_has_a_certificate(site: &Kubernetes) {
    site.set("s3", "tls", json!({"secretRef": {"name": "tls"}}));
    site.until("pool/lake", "is not ready", |pool| condition(pool, "Ready")["reason"] == "NoCertificate");
    let dir = tempfile::tempdir().unwrap();
    let [chain, key] = certificate(dir.path(), &format!("DNS:lake-s3.{}.svc", site.namespace));
    let fields = json!({"tls.crt": chain, "tls.key": key});
    site.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "tls"}, "stringData": fields}));
    site.until("pool/lake", "is ready", |pool| holds(pool, "Ready"));

    site.kubectl(&["delete", "secret/tls"]).ok();
    let pool = site.until("pool/lake", "misses the Secret", |pool| !holds(pool, "CertificateReady"));
    assert!(holds(&pool, "Ready"), "the nodes keep their certificate: {pool}");
}

#[test]
#[ignore = "`make kubernetes-platforms` runs it"]
fn a_pool_on_network_volumes_leaves_machines_that_are_all_to_be_replaced() {
    let site = Kubernetes::new(&[]);
    cluster(&["network-volumes", "3"]).ok();
    // The operator's machine must not be among those that are replaced.
    let _operators = Taint::new(&["n0"], "operators");
    let mut pool = small_pool(&site);
    pool["spec"]["storage"]["storageClassName"] = json!("network");
    site.create(&pool);
    let body = "a line\n".repeat(100_000);
    site.ebb(&["cp", "-", "s3://logs/key"]).fed(&body);
    let pool = site.encode();

    let old_machines = Vec::from_iter(items(&pool["status"]["nodes"]).map(|node| text(&node["machine"])));
    for machine in &old_machines {
        let metadata = site.find(&["node", machine])["metadata"].take();
        let label = format!("{}.holds.ebbstore.io/lake", site.namespace);
        assert_eq!(metadata["labels"][label], nodes(&pool, "machine", machine)[0]["name"]);
        assert!(!metadata["annotations"].to_string().contains(&site.namespace), "it is kept for no volume: {metadata}");
    }

    // Karpenter taints the machines, the sleeper's among them, and then evicts for as long as it is refused.
    let _disrupted = Taint::new(&old_machines, "karpenter.sh/disrupted");
    until_true("no pod is left on them", || {
        let pods = site.find(&["pods", "-l", "ebbstore.io/pool=lake"])["items"].take();
        let left = Vec::from_iter(items(&pods).filter(|pod| old_machines.contains(&text(&pod["spec"]["nodeName"]))));
        for pod in &left {
            evict(&site, text(&pod["metadata"]["name"]));
        }
        left.is_empty()
    });
    let pool = site.until("pool/lake", "has moved", |pool| {
        holds(pool, "Protected")
            && items(&pool["status"]["nodes"]).all(|node| !old_machines.contains(&text(&node["machine"])))
    });
    assert_eq!(nodes(&pool, "state", "Lost").len(), 0, "{pool}");
    assert!(site.ebb(&["cat", "s3://logs/key"]).ok() == body);
}

/// The disruption budget may refuse.
fn evict(site: &Kubernetes, pod: &str) {
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", site.namespace);
    site.kubectl(&["create", "--raw", &path, "-f", "-"]).finish(eviction.to_string().as_bytes());
}

#[test]
#[ignore = "`make kubernetes-platforms` runs it"]
fn the_operator_gets_over_an_api_server_that_leaves_its_requests_unanswered() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    site.create(&small_pool(&site));
    site.ebb(&["cp", "-", "s3://logs/key"]).fed("a line\n".repeat(1000));

    // The kernel would retry these connections for a quarter of an hour, which is longer than any test waits.
    let stranded = cluster(&["strand"]).ok();
    let operator = system(&["get", "pod", &leader(), "-o", "jsonpath={.status.podIP}"]);
    assert!(stranded.lines().any(|line| line.starts_with(&format!("{operator} "))), "{stranded}");

    site.apply(&resource("Dataset", "later", json!({"pool": "lake"})));
    site.until("dataset/later", "is ready", |dataset| holds(dataset, "Ready"));
    site.encode();
}

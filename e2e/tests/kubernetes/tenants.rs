//! Two teams, each in namespaces of its own, on one pool whose own namespace has Datasets of the same names.

use std::thread;

use ebb_e2e::job::{assert_failure, assert_output, job, paths, until_reason};
use ebb_e2e::kubernetes::{Kubernetes, SYSTEM, client, helm};
use ebb_e2e::release::Release;
use ebb_e2e::s3::{Client, Response, pattern, request};
use ebb_e2e::shell::{Run, until, until_true};
use ebb_e2e::site::{Site, condition, holds, items, resource, text};
use serde_json::{Value, json};

const BUSYBOX: &str = "busybox:stable";
const MIB: usize = 1 << 20;
const QUOTA_MIB: usize = 8;
/// A node refuses a longer body before it has read it, and the tests' bare client may then miss the answer.
const OBJECT_BYTES: usize = MIB - 1;

#[test]
fn two_tenants_run_jobs_on_one_pool_and_are_kept_apart() {
    let storage = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    storage.apply_examples("three-machines.yaml");
    let [vision, speech] = [(); 2].map(|()| Kubernetes::in_new_namespace());
    admit_teams(&storage);

    apply_dataset(&vision, &storage, "logs");
    until_not_a_tenant(&vision, "logs");
    assert_eq!(vision.find(&["secrets"])["items"], json!([]));
    for (tenant, team) in [(&vision, "vision"), (&speech, "speech")] {
        set_label(tenant, &format!("team={team}"));
        create_dataset(tenant, &storage, "logs");
        create_dataset(tenant, &storage, "results");
    }
    for site in [&storage, &vision, &speech] {
        bucket(site, "logs").put("owner", owner_line(site)).expect(200);
    }

    each_key_opens_its_own_bucket_alone(&storage, &vision, &speech);
    jobs_of_one_name_run_side_by_side(&storage, [&vision, &speech]);
    the_network_policy_admits_a_tenants_workers(&storage, &vision);
    a_team_needs_no_right_in_the_pools_namespace(&storage, &speech);
    a_key_id_cannot_be_taken_from_another_team(&storage, &vision, &speech);
    the_quota_holds(&storage, &vision);
    bucket(&speech, "logs").put("large", pattern(0, 2 * QUOTA_MIB * MIB)).expect(200);
    a_retained_bucket_waits_for_its_own_namespace(&storage, &vision, &speech);
    a_job_that_outlives_its_input_gives_its_room_back(&storage, &vision);
    a_former_tenant_reads_and_deletes(&storage, &vision);
}

fn admit_teams(storage: &Kubernetes) {
    let tenants = json!([
        {"namespaceSelector": {"matchLabels": {"team": "vision"}}, "quota": format!("{QUOTA_MIB}Mi")},
        {"namespaceSelector": {"matchLabels": {"team": "speech"}}},
    ]);
    let patch = json!({"spec": {"tenants": tenants, "webhdfs": {"enabled": true}}});
    storage.kubectl(&["patch", "storagepool", "lake", "--type=merge", "-p", &patch.to_string()]).ok();
}

fn set_label(site: &Kubernetes, label: &str) {
    site.kubectl(&["label", "namespace", &site.namespace, label]).ok();
}

fn apply_dataset(tenant: &Kubernetes, storage: &Kubernetes, name: &str) {
    tenant.apply(&resource("Dataset", name, json!({"pool": format!("{}/lake", storage.namespace)})));
}

fn create_dataset(tenant: &Kubernetes, storage: &Kubernetes, name: &str) {
    apply_dataset(tenant, storage, name);
    tenant.until(&format!("dataset/{name}"), "is ready", |it| holds(it, "Ready"));
}

fn until_not_a_tenant(site: &Kubernetes, dataset: &str) {
    site.until(&format!("dataset/{dataset}"), "is refused", |it| condition(it, "Ready")["reason"] == "NotATenant");
}

fn bucket(site: &Kubernetes, dataset: &str) -> Client {
    Client::new(&site.secret(&format!("{dataset}-s3")), dataset)
}

/// A request with the token of the Dataset `logs`, as it is after the redirect.
fn webhdfs(site: &Kubernetes, method: &str, target: &str) -> Response {
    let secret = until("the Secret has a token for WebHDFS", || {
        Some(site.secret("logs-s3")).filter(|secret| secret.contains_key("HADOOP_USER_NAME")).ok_or("none")
    });
    let [endpoint, token] = ["AWS_ENDPOINT_URL", "HADOOP_USER_NAME"].map(|field| &secret[field]);
    request(method, &format!("{endpoint}/webhdfs/v1/{target}&data=true&user.name={token}"), &[], b"")
}

fn owner_line(site: &Kubernetes) -> String {
    format!("{}\n", site.namespace)
}

fn each_key_opens_its_own_bucket_alone(storage: &Kubernetes, vision: &Kubernetes, speech: &Kubernetes) {
    for site in [storage, vision, speech] {
        let logs = bucket(site, "logs");
        assert_eq!(logs.get("owner").text(), owner_line(site));
        logs.send("PUT", "copy", &[("x-amz-copy-source", "/logs/owner")], b"").expect(200);
        assert_eq!(logs.get("copy").text(), owner_line(site));
        logs.send("DELETE", "copy", &[], b"").expect(204);
        let listing = logs.list(&[("list-type", "2")]);
        assert_eq!([listing.all("Name"), listing.all("Key")], [["logs"], ["owner"]]);
    }
    assert_eq!(vision.read_by_host_name("logs", "owner")[0], owner_line(vision));
    let names = vision.aws("logs").args(["s3api", "list-buckets", "--query=Buckets[].Name", "--output=text"]).ok();
    assert_eq!(names, "logs\n");

    let stored_name = format!("{}_logs", speech.namespace);
    for site in [storage, vision] {
        Client::new(&site.secret("logs-s3"), &stored_name).get("owner").refused("AccessDenied");
    }
    assert_eq!(webhdfs(vision, "GET", "logs/owner?op=OPEN").text(), owner_line(vision));
    webhdfs(vision, "GET", &format!("{stored_name}/owner?op=OPEN")).expect(403);

    assert_eq!(storage.ebb(&["cat", &format!("s3://{stored_name}/owner")]).ok(), owner_line(speech));
}

fn jobs_of_one_name_run_side_by_side(storage: &Kubernetes, tenants: [&Kubernetes; 2]) {
    for tenant in tenants {
        tenant.apply(&job("shout", "tr a-z A-Z", json!({"image": BUSYBOX, "workers": 1})));
    }
    let pool_secrets = [storage.secret("lake-pool-key"), storage.secret("lake-pool-ca")];
    let pool_keys = [&pool_secrets[0]["AWS_SECRET_ACCESS_KEY"], &pool_secrets[1]["tls.key"]];
    for tenant in tenants {
        until_true("the job has its certificate", || {
            tenant.kubectl(&["get", "secret", "shout-job-tls"]).finish(b"").status.success()
        });
        for secret in ["shout-job-tls", "logs-s3", "logs-s3-readonly"] {
            assert!(tenant.secret(secret).values().all(|value| !pool_keys.contains(&value)), "{secret}");
        }
    }
    for tenant in tenants {
        let job = assert_output(tenant, "shout", &owner_line(tenant).to_uppercase());
        assert_eq!(job["status"]["pool"], format!("{}/lake", storage.namespace));
        assert_eq!(paths(&job), ["TLS"]);
        let pods = tenant.find(&["pods"]);
        let volumes = items(&pods["items"]).flat_map(|pod| items(&pod["spec"]["volumes"]));
        let mut mounted = Vec::from_iter(volumes.filter_map(|volume| volume["secret"]["secretName"].as_str()));
        mounted.dedup();
        assert_eq!(mounted, ["shout-job-tls"]);
    }
    assert_eq!(storage.find(&["jobs"])["items"], json!([]));
    assert_eq!(bucket(storage, "results").list(&[]).all("Key"), [""; 0]);
}

fn the_network_policy_admits_a_tenants_workers(storage: &Kubernetes, vision: &Kubernetes) {
    let selector = json!({"matchLabels": {"team": "vision"}});
    let values =
        json!({"enabled": true, "poolNamespaces": [storage.namespace], "tenantNamespaceSelectors": [selector]});
    let mut template = helm(&["template", "--show-only=templates/network.yaml"], Release::Current);
    let manifests = template.arg(format!("--set-json=networkPolicy={values}")).ok();
    let policies = client("kubectl").args(["apply", "--dry-run=server", "-ojson", "-f", "-"]).fed(manifests);
    let policies: Value = serde_json::from_str(&policies).unwrap();
    let peer = &policies["items"][1]["spec"]["ingress"][0]["from"][2];
    assert_eq!(peer["namespaceSelector"], selector);
    let worker = vision.find(&["pods"])["items"][0].take();
    for (label, value) in peer["podSelector"]["matchLabels"].as_object().unwrap() {
        assert_eq!(worker["metadata"]["labels"][label], *value);
    }
}

fn a_team_needs_no_right_in_the_pools_namespace(storage: &Kubernetes, tenant: &Kubernetes) {
    let user = "analyst";
    tenant.kubectl(&["create", "rolebinding", user, "--clusterrole=edit", "--user", user]).ok();
    let scratch = tempfile::tempdir().unwrap();
    let ebb = |arguments: &[&str]| tenant.ebb_as(user, scratch.path(), arguments);
    until_true("the binding holds", || ebb(&["status"]).finish(b"").status.success());
    storage.kubectl(&["get", "storagepool/lake", "--as", user]).refuses("", "forbidden");

    let endpoint = &tenant.secret("logs-s3")["AWS_ENDPOINT_URL"];
    assert!(ebb(&["env", "logs"]).ok().contains(endpoint));
    ebb(&["ls", "s3://logs"]).refuses("", "s3.externalEndpoint");
    storage.set("s3", "externalEndpoint", json!(endpoint));
    until_true("the Secret has it", || tenant.secret("logs-s3").contains_key("EBB_EXTERNAL_ENDPOINT_URL"));
    assert_eq!(ebb(&["cat", "s3://logs/owner"]).ok(), owner_line(tenant));
}

fn a_key_id_cannot_be_taken_from_another_team(storage: &Kubernetes, vision: &Kubernetes, speech: &Kubernetes) {
    let key = json!({"AWS_ACCESS_KEY_ID": format!("{}_own", speech.namespace), "AWS_SECRET_ACCESS_KEY": "12345678"});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "own-s3"}, "stringData": key});
    vision.apply(&secret);
    apply_dataset(vision, storage, "own");
    let is_refused = |it: &Value| text(&condition(it, "Ready")["message"]).contains("must begin with its namespace");
    vision.until("dataset/own", "is refused", is_refused);
    speech.apply(&secret);
    create_dataset(speech, storage, "own");
    vision.kubectl(&["delete", "dataset/own"]).ok();
}

/// Writes 1 MiB under each of `keys` at once, and gives those that were accepted.
fn write_together(bucket: &Client, keys: impl Iterator<Item = String>) -> Vec<String> {
    let write = |key: String| {
        let response = bucket.put(&key, pattern(0, OBJECT_BYTES));
        if response.status == 200 {
            return Some(key);
        }
        response.expect(403).refused("QuotaExceeded");
        None
    };
    thread::scope(|scope| {
        let writers = Vec::from_iter(keys.map(|key| scope.spawn(move || write(key))));
        writers.into_iter().filter_map(|writer| writer.join().unwrap()).collect()
    })
}

/// Leaves the team with less than 1 MiB of room, and with 1 MiB in `logs/folder/kept`.
fn the_quota_holds(storage: &Kubernetes, vision: &Kubernetes) {
    let logs = bucket(vision, "logs");
    let restart_operator = ["-n", SYSTEM, "delete", "pods", "--wait=false", "-lapp.kubernetes.io/component=operator"];
    client("kubectl").args(restart_operator).ok();
    let mut accepted = write_together(&logs, (0..32).map(|number| format!("burst/{number}")));
    // The small objects of the earlier steps take a little of the last MiB.
    assert!((1..QUOTA_MIB).contains(&accepted.len()), "{accepted:?}");
    while let [key] = &write_together(&logs, [format!("single/{}", accepted.len())].into_iter())[..] {
        accepted.push(key.clone());
    }
    assert_eq!(accepted.len(), QUOTA_MIB - 1);
    let source = format!("/logs/{}", accepted[0]);
    logs.send("PUT", "folder/kept", &[("x-amz-copy-source", &source)], b"").refused("QuotaExceeded");
    logs.send("DELETE", &accepted[1], &[], b"").expect(204);
    logs.send("PUT", "folder/kept", &[("x-amz-copy-source", &source)], b"").expect(200);

    let mut aws = vision.aws("results");
    aws.args(["s3", "cp", "-", "s3://results/large"]).refuses(pattern(0, 3 * MIB), "QuotaExceeded");
    let from_owner = json!({"dataset": "logs", "prefix": "owner"});
    vision.apply(&job("endless", "yes", json!({"image": BUSYBOX, "workers": 1, "input": from_owner})));
    assert_failure(vision, "endless", &["quota is 8388608 bytes"]);

    let second = Kubernetes::in_new_namespace();
    set_label(&second, "team=vision");
    create_dataset(&second, storage, "more");
    bucket(&second, "more").put("object", pattern(0, OBJECT_BYTES)).refused("QuotaExceeded");
    storage.until("pool/lake", "shows what the team holds", |it| {
        let team = &it["status"]["tenants"][0];
        let is_counted = team["bytes"].as_u64().is_some_and(|bytes| bytes as usize > (QUOTA_MIB - 1) * MIB);
        is_counted && items(&team["namespaces"]).count() == 2 && team["quotaBytes"] == QUOTA_MIB * MIB
    });
}

fn a_retained_bucket_waits_for_its_own_namespace(storage: &Kubernetes, vision: &Kubernetes, speech: &Kubernetes) {
    vision.kubectl(&["delete", "dataset/logs"]).ok();
    let slices = storage.kubectl(&["get", "endpointslices", "-oname"]).ok();
    assert!(!slices.contains(&format!("/logs.{}", vision.namespace)), "{slices}");
    bucket(vision, "results").put("object", pattern(0, OBJECT_BYTES)).refused("QuotaExceeded");

    speech.kubectl(&["patch", "dataset/logs", "--type=merge", "-p", r#"{"spec": {"deletionPolicy": "Delete"}}"#]).ok();
    speech.kubectl(&["delete", "dataset/logs"]).ok();
    create_dataset(speech, storage, "logs");
    assert_eq!(bucket(speech, "logs").list(&[]).all("Key"), [""; 0]);

    create_dataset(vision, storage, "logs");
    for site in [storage, vision] {
        assert_eq!(bucket(site, "logs").get("owner").text(), owner_line(site));
    }
}

fn a_job_that_outlives_its_input_gives_its_room_back(storage: &Kubernetes, vision: &Kubernetes) {
    create_dataset(vision, storage, "input");
    bucket(vision, "input").put("line", "text\n").expect(200);
    // The command's first block is stored, and its second does not fit.
    let quota = json!([{"op": "replace", "path": "/spec/tenants/0/quota", "value": format!("{}Mi", 2 * QUOTA_MIB)}]);
    storage.kubectl(&["patch", "storagepool/lake", "--type=json", "-p", &quota.to_string()]).ok();
    storage
        .until("pool/lake", "has the new quota", |it| it["status"]["tenants"][0]["quotaBytes"] == 2 * QUOTA_MIB * MIB);
    vision.apply(&job("hoard", "yes", json!({"image": BUSYBOX, "workers": 1, "input": {"dataset": "input"}})));
    assert_failure(vision, "hoard", &["quota is 16777216 bytes"]);
    let logs = bucket(vision, "logs");
    logs.put("object", pattern(0, OBJECT_BYTES)).refused("QuotaExceeded");

    vision.kubectl(&["delete", "dataset/input"]).ok();
    vision.kubectl(&["delete", "datajob/hoard"]).ok();
    logs.put("object", pattern(0, OBJECT_BYTES)).expect(200);
}

fn a_former_tenant_reads_and_deletes(storage: &Kubernetes, vision: &Kubernetes) {
    set_label(vision, "team-");
    until_not_a_tenant(vision, "logs");
    let logs = bucket(vision, "logs");
    logs.put("late", "text").refused("AccessDenied");
    logs.get("folder/kept").expect(200);
    webhdfs(vision, "DELETE", "logs/folder/kept?op=DELETE").expect(200);
    assert_eq!(logs.list(&[("prefix", "folder")]).all("Key"), [""; 0]);
    vision.apply(&job("late", "cat", json!({"image": BUSYBOX})));
    until_reason(vision, "late", "WaitingForDataset");

    vision.kubectl(&["delete", "datajobs,datasets", "--all"]).ok();
    let stored_name = format!("{}_logs", vision.namespace);
    storage.until("pool/lake", "lists the retained bucket", |it| {
        items(&it["status"]["detachedBuckets"]).any(|bucket| bucket["name"] == stored_name)
    });
}

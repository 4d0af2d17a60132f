use std::sync::atomic::{AtomicBool, Ordering};

use ebb_e2e::bmc::{IpmiSim, PASSWORD, USER};
use ebb_e2e::kubernetes::{Kubernetes, SYSTEM, client, cluster};
use ebb_e2e::shell::{Run, repository, until};
use ebb_e2e::site::{Site, condition, holds, items, nodes, text};
use serde_json::{Value, json};

fn is_on(machine: &str) -> bool {
    std::process::Command::new(repository().join("e2e/cluster/chassis")).args([machine, "get", "power"]).ok()
        == "power:1\n"
}

fn until_parity(site: &Kubernetes, field: &str, part: &str) -> Value {
    site.until("pool/lake", part, |it| text(&it["status"]["nodes"][2][field]).contains(part))
}

#[test]
fn a_bmc_really_stops_and_starts_the_machine_of_a_parity_node() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    let mut pool = site.pool_manifest(0);
    pool["spec"]["redundancy"]["erasure"] = json!({"data": 2, "parity": 1});
    pool["spec"]["nodes"]["fundamental"] = json!(2);
    site.create(&pool);
    let body = "a line\n".repeat(100_000);
    site.ebb(&["cp", "-", "s3://logs/key"]).fed(&body);
    let pool = site.encode();
    let machine = text(&pool["status"]["nodes"][2]["machine"]);
    let node = || site.find(&["node", machine]);
    assert_eq!(node()["metadata"]["annotations"]["cluster-autoscaler.kubernetes.io/scale-down-disabled"], "true");
    assert_eq!(node()["metadata"]["annotations"]["karpenter.sh/do-not-disrupt"], "true");

    // A replica of the operator is someone's pod like any other.
    let deployment = client("kubectl").args(["-n", SYSTEM, "get", "deployment/ebb-operator", "-o", "json"]).ok();
    let mut spec = serde_json::from_str::<Value>(&deployment).unwrap()["spec"]["template"]["spec"].take();
    spec["nodeSelector"] = json!({"kubernetes.io/hostname": machine});
    let tenant =
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "tenant", "namespace": SYSTEM}, "spec": spec});
    client("kubectl").args(["apply", "-f", "-"]).fed(tenant.to_string());
    let bmc = IpmiSim::start(client("ipmi_sim"), "10.200.0.1", machine);
    let keys = [format!("--from-literal=username={USER}"), format!("--from-literal=password={PASSWORD}")];
    site.kubectl(&["create", "secret", "generic", "bmc"]).args(keys).ok();
    site.set("power", "machines", json!([{"node": machine, "address": bmc.address, "secretRef": {"name": "bmc"}}]));
    site.set("power", "driver", json!("Ipmi"));
    until_parity(&site, "message", "it runs the pod ebb-system/tenant");
    assert!(is_on(machine) && node()["spec"]["unschedulable"].is_null());
    client("kubectl").args(["-n", SYSTEM, "delete", "pod/tenant"]).ok();

    let pool = until_parity(&site, "power", "Off");
    assert!(!is_on(machine) && node()["spec"]["unschedulable"] == true && holds(&pool, "Protected"), "{pool}");
    assert!(site.ebb(&["cat", "s3://logs/key"]).ok() == body);
    assert!(
        !site
            .kubectl(&["get", "events", "--field-selector=type=Warning,involvedObject.kind=StoragePool"])
            .ok()
            .contains("Node")
    );

    let located: Value = serde_json::from_str(&site.ebb(&["where", "s3://logs/key", "-o", "json"]).ok()).unwrap();
    let home = text(nodes(&pool, "name", text(&located["nodes"][0]["name"]))[0].get("machine").unwrap());
    cluster(&["cut", home]).ok();
    let pool = until_parity(&site, "state", "Awake");
    assert!(
        is_on(machine) && site.ebb(&["cat", "s3://logs/key"]).ok() == body && pool["status"]["energy"]["boots"] == 2,
        "{pool}"
    );
    cluster(&["heal", home]).ok();
    site.set("power", "idleTimeout", json!("1s"));
    until_parity(&site, "power", "Off");

    site.kubectl(&["delete", "namespace", &site.namespace]).ok();
    assert!(
        is_on(machine)
            && node()["spec"]["unschedulable"].is_null()
            && node()["metadata"]["annotations"]["ebbstore.io/power"].is_null()
    );
    site.kubectl(&["wait", "--for=condition=Ready", "--timeout=3m", "node", machine]).ok();
}

fn drain(site: &Kubernetes, machine: &str) {
    site.kubectl(&["drain", machine, "--ignore-daemonsets", "--delete-emptydir-data", "--timeout=5m"]).ok();
}

#[test]
fn drains_and_restarts_wake_parity_first_and_no_read_fails() {
    let site = Kubernetes::new(&[]);
    // Six racks: the scheduler must give a stripe one node in each.
    for (machine, rack) in (1..=8).zip([1, 1, 2, 2, 3, 4, 5, 6]) {
        site.kubectl(&["label", "--overwrite", "node", &format!("n{machine}"), &format!("rack=r{rack}")]).ok();
    }
    let mut pool = site.pool_manifest(0);
    pool["spec"]["nodes"]["failureDomain"] = json!("rack");
    pool["spec"]["storage"]["blockSize"] = json!("64Ki");
    pool["spec"]["repair"]["gracePeriod"] = json!("20s");
    site.create(&pool);
    let pool = site.get("pool/lake");
    let machines: Vec<_> = items(&pool["status"]["nodes"]).map(|node| text(&node["machine"])).collect();
    let racks = machines.iter().map(|machine| site.find(&["node", machine])["metadata"]["labels"]["rack"].to_string());
    assert_eq!(std::collections::BTreeSet::from_iter(racks).len(), 6);

    drain(&site, machines[3]);
    site.kubectl(&["uncordon", machines[3]]).ok();
    site.until("pool/lake", "has it back", |it| nodes(it, "state", "Awake").len() == 4 && holds(it, "Protected"));
    let body = "a line\n".repeat(700_000);
    site.ebb(&["cp", "-", "s3://logs/key"]).fed(&body);
    site.encode();

    let done = AtomicBool::new(false);
    let mut reader = site.aws("logs");
    reader.env("AWS_MAX_ATTEMPTS", "1").args(["s3", "cp", "s3://logs/key", "-"]);
    std::thread::scope(|scope| {
        let reads = scope.spawn(|| {
            (0..2000).take_while(|_| !done.load(Ordering::Relaxed)).for_each(|_| assert!(reader.ok() == body))
        });
        let outages = scope.spawn(|| {
            drain_three(&site, &machines[..3]);
            restart(&site);
        });
        let outcome = outages.join();
        done.store(true, Ordering::Relaxed);
        site.kubectl(&["uncordon"]).args(&machines).ok();
        outcome.and(reads.join()).unwrap();
    });
    assert!(nodes(&site.at_rest(), "state", "Lost").is_empty());
}

fn drain_three(site: &Kubernetes, machines: &[&str]) {
    std::thread::scope(|scope| {
        let mut drains: Vec<_> =
            machines.iter().map(|&machine| (machine, scope.spawn(move || drain(site, machine)))).collect();
        while !drains.is_empty() {
            let ended =
                until("a drain ends", || drains.iter().position(|(_, drain)| drain.is_finished()).ok_or("none has"));
            let (machine, drain) = drains.remove(ended);
            drain.join().unwrap();
            let pool = site.until("pool/lake", "says why the others wait", |it| {
                condition(it, "DisruptionAllowed")["reason"] == "OutageInProgress"
            });
            assert_eq!(nodes(&pool, "state", "Unreachable").len(), 1, "{pool}");
            assert!(nodes(&pool, "set", "Extended").iter().any(|node| node["state"] == "Awake"), "{pool}");
            site.kubectl(&["uncordon", machine]).ok();
        }
    });
    site.until("pool/lake", "is whole", |it| holds(it, "Protected"));
}

fn restart(site: &Kubernetes) {
    let pods = || site.find(&["pods", "-l", "ebbstore.io/initial-set=fundamental"])["items"].take();
    let before: Vec<_> = items(&pods()).map(|pod| pod["metadata"]["uid"].clone()).collect();
    site.kubectl(&["annotate", "storagepool/lake", "ebbstore.io/restart=now"]).ok();
    until("every pod is new", || {
        let pool = site.get("pool/lake");
        assert!(nodes(&pool, "state", "Unreachable").len() <= 1, "{pool}");
        let new = items(&pods()).filter(|pod| !before.contains(&pod["metadata"]["uid"])).count();
        if new == 4 && holds(&pool, "Protected") { Ok(()) } else { Err(pool) }
    });
}

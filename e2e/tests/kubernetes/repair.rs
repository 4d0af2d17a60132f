use ebb_e2e::bmc::{PASSWORD, USER};
use ebb_e2e::kubernetes::{Kubernetes, client};
use ebb_e2e::prometheus::Prometheus;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, backlog, condition, holds, is_at_rest, nodes, text};
use serde_json::json;

#[test]
fn repair_waits_while_prometheus_shows_a_busy_cluster_and_then_runs() {
    let site = Kubernetes::new(&[]);
    let machines = Vec::from_iter((1..=8).map(|number| format!("n{number}")));
    let prometheus = Prometheus::start(|program| client(program), "10.200.0.1", &machines);
    prometheus.set_load(90, 0);
    let fields = [("username", USER), ("password", PASSWORD), ("ca.crt", &prometheus.certificate)];
    let fields = fields.map(|(name, value)| format!("--from-literal={name}={value}"));
    site.kubectl(&["create", "secret", "generic", "prometheus"]).args(fields).ok();
    let mut pool = site.pool_manifest(1);
    pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi"});
    pool["spec"]["repair"] = json!({"failoverAfter": "5s", "gracePeriod": "1h", "prometheus": prometheus.settings()});
    site.create(&pool);
    let body = "a line\n".repeat(1_000_000);
    site.ebb(&["cp", "-", "s3://logs/key"]).fed(&body);
    site.encode();
    let pool = site.until("pool/lake", "hears that it is busy", |it| {
        condition(it, "PrometheusAvailable")["reason"] == "Answering"
            && it["status"]["repair"]["utilization"].as_u64() > Some(70)
    });

    site.destroy(&nodes(&pool, "set", "Fundamental")[..1]);
    site.set("repair", "gracePeriod", json!("5s"));
    let pool = site.until("pool/lake", "defers", |it| condition(it, "Protected")["reason"] == "RepairDeferred");
    let told = text(&condition(&pool, "RepairDeferred")["message"]);
    assert!(
        told.contains("the threshold 50%") && told.ends_with(text(&pool["status"]["repair"]["deadline"])),
        "{pool}"
    );
    assert!(site.ebb(&["cat", "s3://logs/key"]).ok() == body);
    assert_eq!(site.fsck(&[])["findings"], json!([{"path": "s3://logs/key", "state": "Damaged"}]));
    let later = site.get("pool/lake");
    assert!(holds(&later, "RepairDeferred") && backlog(&later) == backlog(&pool), "{later}");

    prometheus.set_load(10, 0);
    site.until("pool/lake", "is rebuilt", |it| is_at_rest(it) && !holds(it, "RepairDeferred"));
    assert_eq!(site.fsck(&[])["findings"], json!([]));
    assert!(site.kubectl(&["get", "events"]).ok().contains("RepairResumed"));

    a_sleeper_whose_machine_is_destroyed_is_no_longer_counted_on(&site);
}

fn a_sleeper_whose_machine_is_destroyed_is_no_longer_counted_on(site: &Kubernetes) {
    site.set("repair", "gracePeriod", json!("1h"));
    let pool = site.at_rest();
    let sleeper = nodes(&pool, "set", "Extended")[0];
    let name = text(&sleeper["name"]);
    site.destroy(&[sleeper]);
    let pool = site.until("pool/lake", "misses the sleeper", |it| nodes(it, "name", name)[0]["state"] == "Unreachable");
    assert_eq!(condition(&pool, "Protected")["reason"], "NodeUnreachable", "{pool}");
    let missed = nodes(&pool, "name", name)[0];
    assert!(missed["lastSeen"].is_string() && missed["lastSeen"] == sleeper["lastSeen"], "{pool}");
    assert_eq!(missed["wakeups"], sleeper["wakeups"], "{pool}");
}

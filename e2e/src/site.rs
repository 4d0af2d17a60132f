//! A place where Ebb runs, and what tests do alike in both.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::shell::{Run, until};

pub trait Site: Sync {
    fn ebb(&self, arguments: &[&str]) -> Command;
    /// The program that applies the manifest on its stdin.
    fn applier(&self) -> Command;
    /// The AWS CLI, with a dataset's Secret.
    fn aws(&self, dataset: &str) -> Command;
    fn secret(&self, name: &str) -> HashMap<String, String>;
    /// Ends these nodes at once, and erases their disks.
    fn destroy(&self, nodes: &[&Value]);
    /// Whether the platform itself has a process for the node.
    fn runs(&self, node: &Value) -> bool;
    /// The folder with the node's files, where the tests can reach it.
    fn disk(&self, node: &Value) -> Option<PathBuf>;
    fn failure_domain(&self) -> &'static str;
    /// Looks at the workers of a job that has completed.
    fn check_workers(&self, job: &Value);

    fn apply(&self, manifest: &Value) {
        self.applier().fed(manifest.to_string());
    }

    fn get(&self, resource: &str) -> Value {
        serde_json::from_str(&self.ebb(&["status", resource, "-o", "json"]).ok()).unwrap()
    }

    /// Waits until the resource's status describes its spec and satisfies `holds`.
    fn until(&self, resource: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        until(&format!("{resource} {what}"), || {
            let it = self.get(resource);
            if it["status"]["observedGeneration"] == it["metadata"]["generation"] && holds(&it) {
                Ok(it)
            } else {
                Err(it)
            }
        })
    }

    /// The 4+2 pool `lake`, which encodes and rebuilds only once a test asks it to, and then without waiting.
    fn pool_manifest(&self, waiting: u32) -> Value {
        let spec = json!({
            "redundancy": {"erasure": {"data": 4, "parity": 2}},
            "nodes": {"fundamental": 4, "waiting": waiting, "failureDomain": self.failure_domain()},
            "storage": {"size": "10Gi"},
            "repair": {"failoverAfter": "5s", "gracePeriod": "1h", "utilizationThreshold": 100},
        });
        resource("StoragePool", "lake", spec)
    }

    /// Creates the pool and the datasets `logs` and `results`, and waits until the pool is at rest.
    fn create(&self, pool: &Value) {
        self.apply(pool);
        for name in ["logs", "results"] {
            self.apply(&resource("Dataset", name, json!({"pool": "lake"})));
        }
        for name in ["dataset/logs", "dataset/results"] {
            self.until(name, "is ready", |it| holds(it, "Ready"));
        }
        self.at_rest();
    }

    /// Changes one field of the pool's spec.
    fn set(&self, section: &str, field: &str, value: Value) {
        let mut spec = self.get("pool/lake")["spec"].take();
        spec[section][field] = value;
        self.apply(&resource("StoragePool", "lake", spec));
    }

    /// Waits until the pool is protected, and only its data nodes run.
    fn at_rest(&self) -> Value {
        self.until("pool/lake", "is at rest", is_at_rest)
    }

    /// Has everything encoded that is staged, and waits until parity sleeps again.
    fn encode(&self) -> Value {
        self.encode_until(is_at_rest)
    }

    /// For a pool whose parity does not sleep.
    fn encode_awake(&self) -> Value {
        self.encode_until(|_| true)
    }

    fn encode_until(&self, is_over: fn(&Value) -> bool) -> Value {
        self.until("pool/lake", "has staged data", |it| !holds(it, "Encoded"));
        self.set("storage", "encodeAfter", json!("0s"));
        let pool = self.until("pool/lake", "is encoded", |it| holds(it, "Encoded") && is_over(it));
        self.set("storage", "encodeAfter", json!("1h"));
        pool
    }

    /// The report of `ebb fsck`, which must fail exactly if it finds something.
    fn fsck(&self, arguments: &[&str]) -> Value {
        let output = self.ebb(&["fsck", "-o", "json"]).args(arguments).finish(b"");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(output.status.success(), report["damagedFiles"] == 0 && report["findings"] == json!([]), "{report}");
        report
    }

    /// What `ebb env` exports.
    fn env(&self, arguments: &[&str]) -> HashMap<String, String> {
        serde_json::from_str(&self.ebb(&["env", "-o", "json"]).args(arguments).ok()).unwrap()
    }
}

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "ebbstore.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn condition<'a>(resource: &'a Value, name: &str) -> &'a Value {
    items(&resource["status"]["conditions"]).find(|it| it["type"] == name).unwrap_or(&Value::Null)
}

pub fn holds(resource: &Value, name: &str) -> bool {
    condition(resource, name)["status"] == "True"
}

/// How many stripes and staged segments are left to repair.
pub fn backlog(pool: &Value) -> u64 {
    ["g1", "g2", "g3", "g4"].iter().filter_map(|group| pool["status"]["repair"]["backlog"][group].as_u64()).sum()
}

/// The pool's nodes whose `field` has `value`.
pub fn nodes<'a>(pool: &'a Value, field: &str, value: &str) -> Vec<&'a Value> {
    items(&pool["status"]["nodes"]).filter(|node| node[field] == value).collect()
}

pub fn is_at_rest(pool: &Value) -> bool {
    let is_settled = |node: &Value| match text(&node["state"]) {
        "Awake" => node["set"] == "Fundamental",
        "Asleep" => node["set"] != "Fundamental",
        state => ["Lost", "Pending", "Retired"].contains(&state),
    };
    holds(pool, "Ready") && holds(pool, "Protected") && items(&pool["status"]["nodes"]).all(is_settled)
}

/// Makes `command` the AWS CLI with these variables, and no settings of the developer's.
pub fn aws_with(command: Command, variables: &HashMap<String, String>) -> Command {
    let mut command = crate::clients::isolated(command, variables);
    // Versions before 2.13 do not read the endpoint from the environment.
    command.args(["--endpoint-url", &variables["AWS_ENDPOINT_URL"]]);
    command
}

/// Specs that cannot work, each with what its refusal must say.
pub fn invalid_manifests(site: &impl Site) -> Vec<(Value, &'static str)> {
    let pool = |section: &str, field: &str, value| {
        let mut pool = site.pool_manifest(1);
        pool["metadata"]["name"] = json!("other");
        pool["spec"][section][field] = value;
        pool
    };
    let tenant = |selector| {
        let mut pool = site.pool_manifest(1);
        pool["spec"]["tenants"] = json!([{"namespaceSelector": selector}]);
        pool
    };
    let records = |records| resource("Dataset", "other", json!({"pool": "lake", "records": records}));
    let job = json!({"input": {"dataset": "logs"}, "output": {"dataset": "results"}, "image": "i", "command": ["cat"], "after": ["me"]});
    vec![
        (pool("nodes", "fundamental", json!(3)), "spec.nodes.fundamental"),
        (pool("nodes", "extended", json!(1)), "spec.nodes.extended"),
        (pool("nodes", "waitng", json!(1)), "waitng"),
        (pool("redundancy", "replication", json!({"copies": 3})), "either erasure or replication"),
        (pool("storage", "blockSize", json!("16Mi")), "blockSize: use 64Ki to 8Mi"),
        (pool("storage", "segmentSize", json!("1Mi")), "segmentSize: use from blockSize"),
        (pool("storage", "size", json!("1Mi")), "size: must be at least segmentSize"),
        (pool("storage", "size", json!("10GB")), "spec.storage.size"),
        (pool("power", "driver", json!("Redfish")), "list the machines"),
        (pool("power", "model", json!({"idleWatts": 100})), "idleWatts goes from 1 to busyWatts"),
        (pool("repair", "gracePeriod", json!("10ms")), "gracePeriod: use at least 1s"),
        (pool("repair", "utilizationThreshold", json!(101)), "spec.repair.utilizationThreshold"),
        (pool("repair", "maxRate", json!("1")), "maxRate: use at least 64Ki"),
        (pool("repair", "prometheus", json!({"url": "prometheus:9090"})), "prometheus.url: starts with"),
        (pool("certificates", "lifetime", json!("1s")), "lifetime: use 20s"),
        (pool("jobs", "overcommit", json!(0)), "spec.jobs.overcommit"),
        (pool("jobs", "buffer", json!("1Mi")), "buffer: use 0, or at least 8Mi"),
        (tenant(json!({"matchLabels": {}})), "needs matchLabels or matchExpressions"),
        (tenant(json!({"matchExpressions": [{"key": "team", "operator": "In"}]})), "In and NotIn need values"),
        (records(json!({"format": "FixedSize"})), "spec.records.size: set it"),
        (records(json!({"header": false})), "are for the format Csv"),
        (records(json!({"format": "Csv", "separator": "é"})), "use one ASCII character"),
        (resource("StoragePool", "7up", site.pool_manifest(1)["spec"].take()), "a letter first"),
        (resource("Dataset", "ab", json!({"pool": "lake"})), "a dataset is a bucket"),
        (resource("DataJob", "me", job), "cannot wait for itself"),
    ]
}

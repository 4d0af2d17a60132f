//! A real Prometheus on the test cluster, set up from what the chart renders, and the checks of what it gathers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::kubernetes::{SYSTEM, client};
use crate::shell::{Background, Run, free_port, quietly, repository, until};
use crate::site::{items, text};

const TARGET_LABELS: [&str; 4] = ["__name__", "instance", "job", "le"];

pub struct Monitoring {
    url: String,
    dashboards: Vec<Value>,
    _server: Background,
    _dir: TempDir,
}

/// What the Prometheus Operator makes of a PodMonitor.
fn scrape_config(monitor: &Value) -> Value {
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let keep = |label: String, value: &Value| json!({"action": "keep", "source_labels": [format!("__meta_kubernetes_pod_{label}")], "regex": value});
    let selector = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap().iter();
    let mut rules =
        Vec::from_iter(selector.map(|(name, value)| keep(format!("label_{}", name.replace(['.', '/'], "_")), value)));
    rules.push(keep("container_port_name".into(), &endpoint["port"]));
    rules.push(json!({"source_labels": ["__meta_kubernetes_namespace"], "target_label": "namespace"}));
    rules.extend(
        items(&endpoint["relabelings"])
            .map(|it| json!({"source_labels": it["sourceLabels"], "target_label": it["targetLabel"]})),
    );

    json!({
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint["honorLabels"] == true,
        "file_sd_configs": [{"files": ["pods.json"]}],
        "relabel_configs": rules,
    })
}

/// Debian's Prometheus cannot ask Kubernetes, so this lists the pods for it, as its own discovery would, until
/// `dir` has gone.
fn discover(dir: &Path) -> Option<()> {
    loop {
        let pods = client("kubectl").args(["get", "pods", "-A", "-o", "json"]).finish(b"").stdout;
        let pods = serde_json::from_slice::<Value>(&pods).ok()?;
        let mut targets = Vec::new();
        for pod in items(&pods["items"]).filter(|pod| pod["status"]["podIP"].is_string()) {
            for port in items(&pod["spec"]["containers"]).flat_map(|it| items(&it["ports"])) {
                let mut labels = json!({"__meta_kubernetes_namespace": pod["metadata"]["namespace"]});
                labels["__meta_kubernetes_pod_container_port_name"] = port["name"].clone();
                for (name, value) in pod["metadata"]["labels"].as_object().into_iter().flatten() {
                    labels[format!("__meta_kubernetes_pod_label_{}", name.replace(['.', '/', '-'], "_"))] =
                        value.clone();
                }
                let address = text(&pod["status"]["podIP"]).parse().unwrap();
                let target = SocketAddr::new(address, port["containerPort"].to_string().parse().unwrap());
                targets.push(json!({"targets": [target.to_string()], "labels": labels}));
            }
        }
        fs::write(dir.join("new"), json!(targets).to_string())
            .and_then(|()| fs::rename(dir.join("new"), dir.join("pods.json")))
            .ok()?;
        std::thread::sleep(std::time::Duration::from_secs(5));
    }
}

impl Monitoring {
    pub fn start() -> Self {
        let mut helm = client("helm");
        helm.args(["template", "ebb", "-n", SYSTEM, "-s", "templates/monitoring.yaml"])
            .arg(repository().join("charts/ebb"));
        let yaml = helm.args(["--set", "monitoring.podMonitors=true,monitoring.alerts=true"]).ok();
        let objects = Vec::from_iter(yaml.split("---\n").skip(1).map(|it| serde_yaml::from_str::<Value>(it).unwrap()));
        let of_kind = |kind: &'static str| objects.iter().filter(move |it| it["kind"] == kind);
        let dir = tempfile::tempdir().unwrap();
        let map = of_kind("ConfigMap").next().unwrap();
        assert_eq!(map["metadata"]["labels"]["grafana_dashboard"], "1");
        let dashboards =
            map["data"].as_object().unwrap().values().map(|it| serde_json::from_str(text(it)).unwrap()).collect();

        fs::write(dir.path().join("rules"), of_kind("PrometheusRule").next().unwrap()["spec"].to_string()).unwrap();
        let config = json!({
            "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
            "rule_files": ["rules"],
            "scrape_configs": Vec::from_iter(of_kind("PodMonitor").map(scrape_config)),
        });
        fs::write(dir.path().join("config"), config.to_string()).unwrap();
        client("promtool").args(["check", "config"]).arg(dir.path().join("config")).ok();
        let watched = dir.path().to_path_buf();
        std::thread::spawn(move || discover(&watched));
        let mut server = client("prometheus");
        let address = format!("127.0.0.1:{}", free_port());
        server.args(["--web.listen-address", &address]).arg("--storage.tsdb.path").arg(dir.path().join("data"));
        let _server = quietly(server.arg("--config.file").arg(dir.path().join("config")));
        Self { url: format!("http://{address}/api/v1"), dashboards, _server, _dir: dir }
    }

    fn ask(&self, what: &str, argument: &str) -> Value {
        let reply = client("curl")
            .args(["-sSG", "--noproxy", "*", "--data-urlencode", argument, &format!("{}/{what}", self.url)])
            .ok();
        let mut reply: Value = serde_json::from_str(&reply).unwrap();
        assert_eq!(reply["status"], "success", "{argument}: {reply}");
        reply["data"].take()
    }

    fn query(&self, query: &str) -> Vec<f64> {
        items(&self.ask("query", &format!("query={query}"))["result"])
            .map(|it| text(&it["value"][1]).parse().unwrap())
            .collect()
    }

    /// For the pool `lake`, which has been through the story and is at rest.
    pub fn check(&self, namespace: &str) {
        until("no alert is even pending", || match self.ask("query", "query=ALERTS")["result"].take() {
            alerts if alerts == json!([]) => Ok(()),
            alerts => Err(alerts),
        });
        let variables =
            [("$namespace", namespace), ("$pool", "lake"), ("$__rate_interval", "10m"), ("$__range", "10m")];
        let query = |target: &Value| {
            self.query(
                &variables.iter().fold(text(&target["expr"]).to_string(), |it, (name, value)| it.replace(name, value)),
            )
        };
        assert_eq!(self.dashboards.len(), 5);
        for dashboard in &self.dashboards {
            for target in items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])) {
                assert!(query(target).iter().any(|value| value.is_finite()), "{} gives nothing", target["expr"]);
            }
            let first = &dashboard["panels"][0];
            let answer =
                &first["fieldConfig"]["defaults"]["mappings"][0]["options"][query(&first["targets"][0])[0].to_string()];
            assert!(text(&first["title"]).ends_with('?') && answer["color"] == "green", "{}: {answer}", first["title"]);
        }
        for target in items(&self.ask("targets", "state=active")["activeTargets"]).filter(|it| it["health"] == "up") {
            let metrics = client("curl").args(["-sS", "--noproxy", "*", text(&target["scrapeUrl"])]).ok();
            client("promtool").args(["check", "metrics"]).fed(metrics);
        }
        let path = repository().join("docs/metrics.md");
        let page = self.reference();
        if std::env::var_os("EBB_UPDATE_DOCS").is_some() {
            fs::write(&path, &page).unwrap();
        }
        assert!(fs::read_to_string(path).is_ok_and(|old| old == page), "run `make metrics`, which gives:\n{page}");
    }

    fn reference(&self) -> String {
        let mut rows = BTreeMap::new();
        for (name, about) in self.ask("metadata", "metric=").as_object().unwrap() {
            let series = self.ask("series", &format!("match[]={{__name__=~\"{name}(_count)?\"}}"));
            let is_own = |label: &&String| !TARGET_LABELS.contains(&label.as_str());
            let labels =
                BTreeSet::from_iter(items(&series).flat_map(|it| it.as_object().unwrap().keys()).filter(is_own));
            let labels = Vec::from_iter(labels.iter().map(|label| format!("`{label}`"))).join(", ");
            rows.insert(
                name.clone(),
                format!("| `{name}` | {} | {labels} | {} |\n", text(&about[0]["type"]), text(&about[0]["help"])),
            );
        }
        let about = "Generated by `make metrics`, from what Prometheus scrapes through the chart's PodMonitors.";
        format!(
            "# Metrics\n\n{about}\n\n| metric | type | labels | meaning |\n| --- | --- | --- | --- |\n{}",
            String::from_iter(rows.into_values())
        )
    }
}

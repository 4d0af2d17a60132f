//! `ebb status`.

use std::io::{Write, stdout};

use anyhow::Result;
use ebb_crds::{
    DataJob, Dataset, DetachedBucket, Kind, NodeSet, NodeState, NodeStatus, StoragePool, StoragePoolStatus,
};
use ebb_operator::names::tenant_namespace;
use indicatif::HumanBytes;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use crate::apply::{Reference, label};
use crate::power::kilowatt_hours;
use crate::session::{Reach, Session};

/// The operator moves `lastSeen` on once a minute. The second minute allows for a change of leader, and for clocks.
const STALE_AFTER_SECONDS: i64 = 120;

#[derive(Default, clap::Args)]
pub struct Output {
    /// The form of the report
    #[arg(long, short, value_parser = ["text", "json"], default_value = "text")]
    output: String,
}

impl Output {
    pub fn is_json(&self) -> bool {
        self.output == "json"
    }

    pub fn json(value: &impl serde::Serialize) -> Result<()> {
        Ok(writeln!(stdout(), "{}", serde_json::to_string_pretty(value)?)?)
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    /// One resource. With -o json and none named, the pool
    #[arg(value_name = "KIND/NAME")]
    resource: Option<Reference>,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        match &self.resource {
            Some(Reference::Pool(name)) => self.show_pool(&session.get(name).await?)?,
            Some(Reference::Dataset(name)) => self.show(&session.get(name).await?, dataset)?,
            Some(Reference::Job(name)) => self.show(&session.get(name).await?, job)?,
            None if self.output.is_json() => self.show_pool(&session.pool().await?)?,
            None => {
                let resources = &session.resources;
                let namespace = &session.namespace;
                let pools = resources.list::<StoragePool>(namespace).await?;
                let datasets = resources.list::<Dataset>(namespace).await?;
                let is_tenant = datasets.iter().any(|dataset| tenant_namespace(dataset).is_some());
                anyhow::ensure!(is_tenant || !pools.is_empty(), "there is no StoragePool in the namespace {namespace}");
                for pool in &pools {
                    self.show_pool(pool)?;
                }
                self.show_all(&datasets, dataset)?;
                self.show_all(&resources.list(namespace).await?, job)?;
            }
        }
        session.resources.require_operator()
    }

    fn show_pool(&self, resource: &StoragePool) -> Result<()> {
        if let Some(warning) = staleness_warning(resource, Timestamp::now()) {
            if self.output.is_json() {
                eprintln!("{warning}");
            } else {
                writeln!(stdout(), "{warning}\n")?;
            }
        }
        self.show(resource, pool)
    }

    fn show_all<K: Kind>(&self, resources: &[K], details: fn(&K) -> Details) -> Result<()> {
        for resource in resources {
            self.show(resource, details)?;
        }
        Ok(())
    }

    fn show<K: Kind>(&self, resource: &K, details: fn(&K) -> Details) -> Result<()> {
        if self.output.is_json() {
            return Output::json(resource);
        }
        let Details { summary, tables } = details(resource);
        let shown = resource.conditions().iter().filter(|condition| !condition.message.is_empty());
        let rows =
            shown.map(|condition| vec![condition.type_.clone(), condition.status.clone(), condition.message.clone()]);
        let conditions = table(rows.collect());
        Ok(writeln!(stdout(), "{}  {summary}\n{conditions}{tables}", label::<K>(&resource.name_any()))?)
    }
}

/// A warning, if the pool's status shows nodes as awake and yet has recorded no answer from any of them for a while.
pub fn staleness_warning(pool: &StoragePool, now: Timestamp) -> Option<String> {
    let nodes = &pool.status.as_ref()?.nodes;
    let awake = nodes.iter().filter(|node| node.state == NodeState::Awake);
    let last_answer = awake.filter_map(|node| node.last_seen.as_ref()).map(|time| time.0).max()?;
    if now.as_second() - last_answer.as_second() <= STALE_AFTER_SECONDS {
        return None;
    }
    Some(format!(
        "The status of {} is stale: the operator has recorded no answer from a node since {last_answer}. \
         Check that the operator runs, and can reach the nodes.",
        label::<StoragePool>(&pool.name_any())
    ))
}

/// What is shown of a resource besides its conditions.
pub struct Details {
    /// The text beside the resource's name.
    pub summary: String,
    /// The text below its conditions.
    pub tables: String,
}

/// `text` without the control characters by which it could drive a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

pub fn table(rows: Vec<Vec<String>>) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(column, cell)| format!("  {:1$}", printable(cell), width(column)));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// Whether the node is counted on though it does not answer, because it sleeps or is on its way up or down.
pub fn is_sleeper(node: &NodeStatus) -> bool {
    matches!(node.state, NodeState::Asleep | NodeState::Stopping | NodeState::Waking)
}

/// When a node that does not answer last did. It is empty for a node that answers or has never run.
pub fn last_seen(state: NodeState, time: Option<&Time>) -> String {
    match state {
        NodeState::Awake | NodeState::Leaving | NodeState::Pending => String::new(),
        _ => time.map_or("unknown".into(), |time| time.0.to_string()),
    }
}

/// A mark for each node, set by set, and how full each set is.
fn glance(pool: &StoragePool, all_nodes: &[NodeStatus]) -> String {
    let mut rows = Vec::new();
    for (name, set) in [("data", NodeSet::Fundamental), ("parity", NodeSet::Extended), ("spares", NodeSet::Waiting)] {
        let nodes = Vec::from_iter(all_nodes.iter().filter(|node| node.set == set && !is_gone(node)));
        if nodes.is_empty() {
            continue;
        }
        let marks = nodes.iter().map(|node| mark(node)).collect();
        let used_bytes = nodes.iter().map(|node| node.used_bytes).sum();
        let total_bytes = nodes.len() as u64 * pool.spec.storage.size.get();
        let fill = if set == NodeSet::Waiting { String::new() } else { fill_bar(used_bytes, total_bytes) };
        rows.push(vec![name.into(), marks, fill]);
    }
    let planned = if all_nodes.iter().any(|node| node.planned_outage) { "  ◌ away as planned" } else { "" };
    format!("{}  ● awake  ○ asleep  ◐ changing{planned}  ✕ failed\n", table(rows))
}

fn is_gone(node: &NodeStatus) -> bool {
    node.state == NodeState::Retired || (node.state == NodeState::Lost && node.replaced_by.is_some())
}

fn mark(node: &NodeStatus) -> char {
    match node.state {
        NodeState::Unreachable if node.planned_outage => '◌',
        NodeState::Awake => '●',
        NodeState::Asleep | NodeState::Retired => '○',
        NodeState::Unreachable | NodeState::Lost => '✕',
        NodeState::Pending | NodeState::Waking | NodeState::Stopping | NodeState::Leaving => '◐',
    }
}

fn fill_bar(used_bytes: u64, total_bytes: u64) -> String {
    const CELLS: u64 = 20;
    let cells = (0..CELLS).map(|cell| if cell * total_bytes < used_bytes * CELLS { '█' } else { '░' });
    format!("{}  {} of {}", String::from_iter(cells), HumanBytes(used_bytes), HumanBytes(total_bytes))
}

fn pool(pool: &StoragePool) -> Details {
    let status = pool.status.clone().unwrap_or_default();
    let code = pool.model().redundancy;
    let code = match pool.spec.redundancy.erasure {
        Some(_) => format!("{}+{}", code.data, code.parity),
        None => format!("{} copies", code.copies()),
    };
    let glance = glance(pool, &status.nodes);
    let nodes = node_table(&status.nodes);
    let maintenance = maintenance_line(&status);
    let energy = energy_line(&status);
    let buckets = detached_bucket_table(&status.detached_buckets);
    Details {
        summary: format!("{code}  {}", status.endpoint),
        tables: format!("\n{glance}\n{nodes}\n{maintenance}{energy}{buckets}"),
    }
}

fn detached_bucket_table(buckets: &[DetachedBucket]) -> String {
    if buckets.is_empty() {
        return String::new();
    }
    let mut rows = vec![["BUCKET WITHOUT A DATASET", "OBJECTS", "SIZE"].map(String::from).to_vec()];
    for bucket in buckets {
        rows.push(vec![bucket.name.clone(), bucket.objects.to_string(), HumanBytes(bucket.bytes).to_string()]);
    }
    format!("\n{}", table(rows))
}

fn node_table(nodes: &[NodeStatus]) -> String {
    let heads = ["NODE", "SET", "STATE", "WAKEUPS", "USED", "RELEASE", "WHERE", "LAST SEEN", ""];
    let mut rows = vec![heads.map(String::from).to_vec()];
    for node in nodes.iter().cloned() {
        let place = node.machine.or(node.pid.map(|pid| format!("pid {pid}"))).unwrap_or_default();
        let replacement = node.replaced_by.map(|spare| format!("replaced by {spare}"));
        let note = Vec::from_iter(replacement.into_iter().chain(node.message)).join("; ");
        let power = node.power.map(|power| format!(", machine {power:?}").to_lowercase()).unwrap_or_default();
        let set = format!("{:?}", node.set);
        let state = if node.planned_outage { "Away as planned".into() } else { format!("{:?}", node.state) };
        rows.push(vec![
            node.name,
            set,
            format!("{state}{power}"),
            node.wakeups.to_string(),
            HumanBytes(node.used_bytes).to_string(),
            node.release.unwrap_or_default(),
            place,
            last_seen(node.state, node.last_seen.as_ref()),
            note,
        ]);
    }
    table(rows)
}

fn maintenance_line(status: &StoragePoolStatus) -> String {
    let repair = &status.repair;
    let load = repair.utilization.map_or("unknown".into(), |load| format!("{load}%"));
    let verified =
        repair.verified_since.as_ref().map(|time| format!(", all verified since {}", time.0)).unwrap_or_default();
    let backlog = HumanBytes(repair.backlog_bytes);
    let waste = HumanBytes(repair.reclaimable_bytes);
    format!("  load {load}, {backlog} to repair, {waste} to reclaim{verified}\n")
}

fn energy_line(status: &StoragePoolStatus) -> String {
    let energy = &status.energy;
    let source = format!("{:?}", energy.source).to_lowercase().replace("partly", "partly ");
    let used = kilowatt_hours(energy.joules_used as f64);
    let saved = kilowatt_hours(energy.joules_saved as f64);
    format!("  {used} used ({source}), {saved} saved (modelled), {} boots\n", energy.boots)
}

fn dataset(dataset: &Dataset) -> Details {
    let status = dataset.status.clone().unwrap_or_default();
    let summary = format!("in {}  {} objects  {}", dataset.spec.pool, status.objects, HumanBytes(status.bytes));
    Details { summary, tables: String::new() }
}

pub fn job(job: &DataJob) -> Details {
    let ebb_crds::DataJobStatus { blocks, bytes, bad_objects, .. } = job.status.clone().unwrap_or_default();
    let local = HumanBytes(bytes.local);
    let remote = HumanBytes(bytes.remote);
    let damaged = if blocks.damaged > 0 { format!(", {} damaged", blocks.damaged) } else { String::new() };
    let bad = table(bad_objects.into_iter().map(|bad| vec!["BadObject".into(), bad.key, bad.cause]).collect());
    let summary =
        format!("{} of {} blocks{damaged}  {local} read locally  {remote} remotely", blocks.done, blocks.total);
    Details { summary, tables: bad }
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// A 2+1 pool with this status.
    pub fn pool_with(status: Value) -> StoragePool {
        let spec = json!({
            "redundancy": {"erasure": {"data": 2, "parity": 1}},
            "nodes": {"fundamental": 2},
            "storage": {"size": "1Gi"},
        });
        let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        pool.status = Some(serde_json::from_value(status).unwrap());
        pool
    }

    /// A data node that last answered at noon.
    pub fn node(name: &str, state: &str) -> Value {
        json!({"name": name, "set": "Fundamental", "state": state, "wakeups": 0, "lastSeen": "2026-01-01T12:00:00Z"})
    }

    #[test]
    fn a_drained_node_is_not_shown_as_failed() {
        let mut drained = node("lake-0", "Unreachable");
        drained["plannedOutage"] = json!(true);
        let tables = pool(&pool_with(json!({"nodes": [drained, node("lake-1", "Unreachable")]}))).tables;
        assert!(tables.contains("◌✕"), "{tables}");
        assert!(tables.lines().any(|line| line.contains("lake-0") && line.contains("Away as planned")), "{tables}");
    }

    #[test]
    fn a_replaced_node_shows_its_message_too() {
        let mut lost = node("lake-0", "Lost");
        lost["replacedBy"] = json!("lake-3");
        lost["message"] = json!("some advice");
        let tables = pool(&pool_with(json!({"nodes": [lost]}))).tables;
        assert!(tables.contains("replaced by lake-3; some advice"), "{tables}");
    }

    #[test]
    fn a_status_is_stale_once_its_awake_nodes_have_not_been_seen_for_two_minutes() {
        let soon: Timestamp = "2026-01-01T12:01:30Z".parse().unwrap();
        let later: Timestamp = "2026-01-01T12:02:30Z".parse().unwrap();
        let awake = pool_with(json!({"nodes": [node("lake-0", "Awake")]}));
        assert_eq!(staleness_warning(&awake, soon), None);
        let warning = staleness_warning(&awake, later).unwrap();
        assert!(warning.contains("storagepool/lake is stale") && warning.contains("12:00:00"), "{warning}");

        let silent = pool_with(json!({"nodes": [node("lake-0", "Asleep"), node("lake-1", "Unreachable")]}));
        assert_eq!(staleness_warning(&silent, later), None);
    }
}

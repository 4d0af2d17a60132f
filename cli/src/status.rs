//! `ebb status`.

use std::io::{Write, stdout};

use anyhow::Result;
use ebb_crds::{DataJob, Dataset, Kind, NodeSet, NodeState, NodeStatus, StoragePool, StoragePoolStatus};
use indicatif::HumanBytes;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;

use crate::apply::{Reference, label};
use crate::power::kilowatt_hours;
use crate::session::{Reach, Session};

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
            Some(Reference::Pool(name)) => self.show(&session.get(name).await?, pool)?,
            Some(Reference::Dataset(name)) => self.show(&session.get(name).await?, dataset)?,
            Some(Reference::Job(name)) => self.show(&session.get(name).await?, job)?,
            None if self.output.is_json() => Output::json(&session.pool().await?)?,
            None => {
                let resources = &session.resources;
                let namespace = &session.namespace;
                let pools = resources.list(namespace).await?;
                anyhow::ensure!(!pools.is_empty(), "there is no StoragePool in the namespace {namespace}");
                self.show_all(&pools, pool)?;
                self.show_all(&resources.list(namespace).await?, dataset)?;
                self.show_all(&resources.list(namespace).await?, job)?;
            }
        }
        session.resources.require_operator()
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
        let marks = nodes.iter().map(|node| mark(node.state)).collect();
        let used_bytes = nodes.iter().map(|node| node.used_bytes).sum();
        let total_bytes = nodes.len() as u64 * pool.spec.storage.size.get();
        let fill = if set == NodeSet::Waiting { String::new() } else { fill_bar(used_bytes, total_bytes) };
        rows.push(vec![name.into(), marks, fill]);
    }
    table(rows) + "  ● awake  ○ asleep  ◐ changing  ✕ failed\n"
}

fn is_gone(node: &NodeStatus) -> bool {
    node.state == NodeState::Retired || (node.state == NodeState::Lost && node.replaced_by.is_some())
}

fn mark(state: NodeState) -> char {
    match state {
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
    Details {
        summary: format!("{code}  {}", status.endpoint),
        tables: format!("\n{glance}\n{nodes}\n{maintenance}{energy}"),
    }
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
        let state = format!("{:?}{power}", node.state);
        rows.push(vec![
            node.name,
            set,
            state,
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

//! `ebb where`.

use std::collections::BTreeMap;
use std::io::{Write, stdout};

use anyhow::{Context, Result};
use ebb_core::id::NodeId;
use ebb_core::pool::Copyset;
use ebb_core::power::{WakeCost, plan};
use ebb_crds::{NodeSet, NodeState, NodeStatus};
use indicatif::HumanBytes;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde::Serialize;

use crate::data::{Bucket, Path};
use crate::session::{Reach, Session};
use crate::status::{Output, last_seen, table};

#[derive(clap::Args)]
pub struct Where {
    /// s3://DATASET/KEY
    path: Path,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    path: String,
    size: u64,
    staged_bytes: u64,
    /// Judged by the state of the object's nodes. No file is read.
    health: &'static str,
    /// How many further nodes could be lost.
    tolerance: usize,
    /// The parity nodes that the object needs now.
    needs_awake: Vec<String>,
    nodes: Vec<Holder>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Holder {
    name: String,
    set: NodeSet,
    state: NodeState,
    last_seen: Option<Time>,
    /// The object's bytes that are read from this node. Other holders protect them.
    bytes: u64,
    /// The sleepers that would wake to repair the object if this node failed.
    would_wake: Vec<String>,
}

fn wake_cost(node: &NodeStatus) -> WakeCost {
    match (node.state, node.set) {
        (NodeState::Leaving, _) => WakeCost::Awake,
        (NodeState::Unreachable | NodeState::Lost | NodeState::Retired, _) => WakeCost::Gone,
        (_, NodeSet::Waiting) => WakeCost::Gone,
        (_, NodeSet::Fundamental) => WakeCost::Free,
        (NodeState::Asleep | NodeState::Stopping, _) => WakeCost::Asleep,
        _ => WakeCost::Awake,
    }
}

impl Where {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let bucket = Bucket::open(session, &self.path.bucket).await?;
        let parts = bucket.whereabouts(&self.path.key).await?.parts;
        let pool = bucket.pool.as_ref().context("`ebb where` needs the right to read the StoragePool")?;
        let spec = pool.model();
        let nodes = pool.status.clone().unwrap_or_default().nodes;
        let status = |node: NodeId| nodes.get(node.0 as usize);
        let cost = |node: NodeId| status(node).map_or(WakeCost::Gone, wake_cost);
        let names = |ids: Vec<NodeId>| Vec::from_iter(ids.into_iter().filter_map(status).map(|node| node.name.clone()));

        // The planner takes a stripe's bytes, of which the object's are one data segment's share.
        let whole_stripe = |part: &Copyset| Copyset { bytes: part.bytes * part.needed() as u64, ..part.clone() };
        let copysets: Vec<_> = parts.iter().map(|(_, part)| whole_stripe(part)).collect();
        let needed_without = |failed: Option<NodeId>| {
            let cost = |node| if Some(node) == failed { WakeCost::Gone } else { cost(node) };
            plan(&copysets, cost, &spec.policy.model).nodes
        };

        let mut bytes_on: BTreeMap<_, u64> = copysets.iter().flat_map(Copyset::holders).map(|node| (node, 0)).collect();
        for (node, part) in &parts {
            if let Some(node) = node {
                *bytes_on.entry(*node).or_default() += part.bytes;
            }
        }
        let mut holders = Vec::new();
        for (node, bytes) in bytes_on {
            let Some(NodeStatus { name, set, state, last_seen, .. }) = status(node).cloned() else { continue };
            let mut sleepers = needed_without(Some(node));
            sleepers.retain(|&other| cost(other) == WakeCost::Asleep);
            holders.push(Holder { name, set, state, last_seen, bytes, would_wake: names(sleepers) });
        }

        // A copyset's margin is how many more holders it can lose. It is `None`, the least, if it cannot be read.
        let margin = |copyset: &Copyset| {
            let left = copyset.holders().filter(|&node| cost(node) != WakeCost::Gone).count();
            left.checked_sub(copyset.needed())
        };
        let tolerance = copysets.iter().map(margin).min().unwrap_or(Some(spec.redundancy.parity));
        let health = match tolerance {
            None => "Unreadable",
            Some(left) if left >= spec.redundancy.parity => "Healthy",
            Some(_) => "Degraded",
        };
        let report = Report {
            path: self.path.to_string(),
            size: parts.iter().map(|(_, part)| part.bytes).sum(),
            staged_bytes: parts.iter().filter(|(_, part)| part.staged).map(|(_, part)| part.bytes).sum(),
            health,
            tolerance: tolerance.unwrap_or(0),
            needs_awake: names(needed_without(None)),
            nodes: holders,
        };
        if self.output.is_json() { Output::json(&report) } else { Ok(write!(stdout(), "{}", report.text())?) }
    }
}

impl Report {
    fn text(&self) -> String {
        let mut rows =
            vec![["NODE", "SET", "STATE", "HOLDS", "LAST SEEN", "ITS LOSS WAKES"].map(String::from).to_vec()];
        for Holder { name, set, state, last_seen: seen, bytes, would_wake } in &self.nodes {
            let holds = if *bytes > 0 { HumanBytes(*bytes).to_string() } else { "redundancy".into() };
            let seen = last_seen(*state, seen.as_ref());
            rows.push(vec![name.clone(), format!("{set:?}"), format!("{state:?}"), holds, seen, would_wake.join(", ")]);
        }
        let needs = if self.needs_awake.is_empty() {
            String::new()
        } else {
            format!(", and needs {} awake", self.needs_awake.join(", "))
        };
        let size = HumanBytes(self.size);
        let staged = HumanBytes(self.staged_bytes);
        format!(
            "{}  {size}, {staged} staged\n  {}: it can lose {} more{needs}\n\n{}",
            self.path,
            self.health,
            self.tolerance,
            table(rows)
        )
    }
}

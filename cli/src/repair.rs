//! `ebb repair` and `ebb fsck`.

use std::collections::BTreeSet;
use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use ebb_core::checkpoint::STRAY_BUCKET_PREFIX;
use ebb_core::fsck::{self, Cursor, Request, Verdict};
use ebb_crds::{Backlog, Kind, NodeSet, NodeState, NodeStatus, REPAIR_ANNOTATION, StoragePool, StoragePoolStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde::Serialize;

use crate::data::Bucket;
use crate::power::WakeLease;
use crate::progress;
use crate::session::{Reach, Session};
use crate::status::{Output, is_sleeper, last_seen, printable, staleness_warning};

/// The most objects that a report in JSON names. Text names all of them, as they are found.
const MAX_NAMED: usize = 100_000;

#[derive(clap::Args)]
pub struct Repair {
    /// Repair what is lost or damaged now, however busy the pool is. Later failures wait as usual
    #[arg(long, required = true)]
    now: bool,
}

impl Repair {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        session.resources.require_operator()?;
        let pool = session.pool().await?;
        if let Some(warning) = staleness_warning(&pool, Timestamp::now()) {
            eprintln!("{warning}");
        }
        session.resources.annotate(&pool, REPAIR_ANNOTATION, &Timestamp::now().to_string()).await?;
        let before = pool.status.clone().unwrap_or_default();
        // The operator has acted on the request once repair is no longer deferred, or has another deadline.
        let look = |pool: &StoragePool| {
            let status = pool.status.as_ref()?;
            if pool.is("RepairDeferred") && status.repair.deadline == before.repair.deadline {
                return None;
            }
            status.conditions.get("RepairDeferred").map(|_| status.clone())
        };
        let after = session.watch(&pool.name_any(), look).await?;
        for line in outcome(&before, &after) {
            writeln!(stdout(), "{}", printable(&line))?;
        }
        Ok(())
    }
}

fn repair_count(status: &StoragePoolStatus) -> u64 {
    let Backlog { g1, g2, g3, g4 } = status.repair.backlog;
    g1 + g2 + g3 + g4
}

/// What `ebb repair --now` has done and what is left, from the pool's status `before` and `after` the request.
fn outcome(before: &StoragePoolStatus, after: &StoragePoolStatus) -> Vec<String> {
    let count = repair_count(before);
    let done = if before.conditions.holds("RepairDeferred") {
        format!("Ended the deferral: {count} repairs now run without waiting, as asked.")
    } else if count > 0 {
        format!("No repair was deferred. The {count} that were running now get the full rate, as asked.")
    } else {
        "No repair was waiting, so none was started.".to_string()
    };

    let mut lines = vec![done];
    if count > 0 && repair_count(after) == 0 {
        lines.push("They have ended already.".into());
    }
    for name in ["Protected", "Balanced"] {
        if let Some(condition) = after.conditions.get(name)
            && !after.conditions.holds(name)
        {
            lines.push(format!("The pool is not yet {}: {}", name.to_lowercase(), condition.message));
        }
    }
    for node in after.nodes.iter().filter(|node| node.state == NodeState::Unreachable && !node.planned_outage) {
        let name = &node.name;
        lines.push(format!(
            "{name} is not rebuilt until it counts as lost. If it will not return, run \
             `ebb node retire --no-wait {name}`, and then this command again."
        ));
    }
    lines
}

#[derive(clap::Args)]
pub struct Fsck {
    /// Wake the sleeping nodes, and read every byte. Otherwise only the presence and length of files are checked
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    output: Output,
    /// No finding is printed but the objects that are lost.
    #[arg(skip)]
    lost_only: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    files: u64,
    /// Files on nodes that are not awake.
    unchecked_files: u64,
    damaged_files: u64,
    objects: u64,
    degraded_objects: u64,
    damaged_objects: u64,
    lost_objects: u64,
    findings: Vec<Finding>,
    /// The nodes whose files count as present without having been checked.
    sleepers: Vec<Absentee>,
    /// The nodes whose files count as missing.
    failed_nodes: Vec<Absentee>,
    /// The buckets that recoveries have made.
    #[serde(skip)]
    stray_buckets: Vec<String>,
}

impl Report {
    fn print_summary(&self) -> std::io::Result<()> {
        for node in &self.sleepers {
            writeln!(stdout(), "{}", node.line("its files count as present"))?;
        }
        for node in &self.failed_nodes {
            writeln!(stdout(), "{}", node.line("its files count as missing"))?;
        }
        let Self { files, damaged_files, unchecked_files, .. } = self;
        writeln!(stdout(), "{files} files: {damaged_files} damaged, {unchecked_files} on nodes that are not awake")?;
        let Self { objects, degraded_objects: degraded, damaged_objects: damaged, lost_objects: lost, .. } = self;
        writeln!(stdout(), "{objects} objects: {degraded} degraded, {damaged} damaged, {lost} lost")
    }
}

/// A node that should hold files, and does not answer.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Absentee {
    name: String,
    state: NodeState,
    last_seen: Option<Time>,
}

impl Absentee {
    fn list(pool: &StoragePool, filter: fn(&NodeStatus) -> bool) -> Vec<Self> {
        let nodes = pool.status.iter().flat_map(|status| &status.nodes);
        let holders = nodes.filter(|node| node.set != NodeSet::Waiting && node.replaced_by.is_none());
        let absentee =
            |node: &NodeStatus| Self { name: node.name.clone(), state: node.state, last_seen: node.last_seen.clone() };
        holders.filter(|node| filter(node)).map(absentee).collect()
    }

    fn line(&self, consequence: &str) -> String {
        let seen = last_seen(self.state, self.last_seen.as_ref());
        printable(&format!("{} is {:?}, last seen {seen}: {consequence}", self.name, self.state))
    }
}

#[derive(Serialize)]
struct Finding {
    path: String,
    state: Verdict,
}

/// Prints each object that cannot be read, and fails if there is one.
pub async fn name_lost_objects(session: &Session<impl Reach>) -> Result<()> {
    let fsck = Fsck { deep: false, output: Output::default(), lost_only: true };
    // A check that is not deep never takes the lease, so the lease needs no ending.
    let mut wake = WakeLease::new(session).await?;
    let Report { objects, lost_objects, stray_buckets, .. } = fsck.check(session, &mut wake).await?;
    for bucket in stray_buckets {
        writeln!(stdout(), "A recovery has made a bucket for objects that had lost theirs: s3://{bucket}")?;
    }
    writeln!(stdout(), "{} of {objects} objects can be read.", objects - lost_objects)?;
    ensure!(lost_objects == 0, "{lost_objects} objects cannot be read: delete them, or write them again");
    Ok(())
}

impl Fsck {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let mut wake = WakeLease::new(session).await?;
        let report = self.check(session, &mut wake).await;
        // The pool is read before the lease ends, since the nodes that were checked then go back to sleep.
        let pool = session.pool().await;
        wake.end().await?;
        let mut report = report?;
        let pool = pool?;
        report.sleepers = Absentee::list(&pool, is_sleeper);
        report.failed_nodes =
            Absentee::list(&pool, |node| matches!(node.state, NodeState::Unreachable | NodeState::Lost));
        if self.output.is_json() {
            Output::json(&report)?;
        } else {
            report.print_summary()?;
        }
        ensure!(report.lost_objects == 0, "{} objects cannot be read", report.lost_objects);
        let proviso = if report.sleepers.is_empty() { "" } else { " if its sleepers wake" };
        ensure!(
            report.damaged_files + report.degraded_objects + report.damaged_objects == 0,
            "the pool needs repair, and nothing is lost{proviso}: see `ebb status`"
        );
        Ok(())
    }

    async fn check(&self, session: &Session<impl Reach>, wake: &mut WakeLease<'_, impl Reach>) -> Result<Report> {
        let pool = Bucket::of_pool(session).await?;
        let bar = progress::spinner();
        let mut report = Report::default();
        let cursor = Cursor::Files(Default::default(), None);
        let mut request = Request { format: fsck::FORMAT, deep: self.deep, cursor, found: BTreeSet::new() };
        loop {
            if self.deep {
                wake.renew().await?;
            }
            let reply = pool.check(&request).await?;
            report.files += reply.files;
            report.unchecked_files += reply.unchecked;
            report.objects += reply.objects;
            for (node, segment) in reply.damaged_files {
                report.damaged_files += 1;
                if request.found.len() < fsck::MAX_FOUND {
                    request.found.insert(segment);
                }
                if !self.lost_only {
                    self.print_finding(&bar, "BadFile", &format!("{node}: segments/{segment}"))?;
                }
            }
            for (path, state) in reply.findings {
                match state {
                    Verdict::Lost => report.lost_objects += 1,
                    Verdict::Damaged => report.damaged_objects += 1,
                    Verdict::Degraded | Verdict::Sound => report.degraded_objects += 1,
                }
                if state == Verdict::Lost || !self.lost_only {
                    self.print_finding(&bar, &format!("{state:?}"), &path)?;
                }
                if report.findings.len() < MAX_NAMED {
                    report.findings.push(Finding { path, state });
                }
            }
            bar.set_message(format!("{} files, {} objects", report.files, report.objects));
            let Some(next) = reply.next else { break };
            if let Cursor::Objects(bucket, None) = &next
                && bucket.starts_with(STRAY_BUCKET_PREFIX)
            {
                report.stray_buckets.push(bucket.clone());
            }
            request.cursor = next;
        }
        bar.finish_and_clear();
        Ok(report)
    }

    fn print_finding(&self, bar: &indicatif::ProgressBar, state: &str, what: &str) -> std::io::Result<()> {
        if self.output.is_json() {
            Ok(())
        } else {
            bar.suspend(|| writeln!(stdout(), "{state:8}  {}", printable(what)))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::status::tests::{node, pool_with};

    #[test]
    fn repairs_that_end_at_once_are_still_reported() {
        let mut deferred = StoragePoolStatus::default();
        deferred.repair.backlog.g4 = 3;
        deferred.conditions.set("RepairDeferred", true, "PoolBusy", "3 repairs wait");
        assert_eq!(
            outcome(&deferred, &StoragePoolStatus::default()),
            ["Ended the deferral: 3 repairs now run without waiting, as asked.", "They have ended already."]
        );
    }

    #[test]
    fn a_node_in_its_grace_period_is_named_with_the_command_that_ends_it() {
        let mut status = pool_with(json!({"nodes": [node("lake-0", "Unreachable")]})).status.unwrap();
        status.conditions.set("Protected", false, "NodeUnreachable", "lake-0 unreachable");
        let lines = outcome(&status, &status);
        assert_eq!(lines[0], "No repair was waiting, so none was started.");
        assert_eq!(lines[1], "The pool is not yet protected: lake-0 unreachable");
        assert!(lines[2].contains("`ebb node retire --no-wait lake-0`"), "{lines:?}");
    }
}

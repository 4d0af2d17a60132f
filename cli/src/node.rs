//! `ebb node`.

use std::collections::BTreeSet;
use std::io::{Write, stdout};

use anyhow::{Context, Result, bail, ensure};
use ebb_crds::{ALLOW_SWEEP_ANNOTATION, NodeState, NodeStatus, RETIRE_ANNOTATION, StoragePool};
use kube::ResourceExt;

use crate::progress;
use crate::session::{Reach, Session};
use crate::status::printable;

#[derive(clap::Subcommand)]
pub enum Node {
    /// Move a node's data to a spare, and remove the node from the pool
    Retire {
        name: String,
        /// Withdraw the request, if no spare has taken the node's place yet
        #[arg(long)]
        cancel: bool,
        /// Return at once. The pool's condition Balanced says when it is done
        #[arg(long)]
        no_wait: bool,
    },
    /// Let a node whose sweep has stopped move the files that have no row to quarantine. Run `ebb fsck` first
    AllowSweep {
        name: String,
        /// The id of the stop. Without it, the command says what it would allow
        stop: Option<String>,
    },
}

fn nodes(pool: &StoragePool) -> impl Iterator<Item = &NodeStatus> {
    pool.status.iter().flat_map(|status| &status.nodes)
}

fn find<'a>(pool: &'a StoragePool, name: &str) -> Result<&'a NodeStatus> {
    let node = nodes(pool).find(|node| node.name == name);
    node.with_context(|| format!("the pool {} has no node {name:?}: see `ebb status`", pool.name_any()))
}

fn is_retired(pool: &StoragePool, name: &str) -> bool {
    find(pool, name).is_ok_and(|node| node.state == NodeState::Retired)
}

impl Node {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        session.resources.require_operator()?;
        match self {
            Self::Retire { name, cancel: true, .. } => cancel_retirement(session, &name).await,
            Self::Retire { name, no_wait: true, .. } => {
                request_retirement(session, &name).await?;
                Ok(writeln!(stdout(), "{name} is to be retired")?)
            }
            Self::Retire { name, .. } => retire(session, &name).await,
            Self::AllowSweep { name, stop } => allow_sweep(session, &name, stop).await,
        }
    }
}

/// The nodes other than `name` that are still to be retired.
fn others_to_retire(pool: &StoragePool, name: &str) -> BTreeSet<String> {
    pool.to_retire().into_iter().filter(|other| other != name && !is_retired(pool, other)).collect()
}

async fn cancel_retirement(session: &Session<impl Reach>, name: &str) -> Result<()> {
    let pool = session.pool().await?;
    let has_begun = matches!(find(&pool, name)?.state, NodeState::Leaving | NodeState::Retired);
    ensure!(!has_begun, "{name} has given up its place already");
    let names = others_to_retire(&pool, name);
    session.resources.annotate(&pool, RETIRE_ANNOTATION, &Vec::from_iter(names).join(",")).await?;
    Ok(writeln!(stdout(), "{name} stays")?)
}

/// Adds `name` to the nodes that are to be retired, and returns its pool.
async fn request_retirement(session: &Session<impl Reach>, name: &str) -> Result<StoragePool> {
    let pool = session.pool().await?;
    let mut names = others_to_retire(&pool, name);
    names.insert(find(&pool, name)?.name.clone());
    session.resources.annotate(&pool, RETIRE_ANNOTATION, &Vec::from_iter(names).join(",")).await?;
    Ok(pool)
}

async fn retire(session: &Session<impl Reach>, name: &str) -> Result<()> {
    let pool = request_retirement(session, name).await?;
    let bar = progress::spinner();
    let is_done = |pool: &StoragePool| {
        let Some(status) = &pool.status else { return false };
        let Some(balanced) = status.conditions.get("Balanced") else { return false };
        bar.set_message(printable(&balanced.message));
        is_retired(pool, name) && status.conditions.holds("Protected")
    };
    session.wait_until(&pool.name_any(), is_done).await?;
    bar.finish_and_clear();
    Ok(writeln!(stdout(), "{name} is retired, and its volume may be deleted")?)
}

fn is_running(node: &NodeStatus) -> bool {
    matches!(node.state, NodeState::Awake | NodeState::Leaving)
}

async fn allow_sweep(session: &Session<impl Reach>, name: &str, asked: Option<String>) -> Result<()> {
    let pool = session.pool().await?;
    let node = find(&pool, name)?;
    ensure!(is_running(node), "{name} is not awake. If it sleeps, run `ebb wake {name}` first");
    let Some(stop) = &node.stopped_sweep else { bail!("the sweep of {name} has not stopped") };
    // The stop may have been replaced by a larger one since the administrator looked.
    ensure!(
        asked.as_ref() == Some(&stop.id),
        "{} files of {name} have no row. Run `ebb fsck`, and if nothing is missing, `ebb node allow-sweep {name} {}`",
        stop.files,
        printable(&stop.id)
    );

    // Other nodes may not have heard yet that their stops are allowed.
    let allowed_before = pool.allowed_sweeps().unwrap_or_default();
    let is_allowed = |id: &&str| *id == stop.id || allowed_before.iter().any(|allowed| allowed.to_string() == *id);
    let stops = nodes(&pool).filter_map(|node| Some(node.stopped_sweep.as_ref()?.id.as_str()));
    let ids = Vec::from_iter(stops.filter(is_allowed));
    session.resources.annotate(&pool, ALLOW_SWEEP_ANNOTATION, &ids.join(",")).await?;

    let bar = progress::spinner();
    bar.set_message(format!("{name} is moving {} files to quarantine", stop.files));
    let look = |pool: &StoragePool| {
        let node = find(pool, name).ok()?;
        let is_waiting = node.stopped_sweep.as_ref().is_some_and(|now| now.id == stop.id);
        (!is_waiting || !is_running(node)).then(|| node.clone())
    };
    let node = session.watch(&pool.name_any(), look).await?;
    bar.finish_and_clear();
    ensure!(is_running(&node), "{name} has stopped running before its sweep ended");
    if let Some(later) = node.stopped_sweep {
        bail!(
            "the sweep of {name} has stopped again, now for {} files. Run `ebb fsck` before you allow that",
            later.files
        );
    }
    Ok(writeln!(stdout(), "the sweep of {name} has gone on")?)
}

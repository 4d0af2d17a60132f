//! `ebb node`.

use std::collections::BTreeSet;
use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use ebb_crds::{NodeState, RETIRE_ANNOTATION, StoragePool};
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
}

fn state(pool: &StoragePool, name: &str) -> Option<NodeState> {
    Some(pool.status.as_ref()?.nodes.iter().find(|node| node.name == name)?.state)
}

impl Node {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let Self::Retire { name, cancel, no_wait } = self;
        session.resources.require_operator()?;
        let pool = session.pool().await?;
        let before = state(&pool, &name);
        ensure!(before.is_some(), "the pool {} has no node {name:?}: see `ebb status`", pool.name_any());
        let has_begun = matches!(before, Some(NodeState::Leaving | NodeState::Retired));
        ensure!(!(cancel && has_begun), "{name} has given up its place already");

        let mut names = BTreeSet::from_iter(pool.to_retire());
        names.retain(|other| *other != name && state(&pool, other) != Some(NodeState::Retired));
        names.extend((!cancel).then(|| name.clone()));
        session.resources.annotate(&pool, RETIRE_ANNOTATION, &Vec::from_iter(names).join(",")).await?;
        if cancel || no_wait {
            return Ok(writeln!(stdout(), "{name} {}", if cancel { "stays" } else { "is to be retired" })?);
        }

        let bar = progress::spinner();
        let look = |pool: &StoragePool| {
            let conditions = &pool.status.as_ref()?.conditions;
            bar.set_message(printable(&conditions.get("Balanced")?.message).to_string());
            (state(pool, &name) == Some(NodeState::Retired) && conditions.holds("Protected")).then_some(())
        };
        session.watch(&pool.name_any(), look).await?;
        bar.finish_and_clear();
        Ok(writeln!(stdout(), "{name} is retired, and its volume may be deleted")?)
    }
}

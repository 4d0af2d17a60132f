//! `ebb recover`.

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ebb_crds::{Kind, RECOVER_ANNOTATION, RecoveryOffer, RecoveryStatus, StoragePool};
use indicatif::HumanBytes;
use kube::ResourceExt;

use crate::progress;
use crate::repair::name_lost_objects;
use crate::session::{Reach, Session};
use crate::status::printable;

/// How long the operator may take to act on `ebb node retire`.
const RETIREMENT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Recover {
    /// Restore the lost metadata. Without this, nothing is changed
    #[arg(long)]
    yes: bool,
}

fn recovery(pool: &StoragePool) -> Option<&RecoveryStatus> {
    pool.status.as_ref()?.recovery.as_ref()
}

fn ready_message(pool: &StoragePool) -> String {
    let ready = pool.status.as_ref().and_then(|status| status.conditions.get("Ready"));
    ready.map_or("the pool has no status yet".into(), |ready| printable(&ready.message).to_string())
}

impl Recover {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        session.resources.require_operator()?;
        let name = session.pool().await?.name_any();
        let pool = until_searched(session, &name).await?;
        let Some(recovery) = recovery(&pool) else {
            ensure!(
                pool.is("Ready"),
                "no metadata is known to be lost, but the pool is not ready: {}",
                ready_message(&pool)
            );
            return check_objects(session, &name).await;
        };

        if !recovery.awaited_owners.is_empty() {
            bail!(
                "the only copy of some metadata may be on {}. Bring back each node that can return. Give up any other \
                 with `ebb node retire --no-wait NAME`, and run `ebb recover` again",
                printable(&recovery.awaited_owners.join(", "))
            );
        }
        describe_state(&pool, recovery)?;
        if !self.yes {
            if recovery.offer.is_some() {
                writeln!(stdout(), "This command has changed nothing. To accept that, run `ebb recover --yes`.")?;
            }
            return Ok(());
        }
        if let Some(offer) = &recovery.offer {
            approve(session, &pool, offer).await?;
        }
        until_recovered(session, &name).await?;
        writeln!(stdout(), "The pool is back in service.")?;
        check_objects(session, &name).await
    }
}

/// Says whether a recovery is under way, and what the operator offers. It fails if nothing can be restored.
fn describe_state(pool: &StoragePool, recovery: &RecoveryStatus) -> Result<()> {
    if recovery.running {
        writeln!(stdout(), "A recovery is under way: {}.", ready_message(pool))?;
        if recovery.offer.is_some() {
            writeln!(stdout(), "It tries again by itself. If the error stays, the rest can be restored like this:")?;
        }
    }
    match &recovery.offer {
        Some(offer) => describe(offer),
        None if recovery.running => Ok(()),
        None => bail!("metadata is lost, and cannot be restored: a pool at version 1 has no checkpoints"),
    }
}

/// Names the objects that are lost. The status follows a loss by some seconds, so that is watched meanwhile.
async fn check_objects(session: &Session<impl Reach>, name: &str) -> Result<()> {
    let checked = tokio::select! {
        checked = name_lost_objects(session) => checked,
        noticed = session.wait_until(name, |pool: &StoragePool| recovery(pool).is_some()) => {
            noticed?;
            bail!("some metadata has just become unavailable: run `ebb recover` again")
        }
    };
    checked?;
    let pool = session.pool().await?;
    let protected = pool.status.as_ref().and_then(|status| status.conditions.get("Protected"));
    ensure!(
        protected.is_none_or(|condition| condition.reason != "BeyondTolerance"),
        "some stripes cannot be rebuilt. Download each object that `ebb fsck` calls Damaged, and upload it again"
    );
    Ok(writeln!(stdout(), "No metadata is missing, and there is nothing to restore.")?)
}

/// Waits until the nodes have woken and said which checkpoints they hold, and for a retirement that has just been
/// asked.
async fn until_searched(session: &Session<impl Reach>, name: &str) -> Result<StoragePool> {
    let bar = progress::spinner();
    let started = Instant::now();
    let is_retiring = |pool: &StoragePool, recovery: &RecoveryStatus| {
        let is_asked = recovery.awaited_owners.iter().any(|owner| pool.to_retire().contains(owner));
        is_asked && started.elapsed() < RETIREMENT_PATIENCE
    };
    let look = |pool: &StoragePool| match recovery(pool) {
        Some(recovery) if is_retiring(pool, recovery) => None,
        Some(recovery) if !recovery.searching.is_empty() => {
            bar.set_message(format!("looking for checkpoints on {}", printable(&recovery.searching.join(", "))));
            None
        }
        _ => Some(pool.clone()),
    };
    let pool = session.watch(name, look).await;
    bar.finish_and_clear();
    pool
}

fn describe(offer: &RecoveryOffer) -> Result<()> {
    let RecoveryOffer { shards, lost_shards, shards_without_checkpoint, objects, .. } = offer;
    let mut out = stdout().lock();
    writeln!(out, "{lost_shards} of the pool's {shards} metadata shards have no copy left.")?;
    if lost_shards < shards {
        writeln!(out, "The objects in the other {} shards stay as they are.", shards - lost_shards)?;
    }
    if let Some(as_of) = &offer.as_of {
        let count = lost_shards - shards_without_checkpoint;
        let size = HumanBytes(offer.bytes);
        writeln!(out, "{count} can be restored from checkpoints, with {objects} objects ({size}).")?;
        writeln!(out, "Whether their bytes can still be read is checked afterwards.")?;
        writeln!(out, "Those shards go back to how they were at {} or later. In them:", as_of.0)?;
        writeln!(out, "  - objects that were written since then are omitted;")?;
        writeln!(out, "  - objects that were deleted or overwritten since then are revived as they were.")?;
    }
    if *shards_without_checkpoint > 0 {
        writeln!(out, "{shards_without_checkpoint} have no checkpoint, and start empty: their objects are gone.")?;
    }
    if offer.includes_buckets {
        writeln!(out, "One of the lost shards has the list of buckets. Datasets get their buckets and keys back.")?;
        writeln!(out, "Objects that remain of a bucket that is not restored get a bucket named recovered-ID.")?;
    }
    writeln!(out, "Every job that has not ended will fail.")?;
    if !offer.silent_nodes.is_empty() {
        let names = offer.silent_nodes.join(", ");
        writeln!(out, "These nodes do not answer: {}.", printable(&names))?;
        writeln!(out, "If one can return with its disk, bring it back first: it may heal its shards with no loss.")?;
    }
    Ok(())
}

/// What has become of an approval.
#[derive(PartialEq, Eq)]
enum Approval {
    ActedOn,
    /// The offer changed before the operator saw the approval.
    Outdated,
}

/// Returns once the operator has acted on `offer`.
async fn approve(session: &Session<impl Reach>, pool: &StoragePool, offer: &RecoveryOffer) -> Result<()> {
    session.resources.annotate(pool, RECOVER_ANNOTATION, &offer.id).await?;
    let look = |pool: &StoragePool| {
        let Some(recovery) = recovery(pool) else { return Some(Approval::ActedOn) };
        if recovery.offer.as_ref().is_some_and(|current| current.id == offer.id) {
            return None;
        }
        Some(if recovery.running { Approval::ActedOn } else { Approval::Outdated })
    };
    if session.watch(&pool.name_any(), look).await? == Approval::ActedOn {
        return Ok(());
    }
    // The same offer could come again, when nobody is watching.
    session.resources.annotate(pool, RECOVER_ANNOTATION, "").await?;
    bail!("the pool has changed meanwhile, and nothing was restored: run `ebb recover` again")
}

fn awaits_approval(pool: &StoragePool) -> bool {
    recovery(pool).is_some_and(|recovery| !recovery.running && recovery.offer.is_some())
}

async fn until_recovered(session: &Session<impl Reach>, name: &str) -> Result<()> {
    let mut said = String::new();
    let look = |pool: &StoragePool| {
        let message = ready_message(pool);
        if !pool.is("Ready") && message != said {
            eprintln!("{message}");
            said = message;
        }
        (pool.is("Ready") || awaits_approval(pool)).then(|| pool.clone())
    };
    let pool = session.watch(name, look).await?;
    ensure!(!awaits_approval(&pool), "metadata is still lost: run `ebb recover` again");
    Ok(())
}

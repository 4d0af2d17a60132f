//! This node's part in a recovery that the map says has been approved. A step that is cut short is repeated whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{self, CatalogueDraft};
use ebb_core::checkpoint::{self, CheckpointRow, Readable};
use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::object::rows;
use ebb_core::pool::{CheckpointReport, PoolMap};
use ebb_protocol::calls::checkpoints::ListFragments;
use ebb_protocol::calls::metadata::primary_of;
use ebb_runtime::now;
use parking_lot::Mutex;

use super::Checkpoints;
use super::reader::Reader;
use super::{inventory, strays};
use crate::meta::Import;
use crate::{Error, Result};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const ROWS_PER_STEP: usize = 4096;

#[derive(Default)]
struct RestoreProgress {
    /// For each shard that has been restored, the `since` epoch of the list of replicas for which that was done.
    restored: BTreeMap<ShardId, Epoch>,
    /// The `since` epoch of the recovery in which objects with no bucket have been given one.
    has_sheltered_strays: Option<Epoch>,
    /// Why the last attempt failed.
    trouble: Option<String>,
}

#[derive(Default)]
pub(super) struct Restorer(Mutex<RestoreProgress>);

enum RestoreStep {
    Restore { shard: ShardId, since: Epoch, checkpoint: Option<Uid> },
    ShelterStrays { since: Epoch },
}

impl Restorer {
    pub fn describe(&self, map: &PoolMap, report: &mut CheckpointReport) {
        if map.recovery.is_some() {
            let progress = self.0.lock();
            report.restored = progress.restored.clone().into_iter().collect();
            report.has_sheltered_strays = progress.has_sheltered_strays;
            report.recovery_trouble = progress.trouble.clone();
        }
    }

    /// The steps that `map` asks of `node`, and that it has yet to do.
    fn steps(&self, node: NodeId, map: &PoolMap) -> Vec<RestoreStep> {
        let Some(recovery) = &map.recovery else { return Vec::new() };
        let progress = self.0.lock();
        let mut steps = Vec::new();
        for (shard, replicas) in map.shards().filter(|(_, replicas)| replicas.primary() == node) {
            if let Some(&checkpoint) = recovery.pending.get(&shard)
                && progress.restored.get(&shard) != Some(&replicas.since)
            {
                steps.push(RestoreStep::Restore { shard, since: replicas.since, checkpoint });
            }
        }
        let leads_directory = primary_of(map, rows::directory()).is_ok_and(|(_, replica)| replica == node);
        if recovery.pending.is_empty() && leads_directory && progress.has_sheltered_strays != Some(recovery.since) {
            steps.push(RestoreStep::ShelterStrays { since: recovery.since });
        }
        steps
    }
}

pub(super) async fn run(checkpoints: Arc<Checkpoints>) {
    let restorer = &checkpoints.restorer;
    let mut maps = checkpoints.peers.maps();
    loop {
        let map = maps.borrow_and_update().clone();
        let mut trouble = None;
        for step in restorer.steps(checkpoints.peers.id, &map) {
            if let Err(error) = perform(&checkpoints, step).await {
                tracing::warn!(%error, "a step of the recovery has failed; will try again");
                trouble = Some(error.to_string());
            }
        }
        restorer.0.lock().trouble.clone_from(&trouble);
        if trouble.is_some() {
            tokio::time::sleep(RETRY_INTERVAL).await;
        } else if maps.changed().await.is_err() {
            return;
        }
    }
}

async fn perform(checkpoints: &Checkpoints, step: RestoreStep) -> Result<()> {
    let progress = &checkpoints.restorer.0;
    match step {
        RestoreStep::Restore { shard, since, checkpoint } => {
            restore(checkpoints, shard, since, checkpoint).await?;
            tracing::warn!(%shard, has_checkpoint = checkpoint.is_some(), "a lost metadata shard has been restored");
            progress.lock().restored.insert(shard, since);
        }
        RestoreStep::ShelterStrays { since } => {
            strays::shelter(&checkpoints.meta).await?;
            progress.lock().has_sheltered_strays = Some(since);
        }
    }
    Ok(())
}

/// Makes a new copy of `shard` from the approved `checkpoint`, or from nothing.
///
/// Most rows go straight into the copy. The rows of each catalogue are gathered in a draft instead, to which the later
/// amendments are applied, and which is then reconciled with the files that the nodes have.
async fn restore(checkpoints: &Checkpoints, shard: ShardId, since: Epoch, checkpoint: Option<Uid>) -> Result<()> {
    if Import::is_finished(&checkpoints.store, shard, since)? {
        return Ok(());
    }
    let map = checkpoints.peers.map();
    let counted_on = map.recovery.iter().flat_map(|recovery| recovery.holders.iter().copied());
    let holders = BTreeSet::from_iter(counted_on.chain(map.awake().map(|member| member.id)));
    let found = find_checkpoints(checkpoints, shard, &holders).await?;
    let base = checkpoint.map(|id| approved(&found, shard, id)).transpose()?;
    let is_in_shard = |group: &_| map.shard_of(catalogue::route(*group)) == Some(shard);
    let mut drafts = Vec::from_iter(map.groups().into_iter().filter(is_in_shard).map(CatalogueDraft::new));

    let import = Import::begin(&checkpoints.store, shard, since).await?;
    let amendments = checkpoint::amendments(&found, base.map(|base| &base.manifest));
    if let Some(base) = base {
        let mut reader = Reader::new(&checkpoints.peers, base);
        while let Some(entries) = reader.next().await? {
            import.add(divert(entries, &mut drafts)).await?;
        }
    }
    for amendment in amendments {
        divert(read_amendment(checkpoints, amendment).await?, &mut drafts);
    }
    for draft in drafts {
        let entries = reconcile(checkpoints, map.clone(), draft, &holders).await?;
        for step in entries.chunks(ROWS_PER_STEP) {
            import.add(step.to_vec()).await?;
        }
    }
    import.finish().await
}

/// Gives the rows of a catalogue, corrected by the files that `holders` have.
async fn reconcile(
    checkpoints: &Checkpoints,
    map: Arc<PoolMap>,
    draft: CatalogueDraft,
    holders: &BTreeSet<NodeId>,
) -> Result<Vec<CheckpointRow>> {
    let mut inventory = inventory::take(&checkpoints.peers, draft.group, holders).await?;
    inventory::measure(&checkpoints.peers, draft.files_to_measure(&inventory)?, &mut inventory).await?;
    let now = now();
    Ok(ebb_runtime::spawn_blocking(move || draft.reconcile(&map, inventory, now)).await??)
}

/// Gives each of `entries` to the catalogue that it belongs to, and returns the others.
fn divert(entries: Vec<CheckpointRow>, drafts: &mut [CatalogueDraft]) -> Vec<CheckpointRow> {
    let mut others = Vec::new();
    for entry in entries {
        match drafts.iter_mut().find(|draft| draft.covers(&entry.key)) {
            Some(draft) => draft.apply(entry),
            None => others.push(entry),
        }
    }
    others
}

/// Finds the checkpoints of `shard` of which `holders` have enough fragments. It fails unless every holder answers.
async fn find_checkpoints(
    checkpoints: &Checkpoints,
    shard: ShardId,
    holders: &BTreeSet<NodeId>,
) -> Result<Vec<Readable>> {
    let mut fragments = Vec::new();
    for &holder in holders {
        let held = checkpoints.peers.call(holder, &ListFragments { shard }).await.map_err(|error| {
            Error::Unavailable(format!("{error}: if it will not return, `ebb recover` says what can be had without it"))
        })?;
        fragments.extend(held.into_iter().map(|fragment| (holder, fragment)));
    }
    Ok(checkpoint::readable(fragments))
}

/// No other checkpoint may stand in for the one that was approved, since it would omit or revive more.
fn approved(found: &[Readable], shard: ShardId, id: Uid) -> Result<&Readable> {
    found.iter().find(|readable| readable.manifest.id == id).ok_or_else(|| {
        let advice = "`ebb recover` says what can be had without it";
        Error::Damaged(format!("too few pieces are left of the checkpoint of metadata shard {shard}: {advice}"))
    })
}

/// An amendment counts whole or not at all. A fragment that fails is not listed again, so the next attempt does
/// without.
async fn read_amendment(checkpoints: &Checkpoints, amendment: &Readable) -> Result<Vec<CheckpointRow>> {
    let mut reader = Reader::new(&checkpoints.peers, amendment);
    let mut changes = Vec::new();
    while let Some(entries) = reader.next().await? {
        changes.extend(entries);
    }
    Ok(changes)
}

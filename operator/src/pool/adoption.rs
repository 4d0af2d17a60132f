//! A pool that has volumes and no map: its nodes are started, and asked for theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use ebb_core::id::NodeId;
use ebb_core::pool::PoolMap;
use ebb_crds::{StoragePool, StoragePoolStatus};
use ebb_protocol::calls::control;

use super::Tracker;
use crate::context::{Context, name_of};
use crate::platform::Platform;

/// How long every volume is waited for, before enough of them will do.
const PATIENCE: Duration = Duration::from_secs(60);

/// Gives up a stored map that is older than the nodes' own, so that the next round adopts theirs.
pub(super) async fn start_over<P: Platform>(
    context: &Context<P>,
    pool: &StoragePool,
    tracker: &mut Tracker,
    token: String,
    status: &mut StoragePoolStatus,
) -> Result<()> {
    context.platform.discard_map(pool, token).await?;
    context.views.lock().remove(&name_of(pool));
    tracker.adopting = None;
    let message = "the stored map is older than the nodes' own, as after a restore: theirs is being recovered";
    context.platform.event(pool, "MapSuperseded", message, true).await;
    status.conditions.set("Ready", false, "Adopting", message);
    status.conditions.set("Protected", false, "Adopting", message);
    Ok(())
}

/// One look at the volumes that were `found`. It gives the map to store, once that is known.
pub(super) async fn step<P: Platform>(
    context: &Context<P>,
    pool: &StoragePool,
    tracker: &mut Tracker,
    found: &BTreeSet<NodeId>,
    status: &mut StoragePoolStatus,
) -> Result<Option<PoolMap>> {
    let platform = &context.platform;
    let spec = super::model(platform, pool);
    let provisional = PoolMap::provisional(&spec, found);
    let observation = platform.observe(pool, &provisional).await?;
    let sightings = tracker.sight(pool, &provisional, &observation, &BTreeMap::new()).await;
    // With no map, it switches on every machine that the pool has switched off.
    let machines = platform.machines(pool, None).await?;
    context.switchboard(pool).lock().await.tend(context, pool, None, &machines).await;
    let certified = tracker.certify(context, pool, &provisional).await;
    platform.run_nodes(pool, &provisional, None).await.and(certified)?;

    let reports = BTreeMap::from_iter(sightings.iter().filter_map(|(&node, it)| Some((node, it.report.as_ref()?))));
    let pools = BTreeSet::from_iter(reports.values().filter_map(|report| report.pool));
    ensure!(
        pools.len() <= 1,
        "its retained volumes are of {} different pools: remove those that are not wanted",
        pools.len()
    );
    let is_patient = tracker.adopting.get_or_insert_with(Instant::now).elapsed() < PATIENCE;
    let silent = match reports.iter().filter(|(_, it)| it.pool.is_some()).max_by_key(|(_, report)| report.epoch) {
        None if reports.len() == found.len() => return Ok(Some(PoolMap::create(ebb_runtime::new_uid(), &spec))),
        None => found.iter().copied().filter(|node| !reports.contains_key(node)).collect(),
        Some((&newest, _)) => {
            let map = control::fetch_map(tracker.peer(newest).context("the node has gone")?).await?;
            match map.resume(found, &reports, is_patient) {
                Ok(map) => {
                    let message = format!("{} volumes hold the pool's map, which is restored", reports.len());
                    platform.event(pool, "VolumesAdopted", &message, false).await;
                    return Ok(Some(map));
                }
                Err(silent) => silent,
            }
        }
    };
    let describe = |node: &NodeId| {
        let obstacle = observation.nodes.get(node).and_then(|it| it.message.as_ref());
        format!("{}{}", spec.node_name(*node), obstacle.map(|it| format!(" ({it})")).unwrap_or_default())
    };
    let names = Vec::from_iter(silent.iter().take(5).map(describe)).join(", ");
    status.conditions.set(
        "Ready",
        false,
        "Adopting",
        format!("the pool has retained volumes and no map: waiting for {names}"),
    );
    Ok(None)
}

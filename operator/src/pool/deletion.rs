//! Cleaning up after a deleted pool.

use std::time::Duration;

use ebb_crds::{Dataset, DeletionPolicy, StoragePool};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Result;
use crate::error::with_causes;
use crate::names::{self, ResourceName, namespace_of};
use crate::ownership::{is_protected_in, volume_policy};
use crate::platform::{EventKind, Platform};
use crate::power::{Goal, PowerController};
use crate::reconcile::Cleanup;

/// How long a deleted pool tries to switch its machines on, beyond a shutdown that may be under way.
const GIVE_BACK_PATIENCE: Duration = Duration::from_secs(60);

/// Switches on and uncordons the machines that the pool has switched off. The first attempt `began` then.
pub(super) async fn give_back_machines(
    platform: &impl Platform,
    pool: &StoragePool,
    power: &Mutex<PowerController>,
    began: Instant,
) -> Result<Cleanup> {
    let map = match platform.load_map(pool).await {
        Ok(stored) => stored.map(|stored| stored.map),
        Err(error) => {
            let cause = with_causes(&error);
            tracing::warn!(pool = %ResourceName::of(pool), "its machines are given back without its map: {cause}");
            None
        }
    };
    let mut machines = platform.machines(pool, map.as_ref()).await?;
    machines.retain(|_, machine| machine.claim.is_some());

    let patience = pool.switching().shutdown_timeout + GIVE_BACK_PATIENCE;
    if !machines.is_empty() && began.elapsed() > patience {
        let names: Vec<String> = machines.into_keys().collect();
        let message = format!("{} must be switched on and uncordoned by hand", names.join(", "));
        platform.event(pool, "MachinesLeftOff", &message, EventKind::Warning).await;
        return Ok(Cleanup::Finished);
    }
    power.lock().await.reconcile(platform, pool, Goal::GiveBack, &machines).await;
    Ok(if machines.is_empty() { Cleanup::Finished } else { Cleanup::Unfinished })
}

/// A Dataset whose protection must keep the volumes of a pool that would erase them. The status remembers one, since
/// after a restart the dataset controller takes a while to have `reported` them all.
pub(super) async fn find_protected_dataset(
    platform: &impl Platform,
    pool: &StoragePool,
    reported: Vec<ResourceName>,
) -> Result<Option<String>> {
    if pool.spec.deletion_policy == DeletionPolicy::Retain {
        return Ok(None);
    }
    let remembered = pool.status.as_ref().and_then(|status| status.protected_dataset.as_ref());
    let remembered = remembered.map(|reference| ResourceName::referred_to(pool, reference));
    for name in remembered.into_iter().chain(reported) {
        let dataset = platform.get::<Dataset>(&name.namespace, &name.name).await?;
        if dataset.is_some_and(|dataset| is_protected_in(&dataset, pool)) {
            return Ok(Some(name.seen_from(&namespace_of(pool))));
        }
    }
    Ok(None)
}

/// Stops the nodes. If the pool's policy says so, it also deletes their Secrets, their volumes and the map.
pub(super) async fn remove_nodes(platform: &impl Platform, pool: &StoragePool) -> Result<()> {
    let datasets = match pool.spec.deletion_policy {
        DeletionPolicy::Delete => platform.list_with_tenants::<Dataset>(&namespace_of(pool)).await?,
        DeletionPolicy::Retain => Vec::new(),
    };
    let protected_dataset = datasets.iter().find(|dataset| is_protected_in(dataset, pool));
    let protected_dataset = protected_dataset.map(|dataset| ResourceName::of(dataset).seen_from(&namespace_of(pool)));
    if let Some(dataset) = &protected_dataset {
        let message = format!("the volumes are retained, since the Dataset {dataset} has deletionProtection");
        platform.event(pool, "VolumesRetained", &message, EventKind::Warning).await;
    }
    let policy = volume_policy(pool, protected_dataset.as_ref());
    if policy == DeletionPolicy::Delete {
        let ResourceName { namespace, name } = ResourceName::of(pool);
        // The status names the nodes too, and a map that cannot be read must not hold the deletion up.
        for node in pool.status.iter().flat_map(|status| &status.nodes) {
            platform.delete_secret(&namespace, &names::node_secret(&node.name)).await?;
        }
        platform.delete_secret(&namespace, &names::pool_secret(&name)).await?;
        platform.delete_secret(&namespace, &names::authority_secret(&name)).await?;
    }
    Ok(platform.remove_nodes(pool, policy).await?)
}

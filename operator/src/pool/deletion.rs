//! Cleaning up after a deleted pool.

use std::time::{Duration, SystemTime};

use ebb_crds::{DeletionPolicy, StoragePool};
use ebb_runtime::now;
use tokio::sync::Mutex;

use super::Result;
use crate::error::with_causes;
use crate::names::{self, ResourceName};
use crate::ownership::owns_volumes;
use crate::platform::{EventKind, Platform};
use crate::power::{Goal, PowerController};
use crate::reconcile::Cleanup;

/// How long a deleted pool tries to switch its machines on, beyond a shutdown that may be under way.
const GIVE_BACK_PATIENCE: Duration = Duration::from_secs(60);

/// Switches on and uncordons the machines that the pool has switched off.
pub(super) async fn give_back_machines(
    platform: &impl Platform,
    pool: &StoragePool,
    power: &Mutex<PowerController>,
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

    let deleted_at = match &pool.metadata.deletion_timestamp {
        Some(time) => SystemTime::from(time.0).into(),
        None => now(),
    };
    let patience = pool.switching().shutdown_timeout + GIVE_BACK_PATIENCE;
    if !machines.is_empty() && now().since(deleted_at) > patience {
        let names: Vec<String> = machines.into_keys().collect();
        let message = format!("{} must be switched on and uncordoned by hand", names.join(", "));
        platform.event(pool, "MachinesLeftOff", &message, EventKind::Warning).await;
        return Ok(Cleanup::Finished);
    }
    power.lock().await.reconcile(platform, pool, Goal::GiveBack, &machines).await;
    Ok(if machines.is_empty() { Cleanup::Finished } else { Cleanup::Unfinished })
}

/// Stops the nodes. If the pool's policy says so, it also deletes their Secrets, their volumes and the map.
pub(super) async fn remove_nodes(platform: &impl Platform, pool: &StoragePool) -> Result<()> {
    // A pool that was refused, or is still adopting, must not delete the volumes of an earlier pool of its name.
    let policy = if owns_volumes(pool) { pool.spec.deletion_policy } else { DeletionPolicy::Retain };
    if policy == DeletionPolicy::Delete {
        let ResourceName { namespace, name } = ResourceName::of(pool);
        if let Some(stored) = platform.load_map(pool).await? {
            for member in &stored.map.members {
                platform.delete_secret(&namespace, &names::node_secret(&member.name)).await?;
            }
        }
        platform.delete_secret(&namespace, &names::pool_secret(&name)).await?;
        platform.delete_secret(&namespace, &names::authority_secret(&name)).await?;
    }
    Ok(platform.remove_nodes(pool, policy).await?)
}

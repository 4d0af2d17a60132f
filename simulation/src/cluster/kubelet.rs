//! Making, evicting and deleting pods, and running the production node in each.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_protocol::tls::Identity;
use ebb_sidecar::{Storage, Tenancy};
use tokio::time::{Instant, sleep};

use super::machine::{Machine, Pod};
use crate::disk::{IO_ERROR, Mount};
use crate::life::Life;
use crate::network::client;
use crate::tally::note;
use crate::world::World;

const INTERVAL: Duration = Duration::from_millis(250);

pub async fn run(world: Arc<World>) {
    loop {
        for (&node, machine) in world.machines.lock().iter_mut() {
            tend_pod(&world, node, machine);
            tend_process(&world, node, machine);
        }
        sleep(INTERVAL).await;
    }
}

fn tend_pod(world: &World, node: NodeId, machine: &mut Machine) {
    if !machine.intent.should_run || machine.is_gone {
        machine.delete_pod();
    } else if machine.is_draining {
        if machine.pod.is_some() && machine.intent.is_evictable {
            tracing::info!("node {node} is evicted");
            note("eviction");
            machine.delete_pod();
        }
    } else if machine.pod.is_none() {
        machine.pod = Some(Pod { revision: world.revision.load(Ordering::Relaxed), has_crashed: false });
    }
}

fn tend_process(world: &Arc<World>, node: NodeId, machine: &mut Machine) {
    let Some(pod) = &mut machine.pod else { return };
    match &machine.life {
        Some(life) if life.ended.is_cancelled() => {
            pod.has_crashed = true;
            machine.restart();
        }
        Some(_) => pod.has_crashed = false,
        None if machine.is_on() && machine.starts_after <= Instant::now() => start(world, node, machine),
        None => {}
    }
}

fn start(world: &Arc<World>, node: NodeId, machine: &mut Machine) {
    let life = Life::new(tracing::info_span!("node", %node), machine.clock.clone());
    machine.life = Some(life.clone());
    let disk = Mount(machine.volume.clone(), life.clone());
    drop(life.run(run_node(world.clone(), node, disk, life.clone())));
}

/// A node may end only for a cause that the run has given it.
async fn run_node(world: Arc<World>, node: NodeId, disk: Mount, life: Arc<Life>) {
    let error = match Storage::start(node, Arc::new(disk), client(&world, Identity::Node(node), &life), Tenancy::Guest)
    {
        Ok(storage) => {
            let storage = Arc::new(storage);
            world.on(node, |machine| machine.storage = Some(storage.clone()));
            storage.failure().await
        }
        Err(error) => error,
    };
    let cause = error.to_string();
    let is_damaged = cause.contains("meta.redb") && world.has_damaged_metadata.load(Ordering::Relaxed);
    let is_refused = cause.contains("no storage space") || cause.contains(IO_ERROR);
    assert!(life.ended.is_cancelled() || is_refused || is_damaged, "node {node} cannot use its disk: {error}");
    tracing::info!(%error, "it ends");
    life.ended.cancel();
}

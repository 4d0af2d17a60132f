//! The pool's Kubernetes objects go back in time or are lost, or its operator is cut off. No volume is harmed, so the
//! pool must find its newest state by itself.

use std::sync::Arc;
use std::time::Duration;

use ebb_crds::{DeletionPolicy, StoragePool};
use rand::seq::IteratorRandom;

use crate::clients::{Clients, Load};
use crate::cluster::admin::{self, POOL, until, wait_for};
use crate::cluster::operator;
use crate::world::World;

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    OldMap,
    ForkedMap,
    LostMap,
    RefusedPool,
    OperatorCutOff,
}

impl Mishap {
    pub const ALL: [Self; 5] = [Self::OldMap, Self::ForkedMap, Self::LostMap, Self::RefusedPool, Self::OperatorCutOff];
}

pub async fn suffer(world: &Arc<World>, clients: &Clients, mishap: Mishap) {
    let mut load = Load::new(clients);
    load.run_for(Duration::from_secs(2)).await;
    world.claims.lock().disturb();
    match mishap {
        Mishap::OldMap => restore_map(world),
        Mishap::ForkedMap => fork_map(world),
        Mishap::LostMap => lose_map(world),
        Mishap::RefusedPool => replace_pool(world).await,
        Mishap::OperatorCutOff => cut_off_operator(world, clients, &mut load).await,
    }
    load.run_for(Duration::from_secs(8)).await;
    until(world, "the pool is ready again", |status| status.conditions.holds("Ready")).await;
    load.finish().await;
}

/// Any map of the formed pool comes back, as from a backup of etcd.
fn restore_map(world: &Arc<World>) {
    operator::stop_all(world);
    let mut api = world.api.lock();
    let formed = api.past_maps().iter().filter(|map| !map.shards.is_empty());
    let backup = formed.choose(&mut rand::rng()).unwrap().clone();
    tracing::info!("the map of epoch {} is restored", backup.epoch);
    api.store_map(backup);
    drop(api);
    operator::start_another(world);
}

/// The nodes come back later than the operator, which has gone on from the old map by then.
fn fork_map(world: &Arc<World>) {
    for machine in world.machines.lock().values_mut() {
        machine.switch_off(Duration::from_millis(rand::random_range(4000..12_000)));
    }
    restore_map(world);
}

fn lose_map(world: &Arc<World>) {
    world.api.lock().delete_map();
    if rand::random() {
        operator::restart(world);
    }
    if rand::random_ratio(1, 3) {
        // Adoption waits a minute for this volume, and then goes on without it.
        let absent = world.map().awake().choose(&mut rand::rng()).unwrap().id;
        world.on(absent, |machine| machine.switch_off(Duration::from_secs(70)));
    }
}

/// The pool is deleted under `Retain`. Another of its name is refused the volumes, and is deleted under `Delete`. The
/// first is then applied again.
async fn replace_pool(world: &World) {
    let old = world.pool().unwrap();
    let volumes = world.machines.lock().len();
    admin::delete::<StoragePool>(world, POOL).await;
    if rand::random() {
        world.api.lock().delete_map();
    }

    let mut stranger = StoragePool::new(POOL, old.spec.clone());
    stranger.spec.redundancy.erasure.as_mut().unwrap().data = 3;
    stranger.spec.nodes.fundamental = 3;
    stranger.spec.deletion_policy = DeletionPolicy::Delete;
    if rand::random() {
        // A backup tool may restore a resource with its status, which then describes other volumes.
        stranger.status.clone_from(&old.status);
    }
    world.api.lock().create(stranger);
    let is_refused = || world.status().conditions.get("Ready").is_some_and(|it| it.message.contains("spec.redundancy"));
    wait_for(world, "the other pool is refused", is_refused).await;
    admin::delete::<StoragePool>(world, POOL).await;
    assert_eq!(world.machines.lock().len(), volumes, "a refused pool has erased volumes");

    let mut again = StoragePool::new(POOL, old.spec.clone());
    again.metadata.annotations.clone_from(&old.metadata.annotations);
    world.api.lock().create(again);
}

/// The operator hears no node, but reaches the API server. The pool must go on serving.
async fn cut_off_operator(world: &World, clients: &Clients, load: &mut Load) {
    let nodes = Vec::from_iter(world.machines.lock().keys().copied());
    world.weather.lock().cuts.extend(nodes.iter().flat_map(|&node| [(None, Some(node)), (Some(node), None)]));
    load.run_for(world.detection_delay() + world.policy.grace_period).await;
    clients.read_all(1).await;
    assert!(clients.put("unwatched").await, "a pool takes no write while its operator is cut off");
    assert!(!world.status().conditions.holds("Protected"), "an operator that hears nobody vouches for the pool");
    world.weather.lock().cuts.clear();
}

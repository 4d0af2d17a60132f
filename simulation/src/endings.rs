//! The last trial of a whole pool: it bears its losses, outlives more than those, or returns all of its space.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::Member;
use ebb_crds::{Dataset, DeletionPolicy, PowerMode, StoragePool};
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use tokio::time::{Instant, sleep};

use crate::clients::{Clients, DATASET, Load, Request};
use crate::cluster::admin::{self, POOL, until};
use crate::datasets::REUSED;
use crate::faults::destroy;
use crate::recovery;
use crate::tally::note;
use crate::world::World;

const FOR_EVER: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    BearLosses,
    ExceedTolerance,
    LoseMetadata,
    DeleteObjects,
    PurgeDataset,
}

impl Ending {
    /// Each as often as it is to be chosen.
    pub const ALL: [Self; 9] = [
        Self::BearLosses,
        Self::BearLosses,
        Self::BearLosses,
        Self::BearLosses,
        Self::BearLosses,
        Self::ExceedTolerance,
        Self::LoseMetadata,
        Self::DeleteObjects,
        Self::PurgeDataset,
    ];
}

pub async fn meet_one(world: &Arc<World>, clients: &Clients) {
    let ending = *Ending::ALL.choose(&mut rand::rng()).unwrap();
    tracing::info!("the ending is {ending:?}");
    note(&format!("{ending:?}"));
    match ending {
        Ending::BearLosses => bear_losses(world, clients).await,
        Ending::ExceedTolerance => exceed_tolerance(world, clients).await,
        Ending::LoseMetadata => recovery::lose_and_recover(world, clients).await,
        Ending::DeleteObjects => {
            delete_objects(clients).await;
            return_space(world).await;
        }
        Ending::PurgeDataset => {
            purge(world, DATASET).await;
            return_space(world).await;
        }
    }
    erase_pool(world).await;
}

/// Destroys every node in `tolerance` failure domains.
async fn bear_losses(world: &World, clients: &Clients) {
    let map = world.map();
    let holders = || map.members.iter().filter(|member| member.holds_role());
    let domains = BTreeSet::from_iter(holders().map(|member| &member.domain));
    let lost = domains.into_iter().sample(&mut rand::rng(), map.redundancy.parity);
    for member in holders().filter(|member| lost.contains(&&member.domain)) {
        tracing::info!("the tolerance is tried on node {}", member.id);
        destroy(world, member.id);
    }
    clients.read_all(10).await;
}

/// One node more than the tolerance goes, for longer than the grace period. No answer may be wrong, and the status
/// must tell. Then that node alone comes back, and everything must be there: so the others have deleted nothing.
async fn exceed_tolerance(world: &World, clients: &Clients) {
    let map = world.map();
    let group = map.members.iter().filter(|member| member.holds_role()).choose(&mut rand::rng()).unwrap().role.group();
    let is_candidate = |member: &&Member| member.holds_role() && member.role.group() == group;
    let candidates = map.members.iter().filter(is_candidate).map(|member| member.id);
    let mut victims: Vec<NodeId> = candidates.sample(&mut rand::rng(), map.redundancy.parity + 1);
    victims.shuffle(&mut rand::rng());
    let returning = victims.pop().unwrap();
    tracing::info!("{victims:?} are destroyed, and node {returning} is switched off");
    world.on(returning, |machine| machine.switch_off(FOR_EVER));
    victims.iter().for_each(|&node| destroy(world, node));

    let mut load = Load::new(clients);
    load.run_for(Duration::from_secs(3)).await;
    sleep(world.detection_delay() + world.policy.grace_period).await;
    // A node sweeps its files when it starts.
    world.machines.lock().values_mut().for_each(|machine| machine.kill());
    sleep(Duration::from_secs(5)).await;
    if !clients.try_to_read(10).await {
        note("unreadable beyond the tolerance");
        let conditions = world.status().conditions;
        let is_admitted = conditions.get("Protected").is_some_and(|it| it.reason == "BeyondTolerance");
        assert!(
            is_admitted || !conditions.holds("Ready"),
            "reads fail, and the status does not say so: {conditions:?}"
        );
    }

    world.claims.lock().disturb();
    world.on(returning, |machine| machine.off_until = Instant::now());
    clients.read_all(10).await;
}

async fn delete_objects(clients: &Clients) {
    let keys = clients.keys();
    futures::future::join_all(keys.iter().map(|key| clients.bucket.insist(Request::delete(key)))).await;
    clients.bucket.delete_all("").await;
}

async fn purge(world: &World, dataset: &str) {
    world.api.lock().update(dataset, |it: &mut Dataset| it.spec.deletion_policy = DeletionPolicy::Delete);
    admin::delete::<Dataset>(world, dataset).await;
}

/// A sleeper's files go when it next wakes, so all are woken.
async fn return_space(world: &World) {
    purge(world, REUSED).await;
    world.edit_pool(|pool| pool.spec.power.mode = PowerMode::AlwaysOn);
    let is_empty = |member: &Member| world.on(member.id, |machine| machine.volume.lock().segment_bytes() == 0);
    until(world, "the space has returned", |_| world.map().awake().all(is_empty)).await;
}

async fn erase_pool(world: &World) {
    world.edit_pool(|pool| pool.spec.deletion_policy = DeletionPolicy::Delete);
    admin::delete::<StoragePool>(world, POOL).await;
    assert!(world.machines.lock().is_empty(), "a pool that was deleted under `Delete` has left volumes");
    assert!(world.api.lock().map().is_none(), "a pool that was deleted under `Delete` has left its map");
}

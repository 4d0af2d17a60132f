//! One node of a whole pool goes wrong, and stays so. That must cost no data and only a bounded pause, and the status
//! must be true meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::id::NodeId;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::clients::Clients;
use crate::history::tick;
use crate::run::{until, within};
use crate::world::{Machine, World, note};

/// Longer than the checks take, and than the grace period.
const LASTING: Duration = Duration::from_secs(40);
/// What pings, polls and a restart add to twice `failoverAfter`, which is as short as a second here.
const SLACK: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
enum Wrong {
    HungDisk,
    CutLink,
    Stuttering,
    RottenDatabase,
    OldSnapshot,
}

pub async fn suffer_one(world: &Arc<World>, clients: &Arc<Clients>) {
    use Wrong::*;
    let wrong = *[HungDisk, CutLink, Stuttering, RottenDatabase, OldSnapshot].choose(&mut rand::rng()).unwrap();
    let serving =
        world.map.lock().awake().filter(|it| it.role.is_fundamental()).map(|it| it.id).sample(&mut rand::rng(), 2);
    let [victim, other] = serving[..] else { return };
    tracing::info!("node {victim} goes wrong: {wrong:?}");
    note(&format!("lasting {wrong:?}"));
    clients.heed_map.store(true, Ordering::Relaxed);

    let mut background = JoinSet::new();
    let life = world.running(victim).expect("an awake node runs").0;
    match wrong {
        HungDisk => life.hang_disk(LASTING),
        CutLink => world.weather.lock().cuts.extend([(Some(victim), Some(other)), (Some(other), Some(victim))]),
        Stuttering => drop(background.spawn(async move {
            let started = Instant::now();
            while started.elapsed() < LASTING {
                life.pause();
                sleep(Duration::from_millis(2900)).await;
                life.resume();
                sleep(Duration::from_millis(100)).await;
            }
        })),
        RottenDatabase => rot_database(world, victim),
        OldSnapshot => roll_back(world, clients, victim, &mut background).await,
    }
    let struck = Instant::now();
    let bound = 2 * world.spec.lock().policy.failover_after + SLACK;
    work_for(bound, clients, &mut background).await;
    if matches!(wrong, HungDisk | Stuttering) {
        assert!(!world.map.lock().is_awake(victim), "node {victim} is never failed over: {wrong:?}");
    }
    check_service(world, clients, wrong).await;

    if matches!(wrong, HungDisk | CutLink | Stuttering) {
        sleep(LASTING.saturating_sub(struck.elapsed())).await;
    }
    world.weather.lock().cuts.clear();
    within(world, "every request has ended", background.join_all()).await;
    if matches!(wrong, RottenDatabase) {
        scrub_database(world).await;
    }
    clients.heed_map.store(false, Ordering::Relaxed);
}

fn on(world: &World, node: NodeId, act: impl FnOnce(&mut Machine)) {
    act(world.machines.lock().get_mut(&node).expect("the node has run"));
}

async fn work_for(time: Duration, clients: &Arc<Clients>, requests: &mut JoinSet<()>) {
    let started = Instant::now();
    while started.elapsed() < time {
        requests.spawn(clients.clone().act());
        sleep(Duration::from_millis(rand::random_range(0..400))).await;
    }
}

fn rot_database(world: &World, node: NodeId) {
    world.has_damaged_metadata.store(true, Ordering::Relaxed);
    on(world, node, |machine| {
        (0..rand::random_range(1..8)).for_each(|_| machine.volume.lock().rot_database());
        if rand::random() {
            machine.kill();
        }
    });
}

/// The pool cannot know of a rotten page before it has read it.
async fn scrub_database(world: &World) {
    let interval = std::mem::replace(&mut world.spec.lock().policy.repair.scrub_interval, Duration::from_secs(10));
    sleep(Duration::from_secs(20)).await;
    world.spec.lock().policy.repair.scrub_interval = interval;
    until(world, "the database is replaced", |it| it.health.protected.holds).await;
}

/// Takes a snapshot of the node's volume, and restores that after further writes and perhaps a restart.
async fn roll_back(world: &World, clients: &Arc<Clients>, node: NodeId, requests: &mut JoinSet<()>) {
    let snapshot = world.machines.lock()[&node].volume.lock().snapshot();
    if rand::random() {
        on(world, node, Machine::kill);
    }
    work_for(Duration::from_secs(rand::random_range(3..10)), clients, requests).await;
    world.has_damaged_metadata.store(true, Ordering::Relaxed);
    on(world, node, |machine| {
        machine.kill();
        machine.volume = Arc::new(snapshot.into());
    });
}

/// Every key can be read. And if the pool says that it is ready, it takes writes.
async fn check_service(world: &World, clients: &Clients, wrong: Wrong) {
    // These may be found only by the request itself, whose node is then failed over or restarts.
    let attempts = if matches!(wrong, Wrong::CutLink | Wrong::RottenDatabase) { 3 } else { 1 };
    clients.read_all(attempts).await;
    let is_ready = || world.decision.lock().as_ref().is_some_and(|it| it.health.ready.holds);
    for _ in 0..4 {
        let epoch = world.map.lock().epoch;
        if is_ready() && !clients.write(&format!("cold-{}", tick()), Some(tick()), None).await {
            let has_noticed = !is_ready() || world.map.lock().epoch != epoch;
            assert!(has_noticed || attempts > 1, "a write fails while the pool says that it is ready: {wrong:?}");
        }
    }
}

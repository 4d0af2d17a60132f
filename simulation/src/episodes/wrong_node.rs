//! One node of a whole pool goes wrong, and stays so. That must cost no data and only a bounded pause.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::id::NodeId;
use rand::seq::IteratorRandom;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::clients::{Clients, Load, tick};
use crate::cluster::admin::{SCRUB_INTERVAL, setting, until};
use crate::cluster::machine::Machine;
use crate::disk::Errors;
use crate::life::Life;
use crate::world::World;

/// Longer than the checks take, and than the grace period.
const LASTING: Duration = Duration::from_secs(35);
/// A wrong clock is off by more than the 15 minutes that are allowed, and at most by more than an upload's lifetime.
const CLOCK_ERRORS_MINUTES: [i64; 3] = [20, 6 * 60, 10 * 24 * 60];

#[derive(Clone, Copy, Debug)]
pub enum Wrong {
    HungDisk,
    SlowDisk,
    FailingDisk,
    FullDisk,
    CutLink,
    Partition,
    Stuttering,
    SkewedClock,
    RottenDatabase,
    OldSnapshot,
}

use Wrong::*;

impl Wrong {
    pub const ALL: [Self; 10] = [
        HungDisk,
        SlowDisk,
        FailingDisk,
        FullDisk,
        CutLink,
        Partition,
        Stuttering,
        SkewedClock,
        RottenDatabase,
        OldSnapshot,
    ];

    /// How many attempts a read may take once the pool has had its time.
    fn read_attempts(self) -> usize {
        match self {
            // These may be found only by the request itself, whose node is then failed over or restarts.
            CutLink | RottenDatabase | FailingDisk | FullDisk => 3,
            HungDisk | SlowDisk | Partition | Stuttering | SkewedClock | OldSnapshot => 1,
        }
    }
}

pub async fn suffer(world: &Arc<World>, clients: &Clients, wrong: Wrong) {
    let map = world.map();
    let serving = map.awake().filter(|it| it.role.is_fundamental()).map(|it| it.id).sample(&mut rand::rng(), 2);
    let [victim, other] = serving[..] else { panic!("a whole pool has two fundamental nodes") };
    tracing::info!("node {victim} goes wrong");

    let mut load = Load::new(clients);
    let mut stutter = JoinSet::new();
    let (life, _) = world.running(victim).expect("an awake node runs");
    let volume = world.on(victim, |machine| machine.volume.clone());
    match wrong {
        HungDisk => life.hang_disk(LASTING),
        SlowDisk => life.slow_disk(LASTING),
        FailingDisk => volume.lock().errors = Some(Errors { share: 1.0, spares_database: rand::random() }),
        FullDisk => volume.lock().full = Some(true),
        CutLink => cut(world, victim, [other]),
        Partition => cut(world, victim, map.members.iter().map(|member| member.id).filter(|&node| node != victim)),
        Stuttering => drop(stutter.spawn(run_in_fits(life))),
        SkewedClock => set_clock_wrong(world, victim),
        RottenDatabase => rot_database(world, victim),
        OldSnapshot => roll_back(world, victim, &mut load).await,
    }
    let struck = Instant::now();
    world.claims.lock().disturb();
    if matches!(wrong, FullDisk | SkewedClock) {
        // The status does not speak for the writes that these two refuse.
        world.claims.lock().excuse_for(LASTING);
    }

    let failover_delay = world.failover_delay();
    load.run_for(failover_delay).await;
    if matches!(wrong, HungDisk) {
        assert!(!world.map().is_awake(victim), "node {victim} is never failed over: {wrong:?}");
    }
    load.run_for(world.detection_delay() - failover_delay).await;
    if matches!(wrong, Stuttering) {
        assert!(!world.map().is_awake(victim), "node {victim} is never failed over: {wrong:?}");
    }
    // Between two nodes nothing shows which is cut off. If the other is failed over, the pool must say that it is
    // stuck.
    let may_be_stuck = matches!(wrong, Partition) && map.members.iter().filter(|it| it.is_serving()).count() == 2;
    if !may_be_stuck || world.status().conditions.holds("Ready") {
        clients.read_all(wrong.read_attempts()).await;
    }
    for _ in 0..4 {
        load.start_put(format!("cold-{}", tick()));
    }
    if matches!(wrong, RottenDatabase) {
        scrub_databases(world).await;
        world.on(victim, |machine| machine.harm.has_rotten_pages = false);
    } else if !matches!(wrong, OldSnapshot) {
        sleep(LASTING.saturating_sub(struck.elapsed())).await;
    }

    world.claims.lock().disturb();
    world.weather.lock().cuts.clear();
    world.on(victim, |machine| machine.clock.set_error(world.clock.error_millis()));
    volume.lock().errors = None;
    volume.lock().full = None;
    stutter.join_all().await;
    load.finish().await;
}

/// Cuts the links between `node` and `others`. The operator still hears them all.
fn cut(world: &World, node: NodeId, others: impl IntoIterator<Item = NodeId>) {
    let ways = others.into_iter().flat_map(|other| [(Some(node), Some(other)), (Some(other), Some(node))]);
    world.weather.lock().cuts.extend(ways);
}

async fn run_in_fits(life: Arc<Life>) {
    let started = Instant::now();
    while started.elapsed() < LASTING {
        life.pause();
        sleep(Duration::from_millis(2900)).await;
        life.resume();
        sleep(Duration::from_millis(100)).await;
    }
}

fn set_clock_wrong(world: &World, node: NodeId) {
    let minutes = CLOCK_ERRORS_MINUTES[rand::random_range(0..CLOCK_ERRORS_MINUTES.len())];
    let minutes = if rand::random() { minutes } else { -minutes };
    tracing::info!("its clock is off by {minutes} minutes");
    world.on(node, |machine| machine.clock.set_error(world.clock.error_millis() + minutes * 60_000));
}

fn rot_database(world: &World, node: NodeId) {
    world.has_damaged_metadata.store(true, Ordering::Relaxed);
    world.on(node, |machine| {
        machine.harm.has_rotten_pages = true;
        (0..rand::random_range(1..8)).for_each(|_| machine.volume.lock().rot_database());
        if rand::random() {
            machine.kill();
        }
    });
}

/// The pool cannot know of a rotten page before it has read it.
async fn scrub_databases(world: &World) {
    world.edit_pool(|pool| pool.spec.repair.scrub_interval = setting("10s"));
    sleep(Duration::from_secs(20)).await;
    world.edit_pool(|pool| pool.spec.repair.scrub_interval = setting(SCRUB_INTERVAL));
    until(world, "the database is replaced", |status| status.conditions.holds("Protected")).await;
}

/// Takes a snapshot of the node's volume, and restores that after further writes and perhaps a restart.
async fn roll_back(world: &World, node: NodeId, load: &mut Load) {
    let snapshot = world.on(node, |machine| machine.volume.lock().snapshot());
    if rand::random() {
        world.claims.lock().disturb();
        world.on(node, Machine::kill);
    }
    load.run_for(Duration::from_secs(rand::random_range(3..10))).await;
    world.has_damaged_metadata.store(true, Ordering::Relaxed);
    world.on(node, |machine| {
        machine.kill();
        machine.volume = Arc::new(snapshot.into());
        machine.harm.lost_at = Some(Instant::now());
    });
}

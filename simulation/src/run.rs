//! One run: a pool forms, suffers under load, and must then recover and keep its promises.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::pool::{Asks, Decision, Policy, PoolSpec, Presence, Redundancy, RepairPolicy, Sizes};
use ebb_core::records::{Format, Settings};
use ebb_protocol::calls::datasets::{DetachDataset, EnsureDataset, PurgeDataset};
use ebb_protocol::keys::new_key_pair;
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Client;
use rand::seq::IteratorRandom;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;

use crate::clients::{BUCKET, Clients, key_pair};
use crate::faults::Faults;
use crate::history::tick;
use crate::life::Life;
use crate::world::{TALLY, World};
use crate::{TRACE, job, network, operator, wrong_node};

const FAULTS_FOR: Duration = Duration::from_secs(30);
/// For each step of the recovery.
const PATIENCE: Duration = Duration::from_secs(20 * 60);

fn spec() -> PoolSpec {
    let (data, parity) = [(2, 1), (2, 1), (4, 2), (2, 2), (1, 1), (1, 2)][rand::random_range(0..6)];
    let (redundancy, seconds) = (Redundancy { data, parity }, |range| Duration::from_secs(rand::random_range(range)));
    let fundamental = data.max(redundancy.copies()) + usize::from(rand::random_ratio(1, 3));
    let repair =
        RepairPolicy { threshold: 50, max_deferral: seconds(5..30), max_rate: 4 << 20, ..RepairPolicy::default() };
    PoolSpec {
        name: "lake".into(),
        redundancy,
        fundamental,
        extended: redundancy.extended_for(fundamental),
        waiting: 1,
        sizes: Sizes { node_bytes: 1 << 30, block_bytes: 16 << 10, segment_bytes: 64 << 10 },
        // These pools start at version 1, and are upgraded amid the faults.
        asks: Asks { hold_version: rand::random_ratio(1, 3), ..Asks::default() },
        policy: Policy {
            always_on: rand::random_ratio(1, 8),
            awake_partitions: 0,
            idle_timeout: seconds(1..10),
            model: ebb_core::power::Model { boot_time: Duration::from_secs(1), ..ebb_core::power::paper::MODEL },
            failover_after: seconds(1..4),
            grace_period: seconds(4..12),
            check_sleepers_every: seconds(60..600),
            encode_after: seconds(1..15),
            repair: RepairPolicy { scrub_interval: Duration::from_secs(3600), ..repair },
            jobs: Default::default(),
        },
    }
}

pub fn run() -> ! {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(spec());
        static STARTED: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
        let time: fn(&mut Writer) -> _ =
            |it| write!(it, "{:8.3}", STARTED.get_or_init(Instant::now).elapsed().as_secs_f64());
        let filter = EnvFilter::try_from_env("EBB_LOG")
            .unwrap_or_else(|_| "off".into())
            .add_directive("s3s=off".parse().unwrap());
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(std::io::stderr)
            .with_timer(time)
            .with_ansi(false)
            .with_target(false)
            .init();
        tracing::info!("{:?}", world.spec.lock());

        live(&world).await;
        world.machines.lock().values_mut().for_each(|machine| machine.kill());
        TALLY.lock().extend([
            (TRACE.into(), world.weather.lock().trace),
            ("simulated seconds".into(), world.started.elapsed().as_secs()),
        ]);
        println!("{}", serde_json::json!(*TALLY.lock()));
        // Nothing that belongs to an ended process may be dropped.
        std::process::exit(0)
    })
}

pub async fn within<T>(world: &World, what: &str, work: impl Future<Output = T>) -> T {
    tracing::info!("waiting until {what}");
    timeout(PATIENCE, work).await.unwrap_or_else(|_| {
        let decision = world.decision.lock();
        tracing::info!("{decision:?}");
        panic!("it is never so that {what}: {:?}", decision.as_ref().map(|it| &it.health))
    })
}

/// Waits until `holds` has for a few rounds.
pub async fn until(world: &World, what: &str, holds: impl Fn(&Decision) -> bool) {
    let wait = async {
        let mut since = Instant::now();
        while since.elapsed() < Duration::from_secs(2) {
            sleep(Duration::from_millis(250)).await;
            since = if world.decision.lock().as_ref().is_some_and(&holds) { since } else { Instant::now() };
        }
    };
    within(world, what, wait).await;
}

async fn live(world: &Arc<World>) {
    operator::start(world);
    until(world, "the pool has formed", |it| it.health.protected.holds).await;
    let admin = network::client(world, Identity::Operator, &Life::new(tracing::Span::none(), world.clock.clone()));
    let dataset = EnsureDataset {
        name: BUCKET.into(),
        settings: Settings::write(Format::default()),
        read_write: key_pair(),
        read_only: new_key_pair(),
        rotation: None,
        dataset: Some("present".into()),
        replaces: None,
        revision: None,
    };
    admin.peer("", Default::default()).call(&dataset).await.unwrap();
    let (clients, mut faults) = (Clients::new(world), Faults::new(world));
    within(world, "the job's input is stored", job::store_input(&clients)).await;

    let (job, mut requests, started) =
        (tokio::spawn(job::run(world.clone(), clients.clone())), JoinSet::new(), Instant::now());
    let lift_hold_after = FAULTS_FOR.mul_f64(rand::random());
    while started.elapsed() < FAULTS_FOR {
        if started.elapsed() >= lift_hold_after {
            world.spec.lock().asks.hold_version = false;
        }
        for _ in 0..rand::random_range(1..4) {
            requests.spawn(clients.clone().act());
        }
        sleep(Duration::from_millis(rand::random_range(0..100))).await;
        if rand::random_ratio(1, 5) {
            faults.strike();
        }
        sleep(Duration::from_millis(rand::random_range(0..700))).await;
    }
    world.spec.lock().asks.hold_version = false;
    faults.heal().await;
    within(world, "every request has ended", requests.join_all()).await;
    within(world, "the job has completed", job).await.unwrap();
    recover(world).await;
    if rand::random() {
        wrong_node::suffer_one(world, &clients).await;
        recover(world).await;
    }
    deliver_late_orders(world, &admin, &dataset).await;

    // With no operator nothing wakes, and nodes that restart have only their disks to go by.
    operator::stop(world);
    world.machines.lock().values_mut().for_each(|machine| machine.kill());
    sleep(Duration::from_secs(2)).await;
    clients.read_all(1).await;
    assert!(clients.write("last", Some(tick()), None).await, "a healthy pool takes no write without its operator");
    operator::start(world);

    if rand::random_ratio(1, 4) {
        return empty(world, &clients).await;
    }
    let map = world.map.lock().clone();
    for member in
        map.members.iter().filter(|member| member.holds_role()).sample(&mut rand::rng(), map.redundancy.parity)
    {
        tracing::info!("the tolerance is tried on node {}", member.id);
        faults.destroy(member.id);
    }
    clients.read_all(10).await;
}

/// An earlier Dataset of the same name was deleted, and its orders arrive only now. The reads that follow would fail if
/// any were obeyed.
async fn deliver_late_orders(world: &World, admin: &Client, present: &EnsureDataset) {
    let node = world.map.lock().awake().next().expect("a whole pool has awake nodes").id;
    let peer = admin.peer("", node);
    peer.call(present).await.unwrap();
    let earlier = Some("earlier".to_string());
    let ensure = EnsureDataset { dataset: earlier.clone(), read_write: new_key_pair(), ..present.clone() };
    assert!(matches!(peer.call(&ensure).await, Err(ebb_protocol::Error::Denied(_))));
    peer.call(&PurgeDataset { name: BUCKET.into(), dataset: earlier.clone() }).await.unwrap();
    peer.call(&DetachDataset { name: BUCKET.into(), dataset: earlier }).await.unwrap();
}

async fn recover(world: &World) {
    let is_whole = |Decision { health, map, .. }: &Decision| {
        let is_settled = |presence| !matches!(presence, Presence::Waking | Presence::Unreachable);
        health.protected.holds
            && health.encoded.holds
            && health.balanced.holds
            && health.upgraded.holds
            && map.members.iter().all(|it| is_settled(it.presence))
    };
    until(world, "the pool is whole", is_whole).await;
    let (now, interval) =
        (world.clock.now(), |seconds| world.spec.lock().policy.repair.scrub_interval = Duration::from_secs(seconds));
    interval(10);
    until(world, "everything is scrubbed", |it| it.repair.verified.is_none_or(|verified| verified >= now)).await;
    interval(3600);
    let policy = world.spec.lock().policy.clone();
    until(world, "the pool is at rest", |it| {
        is_whole(it) && it.map.awake().all(|member| policy.keeps_awake(member.role))
    })
    .await;
}

/// Deletes everything. A sleeper's files go when it next wakes, so all are woken.
async fn empty(world: &World, clients: &Arc<Clients>) {
    let keys = Vec::from_iter(clients.histories.lock().keys().cloned());
    futures::future::join_all(keys.iter().map(|key| clients.insist("DELETE", key, Default::default()))).await;
    for prefix in ["in/", "out/"] {
        job::delete(clients.clone(), prefix).await;
    }
    world.spec.lock().policy.always_on = true;
    let is_empty = |it: &Decision| {
        it.map.awake().all(|member| world.machines.lock()[&member.id].volume.lock().segment_bytes() == 0)
    };
    until(world, "the space has returned", is_empty).await;
}

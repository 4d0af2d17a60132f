//! The operator's round, around the production decision.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::pool::{Clocks, Currency, Member, Memory, Monotonic, Report, Sighting, Usage, decide};
use ebb_protocol::calls::control::{Order, Poll, publish_map};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Client;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::life::Life;
use crate::network::client;
use crate::world::{World, note};

const BEAT: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Operator {
    memory: Memory,
    /// Its first map begins a branch.
    has_stored_a_map: bool,
}

pub fn stop(world: &World) {
    world.operator.lock().take().inspect(|life| life.ended.cancel());
    world.decision.lock().take();
}

/// Starts one that remembers nothing.
pub fn start(world: &Arc<World>) {
    stop(world);
    let life = world.operator.lock().insert(Life::new(tracing::info_span!("operator"), world.clock.clone())).clone();
    let (world, client) = (world.clone(), client(world, Identity::Operator, &life));
    drop(life.run(async move {
        let mut operator = Operator::default();
        loop {
            round(&world, &client, &mut operator).await;
            sleep(BEAT).await;
        }
    }));
}

async fn sight(world: &World, client: &Client, member: &Member) -> Sighting {
    let poll = async { timeout(BEAT, client.peer(&member.name, member.id).call(&Poll)).await.ok()?.ok() };
    let report = if member.should_run() { poll.await } else { None };
    Sighting {
        address: member.name.clone(),
        domain: Some(member.name.clone()),
        gone: world.machines.lock().get(&member.id).is_some_and(|machine| machine.gone),
        report: report.map(|it| Report {
            usage: Usage { uptime: it.usage.uptime, ..Usage::default() },
            cores: 1,
            ..it
        }),
        ..Sighting::default()
    }
}

async fn round(world: &World, client: &Client, operator: &mut Operator) {
    let (spec, map) = (world.spec.lock().clone(), world.map.lock().clone());
    let sightings =
        join_all(map.members.iter().map(async |member| (member.id, sight(world, client, member).await))).await;
    let sightings = BTreeMap::from_iter(sightings);
    let currency =
        map.currency(&sightings.iter().filter_map(|(&node, it)| Some((node, it.report.as_ref()?))).collect());
    assert_eq!(currency, Currency::Current, "no map has been restored");
    let clocks = Clocks { wall: ebb_runtime::now(), monotonic: Monotonic(world.started.elapsed()) };
    let mut decision = decide(&spec, &map, &sightings, &mut operator.memory, clocks);
    if decision.map.epoch != map.epoch && !operator.has_stored_a_map {
        decision.map.begin_branch(ebb_runtime::new_uid());
        operator.has_stored_a_map = true;
    }
    for event in &decision.events {
        tracing::info!(epoch = %decision.map.epoch, "{}", event.message);
        note(event.reason);
        let is_explained = world.has_damaged_metadata.load(Ordering::Relaxed);
        assert!(event.reason != "MetadataCopyReplaced" || is_explained, "for no cause, {}", event.message);
    }
    (*world.map.lock(), *world.decision.lock()) = (decision.map.clone(), Some(decision.clone()));

    let instruct = async |member: &Member| {
        let (report, peer) = (sightings.get(&member.id)?.report.as_ref()?, client.peer(&member.name, member.id));
        if report.epoch < decision.map.epoch {
            publish_map(&peer, decision.map.to_json().into()).await.ok()?;
        }
        peer.call(&Order { orders: decision.orders.clone() }).await.ok()
    };
    if !decision.map.shards.is_empty() {
        let _ = timeout(BEAT * 2, join_all(decision.map.members.iter().map(instruct))).await;
    }
}

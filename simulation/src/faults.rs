//! What goes wrong. Anything may, at any time, but no more data is destroyed than the pool is to bear.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::Presence;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::network::End;
use crate::operator;
use crate::world::{Machine, World, note};

/// In either direction. Two clocks must agree within 15 minutes.
const CLOCK_ERROR_MILLIS: i64 = 7 * 60 * 1000;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    PowerCut,
    PowerCutInAChange,
    PowerCutEverywhere,
    Pause,
    Isolation,
    OneWayCuts,
    BadNetwork,
    FullDisk,
    ClockJump,
    OperatorCrash,
    Destruction,
    Rot,
    LostDatabase,
    HungDisk,
    Resize,
    Retirement,
}

use Fault::*;

pub struct Faults {
    world: Arc<World>,
    /// Each run has a few kinds, and so more of each.
    kinds: Vec<Fault>,
    /// Since the pool was last protected.
    destroyed: Vec<NodeId>,
    rotting: Option<NodeId>,
    latest_clock: i64,
    endings: JoinSet<()>,
}

fn a_while() -> Duration {
    Duration::from_millis(rand::random_range(100..[1_000, 5_000, 15_000][rand::random_range(0..3)]))
}

impl Faults {
    pub fn new(world: &Arc<World>) -> Self {
        let all = [Kill, PowerCut, PowerCutInAChange, PowerCutEverywhere, Pause, Isolation, OneWayCuts, BadNetwork];
        // The pool cannot know of rot, so its word that it is protected would not allow a destruction.
        let damage = if rand::random_ratio(1, 3) { [Rot, LostDatabase] } else { [Destruction; 2] };
        let all =
            all.into_iter().chain(damage).chain([FullDisk, HungDisk, ClockJump, OperatorCrash, Resize, Retirement]);
        let kinds = all.sample(&mut rand::rng(), rand::random_range(2..10));
        Self {
            world: world.clone(),
            kinds,
            destroyed: Vec::new(),
            rotting: None,
            latest_clock: 0,
            endings: JoinSet::new(),
        }
    }

    fn on<T>(&self, node: NodeId, act: impl FnOnce(&mut Machine) -> T) -> Option<T> {
        self.world.machines.lock().get_mut(&node).map(act)
    }

    fn later(&mut self, ending: impl FnOnce(&Arc<World>) + Send + 'static) {
        let (world, time) = (self.world.clone(), a_while());
        self.endings.spawn(async move {
            sleep(time).await;
            ending(&world);
        });
    }

    fn stop(&self, node: NodeId, cuts_power: bool) {
        self.on(node, |machine| {
            machine.kill();
            machine.down_until = Instant::now() + a_while();
            if cuts_power {
                machine.volume.lock().cut_power();
            }
        });
    }

    fn cut(&mut self, ways: Vec<(End, End)>) {
        self.world.weather.lock().cuts.extend(&ways);
        self.later(move |world| world.weather.lock().cuts.retain(|way| !ways.contains(way)));
    }

    /// Its volume leaves the cluster, or is swapped for an empty one.
    pub fn destroy(&mut self, node: NodeId) {
        self.stop(node, false);
        self.on(node, |machine| (machine.volume, machine.gone) = (Arc::default(), machine.gone || rand::random()));
        self.destroyed.push(node);
    }

    pub fn strike(&mut self) {
        let (map, fault) = (self.world.map.lock().clone(), *self.kinds.choose(&mut rand::rng()).unwrap());
        let members = || map.members.iter().filter(|member| member.disk.is_some() && !member.life.has_ended());
        let victim = members().filter(|it| it.should_run() || rand::random_ratio(1, 3)).choose(&mut rand::rng());
        let (Some(victim), nodes) = (victim, Vec::from_iter(members().map(|member| member.id))) else { return };
        let (node, ends) = (victim.id, Vec::from_iter(nodes.iter().copied().map(Some).chain([None])));
        let is_protected = self.world.decision.lock().as_ref().is_some_and(|it| it.health.protected.holds);
        if is_protected && self.destroyed.iter().all(|&node| map.presence(node) == Presence::Lost) {
            self.destroyed.clear();
        }
        tracing::info!("{fault:?} at node {node}");
        match fault {
            Kill | PowerCut => self.stop(node, matches!(fault, PowerCut)),
            PowerCutInAChange => {
                _ = self.on(node, |machine| machine.volume.lock().fuse = Some(rand::random_range(0..60)))
            }
            PowerCutEverywhere if rand::random_ratio(1, 3) => nodes.iter().for_each(|&node| self.stop(node, true)),
            Pause => {
                let Some(life) = self.on(node, |machine| machine.life.clone()).flatten() else { return };
                life.pause();
                self.later(move |_| life.resume());
            }
            Isolation => self.cut(ends.iter().flat_map(|&end| [(end, Some(node)), (Some(node), end)]).collect()),
            OneWayCuts => self
                .cut(ends.iter().flat_map(|&from| ends.iter().map(move |&to| (from, to))).sample(&mut rand::rng(), 4)),
            BadNetwork => {
                self.world.weather.lock().trouble = rand::random_range(0.0..0.1);
                self.later(|world| world.weather.lock().trouble = 0.0);
            }
            FullDisk => {
                let Some(volume) = self.on(node, |machine| machine.volume.clone()) else { return };
                volume.lock().full = Some(rand::random());
                self.later(move |_| volume.lock().full = None);
            }
            ClockJump => {
                let clock = self.on(node, |machine| machine.clock.clone()).filter(|_| rand::random_ratio(4, 5));
                let error =
                    rand::random_range(-CLOCK_ERROR_MILLIS..CLOCK_ERROR_MILLIS) / [1, 30][rand::random_range(0..2)];
                clock.unwrap_or(self.world.clock.clone()).error.store(error, Ordering::Relaxed);
                self.latest_clock = self.latest_clock.max(error);
            }
            OperatorCrash => {
                operator::stop(&self.world);
                self.later(operator::start);
            }
            Destruction if self.destroyed.len() < map.redundancy.parity => self.destroy(node),
            Rot => {
                let node = *self.rotting.get_or_insert(node);
                self.on(node, |machine| machine.volume.lock().rot());
            }
            LostDatabase => {
                let node = *self.rotting.get_or_insert(node);
                self.world.has_damaged_metadata.store(true, Ordering::Relaxed);
                self.stop(node, false);
                self.on(node, |machine| machine.volume.lock().delete_database());
            }
            HungDisk => {
                let Some(life) = self.on(node, |machine| machine.life.clone()).flatten() else { return };
                let time = a_while();
                life.hang_disk(time);
                self.endings.spawn(sleep(time));
            }
            Resize if map.members.len() < 14 => {
                let mut spec = self.world.spec.lock();
                let least = map.redundancy.data.max(map.redundancy.copies());
                spec.fundamental = least + [0, 1, map.redundancy.data][rand::random_range(0..3)];
                spec.extended = spec.redundancy.extended_for(spec.fundamental);
            }
            Retirement if self.world.spec.lock().asks.retire.len() < 2 => {
                self.world.spec.lock().asks.retire.push(victim.name.clone())
            }
            _ => return,
        }
        note(&format!("{fault:?}"));
    }

    /// Ends every fault, and has the platform notice which volumes are gone.
    pub async fn heal(&mut self) {
        while self.endings.join_next().await.is_some() {}
        self.destroyed.drain(..).for_each(|node| self.world.machines.lock().get_mut(&node).unwrap().gone = true);
        self.world.clock.error.store(self.latest_clock, Ordering::Relaxed);
        for machine in self.world.machines.lock().values() {
            machine.clock.error.store(self.latest_clock, Ordering::Relaxed);
            machine.volume.lock().fuse = None;
        }
    }
}

//! The storm of brief faults. Anything may go wrong at any time, but no more is destroyed than the pool is to bear.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::{Member, PoolMap, Presence};
use ebb_crds::{Kind, RETIRE_ANNOTATION};
use kube::ResourceExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::cluster::operator;
use crate::disk::{Errors, Volume};
use crate::network::End;
use crate::tally::note;
use crate::world::World;

/// In either direction. Two clocks must agree within 15 minutes.
const CLOCK_ERROR_MILLIS: i64 = 7 * 60 * 1000;
const MAX_MEMBERS: usize = 14;
const MAX_RETIREMENTS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    PowerCut,
    PowerCutInAChange,
    PowerCutInADomain,
    PowerCutEverywhere,
    Pause,
    Isolation,
    OneWayCuts,
    BadNetwork,
    FullDisk,
    HungDisk,
    SlowDisk,
    ClockJump,
    OperatorCrash,
    SecondOperator,
    ApiOutage,
    Destruction,
    Rot,
    TruncatedFiles,
    MissingFiles,
    IoErrors,
    LostDatabase,
    Resize,
    Retirement,
    Drain,
    RollingRestart,
}

use Fault::*;

impl Fault {
    pub const ALL: [Self; 26] = [
        Kill,
        PowerCut,
        PowerCutInAChange,
        PowerCutInADomain,
        PowerCutEverywhere,
        Pause,
        Isolation,
        OneWayCuts,
        BadNetwork,
        FullDisk,
        HungDisk,
        SlowDisk,
        ClockJump,
        OperatorCrash,
        SecondOperator,
        ApiOutage,
        Destruction,
        Rot,
        TruncatedFiles,
        MissingFiles,
        IoErrors,
        LostDatabase,
        Resize,
        Retirement,
        Drain,
        RollingRestart,
    ];
}

pub struct Storm {
    world: Arc<World>,
    /// Each run has a few kinds, and so more of each.
    kinds: Vec<Fault>,
    /// The nodes destroyed since the pool was last protected.
    destroyed: BTreeSet<NodeId>,
    /// The pool need not know of their damage, so its word that it is protected does not clear them.
    damaged: BTreeSet<NodeId>,
    latest_clock_error: i64,
    endings: JoinSet<()>,
}

fn a_while() -> Duration {
    Duration::from_millis(rand::random_range(100..[1_000, 5_000, 15_000][rand::random_range(0..3)]))
}

/// The node's volume leaves the cluster, or is swapped for an empty one.
pub fn destroy(world: &World, node: NodeId) {
    world.claims.lock().disturb();
    world.on(node, |machine| {
        machine.kill();
        machine.starts_after = Instant::now() + a_while();
        machine.volume = Arc::default();
        machine.is_gone |= rand::random::<bool>();
        machine.harm.lost_at = Some(Instant::now());
    });
}

impl Storm {
    pub fn new(world: &Arc<World>) -> Self {
        let mut kinds = Fault::ALL.into_iter().sample(&mut rand::rng(), rand::random_range(2..12));
        // The worst faults come more often, and together.
        if rand::random_ratio(1, 3) {
            kinds.push(Destruction);
            kinds.extend([Rot, TruncatedFiles, MissingFiles].get(rand::random_range(0..5)));
        }
        Self {
            world: world.clone(),
            kinds,
            destroyed: BTreeSet::new(),
            damaged: BTreeSet::new(),
            latest_clock_error: 0,
            endings: JoinSet::new(),
        }
    }

    pub fn strike(&mut self) {
        let map = self.world.map();
        let fault = *self.kinds.choose(&mut rand::rng()).unwrap();
        let candidates = placed(&map).filter(|member| member.should_run() || rand::random_ratio(1, 3));
        let Some(victim) = candidates.choose(&mut rand::rng()) else { return };
        let is_protected = self.world.current_pool().is_some_and(|pool| pool.is("Protected"));
        if is_protected && self.destroyed.iter().all(|&node| map.presence(node) == Presence::Lost) {
            self.destroyed.clear();
        }
        if self.inject(fault, &map, victim).is_some() {
            self.world.claims.lock().disturb();
            tracing::info!("{fault:?} at node {}", victim.id);
            note(&format!("{fault:?}"));
        }
    }

    /// `None` if the fault cannot happen now.
    fn inject(&mut self, fault: Fault, map: &PoolMap, victim: &Member) -> Option<()> {
        let world = self.world.clone();
        let node = victim.id;
        let time = a_while();
        let volume = world.on(node, |machine| machine.volume.clone());
        let ends = Vec::from_iter(placed(map).map(|member| Some(member.id)).chain([None]));
        match fault {
            Kill => self.kill(node),
            PowerCut => self.cut_power(node),
            PowerCutInAChange => volume.lock().fuse = Some(rand::random_range(0..60)),
            PowerCutInADomain => {
                placed(map).filter(|member| member.domain == victim.domain).for_each(|it| self.cut_power(it.id))
            }
            PowerCutEverywhere if rand::random_ratio(1, 3) => placed(map).for_each(|member| self.cut_power(member.id)),
            Pause => {
                let (life, _) = world.running(node)?;
                life.pause();
                self.after(time, move |_| life.resume());
            }
            Isolation => self.cut(time, ends.iter().flat_map(|&end| [(end, Some(node)), (Some(node), end)]).collect()),
            OneWayCuts => {
                let ways = ends.iter().flat_map(|&from| ends.iter().map(move |&to| (from, to)));
                self.cut(time, ways.sample(&mut rand::rng(), 4));
            }
            BadNetwork => {
                world.weather.lock().trouble = rand::random_range(0.0..0.1);
                world.claims.lock().excuse_for(time);
                self.after(time, |world| world.weather.lock().trouble = 0.0);
            }
            FullDisk => {
                volume.lock().full = Some(rand::random());
                world.claims.lock().excuse_for(time);
                self.after(time, move |_| volume.lock().full = None);
            }
            HungDisk => {
                world.running(node)?.0.hang_disk(time);
                self.endings.spawn(sleep(time));
            }
            SlowDisk => {
                world.running(node)?.0.slow_disk(time);
                self.endings.spawn(sleep(time));
            }
            ClockJump => self.jump_clock(node),
            OperatorCrash => {
                operator::stop_all(&world);
                self.after(time, operator::restart);
            }
            SecondOperator => self.depose_operator(time)?,
            ApiOutage => {
                world.api.lock().is_down = true;
                self.after(time, |world| world.api.lock().is_down = false);
            }
            Destruction if self.can_bear_loss_of(node, map) => {
                destroy(&world, node);
                self.destroyed.insert(node);
            }
            Rot => self.damage_files(node, map, |volume| volume.rot())?,
            TruncatedFiles => self.damage_files(node, map, |volume| volume.truncate_files())?,
            MissingFiles => self.damage_files(node, map, Volume::lose_files)?,
            IoErrors if self.can_bear_loss_of(node, map) => {
                self.damaged.insert(node);
                volume.lock().errors =
                    Some(Errors { share: rand::random_range(0.02..0.5), spares_database: rand::random() });
                self.after(time, move |_| volume.lock().errors = None);
            }
            LostDatabase if self.can_bear_loss_of(node, map) => {
                self.damaged.insert(node);
                world.has_damaged_metadata.store(true, Ordering::Relaxed);
                self.kill(node);
                volume.lock().delete_database();
                world.on(node, |machine| machine.harm.lost_at = Some(Instant::now()));
            }
            Resize if map.members.len() < MAX_MEMBERS => {
                let least = map.redundancy.data.max(map.redundancy.copies());
                let fundamental = least + [0, 1, map.redundancy.data][rand::random_range(0..3)];
                world.edit_pool(|pool| pool.spec.nodes.fundamental = fundamental as u16);
            }
            Retirement => self.retire(victim)?,
            Drain => {
                world.on(node, |machine| machine.is_draining = true);
                self.after(time, move |world| world.on(node, |machine| machine.is_draining = false));
            }
            RollingRestart if world.revision.load(Ordering::Relaxed) == 0 => world.revision.store(1, Ordering::Relaxed),
            PowerCutEverywhere | Destruction | IoErrors | LostDatabase | Resize | RollingRestart => return None,
        }
        Some(())
    }

    fn after(&mut self, time: Duration, ending: impl FnOnce(&Arc<World>) + Send + 'static) {
        let world = self.world.clone();
        self.endings.spawn(async move {
            sleep(time).await;
            ending(&world);
        });
    }

    fn kill(&self, node: NodeId) {
        self.world.on(node, |machine| {
            machine.kill();
            machine.starts_after = Instant::now() + a_while();
        });
    }

    fn cut_power(&mut self, node: NodeId) {
        let time = a_while();
        self.world.on(node, |machine| machine.switch_off(time));
        self.endings.spawn(sleep(time));
    }

    fn cut(&mut self, time: Duration, ways: Vec<(End, End)>) {
        self.world.weather.lock().cuts.extend(&ways);
        self.after(time, move |world| world.weather.lock().cuts.retain(|way| !ways.contains(way)));
    }

    fn jump_clock(&mut self, node: NodeId) {
        let error = rand::random_range(-CLOCK_ERROR_MILLIS..CLOCK_ERROR_MILLIS) / [1, 30][rand::random_range(0..2)];
        if rand::random_ratio(4, 5) {
            self.world.on(node, |machine| machine.clock.set_error(error));
        } else {
            self.world.clock.set_error(error);
        }
        self.latest_clock_error = self.latest_clock_error.max(error);
    }

    /// The operator stalls for `time`, another takes over, and the first then goes on from where it was for a while.
    fn depose_operator(&mut self, time: Duration) -> Option<()> {
        let deposed = match &self.world.operators.lock()[..] {
            [only] => only.clone(),
            _ => return None,
        };
        deposed.pause();
        operator::start_another(&self.world);
        self.after(time, move |_| deposed.resume());
        self.after(time + a_while(), |world| operator::stop_deposed(world));
        Some(())
    }

    fn can_bear_loss_of(&self, node: NodeId, map: &PoolMap) -> bool {
        let others = self.destroyed.union(&self.damaged).filter(|&&other| other != node);
        others.count() < map.redundancy.parity
    }

    fn damage_files(&mut self, node: NodeId, map: &PoolMap, damage: fn(&mut Volume)) -> Option<()> {
        if !self.can_bear_loss_of(node, map) {
            return None;
        }
        if self.destroyed.iter().any(|&other| other != node) {
            note("damage beside a destruction");
        }
        self.damaged.insert(node);
        self.world.on(node, |machine| {
            damage(&mut machine.volume.lock());
            machine.harm.has_damaged_files = true;
        });
        Some(())
    }

    fn retire(&self, victim: &Member) -> Option<()> {
        let mut names = self.world.pool()?.to_retire();
        if names.len() >= MAX_RETIREMENTS {
            return None;
        }
        names.push(victim.name.clone());
        self.world.edit_pool(|pool| _ = pool.annotations_mut().insert(RETIRE_ANNOTATION.into(), names.join(",")));
        Some(())
    }

    /// Ends every fault, and has the platform notice which volumes are gone.
    pub async fn end(self) {
        self.endings.join_all().await;
        for node in self.destroyed {
            self.world.on(node, |machine| machine.is_gone = true);
        }
        self.world.clock.set_error(self.latest_clock_error);
        for machine in self.world.machines.lock().values() {
            machine.clock.set_error(self.latest_clock_error);
            machine.volume.lock().fuse = None;
        }
    }
}

/// The members that have run, and may run again.
fn placed(map: &PoolMap) -> impl Iterator<Item = &Member> {
    map.members.iter().filter(|member| member.disk.is_some() && !member.life.has_ended())
}

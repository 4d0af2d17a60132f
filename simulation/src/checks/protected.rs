//! When the pool says `Protected`, its disks can bear the loss of any `tolerance` failure domains.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use ebb_core::catalogue::Piece;
use ebb_core::id::NodeId;
use ebb_core::pool::{Member, Presence};
use ebb_core::time::Timestamp;
use ebb_crds::{Kind, StoragePool};
use tokio::time::Instant;

use super::ground_truth::GroundTruth;
use crate::tally::note;
use crate::world::World;

/// What has been done to a volume behind the pool's back.
#[derive(Clone, Copy, Default)]
pub struct Harm {
    /// When it was last destroyed, rolled back or robbed of its database. Its node shows that as soon as it is asked.
    pub lost_at: Option<Instant>,
    /// Only a read or a scrub finds these two.
    pub has_damaged_files: bool,
    pub has_rotten_pages: bool,
}

struct Judge {
    tolerance: usize,
    domains: BTreeMap<NodeId, String>,
    /// The nodes whose files the pool may still take to be sound, and the same for their databases.
    excused_files: BTreeSet<NodeId>,
    excused_databases: BTreeSet<NodeId>,
}

impl Judge {
    fn new(world: &World, pool: &StoragePool, truth: &GroundTruth) -> Self {
        let mut judge = Self {
            tolerance: truth.map.redundancy.parity,
            domains: BTreeMap::new(),
            excused_files: BTreeSet::new(),
            excused_databases: BTreeSet::new(),
        };
        for (&node, machine) in world.machines.lock().iter() {
            judge.domains.insert(node, machine.domain.clone());
            let Some(member) = truth.map.member(node).filter(|member| !member.has_failed()) else { continue };
            let is_unnoticed = machine.harm.lost_at.is_some_and(|at| may_be_unnoticed(world, pool, member, at));
            if is_unnoticed || machine.harm.has_damaged_files {
                judge.excused_files.insert(node);
            }
            if is_unnoticed || machine.harm.has_rotten_pages {
                judge.excused_databases.insert(node);
            }
        }
        judge
    }

    /// Requires that `needed` of `holders` are left after the worst losses that the pool is to bear.
    fn require(&self, needed: usize, holders: Vec<NodeId>, subject: std::fmt::Arguments) {
        let mut by_domain = BTreeMap::<&str, usize>::new();
        for holder in &holders {
            *by_domain.entry(&self.domains[holder]).or_default() += 1;
        }
        let mut counts = Vec::from_iter(by_domain.into_values());
        counts.sort_unstable();
        let left: usize = counts.iter().rev().skip(self.tolerance).sum();
        assert!(left >= needed, "the pool says that it is protected, and only {holders:?} have {subject}");
    }
}

/// Whether a loss on `member` lies after the time that the status speaks for, or too shortly before it.
fn may_be_unnoticed(world: &World, pool: &StoragePool, member: &Member, lost_at: Instant) -> bool {
    let delay = world.detection_delay();
    if matches!(member.presence, Presence::Asleep | Presence::Waking) {
        // A time that was taken before a jump of the clock cannot be compared with the present.
        return world.clock.has_jumped() || world.clock.now().since(stated_time(pool)) + delay > lost_at.elapsed();
    }
    let claimed_since = world.claims.lock().protected_since();
    claimed_since.is_none_or(|since| since.max(lost_at).elapsed() < delay)
}

/// The time in the message of `Protected`.
fn stated_time(pool: &StoragePool) -> Timestamp {
    let condition = pool.conditions().iter().find(|condition| condition.type_ == "Protected").unwrap();
    let mut words = condition.message.split([' ', ',']);
    let time = words.find_map(|word| word.parse::<k8s_openapi::jiff::Timestamp>().ok());
    SystemTime::from(time.expect("`Protected` states a time")).into()
}

pub fn check(world: &World, pool: &StoragePool, truth: &GroundTruth) {
    let judge = Judge::new(world, pool, truth);
    for (shard, replicas) in truth.map.shards() {
        let newest = truth.newest_copy(shard).map_or(0, |copy| copy.position.count);
        // The last batch may not have been acknowledged.
        let has_every_write =
            |node| truth.copies(shard).any(|(it, copy)| it == node && copy.position.count + 1 >= newest);
        let counts = |&node: &NodeId| judge.excused_databases.contains(&node) || has_every_write(node);
        judge.require(1, replicas.in_sync.iter().copied().filter(counts).collect(), format_args!("shard {shard}"));
    }

    let counts =
        |node, segment, len| judge.excused_files.contains(&node) || truth.segment(node, segment, len).is_some();
    for staged in &truth.staged {
        let holders = staged.copies.iter().copied().filter(|&node| {
            let len = truth.wanted_bytes(staged, node);
            len == 0 || counts(node, staged.id, len)
        });
        judge.require(1, holders.collect(), format_args!("{staged:?}"));
    }
    for stripe in &truth.stripes {
        // A node that restarts while a stripe is being begun may delete its file. The stripe then stays empty.
        let has_piece = |node, piece: &Piece| piece.seal.len == 0 || counts(node, piece.segment, piece.seal.len);
        let holders = stripe.pieces.iter().filter_map(|piece| piece.holder.filter(|&node| has_piece(node, piece)));
        judge.require(stripe.data, holders.collect(), format_args!("pieces of {stripe:?}"));
    }
    note("checked: Protected");
}

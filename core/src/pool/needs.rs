//! Which nodes must be awake, and why.

use std::collections::{BTreeMap, BTreeSet};

use super::encoding;
use super::life::Life;
use super::map::PoolMap;
use super::member::{Member, Presence};
use super::memory::Memory;
use super::outage::Cover;
use super::recovery::Prospect;
use super::report::Copyset;
use super::role::Role;
use super::round::Round;
use crate::id::{GroupId, NodeId};
use crate::placement::{Availability, StripeHolders, displaced, rearrange, relocate_singly, spread_over, targets};
use crate::power::{WakeCost, plan};

/// What a round needs of the nodes.
pub(super) struct Needs {
    /// The nodes that must run, each with the first reason found.
    pub reasons: BTreeMap<NodeId, &'static str>,
    pub cover: Cover,
}

impl Needs {
    /// `leaving` is the node whose turn it is to go for a drain or a restart.
    ///
    /// Wherever there is a choice, a node that is already needed is preferred. So the order below decides not only
    /// which reason is shown, but also how many nodes wake.
    pub fn of(round: &Round, map: &PoolMap, memory: &Memory, leaving: Option<NodeId>) -> Self {
        let mut list = WakeList { round, map, reasons: BTreeMap::new() };
        list.add_for_settings_and_moves(memory);
        list.add_for_metadata();
        list.add_for_missing_data_nodes();
        list.add_for_groups(memory);
        list.add_spares();
        let cover = list.add_cover(memory, leaving);
        list.add_matching("to check its files", |member| member.is_awake() && round.diagnosis.is_checking(member.id));
        list.add("to show that it still works", memory.sleepers.checked());
        list.add_for_checkpoints(memory);
        Self { reasons: list.reasons, cover }
    }
}

/// The nodes that have been found to be needed so far.
struct WakeList<'a> {
    round: &'a Round<'a>,
    map: &'a PoolMap,
    reasons: BTreeMap<NodeId, &'static str>,
}

impl<'a> WakeList<'a> {
    fn add_for_settings_and_moves(&mut self, memory: &Memory) {
        let spec = self.round.spec;
        self.add_matching("because the pool's power settings keep it awake", |member| {
            spec.policy.keeps_awake(member.role)
        });
        self.add_matching("because an administrator asked", |member| spec.overrides.awake.contains(&member.name));
        self.add_matching("to share the load", |member| member.helping);
        self.add_matching("to hand over its data", |member| member.life == Life::Leaving);
        let moves = memory.directives.shifts.values().flat_map(|shift| &shift.moves);
        self.add("to rebalance the pool", moves.flat_map(|(&from, &to)| [from, to]));
    }

    fn add_for_metadata(&mut self) {
        let map = self.map;
        for replicas in &map.shards {
            self.add("to hold metadata", replicas.active());
            if !replicas.in_sync.iter().any(|&node| map.is_awake(node)) {
                self.add("to offer its copy of the metadata", replicas.former.iter().copied());
            }
        }
    }

    fn add_for_missing_data_nodes(&mut self) {
        let can_hold_data =
            |member: &&Member| member.is_spare() || (member.role.is_fundamental() && member.presence != Presence::Lost);
        if self.map.members.iter().filter(can_hold_data).count() < self.map.redundancy.data {
            self.add_matching("because the pool is short of fundamental nodes", |member| member.role != Role::Waiting);
        }
    }

    fn add_for_groups(&mut self, memory: &Memory) {
        let map = self.map;
        let mut members_of = BTreeMap::<GroupId, Vec<&Member>>::new();
        for member in &map.members {
            if let Some(group) = member.role.group() {
                members_of.entry(group).or_default().push(member);
            }
        }
        for group in map.groups() {
            let host = if members_of.contains_key(&group) { group } else { map.host(group) };
            let members = members_of.get(&host).map(Vec::as_slice).unwrap_or_default();
            self.add_for_group(memory, group, host, members);
        }
    }

    fn add(&mut self, reason: &'static str, nodes: impl IntoIterator<Item = NodeId>) {
        for node in nodes {
            self.reasons.entry(node).or_insert(reason);
        }
    }

    fn add_matching(&mut self, reason: &'static str, filter: impl Fn(&Member) -> bool) {
        self.add(reason, self.map.members.iter().filter(|member| filter(member)).map(|member| member.id));
    }

    /// A sleeper on a machine that an administrator has cordoned could not start.
    fn is_usable(&self, member: &Member) -> bool {
        let is_barred = !member.is_awake() && self.round.is_cordoned(member.id);
        !member.has_failed() && member.disk.is_some() && !is_barred
    }

    /// The usable ones of `members`: those already needed, then those that cost no boot, then sleepers.
    fn cheapest(&self, members: impl IntoIterator<Item = &'a Member>) -> Vec<&'a Member> {
        let mut members: Vec<_> = members.into_iter().filter(|member| self.is_usable(member)).collect();
        members.sort_by_key(|member| (!self.reasons.contains_key(&member.id), !member.should_run()));
        members
    }

    /// Adds the nodes for the work on the catalogue of `group`. That is done by `members`, the nodes of `host`.
    fn add_for_group(&mut self, memory: &Memory, group: GroupId, host: GroupId, members: &[&Member]) {
        let round = self.round;
        let map = self.map;
        let group_nodes = || members.iter().map(|member| member.id);
        let summary = memory.groups.get(&group);
        let copysets = summary.map_or(&[][..], |summary| &summary.copysets);
        if memory.starved_at.get(&group).is_some_and(|&at| round.now.since(at) <= round.spec.policy.idle_timeout) {
            self.add("to serve damaged data", group_nodes().chain(copysets.iter().flat_map(Copyset::holders)));
        }
        // Until a restarted operator has heard from the group coordinator, it does not know what the awake nodes
        // are doing.
        if summary.is_none() {
            self.add("to finish its work", group_nodes().filter(|&node| map.is_awake(node)));
        }
        // Without a working node in every partition no stripe can be made, and waking is in vain.
        let has_parity = |partition| {
            members
                .iter()
                .any(|member| member.role == Role::Extended { group: host, partition } && self.is_usable(member))
        };
        let can_encode = (0..map.redundancy.parity).all(has_parity);
        if encoding::is_due_on_arrival(round, map, memory, group) && can_encode {
            self.add("to encode data as it arrives", group_nodes());
        }
        if encoding::is_due(round, map, memory, group) && can_encode {
            self.add("to encode staged data", group_nodes());
            self.add(
                "to seal staged data",
                copysets.iter().filter(|copyset| copyset.staged).flat_map(Copyset::holders),
            );
        }
        let maintenance = memory.directives.maintenance(group);
        let present = || copysets.iter().flat_map(Copyset::named).filter(|&node| !map.is_vacated(node));
        if maintenance.scrub.is_some() {
            self.add("to be scrubbed", present());
        }
        if maintenance.compact {
            self.add("to compact its stripes", present());
        }
        if summary.is_some_and(|summary| maintenance.repairs(&summary.backlog, round.now)) {
            self.add_for_repair(group, copysets);
        }
    }

    /// Wakes the nodes that are to be given something. [`Self::add_cover`] wakes those that it is read from.
    fn add_for_repair(&mut self, group: GroupId, copysets: &[Copyset]) {
        let map = self.map;
        for copyset in copysets {
            self.add("to mend damaged files", copyset.damaged.iter().copied().filter(|&node| !map.is_vacated(node)));
            if !copyset.staged {
                let stripe = StripeHolders { group, nodes: copyset.holders_in_order(), data: copyset.data.len() };
                self.add_for_stripe_repair(&stripe);
            } else if !copyset.damaged.is_empty() || copyset.holders().any(|node| map.is_vacated(node)) {
                // A seal waits for damaged copies too, even on a node that has been replaced.
                self.add("to seal staged data", copyset.named());
            }
        }
    }

    /// Wakes the parity nodes that are to take the stripe's pieces from vacated and displaced nodes.
    fn add_for_stripe_repair(&mut self, stripe: &StripeHolders) {
        let map = self.map;
        let holders = Vec::from_iter(stripe.nodes.iter().copied().map(Some));
        let displaced = displaced(map, &stripe.nodes, stripe.data);
        let must_move = |node: NodeId| map.is_vacated(node) || displaced.contains(&node);
        let relocated = relocate_singly(map, stripe.group, &holders, stripe.data, |place| {
            let holder = stripe.nodes[place.index];
            if !must_move(holder) {
                return None;
            }
            let target = self.cheapest(targets(map, place.role, place.taken, Some(holder))).first()?.id;
            if !place.role.is_fundamental() {
                self.add("to take rebuilt parity", [target]);
            }
            Some(target)
        });
        if relocated.len() < stripe.nodes.iter().filter(|&&node| must_move(node)).count() {
            self.add_for_rearrangement(stripe);
        }
    }

    /// Wakes the nodes whose pieces must make way for one that leaves a vacated node, and the nodes that take them.
    fn add_for_rearrangement(&mut self, stripe: &StripeHolders) {
        let map = self.map;
        let availability = |member: &Member| {
            if !self.is_usable(member) {
                Availability::Barred
            } else if member.should_run() || self.reasons.contains_key(&member.id) {
                Availability::Up
            } else {
                Availability::AfterBoot
            }
        };
        let Some(moves) = rearrange(map, stripe, &[], availability) else { return };
        let involved = moves.into_iter().flat_map(|(from, to)| [from, to]);
        let reason = "to keep a stripe's pieces in distinct failure domains";
        self.add(reason, involved.filter(|&node| !map.is_vacated(node)));
    }

    fn add_for_checkpoints(&mut self, memory: &Memory) {
        let map = self.map;
        if memory.checkpoints.uses_parity_nodes(map) {
            self.add_matching("to take a checkpoint of the metadata", |member| {
                member.is_awake() && member.holds_role()
            });
        }
        if let Prospect::AwaitingReplicas(replicas) = &memory.prospect {
            self.add("to offer its copy of the metadata", replicas.iter().copied());
        }
        if memory.prospect.needs_all_holders() || map.recovery.is_some() {
            self.add("to offer its checkpoints of lost metadata", map.possible_holders().map(|member| member.id));
        }
    }

    /// Adds one spare for each role that is vacant.
    fn add_spares(&mut self) {
        let mut taken = BTreeSet::new();
        for lost in self.map.vacancies() {
            let spares: Vec<_> = self.map.spares_for(lost).filter(|spare| !taken.contains(&spare.id)).collect();
            let usable = self.cheapest(spares.clone());
            // A cordoned spare is tried too: only when it has failed to start do other nodes take the data.
            if let Some(spare) = usable.first().or(spares.first()) {
                taken.insert(spare.id);
            }
        }
        self.add("to take another node's place", taken);
    }

    /// Adds the nodes that serve the data and take the writes of the failed nodes, and of the one that is `leaving`.
    ///
    /// The cover is planned anew each round from what is left to rebuild. So a node that does not boot is replaced
    /// in the plan, and each sleeps when the stripes that needed it are whole.
    fn add_cover(&mut self, memory: &Memory, leaving: Option<NodeId>) -> Cover {
        let map = self.map;
        let mut cover = Cover { nodes: BTreeSet::new(), suffices: true };
        if !map.shards.is_empty() {
            // Writes need `tolerance + 1` nodes. While the data nodes are fewer, parity nodes help out.
            let staying =
                map.members.iter().filter(|member| member.role != Role::Waiting && Some(member.id) != leaving);
            let mut writers = self.cheapest(staying);
            writers.sort_by_key(|member| !member.role.is_fundamental());
            cover.nodes.extend(spread_over(map, Vec::new(), writers, map.redundancy.copies()));
            cover.suffices = cover.nodes.len() == map.redundancy.copies();
            self.add("to stand in for a fundamental node", cover.nodes.clone());
        }
        let reason = if leaving.is_some() { "to cover for a planned outage" } else { "to serve a failed node's data" };
        for summary in memory.groups.values() {
            let plan = plan(&summary.copysets, |node| self.wake_cost(node, leaving), &self.round.spec.policy.model);
            cover.suffices &= plan.covers;
            cover.nodes.extend(&plan.nodes);
            self.add(reason, plan.nodes);
        }
        cover
    }

    fn wake_cost(&self, node: NodeId, leaving: Option<NodeId>) -> WakeCost {
        let Some(member) = self.map.member(node) else { return WakeCost::Gone };
        if Some(node) == leaving || !self.is_usable(member) {
            WakeCost::Gone
        } else if member.role.is_fundamental() {
            WakeCost::Free
        } else if member.should_run() || self.reasons.contains_key(&node) {
            WakeCost::Awake
        } else {
            WakeCost::Asleep
        }
    }
}

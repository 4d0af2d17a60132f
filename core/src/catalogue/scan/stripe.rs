//! What is to be done about one stripe: rebuild its pieces, move them, or scrub them.

use std::collections::BTreeMap;

use super::files::FileSet;
use super::{CatalogueScan, push_if_room};
use crate::catalogue::{Engagement, Piece, ScheduledTask, Stripe, Task, Versioned};
use crate::id::NodeId;
use crate::placement::{Availability, StripeHolders, Target, displaced, holder, rearrange, relocate_singly};
use crate::pool::{Member, PoolMap, Presence};
use crate::repair::RepairNeed;
use crate::time::Timestamp;

impl CatalogueScan<'_> {
    pub fn stripe(&mut self, row: Versioned<Stripe>) {
        let stripe = &row.record;
        let engagement = (self.engagement_of)(stripe.id);
        self.summary.note_incoming(stripe.pieces.iter().filter_map(|piece| piece.incoming));
        if !stripe.committed {
            if Engagement::allows_task(engagement) {
                push_if_room(&mut self.cleanups, Task::Abandon(row));
            }
            return;
        }

        let files = FileSet::of_stripe(stripe);
        let data = &stripe.pieces[..stripe.data];
        self.fill.add_stripe(stripe);
        self.summary.count(self.map, &files, data.iter().map(|piece| piece.seal.len).sum());
        self.summary.note_reads(data.len(), data.iter().map(|piece| self.read_counts.of(piece.segment)).sum());

        // Nothing records since when two pieces have shared a domain.
        let is_crowded = !displaced_holders(self.map, stripe).is_empty();
        match files.need_repair_since(self.map).or(is_crowded.then_some(stripe.verified)) {
            Some(since) => {
                let need = self.need_of(stripe, &files, since);
                let task = self.repair_stripe(row, &files, engagement);
                self.repairs.add(need, task);
            }
            None => self.maintain_stripe(row, &files, engagement),
        }
    }

    /// For a stripe whose pieces are all sound, and on nodes that keep them.
    fn maintain_stripe(&mut self, row: Versioned<Stripe>, files: &FileSet, engagement: Option<Engagement>) {
        let stripe = &row.record;
        self.note_verified(stripe.verified);
        if Engagement::allows_task(engagement) {
            self.scrub_if_due(&row, files);
            if stripe.pieces.iter().any(|piece| piece.incoming.is_some()) {
                // A task was cut off, and its targets are still listed.
                push_if_room(&mut self.cleanups, Task::Move { stripe: row, targets: Vec::new() });
                return;
            }
        }
        if engagement != Some(Engagement::Working) {
            self.shift_if_ordered(row, engagement);
        }
    }

    /// How pressing the repair is of a stripe that has lacked a piece `since` then.
    fn need_of(&self, stripe: &Stripe, files: &FileSet, since: Timestamp) -> RepairNeed {
        let data = &stripe.pieces[..stripe.data];
        let reads = |piece: &Piece| self.read_counts.of(piece.segment);
        let is_bad = |piece: &&Piece| needs_repair(self.map, piece);
        let reads_of_bad_data = data.iter().filter(is_bad).map(reads).reduce(f64::max);
        let reads_of_any_data = data.iter().map(reads).fold(0.0, f64::max);
        RepairNeed {
            margin: files.margin(self.map),
            reads: reads_of_bad_data.unwrap_or(reads_of_any_data),
            deadline: self.repair_deadline(since),
            job_rank: data.iter().filter_map(|piece| self.directives.wanted.get(&piece.segment).copied()).min(),
            bytes: stripe.pieces.iter().filter(is_bad).map(|piece| piece.seal.len).sum(),
        }
    }

    /// The task that repairs a stripe, if one can run now.
    fn repair_stripe(
        &mut self,
        row: Versioned<Stripe>,
        files: &FileSet,
        engagement: Option<Engagement>,
    ) -> Option<Task> {
        // A stripe whose repair is running or failing is left out of the scrub, which it would hold up.
        if !Engagement::allows_task(engagement) {
            return None;
        }
        let task = if has_sources(self.map, &row.record) { self.plan_repair(&row, engagement) } else { None };
        if task.is_none() {
            self.note_verified(row.record.verified);
            self.scrub_if_due(&row, files);
        }
        task
    }

    fn plan_repair(&mut self, row: &Versioned<Stripe>, engagement: Option<Engagement>) -> Option<Task> {
        let stripe = &row.record;
        let displaced = displaced_holders(self.map, stripe);
        let targets = self.targets_for(stripe, &displaced, engagement);
        let has_target = |index: usize| targets.iter().any(|target| target.index == index);
        let without_target =
            || (0..stripe.pieces.len()).filter(|&index| !has_target(index)).map(|index| &stripe.pieces[index]);
        let is_blocked = without_target().any(|piece| must_move(self.map, piece, &displaced));
        let all_can_be_copied = stripe.pieces.iter().all(|piece| can_be_copied(self.map, piece));
        let can_rebuild = !all_can_be_copied && !targets.is_empty();

        // What can be rebuilt with no other piece moving goes first, unless that keeps failing.
        if is_blocked
            && (!can_rebuild || engagement == Some(Engagement::DiskRefused))
            && let Some(targets) = self.rearranged_targets(row)
        {
            return Some(Task::Move { stripe: row.clone(), targets });
        }
        if can_rebuild {
            return Some(Task::Rebuild { stripe: row.clone(), targets });
        }
        // A displaced piece that has nowhere to go does not keep a leaving node from handing over its own.
        let empties_vacated_nodes = !without_target().any(|piece| is_vacated(self.map, piece));
        if all_can_be_copied && empties_vacated_nodes && !targets.is_empty() {
            return Some(Task::Move { stripe: row.clone(), targets });
        }
        None
    }

    /// Targets for a stripe whose pieces cannot all find a place one by one, once the nodes involved are awake.
    fn rearranged_targets(&self, row: &Versioned<Stripe>) -> Option<Vec<Target>> {
        let map = self.map;
        let stripe = &row.record;
        let nodes = stripe.pieces.iter().map(|piece| piece.holder).collect::<Option<_>>()?;
        let holders = StripeHolders { group: self.group, nodes, data: stripe.data };
        // Only the operator knows which sleepers can boot, and it has woken those that it has chosen.
        let availability = |member: &Member| match member.presence {
            Presence::Awake => Availability::Up,
            Presence::Waking => Availability::AfterBoot,
            Presence::Asleep | Presence::Unreachable | Presence::Lost => Availability::Barred,
        };
        // Each attempt gives the row a new version, so a successor that refuses is not chosen for ever.
        let moves = rearrange(map, &holders, &row.version.0, availability)?;
        let can_start = |(&from, &to)| (map.is_awake(from) || map.is_vacated(from)) && map.is_awake(to);
        if !moves.iter().all(can_start) {
            return None;
        }
        Some(targets_of(stripe, &moves))
    }

    /// A target for each piece that can be repaired now.
    ///
    /// A lost piece is rebuilt on another node. A damaged one is rebuilt where it lies, unless that disk has refused it
    /// before and another node can take it.
    fn targets_for(&mut self, stripe: &Stripe, displaced: &[NodeId], engagement: Option<Engagement>) -> Vec<Target> {
        let map = self.map;
        let holders = Vec::from_iter(stripe.pieces.iter().map(|piece| piece.holder));
        let mut targets = relocate_singly(map, self.group, &holders, stripe.data, |place| {
            let piece = &stripe.pieces[place.index];
            let is_refused = piece.damaged.is_some() && engagement == Some(Engagement::DiskRefused);
            if !must_move(map, piece, displaced) && !is_refused {
                return None;
            }
            holder(map, place.role, place.taken, piece.holder, &piece.segment.uid.0, &mut self.balancer)
        });

        for (index, piece) in stripe.pieces.iter().enumerate() {
            let is_moving = targets.iter().any(|target| target.index == index);
            if let Some(node) = piece.holder
                && piece.damaged.is_some()
                && !is_moving
                && !map.is_vacated(node)
                && map.is_awake(node)
            {
                targets.push(Target { index, node });
            }
        }
        targets.sort();
        targets
    }

    fn scrub_if_due(&mut self, row: &Versioned<Stripe>, files: &FileSet) {
        if let Some(due) = self.scrub_urgency(row.record.verified, files) {
            push_if_room(&mut self.scrubs, ScheduledTask { task: Task::Scrub(row.clone()), due: Some(due) });
        }
    }

    /// Moves the stripe if the operator is rebalancing the stripes that lie as this one does.
    fn shift_if_ordered(&mut self, row: Versioned<Stripe>, engagement: Option<Engagement>) {
        let Some(shift) = self.directives.shifts.get(&self.group) else { return };
        let stripe = &row.record;
        let mut data = Vec::from_iter(stripe.pieces.iter().map(|piece| piece.holder));
        let parity = data.split_off(stripe.data);
        data.sort();
        if data != shift.data || parity != shift.parity {
            return;
        }
        self.unshifted += 1;

        let nodes_are_awake = shift.moves.iter().all(|(&from, &to)| self.map.is_awake(from) && self.map.is_awake(to));
        if !nodes_are_awake || !Engagement::allows_task(engagement) {
            return;
        }
        let targets = targets_of(stripe, &shift.moves);
        push_if_room(
            &mut self.shifts,
            ScheduledTask { task: Task::Move { stripe: row, targets }, due: Some(shift.due) },
        );
    }
}

/// A target for each piece whose holder has a successor in `moves`.
fn targets_of(stripe: &Stripe, moves: &BTreeMap<NodeId, NodeId>) -> Vec<Target> {
    let mut targets = Vec::new();
    for (index, piece) in stripe.pieces.iter().enumerate() {
        if let Some(&successor) = piece.holder.and_then(|holder| moves.get(&holder)) {
            targets.push(Target { index, node: successor });
        }
    }
    targets
}

fn needs_repair(map: &PoolMap, piece: &Piece) -> bool {
    piece.damaged.is_some() || is_vacated(map, piece)
}

fn displaced_holders(map: &PoolMap, stripe: &Stripe) -> Vec<NodeId> {
    let holders = Vec::from_iter(stripe.pieces.iter().filter_map(|piece| piece.holder));
    displaced(map, &holders, stripe.data)
}

fn must_move(map: &PoolMap, piece: &Piece, displaced: &[NodeId]) -> bool {
    is_vacated(map, piece) || piece.holder.is_some_and(|node| displaced.contains(&node))
}

/// Whether the piece's holder is lost, or has given up its role.
fn is_vacated(map: &PoolMap, piece: &Piece) -> bool {
    piece.holder.is_none_or(|node| map.is_vacated(node))
}

/// Whether the piece's own file is still good, as that of a leaving node is.
fn can_be_copied(map: &PoolMap, piece: &Piece) -> bool {
    piece.damaged.is_none() && piece.holder.is_some_and(|node| !map.is_written_off(node))
}

/// Whether enough pieces can be read now to rebuild the others.
fn has_sources(map: &PoolMap, stripe: &Stripe) -> bool {
    let mut sound = 0;
    let mut damaged = 0;
    let mut sleeping = 0;
    for piece in &stripe.pieces {
        match piece.holder.map(|node| map.presence(node)) {
            Some(Presence::Awake) if piece.damaged.is_none() => sound += 1,
            Some(Presence::Awake) => damaged += 1,
            Some(Presence::Asleep | Presence::Waking) => sleeping += 1,
            Some(Presence::Unreachable | Presence::Lost) | None => {}
        }
    }
    // Damaged files may still make up for each other's bad pages, but sound ones are worth waiting for.
    sound >= stripe.data || (sleeping == 0 && sound + damaged >= stripe.data)
}

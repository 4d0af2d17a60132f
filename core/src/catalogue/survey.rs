//! One pass over a catalogue: a summary for the operator, and the work that can be done now.

use std::collections::BTreeMap;

use super::{Fill, Piece, Staged, Stripe, Versioned, stripes};
use crate::id::{GroupId, NodeId, Uid};
use crate::placement::{holder, keepers_near, role_at, spread_over};
use crate::pool::{GroupReport, Orders, PoolMap, Presence, Role, Spread};
use crate::repair::{Dealer, Heat, Need, Queue, Urgency};
use crate::time::Timestamp;

/// The most rows that one pass keeps for each kind of work. Later passes find the rest.
const MAX_ROWS: usize = 1024;
/// About how many pieces a destination is dealt between two predictions of its load.
const DESTINATION_SHARE: f32 = 16.0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Task {
    /// Forget a stripe that was never committed.
    Abandon(Versioned<Stripe>),
    /// Seal the segment if it is open, and leave verified copies on exactly these nodes.
    Restage { staged: Versioned<Staged>, copies: Vec<NodeId> },
    /// Rebuild the pieces at these indices on these nodes.
    Rebuild { stripe: Versioned<Stripe>, targets: Vec<(usize, NodeId)> },
    /// Move the sound pieces at these indices to these nodes, all or none.
    Move { stripe: Versioned<Stripe>, targets: Vec<(usize, NodeId)> },
    /// Make a stripe of these segments, each kept on the node beside it, with parity on these nodes.
    Encode { data: Vec<(Versioned<Staged>, NodeId)>, parity: Vec<NodeId> },
    /// Read every piece in full.
    Scrub(Versioned<Stripe>),
}

impl Task {
    /// The stripes or segments that it works on.
    pub fn subjects(&self) -> Vec<Uid> {
        match self {
            Self::Abandon(stripe) | Self::Rebuild { stripe, .. } | Self::Move { stripe, .. } | Self::Scrub(stripe) => {
                vec![stripe.record.id]
            }
            Self::Restage { staged, .. } => vec![staged.record.id.uid],
            Self::Encode { data, .. } => data.iter().map(|(staged, _)| staged.record.id.uid).collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chore {
    pub task: Task,
    /// With `None` it is outside the budget, as encoding is.
    pub due: Option<Urgency>,
}

/// What the steward's earlier tasks mean for a stripe or segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engagement {
    Working,
    /// Its last task has just failed.
    Resting,
    /// It may have a task, but the disk of a damaged piece or copy has refused the rebuilt file.
    Stubborn,
}

/// Whether it is staged, and the holders of its data, of its parity and of its damaged files.
type Shape = (bool, Vec<Option<NodeId>>, Vec<Option<NodeId>>, Vec<NodeId>);

/// Takes a catalogue's rows one by one, in bounded memory.
pub struct Survey<'a> {
    map: &'a PoolMap,
    orders: &'a Orders,
    heat: &'a Heat,
    engaged: &'a (dyn Fn(Uid) -> Option<Engagement> + Sync),
    dealer: Dealer<'a>,
    report: GroupReport,
    spreads: BTreeMap<Shape, (u64, u64)>,
    /// The group's data segments, and their reads.
    reads: (u64, f64),
    repairs: Queue<Task>,
    abandons: Vec<Task>,
    seals: Vec<Task>,
    /// A task is at work on a staged segment.
    is_staging: bool,
    sealed: Vec<Versioned<Staged>>,
    fill: Fill,
    scrubs: Vec<Chore>,
    /// The group whose nodes take this one's stripes.
    host: GroupId,
    /// The stripes that lie as the shift says and are not on their way, and the moves of some of them.
    unmoved: u64,
    moves: Vec<Chore>,
}

impl<'a> Survey<'a> {
    pub fn new(
        map: &'a PoolMap,
        group: GroupId,
        orders: &'a Orders,
        heat: &'a Heat,
        engaged: &'a (dyn Fn(Uid) -> Option<Engagement> + Sync),
        now: Timestamp,
    ) -> Self {
        let (spreads, reads, abandons, seals, is_staging, sealed, scrubs) = Default::default();
        let (dealer, repairs) = (Dealer::new(&orders.loads, DESTINATION_SHARE), Queue::new(MAX_ROWS, now));
        let report = GroupReport { group, epoch: map.epoch, ..GroupReport::default() };
        Self {
            map,
            orders,
            heat,
            engaged,
            dealer,
            report,
            spreads,
            reads,
            repairs,
            abandons,
            seals,
            is_staging,
            sealed,
            fill: Fill::default(),
            scrubs,
            host: map.host(group),
            unmoved: 0,
            moves: Vec::new(),
        }
    }

    pub fn staged(&mut self, row: Versioned<Staged>) {
        let (map, staged) = (self.map, &row.record);
        let files = Vec::from_iter(staged.copies.iter().map(|&node| (node, staged.damaged_at(node))));
        let (bytes, reads) = (staged.seal.map_or(0, |seal| seal.len), self.heat.of(staged.id));
        self.count(true, &files, files.len(), bytes);
        self.report.awaited.extend(&staged.incoming);
        self.reads = (self.reads.0 + 1, self.reads.1 + reads);
        self.report.oldest_staged = self.report.oldest_staged.into_iter().chain([staged.opened]).min();
        let engagement = (self.engaged)(staged.id.uid);
        let is_stubborn = engagement == Some(Engagement::Stubborn);
        let engagement = engagement.filter(|_| !is_stubborn);
        self.is_staging |= engagement == Some(Engagement::Working);

        // A copy that is neither measured nor replaced might be shorter than the seal.
        let answers = |node: &NodeId| matches!(map.presence(*node), Presence::Awake | Presence::Lost);
        let readable = staged.copies.iter().any(|&node| map.is_awake(node));
        let can_restage = readable && (staged.seal.is_some() || staged.copies.iter().all(answers));
        let copies = self.copies_for(staged).filter(|_| can_restage && engagement.is_none());
        let copies = copies.map(|copies| if is_stubborn { self.replace_damaged(staged, copies) } else { copies });
        let (in_batch, scrub) = (self.is_in_batch(staged), self.scrub_due(staged.verified, &files));
        if let Some(mut need) = self.need(&files, 1, reads, bytes) {
            // Parity is awake for the batch, and must not be kept waiting.
            need.deadline = if in_batch { need.deadline.min(Urgency::By(staged.opened)) } else { need.deadline };
            let can_mend = staged.damaged.iter().any(|&(node, _)| map.is_awake(node));
            let copies = copies.filter(|copies| can_mend || *copies != staged.copies);
            let is_left = copies.is_none() && staged.seal.is_some() && engagement.is_none();
            self.repairs.add(need, copies.map(|copies| Task::Restage { staged: row.clone(), copies }));
            return if is_left {
                keep(&mut self.sealed, row)
            };
        }
        self.note_verified(staged.verified);
        match copies {
            Some(copies) if copies != staged.copies || (staged.seal.is_none() && self.is_due(staged)) => {
                keep(&mut self.seals, Task::Restage { staged: row, copies });
            }
            Some(copies) if scrub.is_some() && !(self.is_due(staged) && stripes::keeper(map, staged).is_some()) => {
                keep(&mut self.scrubs, Chore { task: Task::Restage { staged: row, copies }, due: scrub });
            }
            _ if staged.seal.is_some() && engagement.is_none() => keep(&mut self.sealed, row),
            _ => {}
        }
    }

    pub fn stripe(&mut self, row: Versioned<Stripe>) {
        let (stripe, engagement) = (&row.record, (self.engaged)(row.record.id));
        let (is_free, moves) = (engagement.is_none_or(|it| it == Engagement::Stubborn), engagement.is_some());
        self.report.awaited.extend(stripe.pieces.iter().filter_map(|piece| piece.incoming));
        if !stripe.committed {
            return if is_free {
                keep(&mut self.abandons, Task::Abandon(row))
            };
        }
        self.fill.add_stripe(stripe);
        let files = Vec::from_iter(stripe.pieces.iter().filter_map(|piece| Some((piece.holder?, piece.damaged))));
        let data = &stripe.pieces[..stripe.data];
        self.count(false, &files, stripe.data, data.iter().map(|piece| piece.seal.len).sum());
        let reads = |piece: &Piece| self.heat.of(piece.segment);
        self.reads = (self.reads.0 + data.len() as u64, self.reads.1 + data.iter().map(reads).sum::<f64>());

        let is_bad = |it: &&Piece| it.damaged.is_some() || it.holder.is_none_or(|node| self.map.is_vacated(node));
        let hottest = data.iter().filter(is_bad).map(reads).reduce(f64::max);
        let hottest = hottest.unwrap_or_else(|| data.iter().map(reads).fold(0.0, f64::max));
        let bytes = stripe.pieces.iter().filter(is_bad).map(|piece| piece.seal.len).sum();
        let wanted = data.iter().filter_map(|piece| self.orders.wanted.get(&piece.segment).copied()).min();
        let need = self.need(&files, stripe.data, hottest, bytes).map(|need| Need { wanted, ..need });
        let targets = if need.is_some() && is_free { self.targets_for(stripe, moves) } else { Vec::new() };
        // A stripe whose repair waits or fails must not hold up the scrub of the others.
        if need.is_none() || (is_free && targets.is_empty()) {
            self.note_verified(stripe.verified);
        }
        if let Some(due) = self.scrub_due(stripe.verified, &files).filter(|_| is_free && targets.is_empty()) {
            keep(&mut self.scrubs, Chore { task: Task::Scrub(row.clone()), due: Some(due) });
        }
        if need.is_none() && is_free && stripe.pieces.iter().any(|piece| piece.incoming.is_some()) {
            // A task was cut off, and its targets are still listed.
            keep(&mut self.abandons, Task::Move { stripe: row.clone(), targets: Vec::new() });
        } else if need.is_none() && engagement != Some(Engagement::Working) {
            self.shift(&row, is_free);
        }
        if let Some(need) = need {
            let is_sound =
                |it: &Piece| it.damaged.is_none() && it.holder.is_some_and(|node| !self.map.is_written_off(node));
            let task = match stripe.pieces.iter().all(is_sound) {
                true => (targets.len() == stripe.pieces.iter().filter(is_bad).count())
                    .then_some(Task::Move { stripe: row, targets }),
                false => (!targets.is_empty()).then_some(Task::Rebuild { stripe: row, targets }),
            };
            self.repairs.add(need, task);
        }
    }

    fn shift(&mut self, row: &Versioned<Stripe>, is_free: bool) {
        let (Some(shift), stripe) = (self.orders.shifts.get(&self.report.group), &row.record) else { return };
        let mut data = Vec::from_iter(stripe.pieces.iter().map(|piece| piece.holder));
        let parity = data.split_off(stripe.data);
        data.sort();
        if (&data, &parity) != (&shift.data, &shift.parity) {
            return;
        }
        self.unmoved += 1;
        if is_free && shift.moves.iter().all(|(&from, &to)| self.map.is_awake(from) && self.map.is_awake(to)) {
            let target = |(index, piece): (usize, &Piece)| Some((index, *shift.moves.get(&piece.holder?)?));
            let targets = stripe.pieces.iter().enumerate().filter_map(target).collect();
            keep(&mut self.moves, Chore { task: Task::Move { stripe: row.clone(), targets }, due: Some(shift.due) });
        }
    }

    /// The summary, and the chores in their order. No two share a row.
    pub fn finish(mut self) -> (GroupReport, Vec<Chore>) {
        let (map, sealed) = (self.map, std::mem::take(&mut self.sealed));
        let holders = sealed.iter().filter_map(|staged| map.member(stripes::keeper(map, &staged.record)?));
        let width = map.redundancy.data;
        let fills_a_stripe = spread_over(map, Vec::new(), holders.filter(|it| it.is_awake()), width).len() == width;
        // Segments that are about to be sealed may fill a stripe that would be short today.
        let is_due = |staged: &Staged| self.seals.is_empty() && !self.is_staging && self.is_due(staged);
        let mut encodes = Vec::new();
        if self.orders.upkeep(self.report.group).crowded {
            encodes = stripes::form_evenly(map, self.host, sealed.clone(), self.fill.clone(), is_due);
        }
        // The even choice is greedy, and may miss a stripe that parity has been woken for.
        if encodes.is_empty() {
            encodes = stripes::form(map, self.host, sealed, is_due);
        }
        // Rows come in the order of their ids. Were equal repairs to run in that order too, only those that
        // were dealt first would run before the next survey dealt again.
        let tie = |task: &Task| u128::from_be_bytes(task.subjects()[0].0) as u64;
        let (backlog, repairs) = self.repairs.finish(self.reads.1 / self.reads.0.max(1) as f64, tie);
        let mut chores = Vec::from_iter(repairs.into_iter().map(|(need, task)| Chore { task, due: Some(need.due()) }));
        chores.extend(self.abandons.into_iter().chain(self.seals).chain(encodes).map(|task| Chore { task, due: None }));

        let kept = self.orders.shifts.get(&self.report.group).map_or(0, |shift| shift.keep);
        chores.extend(self.moves.into_iter().take(self.unmoved.saturating_sub(kept) as usize));
        let spread =
            |((staged, data, parity, damaged), (count, bytes))| Spread { staged, data, parity, damaged, count, bytes };
        let spreads = self.spreads.into_iter().map(spread).collect();
        let fills_a_stripe = fills_a_stripe || self.is_staging;
        let report = GroupReport { spreads, fills_a_stripe, backlog, busy: !chores.is_empty(), ..self.report };
        chores.extend(self.scrubs);
        (report, chores)
    }

    /// `files` has each holder and when its file was found damaged. The first `data` of them are not parity.
    fn count(&mut self, staged: bool, files: &[(NodeId, Option<Timestamp>)], data: usize, bytes: u64) {
        let is_damaged = |&(node, damaged): &(NodeId, Option<Timestamp>)| {
            damaged.is_some() && self.map.presence(node) != Presence::Lost
        };
        let mut holders = Vec::from_iter(files.iter().map(|file| (!is_damaged(file)).then_some(file.0)));
        let parity = holders.split_off(data.min(holders.len()));
        holders.sort();
        let damaged = files.iter().filter(|file| is_damaged(file)).map(|file| file.0).collect();
        let totals = self.spreads.entry((staged, holders, parity, damaged)).or_default();
        *totals = (totals.0 + 1, totals.1 + bytes);
    }

    fn note_verified(&mut self, verified: Timestamp) {
        self.report.oldest_verified = self.report.oldest_verified.into_iter().chain([verified]).min();
    }

    /// A sleeper's file counts as present. An unreachable node's is not rebuilt yet, but is not counted on.
    fn need(&self, files: &[(NodeId, Option<Timestamp>)], needed: usize, reads: f64, bytes: u64) -> Option<Need> {
        let lost_at =
            |node| self.map.is_vacated(node).then(|| self.map.member(node).map(|it| it.lost_at).unwrap_or_default());
        let since = files.iter().flat_map(|&(node, damaged)| damaged.into_iter().chain(lost_at(node))).min()?;
        let is_sound = |&&(node, damaged): &&(NodeId, Option<Timestamp>)| {
            damaged.is_none() && !self.map.is_written_off(node) && self.map.presence(node) != Presence::Unreachable
        };
        let margin = files.iter().filter(is_sound).count().saturating_sub(needed);
        Some(Need { margin, reads, deadline: self.orders.deadline(since), wanted: None, bytes })
    }

    /// If these files are in the scrub and can be read, when that stops waiting for a quiet pool.
    fn scrub_due(&self, verified: Timestamp, files: &[(NodeId, Option<Timestamp>)]) -> Option<Urgency> {
        let is_ordered = Some(verified) <= self.orders.upkeep(self.report.group).scrub;
        let is_up = files.iter().all(|&(node, _)| self.map.is_awake(node) || self.map.is_vacated(node));
        (is_ordered && is_up).then(|| Urgency::By(verified + self.orders.policy.scrub_interval))
    }

    /// A lost piece is rebuilt on another node, and a damaged one where it lies unless it `moves` and can.
    fn targets_for(&mut self, stripe: &Stripe, moves: bool) -> Vec<(usize, NodeId)> {
        let (map, holders) = (self.map, || stripe.pieces.iter().filter_map(|piece| piece.holder));
        let mut nodes: Vec<_> = holders().filter(|&node| !map.is_vacated(node)).collect();
        let is_waking = holders().any(|node| map.presence(node) == Presence::Waking);
        let sources = stripe.pieces.iter().filter(|piece| piece.holder.is_some_and(|node| map.is_awake(node)));
        let sound = sources.clone().filter(|piece| piece.damaged.is_none()).count();
        // Damaged files may still make up for each other's bad pages, but sound ones are worth waiting for.
        let sleeps = is_waking || holders().any(|node| map.presence(node) == Presence::Asleep);
        if sound < stripe.data && (sleeps || sources.count() < stripe.data) {
            return Vec::new();
        }
        let group = map.home_of(self.report.group, holders());
        let target = |(index, piece): (usize, &Piece)| {
            let (role, own) = (role_at(group, stripe.data, index), piece.holder.filter(|&it| !map.is_vacated(it)));
            let other = own.is_none() || (moves && piece.damaged.is_some());
            let other = other
                .then(|| holder(map, role, &nodes, piece.holder, &piece.segment.uid.0, &mut self.dealer))
                .flatten();
            nodes.extend(other);
            Some((index, other.or(own.filter(|&node| piece.damaged.is_some() && map.is_awake(node)))?))
        };
        // Parity has fewer nodes to choose from.
        let pieces = || stripe.pieces.iter().enumerate();
        let mut targets =
            Vec::from_iter(pieces().skip(stripe.data).chain(pieces().take(stripe.data)).filter_map(target));
        targets.sort();
        targets
    }

    fn is_in_batch(&self, staged: &Staged) -> bool {
        self.orders.encode.get(&self.report.group).is_some_and(|&cutoff| staged.opened <= cutoff)
    }

    /// Whether the batch includes `staged` and can be encoded now. Sealing any sooner would only cut
    /// segments short while parity boots.
    fn is_due(&self, staged: &Staged) -> bool {
        let group = self.host;
        let is_awake = |partition| self.map.awake().any(|member| member.role == Role::Extended { group, partition });
        self.is_in_batch(staged) && (0..self.map.redundancy.parity).all(is_awake)
    }

    /// Where the copies of `staged` belong; `None` while there are too few nodes for all of them.
    fn copies_for(&mut self, staged: &Staged) -> Option<Vec<NodeId>> {
        let (map, salt, count) = (self.map, &staged.id.uid.0, self.map.redundancy.copies());
        if staged.copies.iter().any(|&node| map.spare_is_coming(node)) {
            return None;
        }
        let mut copies: Vec<_> = staged.copies.iter().copied().filter(|&node| !map.is_vacated(node)).collect();
        let home = staged.copies.first().copied();
        let has_keeper = stripes::keeper(map, staged).is_some();
        if !has_keeper || home.is_some_and(|home| map.is_vacated(home)) {
            let role = Role::Fundamental { group: self.host };
            if let Some(new_home) = holder(map, role, &copies, home, salt, &mut self.dealer) {
                copies.insert(0, new_home);
                copies.truncate(count);
            }
        }
        if copies.len() < count {
            copies = spread_over(map, copies, keepers_near(map, Some(self.host), salt), count);
        }
        (copies.len() == count).then_some(copies)
    }

    /// Puts other nodes in the place of those of `copies` whose file is damaged, as far as there are any.
    fn replace_damaged(&self, staged: &Staged, mut copies: Vec<NodeId>) -> Vec<NodeId> {
        let mut candidates = keepers_near(self.map, Some(self.host), &staged.id.uid.0);
        candidates.retain(|member| !staged.copies.contains(&member.id));
        for &(damaged, _) in &staged.damaged {
            let others = Vec::from_iter(copies.iter().copied().filter(|&node| node != damaged));
            let replaced = spread_over(self.map, others, candidates.iter().copied(), copies.len());
            if replaced.len() == copies.len() {
                copies = replaced;
            }
        }
        copies
    }
}

fn keep<T>(rows: &mut Vec<T>, row: T) {
    if rows.len() < MAX_ROWS {
        rows.push(row);
    }
}

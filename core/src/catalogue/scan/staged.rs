//! What is to be done about one staged segment: repair it, seal it, move its copies, scrub it or encode it.

use super::files::FileSet;
use super::{CatalogueScan, push_if_room};
use crate::catalogue::{Engagement, ScheduledTask, Staged, Task, Versioned};
use crate::id::NodeId;
use crate::placement::{holder, placement_candidates_near, spread_over};
use crate::pool::{Presence, Role};
use crate::repair::{RepairNeed, Urgency};
use crate::time::Timestamp;

/// What the catalogue scan has found out about one staged segment.
struct Findings {
    row: Versioned<Staged>,
    files: FileSet,
    /// Where the copies belong; `None` if they cannot be put there now.
    destinations: Option<Vec<NodeId>>,
    /// Whether the segment is sealed, and no task is at work on it or backing off from it.
    can_be_encoded: bool,
}

impl CatalogueScan<'_> {
    pub fn staged(&mut self, row: Versioned<Staged>) {
        let staged = &row.record;
        let files = FileSet::of_staged(staged);
        self.summary.count(self.map, &files, staged.sealed_bytes());
        self.summary.note_incoming(staged.incoming.iter().copied());
        self.summary.note_reads(1, self.read_counts.of(staged.id));
        self.summary.note_staged(staged.opened);

        let engagement = (self.engagement_of)(staged.id.uid);
        self.is_staging |= engagement == Some(Engagement::Working);
        let destinations = self.destinations(staged, engagement);
        let can_be_encoded = staged.seal.is_some() && Engagement::allows_task(engagement);

        let findings = Findings { row, files, destinations, can_be_encoded };
        match findings.files.need_repair_since(self.map) {
            Some(since) => self.repair_staged(findings, since),
            None => self.advance_staged(findings),
        }
    }

    /// For a segment that has lacked a sound copy `since` then.
    fn repair_staged(&mut self, findings: Findings, since: Timestamp) {
        let Findings { row, files, destinations, can_be_encoded } = findings;
        let staged = &row.record;
        let mut deadline = self.repair_deadline(since);
        if self.is_in_encoding_pass(staged) {
            // Parity is awake for the encoding pass, and must not be kept waiting.
            deadline = deadline.min(Urgency::By(staged.opened.min(self.now)));
        }
        let need = RepairNeed {
            margin: files.margin(self.map),
            reads: self.read_counts.of(staged.id),
            deadline,
            job_rank: None,
            bytes: staged.sealed_bytes(),
        };

        let can_mend_in_place = staged.damaged.iter().any(|copy| self.map.is_awake(copy.node));
        match destinations {
            Some(copies) if can_mend_in_place || copies != staged.copies => {
                self.repairs.add(need, Some(Task::Restage { staged: row, copies }));
            }
            _ => {
                // No copy can be made now, but a stripe would protect the segment just as well.
                self.repairs.add(need, None);
                if can_be_encoded {
                    push_if_room(&mut self.sealed, row);
                }
            }
        }
    }

    /// For a segment whose copies are all sound.
    fn advance_staged(&mut self, findings: Findings) {
        let Findings { row, files, destinations, can_be_encoded } = findings;
        let staged = &row.record;
        self.note_verified(staged.verified);

        if let Some(copies) = destinations {
            let is_due = self.is_due_for_encoding(staged);
            let must_be_sealed = is_due && staged.seal.is_none();
            if must_be_sealed || copies != staged.copies {
                push_if_room(&mut self.restagings, Task::Restage { staged: row, copies });
                return;
            }
            let is_about_to_be_encoded = is_due && self.encoder.keeper(staged).is_some();
            if !is_about_to_be_encoded && let Some(due) = self.scrub_urgency(staged.verified, &files) {
                push_if_room(
                    &mut self.scrubs,
                    ScheduledTask { task: Task::Restage { staged: row, copies }, due: Some(due) },
                );
                return;
            }
        }
        if can_be_encoded {
            push_if_room(&mut self.sealed, row);
        }
    }

    /// The nodes that a task would leave the copies of `staged` on; `None` if no such task can run now.
    fn destinations(&mut self, staged: &Staged, engagement: Option<Engagement>) -> Option<Vec<NodeId>> {
        let copies = self.place_copies(staged)?;
        if !Engagement::allows_task(engagement) || !self.can_be_restaged(staged) {
            return None;
        }
        if engagement == Some(Engagement::DiskRefused) {
            return Some(self.replace_damaged(staged, copies));
        }
        Some(copies)
    }

    fn can_be_restaged(&self, staged: &Staged) -> bool {
        let is_readable = staged.copies.iter().any(|&node| self.map.is_awake(node));
        // A copy that is neither measured nor replaced might be shorter than the seal.
        let is_accounted_for = |&node: &NodeId| matches!(self.map.presence(node), Presence::Awake | Presence::Lost);
        is_readable && (staged.seal.is_some() || staged.copies.iter().all(is_accounted_for))
    }

    /// Where the copies of `staged` belong; `None` while there are too few nodes for all of them.
    fn place_copies(&mut self, staged: &Staged) -> Option<Vec<NodeId>> {
        let map = self.map;
        if staged.copies.iter().any(|&node| map.spare_is_coming(node)) {
            return None;
        }
        let salt = &staged.id.uid.0;
        let count = map.redundancy.copies();
        let staying = staged.copies.iter().filter(|&&node| !map.is_vacated(node)).filter_map(|&node| map.member(node));
        let mut copies = spread_over(map, Vec::new(), staying.clone(), staged.copies.len());
        let displaced = Vec::from_iter(staying.map(|member| member.id).filter(|node| !copies.contains(node)));

        let home = staged.copies.first().copied();
        if home.is_some_and(|home| map.is_vacated(home)) || self.encoder.keeper(staged).is_none() {
            let role = Role::Fundamental { group: self.host };
            if let Some(new_home) = holder(map, role, &copies, home, salt, &mut self.balancer) {
                copies.insert(0, new_home);
                copies.truncate(count);
            }
        }
        if copies.len() < count {
            copies = spread_over(map, copies, placement_candidates_near(map, Some(self.host), salt), count);
        }
        // A copy in a shared domain is better than none.
        copies.extend(displaced.into_iter().take(count.saturating_sub(copies.len())));
        if copies.len() < count {
            return None;
        }
        Some(self.make_encodable(staged, copies))
    }

    /// Moves one of `copies` if each lies in a failure domain that the stripe's parity needs. Replacements and
    /// resizing can leave them so where nodes share domains, and the segment would then stay staged for ever.
    fn make_encodable(&self, staged: &Staged, copies: Vec<NodeId>) -> Vec<NodeId> {
        if !self.encoder.has_parity_nodes() || copies.iter().any(|&node| self.encoder.can_keep(node)) {
            return copies;
        }
        let candidates = placement_candidates_near(self.map, Some(self.host), &staged.id.uid.0);
        let Some(new_home) = candidates.iter().find(|member| self.encoder.can_keep(member.id)) else {
            return copies;
        };
        // The copy that goes is a damaged or unreachable one, if there is one.
        let mut holders = Vec::from_iter(copies.iter().filter_map(|&node| self.map.member(node)));
        holders.sort_by_key(|member| staged.damaged_at(member.id).is_some() || member.has_failed());
        let moved = spread_over(self.map, vec![new_home.id], holders, copies.len());
        if moved.len() == copies.len() { moved } else { copies }
    }

    /// Puts other nodes in the place of those of `copies` whose file is damaged, as far as there are any.
    fn replace_damaged(&self, staged: &Staged, mut copies: Vec<NodeId>) -> Vec<NodeId> {
        let mut candidates = placement_candidates_near(self.map, Some(self.host), &staged.id.uid.0);
        candidates.retain(|member| !staged.copies.contains(&member.id));
        for damaged in staged.damaged.iter().map(|copy| copy.node) {
            let others = Vec::from_iter(copies.iter().copied().filter(|&node| node != damaged));
            let replaced = spread_over(self.map, others, candidates.iter().copied(), copies.len());
            if replaced.len() == copies.len() {
                copies = replaced;
            }
        }
        copies
    }
}

//! Bringing a catalogue from a checkpoint in line with the files that the nodes hold now.
//!
//! Since the checkpoint, segments may have been opened, extended, encoded, moved, rebuilt and deleted. A segment's bytes never
//! change and its id is never used again, so a file of the right name and length is as good as any row. Every file that
//! may hold the only copy of some bytes ends up with a row, so the sweep that follows a recovery takes none of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{DamagedCopy, MAX_APPEND_BYTES, Measure, Piece, Seal, Segment, Staged, Stripe, prefix, route, segment_key};
use crate::checkpoint::CheckpointRow;
use crate::format::{FormatError, Record};
use crate::id::{GroupId, NodeId, SegmentId};
use crate::meta::{Key, Span, Table, Totals};
use crate::page::padded;
use crate::placement::is_apart;
use crate::pool::PoolMap;
use crate::reclaim::{Relocation, relocation_key};
use crate::time::Timestamp;

const TABLES: [Table; 4] = [Table::Segment, Table::Stripe, Table::Revision, Table::Relocation];

/// A node's file of some segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FoundFile {
    pub node: NodeId,
    /// How many bytes of the segment it has room for.
    pub capacity: u64,
}

/// The files of one group that the nodes hold.
#[derive(Clone, Debug, Default)]
pub struct Inventory {
    /// The nodes that have listed their files. Any other may hold anything.
    pub answered: BTreeSet<NodeId>,
    pub files: BTreeMap<SegmentId, Vec<FoundFile>>,
    /// For each segment whose files [were to be measured](CatalogueDraft::files_to_measure), the longest.
    pub measured: BTreeMap<SegmentId, Measure>,
}

impl Inventory {
    /// Whether no node can have any of the stripe's data, and its parity cannot make up for that. This is what remains
    /// of a stripe in which nothing was alive.
    fn shows_discarded(&self, stripe: &Stripe) -> bool {
        let may_exist = |piece: &&Piece| {
            self.files.contains_key(&piece.segment) || piece.holder.is_some_and(|node| !self.answered.contains(&node))
        };
        let data = stripe.pieces[..stripe.data].iter().filter(may_exist).count();
        let parity = stripe.parity().iter().filter(may_exist).count();
        data == 0 && parity < stripe.data
    }

    /// The files of a stripe that may have grown since its row was checkpointed. There are none if it has not.
    fn files_if_outgrown(&self, stripe: &Stripe) -> Vec<(SegmentId, NodeId)> {
        let found = |piece: &Piece| self.files.get(&piece.segment).into_iter().flatten().copied();
        let has_longer_file = |piece: &Piece| found(piece).any(|file| file.capacity > piece.seal.len);
        if stripe.grown_at.is_none() || !stripe.pieces.iter().any(has_longer_file) {
            return Vec::new();
        }
        stripe.pieces.iter().flat_map(|piece| found(piece).map(|file| (piece.segment, file.node))).collect()
    }

    /// Extends the stripe's seals over every band that may have been acknowledged.
    ///
    /// Such a band is in every file, so it is in as many as it takes to decode, unless those have been cut short. A file
    /// that is not sound up to the same end does not tell its piece's checksum.
    fn extend_seals(&self, stripe: &mut Stripe) {
        let measure_of = |piece: &Piece| self.measured.get(&piece.segment).copied();
        let measures = Vec::from_iter(stripe.pieces.iter().filter_map(measure_of));
        let mut lengths = Vec::from_iter(measures.iter().map(written_bytes));
        lengths.sort_by_key(|&len| Reverse(len));
        lengths.truncate(stripe.data);
        let Some(&decodable) = lengths.last() else { return };
        // A leader appends a band only when it has recorded the one before.
        let recorded = measures.iter().map(|measure| padded(measure.capacity.saturating_sub(MAX_APPEND_BYTES)));
        let len = recorded.fold(decodable, u64::max);

        for piece in stripe.pieces.iter_mut().filter(|piece| piece.seal.len < len) {
            let exact = measure_of(piece).map(|measure| measure.sound).filter(|sound| sound.len == len);
            piece.seal = exact.unwrap_or(Seal { len, crc: 0 });
            piece.lacks_crc = exact.is_none().then_some(true);
        }
    }

    /// Notes the `measure` of a file of `segment`.
    pub fn note_measured(&mut self, segment: SegmentId, measure: Measure) {
        let longest = self.measured.entry(segment).or_insert(measure);
        if written_bytes(&measure) > written_bytes(longest) {
            *longest = measure;
        }
    }
}

/// How much of a file was once written in full. A bad page in its last append may be a torn write, and any other is rot.
fn written_bytes(measure: &Measure) -> u64 {
    let may_be_torn = measure.capacity - measure.sound.len <= MAX_APPEND_BYTES;
    if may_be_torn { measure.sound.len } else { measure.capacity }
}

/// The rows of one group's catalogue, while it is being restored.
pub struct CatalogueDraft {
    pub group: GroupId,
    rows: BTreeMap<Key, Bytes>,
}

impl CatalogueDraft {
    pub fn new(group: GroupId) -> Self {
        Self { group, rows: BTreeMap::new() }
    }

    /// Whether the row at `key` belongs to this catalogue.
    pub fn covers(&self, key: &Key) -> bool {
        TABLES.into_iter().any(|table| key.is_in(table) && key.0.starts_with(&prefix(table, self.group).0))
    }

    pub fn apply(&mut self, entry: CheckpointRow) {
        if entry.is_deletion() {
            self.rows.remove(&entry.key);
        } else {
            self.rows.insert(entry.key, entry.value);
        }
    }

    /// The files that must be read in full before [`Self::reconcile`], since their stripes' rows may be too short.
    pub fn files_to_measure(&self, inventory: &Inventory) -> Result<Vec<(SegmentId, NodeId)>, FormatError> {
        let mut files = Vec::new();
        for (_, value) in self.table(Table::Stripe) {
            files.extend(inventory.files_if_outgrown(&Stripe::from_bytes(&value)?));
        }
        Ok(files)
    }

    /// The catalogue's rows, as they are to be stored.
    pub fn reconcile(
        mut self,
        map: &PoolMap,
        inventory: Inventory,
        now: Timestamp,
    ) -> Result<Vec<CheckpointRow>, FormatError> {
        let file_count = inventory.files.values().map(Vec::len).sum::<usize>();
        let mut files = Unclaimed { map, inventory, now };
        self.reconcile_staged(&mut files)?;
        self.reconcile_stripes(&mut files)?;
        self.adopt(files);
        self.drop_dangling_relocations()?;
        self.advance_revision(file_count)?;
        let route = Some(route(self.group));
        Ok(self.rows.into_iter().map(|(key, value)| CheckpointRow { key, value, route }).collect())
    }

    fn table(&self, table: Table) -> Vec<(Key, Bytes)> {
        let Span { start, end } = Span::prefix(prefix(table, self.group));
        self.rows.range(start..end).map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    fn reconcile_staged(&mut self, files: &mut Unclaimed) -> Result<(), FormatError> {
        for (key, value) in self.table(Table::Segment) {
            let Segment::Staged(staged) = Segment::from_bytes(&value)? else { continue };
            match files.claim_for_staged(staged) {
                Some(staged) => self.rows.insert(key, Segment::Staged(staged).to_bytes()),
                None => self.rows.remove(&key),
            };
        }
        Ok(())
    }

    fn reconcile_stripes(&mut self, files: &mut Unclaimed) -> Result<(), FormatError> {
        for (key, value) in self.table(Table::Stripe) {
            let mut stripe = Stripe::from_bytes(&value)?;
            if !stripe.committed {
                // The group coordinator abandons it. Its data segments have rows of their own.
                for planned in stripe.pieces.iter().filter(|piece| piece.holder.is_none()) {
                    files.claim(planned.segment);
                }
                continue;
            }
            let is_discarded = files.inventory.shows_discarded(&stripe);
            files.inventory.extend_seals(&mut stripe);
            files.claim_for_stripe(&mut stripe);
            if is_discarded {
                self.rows.remove(&key);
                for piece in &stripe.pieces {
                    self.rows.remove(&segment_key(piece.segment));
                }
            } else {
                self.rows.insert(key, stripe.to_bytes());
            }
        }
        Ok(())
    }

    /// Makes an open segment of each file that has no row. Rows in other shards may name its bytes. If none does, as
    /// with parity, compaction returns its space.
    fn adopt(&mut self, mut files: Unclaimed) {
        for segment in Vec::from_iter(files.inventory.files.keys().copied()) {
            let was_compacted = self.rows.contains_key(&relocation_key(segment));
            if !was_compacted && let Some(staged) = files.claim_for_staged(Staged::open(segment, Vec::new(), files.now))
            {
                self.rows.insert(segment_key(segment), Segment::Staged(staged).to_bytes());
            }
        }
    }

    fn drop_dangling_relocations(&mut self) -> Result<(), FormatError> {
        for (key, value) in self.table(Table::Relocation) {
            if !self.rows.contains_key(&segment_key(Relocation::from_bytes(&value)?.container)) {
                self.rows.remove(&key);
            }
        }
        Ok(())
    }

    /// A sweep distrusts a catalogue that has had fewer transactions than a node has files.
    fn advance_revision(&mut self, file_count: usize) -> Result<(), FormatError> {
        let key = prefix(Table::Revision, self.group);
        let revision = self.rows.get(&key).map(|value| Totals::from_bytes(value)).transpose()?.unwrap_or_default();
        let advanced = revision + Totals { count: file_count as i64, bytes: 0 };
        self.rows.insert(key, advanced.to_bytes());
        Ok(())
    }
}

/// The files that no row has been found for so far.
struct Unclaimed<'a> {
    map: &'a PoolMap,
    inventory: Inventory,
    now: Timestamp,
}

impl Unclaimed<'_> {
    fn claim(&mut self, segment: SegmentId) -> Vec<FoundFile> {
        self.inventory.files.remove(&segment).unwrap_or_default()
    }

    /// The row with the nodes that have the segment, or may. `None` if none can.
    fn claim_for_staged(&mut self, old: Staged) -> Option<Staged> {
        let mut found = self.claim(old.id);
        let least_bytes = old.seal.map_or(0, |seal| seal.len);
        found.sort_by_key(|file| (Reverse(file.capacity), old.copies.first() != Some(&file.node)));
        let silent = old.copies.iter().copied().filter(|node| !self.inventory.answered.contains(node));
        let mut copies = Vec::from_iter(found.iter().map(|file| file.node).chain(silent));
        if copies.is_empty() {
            return None;
        }

        copies.truncate(self.map.redundancy.copies());
        let damaged_at = |node: NodeId| {
            let has_file = found.iter().any(|file| file.node == node && file.capacity >= least_bytes);
            let lacks_file = !has_file && self.inventory.answered.contains(&node);
            old.damaged_at(node).or(lacks_file.then_some(self.now))
        };
        let damaged =
            copies.iter().filter_map(|&node| Some(DamagedCopy { node, found_at: damaged_at(node)? })).collect();
        Some(Staged { copies, incoming: Vec::new(), damaged, ..old }.with_missing_copies(self.map, self.now))
    }

    /// Gives each piece the holder that has it now, or marks it as damaged.
    fn claim_for_stripe(&mut self, stripe: &mut Stripe) {
        let mut confirmed = Vec::new();
        let mut displaced = Vec::new();
        for piece in &mut stripe.pieces {
            piece.incoming = None;
            let mut found = self.claim(piece.segment);
            found.retain(|file| file.capacity >= piece.seal.len);
            match found.iter().find(|file| Some(file.node) == piece.holder) {
                Some(file) => confirmed.push(file.node),
                None => displaced.push((piece, found)),
            }
        }
        for (piece, found) in displaced {
            let shares_a_domain = |node| self.map.member(node).is_none_or(|it| !is_apart(self.map, it, &confirmed));
            let candidates = found.iter().filter(|file| !confirmed.contains(&file.node));
            if let Some(file) = candidates.min_by_key(|file| shares_a_domain(file.node)) {
                piece.holder = Some(file.node);
                piece.damaged = None;
                confirmed.push(file.node);
            } else if piece.holder.is_some_and(|holder| self.inventory.answered.contains(&holder)) {
                piece.damaged.get_or_insert(self.now);
            }
        }
        for piece in stripe.pieces.iter_mut().filter(|piece| piece.lacks_crc == Some(true)) {
            piece.damaged.get_or_insert(self.now);
        }
    }
}

#[cfg(test)]
mod tests;

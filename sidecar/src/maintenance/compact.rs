//! Dropping what is dead, and rewriting stripes without it. [`ebb_core::reclaim`] argues why this is safe.

use std::collections::{BTreeMap, HashMap};

use ebb_core::catalogue::{Location, Piece, Segment, Staged, Stripe, Versioned, revise, segment_key, stripe_key};
use ebb_core::extent::Extent;
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::meta::{Table, Txn};
use ebb_core::pool::GroupMaintenance;
use ebb_core::reclaim::{
    MAX_RANGES, Marks, Merge, Relocation, Salvage, closing_key, relocated, relocation_key, repack,
};
use ebb_core::repair::Urgency;
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::Pack;
use ebb_runtime::{new_uid, now};
use futures::TryStreamExt;
use futures::future::join_all;
use tokio::time::Instant;

use super::coordinator::{FailedRewrite, GroupCoordinator, NodeFile};
use super::garbage_scan::Pass;
use crate::{Error, Result};

/// The segments whose bytes lie in one file, each with where they lie.
type Residents = HashMap<SegmentId, Vec<(SegmentId, Relocation)>>;

/// Segments to which no new row can come to refer, for as long as the group's closing row has this version.
struct Closed {
    version: Uid,
    residents: Residents,
    marks: Marks,
}

impl Closed {
    /// Counts the segments in `files` of which some bytes are still named.
    fn count_named_in(&self, files: &[Piece]) -> usize {
        let residents = files.iter().flat_map(|file| &self.residents[&file.segment]);
        residents.filter(|(segment, _)| self.marks.named(segment.uid) > 0).count()
    }
}

/// A new file, into which live bytes of old ones are packed.
struct Container {
    id: SegmentId,
    contents: Vec<Extent>,
}

impl Container {
    fn bytes(&self) -> u64 {
        self.contents.iter().map(|extent| extent.len).sum()
    }
}

/// Where the live bytes of some stripes are to go.
struct Repacking {
    /// Each node gets at most one new file.
    containers: BTreeMap<NodeId, Container>,
    relocations: BTreeMap<SegmentId, Relocation>,
}

/// The data files at `location`. A staged segment is given as one piece, whose holder means nothing.
fn data_of(location: &Location) -> Vec<Piece> {
    match location {
        Location::Staged(staged) => vec![Piece::held(staged.id, staged.seal.unwrap_or_default(), NodeId::default())],
        Location::Striped(stripe, _) => stripe.pieces[..stripe.data].to_vec(),
    }
}

fn data_in(rows: &[Versioned<Location>]) -> Vec<Piece> {
    rows.iter().flat_map(|row| data_of(&row.record)).collect()
}

/// The id by which a task engages the stripe or the staged segment at `location`.
fn subject(location: &Location) -> Uid {
    match location {
        Location::Staged(staged) => staged.id.uid,
        Location::Striped(stripe, _) => stripe.id,
    }
}

fn sources(merge: &Merge) -> Vec<Versioned<Location>> {
    let location =
        |row: &Versioned<Stripe>| Versioned { version: row.version, record: Location::Striped(row.record.clone(), 0) };
    merge.sources.iter().map(|source| location(&source.row)).collect()
}

/// What is to become of some stripes or staged segments.
enum CompactionAction {
    Discard,
    /// They are discarded, and these segments of theirs are staged again.
    Salvage(Vec<Staged>),
    Rewrite(Merge),
}

/// An action, with the rows of the stripes or staged segments that it removes.
struct CompactionStep {
    rows: Vec<Versioned<Location>>,
    action: CompactionAction,
}

impl CompactionStep {
    fn subjects(&self) -> Vec<Uid> {
        self.rows.iter().map(|row| subject(&row.record)).collect()
    }
}

impl Pass {
    fn into_steps(self) -> Vec<CompactionStep> {
        let mut steps = Vec::new();
        for row in self.dead {
            steps.push(CompactionStep { rows: vec![row], action: CompactionAction::Discard });
        }
        for Versioned { version, record: Salvage { survivors, remains } } in self.salvages {
            let row = Versioned { version, record: Location::Striped(remains, 0) };
            steps.push(CompactionStep { rows: vec![row], action: CompactionAction::Salvage(survivors) });
        }
        for merge in self.merges {
            steps.push(CompactionStep { rows: sources(&merge), action: CompactionAction::Rewrite(merge) });
        }
        steps
    }
}

impl GroupCoordinator {
    /// Says whether it has returned any space.
    pub(super) async fn compact(&self, pass: Pass, maintenance: GroupMaintenance) -> Result<bool> {
        let rate_token = self.rate_token(if maintenance.crowded { Urgency::Now } else { Urgency::WhenQuiet });
        let mut steps = pass.into_steps();
        steps.retain(|step| self.engage(step.subjects()).is_some());
        if steps.is_empty() {
            return Ok(false);
        }
        let files = steps.iter().flat_map(|step| data_in(&step.rows)).collect();
        let closed = self.close(files).await?;

        let mut has_returned_space = false;
        let mut first_error = None;
        for step in steps {
            let Some(_engaged) = self.engage(step.subjects()) else { continue };
            let CompactionStep { rows, action } = step;
            let result = match &action {
                CompactionAction::Discard => self.discard(&closed, &rows, &[]).await,
                CompactionAction::Salvage(survivors) => self.discard(&closed, &rows, survivors).await,
                CompactionAction::Rewrite(merge) => self.rewrite(&closed, &rows, merge, rate_token).await,
            };
            self.count("compact", &result);
            match &result {
                // What failed for want of room may now fit.
                Ok(true) if maintenance.crowded => self.failed_rewrites.lock().clear(),
                Ok(true) | Err(Error::Unavailable(_) | Error::Moved(_)) => {}
                _ => {
                    if let CompactionAction::Rewrite(merge) = action {
                        self.note_failed_rewrite(merge);
                    }
                }
            }
            match result {
                Ok(is_done) => has_returned_space |= is_done,
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        let key = closing_key(self.id);
        let _ = self.commit(Txn::default().check(key.clone(), Some(closed.version)).delete(key)).await;
        if has_returned_space {
            return Ok(true);
        }
        // Finding nothing is an error too, since a garbage scan that was wrong would be wrong again at once.
        Err(first_error.unwrap_or_else(|| Error::Unavailable("it found nothing to return".into())))
    }

    fn note_failed_rewrite(&self, merge: Merge) {
        let mut failed_rewrites = self.failed_rewrites.lock();
        for source in merge.sources {
            let failed = FailedRewrite { at: Instant::now(), live_bytes: source.live };
            failed_rewrites.insert(source.row.record.id, failed);
        }
    }

    /// Closes every segment whose bytes lie in `files`, and marks what is named in them.
    async fn close(&self, files: Vec<Piece>) -> Result<Closed> {
        let alone = |piece: &Piece| (piece.segment, vec![(piece.segment, Relocation::identity(piece))]);
        // A relocation record changes only with the row of its container's stripe. Those rows were read before this,
        // and are checked at the end.
        let mut residents = Residents::from_iter(files.iter().map(alone));
        let mut relocations = self.rows::<Relocation>(Table::Relocation);
        while let Some((key, Versioned { record: relocation, .. })) = relocations.try_next().await? {
            if let Some(guests) = residents.get_mut(&relocation.container) {
                guests.push((relocated(self.id, &key), relocation));
            }
        }
        let (version, marks) =
            self.close_and_mark(residents.values().flatten().map(|(segment, _)| segment.uid).collect()).await?;
        Ok(Closed { version, residents, marks })
    }

    /// Removes `rows` if nothing in them is named, and stages `survivors` in the same transaction.
    async fn discard(&self, closed: &Closed, rows: &[Versioned<Location>], survivors: &[Staged]) -> Result<bool> {
        if closed.count_named_in(&data_in(rows)) > 0 {
            return Ok(false);
        }
        let mut txn = revise(self.id);
        for staged in survivors {
            txn = txn.put(segment_key(staged.id), &Segment::Staged(staged.clone()));
        }
        self.retire(closed, rows, txn, BTreeMap::new(), 0).await?;
        Ok(true)
    }

    /// The new stripe is announced, its files are synced and read back, and then one transaction puts it in the
    /// place of the old ones.
    async fn rewrite(
        &self,
        closed: &Closed,
        rows: &[Versioned<Location>],
        merge: &Merge,
        rate_token: RateToken,
    ) -> Result<bool> {
        let Repacking { containers, relocations } = self.plan_repacking(closed, rows, merge);
        let lengths = BTreeMap::from_iter(containers.iter().map(|(&node, container)| (node, container.bytes())));
        let Some(&longest) = lengths.values().max() else { return self.discard(closed, rows, &[]).await };
        if !merge.still_pays(&self.peers.map(), &lengths) {
            return Ok(false);
        }

        let data = containers.iter().map(|(&node, container)| Piece::planned(container.id, container.bytes(), node));
        let parity = merge.parity.iter().map(|&node| Piece::planned(self.new_segment_id(), longest, node));
        let pieces = data.chain(parity).collect();
        let (announced, _engaged) = self.announce(pieces, containers.len()).await?;
        let made = async {
            let packed = self.pack_data(announced.record.clone(), containers, rows, rate_token).await?;
            let (stripe, encoded) = self.restore(packed, Some(rate_token)).await;
            encoded?;
            let stripe = Stripe { committed: true, verified: now(), ..stripe };
            let key = stripe_key(self.id, announced.record.id);
            let mut txn = revise(self.id).check(key.clone(), Some(announced.version)).put(key, &stripe);
            // The announcement has written these rows, and the amendment of the checkpoint needs them too.
            for piece in &stripe.pieces {
                txn = txn.put(segment_key(piece.segment), &Segment::Striped(stripe.id));
            }
            let added_bytes = stripe.pieces.iter().map(|piece| piece.seal.len).sum();
            self.retire(closed, rows, txn, relocations, added_bytes).await
        };
        if let Err(error) = made.await {
            // If the commit did happen after all, this is refused.
            self.abandon(&announced).await?;
            return Err(error);
        }
        Ok(true)
    }

    fn new_segment_id(&self) -> SegmentId {
        SegmentId { group: self.id, uid: new_uid() }
    }

    /// Gives the named bytes in `rows` their places in new files, on the nodes that `merge` has chosen.
    fn plan_repacking(&self, closed: &Closed, rows: &[Versioned<Location>], merge: &Merge) -> Repacking {
        let old_files = data_in(rows);
        let ranges_per_segment = MAX_RANGES / closed.count_named_in(&old_files).max(1);
        let new_container = || Container { id: self.new_segment_id(), contents: Vec::new() };
        let mut containers = BTreeMap::new();
        let mut relocations = BTreeMap::new();
        for piece in old_files {
            let holder = piece.holder.expect("only whole stripes are rewritten");
            for (segment, old) in &closed.residents[&piece.segment] {
                let node = merge.destination(*segment, holder);
                let container = containers.entry(node).or_insert_with(new_container);
                let wanted = closed.marks.ranges(segment.uid, ranges_per_segment);
                let named = closed.marks.named(segment.uid);
                if let Some(relocation) = repack(old, &wanted, named, container.id, &mut container.contents) {
                    relocations.insert(*segment, relocation);
                }
            }
        }
        containers.retain(|_, container| !container.contents.is_empty());
        Repacking { containers, relocations }
    }

    /// Has each node make its container, and records those files as the data pieces of `stripe`.
    async fn pack_data(
        &self,
        mut stripe: Stripe,
        containers: BTreeMap<NodeId, Container>,
        old_rows: &[Versioned<Location>],
        rate_token: RateToken,
    ) -> Result<Stripe> {
        let old_files = data_in(old_rows);
        let mut calls = Vec::new();
        for (node, Container { id, contents }) in containers {
            let replaced = old_files.iter().filter(|piece| piece.holder == Some(node));
            let replaced_bytes = Some(replaced.map(|piece| piece.seal.len).sum());
            let call = Pack { container: id, contents, rate_token, replaced_bytes };
            calls.push(async move { self.peers.call(node, &call).await });
        }
        let seals = join_all(calls).await;
        for (piece, seal) in stripe.pieces.iter_mut().zip(seals) {
            piece.note_made(seal?);
        }
        Ok(stripe)
    }

    /// Commits `txn` with the removal of `rows` and these new `relocations`, and then has the old files deleted.
    async fn retire(
        &self,
        closed: &Closed,
        rows: &[Versioned<Location>],
        mut txn: Txn,
        relocations: BTreeMap<SegmentId, Relocation>,
        added_bytes: u64,
    ) -> Result<()> {
        let mut files = Vec::new();
        let mut freed = 0;
        for Versioned { version, record: location } in rows {
            let key = match location {
                Location::Staged(staged) => {
                    files.extend(
                        staged.copies.iter().chain(&staged.incoming).map(|&node| NodeFile { node, segment: staged.id }),
                    );
                    freed += staged.seal.unwrap_or_default().len * staged.copies.len() as u64;
                    segment_key(staged.id)
                }
                Location::Striped(stripe, _) => {
                    for piece in &stripe.pieces {
                        files.extend(
                            piece
                                .holder
                                .into_iter()
                                .chain(piece.incoming)
                                .map(|node| NodeFile { node, segment: piece.segment }),
                        );
                        txn = txn.delete(segment_key(piece.segment));
                        freed += piece.seal.len;
                    }
                    stripe_key(self.id, stripe.id)
                }
            };
            txn = txn.check(key.clone(), Some(*version)).delete(key);
            for (segment, _) in data_of(location).iter().flat_map(|piece| &closed.residents[&piece.segment]) {
                txn = match relocations.get(segment) {
                    Some(relocation) => txn.put(relocation_key(*segment), relocation),
                    None => txn.delete(relocation_key(*segment)),
                };
            }
        }
        self.commit_and_amend(txn.check(closing_key(self.id), Some(closed.version))).await?;
        self.metrics.reclaimed_bytes.inc_by(freed.saturating_sub(added_bytes));
        self.release(files).await;
        Ok(())
    }
}

//! Looking for space to return. A garbage scan is an estimate: [`compact`](super::compact) finds out for certain.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{Location, Piece, Segment, Stripe, Versioned};
use ebb_core::id::{SegmentId, Uid};
use ebb_core::maintenance::{CompactionPacing, SpaceNeed, may_compact};
use ebb_core::meta::Table;
use ebb_core::pool::{GroupMaintenance, PoolMap};
use ebb_core::reclaim::{Candidate, Marks, Merge, Planner, Relocation, Resident, Salvage, Waste, relocated};
use ebb_runtime::now;
use futures::TryStreamExt;
use tokio::time::Instant;

use super::coordinator::GroupCoordinator;
use crate::Result;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// How long a stripe is left alone after its rewrite has failed, unless more of it dies.
const REWRITE_BACKOFF: Duration = Duration::from_secs(60 * 60);
/// About the most segments that one pass closes, relocated ones included.
const SEGMENTS_PER_PASS: usize = 8192;
/// The most merges that one pass makes.
const MERGES_PER_PASS: usize = 16;

/// What one pass sets out to do.
#[derive(Default)]
pub(super) struct Pass {
    /// Stripes and staged segments in which nothing is alive.
    pub dead: Vec<Versioned<Location>>,
    pub merges: Vec<Merge>,
    /// Stripes that cannot be rebuilt, and whose missing data is dead.
    pub salvages: Vec<Versioned<Salvage>>,
}

/// What is alive in one file.
#[derive(Clone, Copy, Default)]
struct Occupancy {
    live_bytes: u64,
    /// The segments that compaction has relocated into the file.
    guests: usize,
    /// The ranges in their relocation records.
    ranges: usize,
}

/// What is alive in a group's files, going by its marks and its relocation records.
struct Liveness {
    marks: Marks,
    /// The files that compaction has made.
    containers: HashMap<Uid, Occupancy>,
    /// Each container's guests, with their live bytes.
    guests: HashMap<Uid, Vec<(SegmentId, u64)>>,
}

impl Liveness {
    fn add_guest(&mut self, guest: SegmentId, relocation: &Relocation) {
        let live_bytes = relocation.live(self.marks.named(guest.uid));
        self.guests.entry(relocation.container.uid).or_default().push((guest, live_bytes));
        let container = self.containers.entry(relocation.container.uid).or_default();
        container.live_bytes += live_bytes;
        container.guests += 1;
        container.ranges += relocation.kept.count();
    }

    fn of(&self, file: SegmentId) -> Occupancy {
        match self.containers.get(&file.uid) {
            Some(&container) => container,
            None => Occupancy { live_bytes: self.marks.named(file.uid), ..Occupancy::default() },
        }
    }

    fn is_dead(&self, stripe: &Stripe) -> bool {
        stripe.pieces[..stripe.data].iter().all(|piece| self.of(piece.segment).live_bytes == 0)
    }

    /// The segments whose bytes lie in `pieces`. A container's guests are given once only.
    fn take_residents(&mut self, pieces: &[Piece]) -> Vec<Resident> {
        let mut residents = Vec::new();
        for piece in pieces {
            let itself = || vec![(piece.segment, self.marks.named(piece.segment.uid).min(piece.seal.len))];
            let segments = self.guests.remove(&piece.segment.uid).unwrap_or_else(itself);
            let holder = piece.holder.unwrap_or_default();
            residents.extend(segments.into_iter().map(|(segment, live_bytes)| Resident {
                segment,
                holder,
                live_bytes,
            }));
        }
        residents
    }
}

/// Counts the segments that a pass has asked to close.
#[derive(Default)]
struct Quota {
    asked: usize,
}

impl Quota {
    /// Says whether the pass may close `segments` more. The request that crosses the limit is the last to be granted.
    fn take(&mut self, segments: usize) -> bool {
        let has_room = self.asked < SEGMENTS_PER_PASS;
        self.asked += segments;
        has_room
    }
}

impl GroupCoordinator {
    pub(super) async fn reclaim(self: Arc<Self>) {
        let mut pacing = CompactionPacing::default();
        let mut ended = Instant::now();
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let map = self.peers.map();
            let maintenance = self.directives.get().maintenance(self.id);
            let need = SpaceNeed {
                has_unreadable_data: self.has_unreadable_data(&map),
                saving_bytes: self.scan_results.waste.lock().saving,
            };
            if pacing.is_due(maintenance, need, map.groups().len(), ended.elapsed()) {
                self.run_passes(&mut pacing).await;
                ended = Instant::now();
            }
        }
    }

    /// Compacts until a pass finds nothing to do, or fails.
    async fn run_passes(&self, pacing: &mut CompactionPacing) {
        loop {
            match self.pass(&mut pacing.scan_time).await {
                Ok(true) => pacing.note_progress(),
                Ok(false) => return pacing.note_idle(),
                Err(error) => {
                    tracing::warn!(group = %self.id, %error, "a compaction has stopped; will try again");
                    // Otherwise parity would stay awake for the compaction.
                    *self.scan_results.waste.lock() = Waste::default();
                    return pacing.note_failure();
                }
            }
        }
    }

    /// The pool is not protected again until such data has been deleted, and found to be dead.
    fn has_unreadable_data(&self, map: &PoolMap) -> bool {
        let report = self.scan_results.report.lock();
        report.iter().flat_map(|report| &report.copysets).any(|copyset| copyset.is_beyond_tolerance(map))
    }

    /// Says whether it has done something, and sets `scan_time` to the time of its garbage scan.
    async fn pass(&self, scan_time: &mut Duration) -> Result<bool> {
        let map = self.peers.map();
        let maintenance = self.directives.get().maintenance(self.id);
        let started = Instant::now();
        if !may_compact(maintenance) {
            return Ok(false);
        }
        let pass = self.garbage_scan(&map, maintenance).await?;
        // A garbage scan that has waited out a failover says nothing of how long the next will take.
        if self.peers.map().shards == map.shards {
            *scan_time = started.elapsed();
        }
        self.compact(pass, maintenance).await
    }

    async fn garbage_scan(&self, map: &PoolMap, maintenance: GroupMaintenance) -> Result<Pass> {
        let marks = self.mark(None).await?;
        self.failed_rewrites.lock().retain(|_, failed| failed.at.elapsed() < REWRITE_BACKOFF);
        let is_backing_off = |candidate: &Candidate| {
            let failed_rewrites = self.failed_rewrites.lock();
            failed_rewrites.get(&candidate.row.record.id).is_some_and(|failed| failed.live_bytes == candidate.live)
        };
        let mut liveness = Liveness { marks, containers: HashMap::new(), guests: HashMap::new() };
        let mut relocations = self.rows::<Relocation>(Table::Relocation);
        while let Some((key, row)) = relocations.try_next().await? {
            liveness.add_guest(relocated(self.id, &key), &row.record);
        }

        let mut pass = Pass::default();
        let mut quota = Quota::default();
        let mut segments = self.rows(Table::Segment);
        while let Some((_, Versioned { version, record })) = segments.try_next().await? {
            let Segment::Staged(staged) = record else { continue };
            if staged.is_final(map) && liveness.of(staged.id).live_bytes == 0 && quota.take(1) {
                pass.dead.push(Versioned { version, record: Location::Staged(staged) });
            }
        }

        let mut planner = Planner::new(map);
        let mut stripes = self.rows::<Stripe>(Table::Stripe);
        while let Some((_, row)) = stripes.try_next().await? {
            let data = &row.record.pieces[..row.record.data];
            let live = data.iter().map(|piece| liveness.of(piece.segment).live_bytes.min(piece.seal.len)).collect();
            let guests: usize = data.iter().map(|piece| liveness.of(piece.segment).guests).sum();
            let ranges = data.iter().map(|piece| liveness.of(piece.segment).ranges).sum();
            let segments_to_close = guests + row.record.pieces.len();
            if let Some(salvage) = Salvage::of(&row.record, map, now())
                && liveness.is_dead(&salvage.remains)
                && quota.take(segments_to_close)
            {
                pass.salvages.push(Versioned { version: row.version, record: salvage });
                continue;
            }
            let residents = liveness.take_residents(data);
            let candidate = Candidate { row, live, residents, guests, ranges };
            if !candidate.row.record.committed {
                continue;
            }
            // The marks are older than a growing stripe's last bands, whose bytes would look dead.
            if is_backing_off(&candidate) || candidate.row.record.is_growing(now()) {
                planner.pass_over(&candidate.row.record);
            } else if !candidate.is_dead() {
                planner.add(candidate);
            } else if quota.take(segments_to_close) {
                let Versioned { version, record } = candidate.row;
                pass.dead.push(Versioned { version, record: Location::Striped(record, 0) });
            }
        }

        let (waste, merges) = planner.finish();
        *self.scan_results.waste.lock() = waste;
        let can_run = |merge: &Merge| maintenance.compact && merge.parity.iter().all(|&node| map.is_awake(node));
        for merge in merges.into_iter().filter(can_run).take(MERGES_PER_PASS) {
            if quota.take(merge.segments()) {
                pass.merges.push(merge);
            }
        }
        Ok(pass)
    }
}

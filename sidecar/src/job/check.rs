//! The check of a job's input. The holders of its segments are asked whether they have the files, which reads no data.
//! Only where a segment seems lost are its bytes read, to find out which objects that affects.

use std::collections::{BTreeMap, BTreeSet};

use ebb_core::catalogue::Location;
use ebb_core::extent::Extent;
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::job::health::{Finding, SegmentCondition, condition, is_beyond_help};
use ebb_core::job::ledger::{BadObject, Ledger};
use ebb_core::job::{MAX_BAD_OBJECTS, Split};
use ebb_protocol::calls::jobs::JobHealth;
use ebb_protocol::calls::segments::Inspect;
use ebb_protocol::calls::worker::Rejection;
use ebb_runtime::now;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::coordinator::{CoordinatedJob, State};
use super::{Jobs, ended};
use crate::blocks::{Located, ReadOptions};
use crate::{Error, Result};

const FILES_PER_CALL: usize = 1024;
const CALLS_AT_ONCE: usize = 16;
const PROBED_SPLITS: usize = 1024;

/// What the reading of a doubtful split has found.
struct Probed {
    split: u32,
    lost: Vec<LostSlice>,
}

/// A slice that cannot be read by any means.
struct LostSlice {
    /// The key of the slice's object.
    key: String,
    rejection: Rejection,
}

/// What an attempt to read an extent has shown.
enum Readability {
    Readable,
    Lost,
    /// A node that could tell is not awake.
    Unknown,
}

impl Jobs {
    /// Makes one round of the check. It rejects the slices that are lost, unless that would make too many bad objects
    /// together with the `bad` ones that the job has passed over already. Then it only reports them.
    pub(super) async fn check(
        &self,
        ledger: Ledger,
        version: Uid,
        coordinated_job: &CoordinatedJob,
        bad: &[BadObject],
    ) -> Result<JobHealth> {
        let started = Instant::now();
        let map = self.peers.map();
        let config = *coordinated_job.config.lock();
        let round = {
            let State { dispatch, input_health } = &mut *self.state(ledger, coordinated_job).await?;
            for member in map.members.iter().filter(|member| member.replaced_by.is_some()) {
                dispatch.rehome(member.id, map.heir(member.id));
            }
            input_health.round(dispatch, &config, map.epoch, now())
        };
        let findings = self.examine(&round.extents).await?;
        if round.is_full {
            self.check_seconds.observe(started.elapsed().as_secs_f64());
        }
        let (mut health, doubtful) = {
            let State { dispatch, input_health } = &mut *self.state(ledger, coordinated_job).await?;
            input_health.record(&round, findings, now());
            input_health.mark_damaged_splits(dispatch, &config);
            let queued = dispatch.queued() as u64;
            let backlog = dispatch.backlog(now());
            let health = JobHealth {
                damaged: input_health.damaged(dispatch),
                wanted: input_health.wanted(),
                lost: Vec::new(),
                queued,
                backlog,
            };
            (health, input_health.doubtful(dispatch, PROBED_SPLITS))
        };

        let probes = stream::iter(doubtful).map(|(split, segments)| self.probe(ledger, split, segments));
        let probed: Vec<_> = probes.buffered(CALLS_AT_ONCE).try_collect().await?;
        let mut settled = Vec::new();
        let mut lost = Vec::new();
        for probed in probed.into_iter().flatten() {
            settled.push(probed.split);
            lost.extend(probed.lost);
        }
        let lost = in_order_of_keys(lost);
        if count_bad_objects(bad, &lost) > config.max_bad_objects.into() {
            health.lost = as_bad_objects(&lost);
            return Ok(health);
        }
        for slice in lost {
            self.reject(ledger, version, slice.rejection).await?;
        }
        self.state(ledger, coordinated_job).await?.input_health.settle(settled);
        Ok(health)
    }

    /// Inspects the files that hold each extent. Where one is damaged, it also inspects the rest of its stripe.
    async fn examine(&self, extents: &[Extent]) -> Result<Vec<Finding>> {
        let map = self.peers.map();
        let mut located = self.blocks.locate_all(extents).await?;
        let locations = Vec::from_iter(located.iter().flatten().map(|(_, location)| &**location));
        let bad_files = self.inspect(locations).await;

        let mut damaged_indices = Vec::new();
        let mut stripe_pieces = Vec::new();
        for (index, found) in located.iter().enumerate() {
            let Some((_, location)) = found else { continue };
            let has_bad_file =
                || self.blocks.sound_copies(location).iter().any(|copy| bad_files.contains(&copy.segment));
            if condition(&map, location) != SegmentCondition::Sound || has_bad_file() {
                damaged_indices.push(index);
                stripe_pieces.extend(pieces_of_stripe(location));
            }
        }
        self.inspect(stripe_pieces.iter().collect()).await;

        // The holders have marked their damaged files in the catalogue, so these locations are read again.
        let damaged_extents = Vec::from_iter(damaged_indices.iter().map(|&index| extents[index]));
        let relocated = self.blocks.locate_all(&damaged_extents).await?;
        for (index, found) in damaged_indices.into_iter().zip(relocated) {
            located[index] = found;
        }
        let finding = |(extent, found): (&Extent, Option<Located>)| match found {
            Some((stored, location)) => Finding { stored: stored.segment, condition: condition(&map, &location) },
            None => Finding { stored: extent.segment, condition: SegmentCondition::Hopeless },
        };
        Ok(extents.iter().zip(located).map(finding).collect())
    }

    /// Gives the files at `locations` that are missing or short, which their nodes have now queued for repair. A node
    /// that does not answer is passed over, since the operator watches for those.
    async fn inspect(&self, locations: Vec<&Location>) -> BTreeSet<SegmentId> {
        let mut asked = BTreeMap::<NodeId, BTreeMap<_, _>>::new();
        for location in locations {
            for copy in self.blocks.sound_copies(location) {
                asked.entry(copy.node).or_default().insert(copy.segment, location.seal());
            }
        }
        let mut calls = Vec::new();
        for (node, files) in asked {
            for segments in Vec::from_iter(files).chunks(FILES_PER_CALL).map(Vec::from) {
                let call = Inspect { segments, deep: false, rate_token: None };
                calls.push(async move { self.peers.call(node, &call).await });
            }
        }
        let replies: Vec<_> = stream::iter(calls).buffer_unordered(CALLS_AT_ONCE).collect().await;
        replies.into_iter().filter_map(Result::ok).flatten().collect()
    }

    /// Reads what a split has in hopeless `segments`, since sound pages may make up for damaged ones, and gives
    /// the slices that are lost. It gives `None` while a node that could tell is not awake.
    async fn probe(&self, ledger: Ledger, index: u32, segments: Vec<SegmentId>) -> Result<Option<Probed>> {
        let (_, split) = self.meta.record::<Split>(ledger.route(), ledger.split(index)).await?.ok_or_else(ended)?;
        let mut lost = Vec::new();
        for (number, slice) in (0..).zip(split.slices).filter(|(_, slice)| !slice.rejected) {
            let mut extents = self.objects.extents(&ledger.part_location(), &slice.layout, slice.range.clone());
            while let Some(extent) = extents.try_next().await? {
                if !segments.contains(&extent.segment) {
                    continue;
                }
                match self.readability(extent).await? {
                    Readability::Readable => {}
                    Readability::Unknown => return Ok(None),
                    Readability::Lost => {
                        let cause = format!("it is damaged beyond repair, from byte {} on", slice.range.start);
                        let rejection = Rejection { split: index, slice: number, cause };
                        lost.push(LostSlice { key: slice.key, rejection });
                        break;
                    }
                }
            }
        }
        Ok(Some(Probed { split: index, lost }))
    }

    /// Tries to read `extent` by every means.
    async fn readability(&self, extent: Extent) -> Result<Readability> {
        let (stored, location) = match self.blocks.relocate(extent).await {
            Ok(located) => located,
            Err(Error::Damaged(_)) => return Ok(Readability::Lost),
            Err(error) => return Err(error),
        };
        match self.blocks.fetch(&location, stored, ReadOptions::MAINTENANCE).await {
            Ok(_) => Ok(Readability::Readable),
            Err(error) if error.is_transient() && !is_beyond_help(&self.peers.map(), &location) => {
                Ok(Readability::Unknown)
            }
            Err(error @ Error::Incompatible(_)) => Err(error),
            Err(_) => Ok(Readability::Lost),
        }
    }
}

/// Every piece of the stripe at `location`, each as a location of its own. A staged segment has none.
fn pieces_of_stripe(location: &Location) -> Vec<Location> {
    let Location::Striped(stripe, _) = location else { return Vec::new() };
    (0..stripe.pieces.len()).map(|index| Location::Striped(stripe.clone(), index)).collect()
}

/// Sorts the slices by their objects' keys, and gives each once.
fn in_order_of_keys(slices: Vec<LostSlice>) -> Vec<LostSlice> {
    let mut sorted = BTreeMap::new();
    for lost in slices {
        sorted.insert((lost.key.clone(), lost.rejection.split, lost.rejection.slice), lost);
    }
    sorted.into_values().collect()
}

/// How many bad objects the job would have if it rejected the `lost` slices.
fn count_bad_objects(bad: &[BadObject], lost: &[LostSlice]) -> usize {
    let mut keys = BTreeSet::from_iter(bad.iter().map(|object| &object.key));
    keys.extend(lost.iter().map(|slice| &slice.key));
    keys.len()
}

/// Names the first objects that have `lost` slices, which must be in the order of their keys.
fn as_bad_objects(lost: &[LostSlice]) -> Vec<BadObject> {
    let mut objects = Vec::from_iter(lost.iter().map(|slice| BadObject::new(&slice.key, &slice.rejection.cause)));
    objects.dedup_by(|later, earlier| later.key == earlier.key);
    objects.truncate(MAX_BAD_OBJECTS.into());
    objects
}

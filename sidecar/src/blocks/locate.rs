//! Finding where an extent lies now.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{self, Location, Segment, Stripe, segment_key, stripe_key};
use ebb_core::extent::Extent;
use ebb_core::format::Record;
use ebb_core::id::{GroupId, SegmentId, Uid};
use ebb_core::meta::{Span, Table};
use ebb_core::reclaim::{Relocation, relocation_key};
use futures::{StreamExt, TryStreamExt, stream};
use lru::LruCache;
use tokio::time::Instant;

use super::Blocks;
use crate::meta::Meta;
use crate::{Error, Result};

const LOCATION_LIFETIME: Duration = Duration::from_secs(10);
const CACHED_LOCATIONS: usize = 16 << 10;
/// The most ranges in all cached relocation records together. Each takes 8 bytes.
const CACHED_RANGES: usize = 2 << 20;

/// For this many segments of a group, it may be quicker to read its stripes in bulk than to look each up.
const BULK_SEGMENTS: usize = 64;
/// A row in bulk costs about this many times less than a lookup.
const BULK_GAIN: usize = 8;
const LOOKUPS_AT_ONCE: usize = 32;

/// An extent of a file, and where that file is.
pub(crate) type Located = (Extent, Arc<Location>);

struct CachedLocation {
    read_at: Instant,
    location: Arc<Location>,
}

/// A stale entry costs a retry and no more: a segment's bytes are the same wherever it is found.
pub(super) struct LocationCache {
    locations: LruCache<SegmentId, CachedLocation>,
    relocations: LruCache<SegmentId, Arc<Relocation>>,
    /// The number of ranges in all of `relocations`.
    ranges: usize,
}

impl Default for LocationCache {
    fn default() -> Self {
        let locations = LruCache::new(CACHED_LOCATIONS.try_into().expect("it is not zero"));
        Self { locations, relocations: LruCache::unbounded(), ranges: 0 }
    }
}

impl LocationCache {
    fn add_relocation(&mut self, segment: SegmentId, relocation: Relocation) {
        self.ranges += relocation.kept.count();
        if let Some(replaced) = self.relocations.put(segment, Arc::new(relocation)) {
            self.ranges -= replaced.kept.count();
        }
        while (self.ranges > CACHED_RANGES || self.relocations.len() > CACHED_LOCATIONS)
            && let Some((_, old)) = self.relocations.pop_lru()
        {
            self.ranges -= old.kept.count();
        }
    }
}

impl Blocks {
    /// Where `extent` lay a short while ago.
    pub async fn locate(&self, extent: Extent) -> Result<Located> {
        match self.cached(extent) {
            Some(located) => Ok(located),
            None => self.relocate(extent).await,
        }
    }

    /// Where `extent` lay at `since` or later. It is for callers that pass the place on, and so would never notice
    /// that the bytes have left it.
    pub async fn locate_since(&self, extent: Extent, since: Instant) -> Result<Located> {
        match self.cached_within(extent, since.elapsed().min(LOCATION_LIFETIME)) {
            Some(located) => Ok(located),
            None => self.relocate(extent).await,
        }
    }

    pub(super) fn cached(&self, extent: Extent) -> Option<Located> {
        self.cached_within(extent, LOCATION_LIFETIME)
    }

    fn cached_within(&self, extent: Extent, age: Duration) -> Option<Located> {
        let relocation = self.cache.lock().relocations.get(&extent.segment).cloned();
        let extent = match relocation {
            Some(relocation) => relocation.follow(extent)?,
            None => extent,
        };
        let mut cache = self.cache.lock();
        let cached = cache.locations.get(&extent.segment)?;
        // A stripe may have grown since its row was read.
        let is_covered = cached.location.covers(extent);
        (is_covered && cached.read_at.elapsed() < age).then(|| (extent, cached.location.clone()))
    }

    /// Where the catalogue says that `extent` lies.
    pub async fn relocate(&self, extent: Extent) -> Result<Located> {
        let segment = extent.segment;
        if let Some(location) = self.refresh(segment).await? {
            return Ok((extent, location));
        }
        let relocation =
            self.meta.record::<Relocation>(catalogue::route(segment.group), relocation_key(segment)).await?;
        let gone = || Error::Damaged(format!("these bytes of segment {segment} are gone"));
        let (_, relocation) = relocation.ok_or_else(gone)?;
        let moved = relocation.follow(extent).ok_or_else(gone)?;
        self.cache.lock().add_relocation(segment, relocation);
        let location = self.refresh(moved.segment).await?;
        Ok((moved, location.ok_or_else(|| Error::Unavailable(format!("segment {segment} has just moved")))?))
    }

    /// Where the catalogue says that each extent lies; `None` for one that is gone.
    pub async fn locate_all(&self, extents: &[Extent]) -> Result<Vec<Option<Located>>> {
        let found = self.locate_in_bulk(extents).await?;
        let complete = |(extent, found): (Extent, Option<Located>)| async move {
            match found {
                Some(located) => Ok(Some(located)),
                None => match self.relocate(extent).await {
                    Err(Error::Damaged(_)) => Ok(None),
                    located => located.map(Some),
                },
            }
        };
        let both = Vec::from_iter(extents.iter().copied().zip(found));
        stream::iter(both).map(complete).buffered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// Finds those of `extents` that lie in the first stripes of a group in which many are wanted. The others are
    /// `None`.
    async fn locate_in_bulk(&self, extents: &[Extent]) -> Result<Vec<Option<Located>>> {
        // For each group, this has the index in `extents` of each segment that is wanted.
        let mut groups = BTreeMap::<GroupId, HashMap<SegmentId, usize>>::new();
        for (index, extent) in extents.iter().enumerate() {
            groups.entry(extent.segment.group).or_default().insert(extent.segment, index);
        }
        let mut found = vec![None; extents.len()];
        for (group, wanted) in groups {
            if wanted.len() < BULK_SEGMENTS {
                continue;
            }
            let span = Span::prefix(catalogue::prefix(Table::Stripe, group));
            let mut stripes = self.meta.rows(catalogue::route(group), span).take(BULK_GAIN * wanted.len());
            while let Some((_, row)) = stripes.try_next().await? {
                let stripe = Stripe::from_bytes(&row.value)?;
                if !stripe.committed {
                    continue;
                }
                for (piece_index, piece) in stripe.pieces.iter().enumerate() {
                    if let Some(&index) = wanted.get(&piece.segment) {
                        let location = Location::Striped(stripe.clone(), piece_index);
                        found[index] = Some((extents[index], Arc::new(location)));
                    }
                }
            }
        }
        Ok(found)
    }

    /// Looks `segment` up, and brings the cache in step with the answer.
    async fn refresh(&self, segment: SegmentId) -> Result<Option<Arc<Location>>> {
        let Some(location) = self.look_up(segment).await? else {
            self.cache.lock().locations.pop(&segment);
            return Ok(None);
        };
        let location = Arc::new(location);
        let cached = CachedLocation { read_at: Instant::now(), location: location.clone() };
        self.cache.lock().locations.put(segment, cached);
        Ok(Some(location))
    }

    /// What the catalogue says of the files of `segment`; `None` if there should be none.
    pub async fn look_up(&self, segment: SegmentId) -> Result<Option<Location>> {
        Ok(self.look_up_row(segment).await?.map(|(_, location)| location))
    }

    /// As [`Self::look_up`], confirmed by every replica of the catalogue.
    pub async fn look_up_verified(&self, segment: SegmentId) -> Result<Option<Location>> {
        Ok(Self::look_up_in(&self.meta.verified(), segment).await?.map(|(_, location)| location))
    }

    /// As [`Self::look_up`], with the version of the staged segment's row, or of the stripe's.
    pub async fn look_up_row(&self, segment: SegmentId) -> Result<Option<(Uid, Location)>> {
        Self::look_up_in(&self.meta, segment).await
    }

    async fn look_up_in(meta: &Meta, segment: SegmentId) -> Result<Option<(Uid, Location)>> {
        let route = catalogue::route(segment.group);
        let id = match meta.record(route, segment_key(segment)).await? {
            None => return Ok(None),
            Some((version, Segment::Staged(staged))) => return Ok(Some((version, Location::Staged(staged)))),
            Some((_, Segment::Striped(id))) => id,
        };
        let gone = || Error::Unavailable(format!("the stripe of segment {segment} has just gone"));
        let (version, stripe) = meta.record::<Stripe>(route, stripe_key(segment.group, id)).await?.ok_or_else(gone)?;
        let index = stripe.pieces.iter().position(|piece| piece.segment == segment).ok_or_else(gone)?;
        Ok(Some((version, Location::Striped(stripe, index))))
    }
}

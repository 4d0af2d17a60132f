//! `GET /BUCKET/KEY?ebb-where`: the nodes that an object lies on, for `ebb where`.

use std::collections::{BTreeMap, HashMap};

use ebb_core::catalogue::Location;
use ebb_core::extent::Extent;
use ebb_core::id::NodeId;
use ebb_core::meta::Route;
use ebb_core::object::rows::{self, PartLocation};
use ebb_core::object::{Layout, Refusal, Scope};
use ebb_core::pool::{Copyset, PoolMap, Whereabouts};
use futures::TryStreamExt;

use crate::objects::{Objects, Result};

/// Where a segment and the files that protect it lie. A damaged file is `None` in `data` or `parity`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Placement {
    first_holder: Option<NodeId>,
    staged: bool,
    data: Vec<Option<NodeId>>,
    parity: Vec<Option<NodeId>>,
    damaged: Vec<NodeId>,
}

impl Placement {
    fn of(location: &Location) -> Self {
        let mut holders = Vec::new();
        let mut damaged = Vec::new();
        for file in location.files() {
            if file.is_damaged {
                damaged.push(file.holder);
                holders.push(None);
            } else {
                holders.push(Some(file.holder));
            }
        }
        let staged = matches!(location, Location::Staged(_));
        let parity = if staged { Vec::new() } else { holders.split_off(location.needed()) };
        Self { first_holder: location.holders().first().copied(), staged, data: holders, parity, damaged }
    }
}

/// What an object has in one segment.
struct InSegment {
    first_extent: Extent,
    bytes: u64,
}

pub(super) async fn whereabouts(objects: &Objects, scope: &Scope, bucket: &str, key: &str) -> Result<Whereabouts> {
    let bucket = objects.bucket(scope, bucket).await?;
    let object = objects.stat(&bucket, key).await?.ok_or(Refusal::NoSuchKey)?.object;
    if let Layout::Tiny(_) = object.layout {
        let parts = Vec::from_iter(in_shard(&objects.peers.map(), rows::route(bucket.id, key), object.size));
        return Ok(Whereabouts { format: Whereabouts::FORMAT, parts });
    }
    let mut segments = HashMap::new();
    let mut extents = objects.extents(&PartLocation::of(bucket.id, key), &object.layout, 0..object.size);
    while let Some(extent) = extents.try_next().await? {
        let in_segment = segments.entry(extent.segment).or_insert(InSegment { first_extent: extent, bytes: 0 });
        in_segment.bytes += extent.len;
    }

    let mut by_placement = BTreeMap::<Placement, Vec<InSegment>>::new();
    for in_segment in segments.into_values() {
        let (_, location) = objects.blocks.relocate(in_segment.first_extent).await?;
        by_placement.entry(Placement::of(&location)).or_default().push(in_segment);
    }

    let mut parts = Vec::new();
    for (Placement { first_holder, staged, data, parity, damaged }, segments) in by_placement {
        let count = segments.len() as u64;
        let bytes = segments.iter().map(|in_segment| in_segment.bytes).sum();
        parts.push((first_holder, Copyset { staged, data, parity, damaged, count, bytes }));
    }
    Ok(Whereabouts { format: Whereabouts::FORMAT, parts })
}

/// Where `bytes` lie that are in a row at `route`. They are never encoded, so they count as a replicated stripe.
fn in_shard(map: &PoolMap, route: Route, bytes: u64) -> Option<(Option<NodeId>, Copyset)> {
    let replicas = map.replicas(map.shard_of(route)?)?;
    let primary = Some(replicas.primary());
    let others = replicas.in_sync.iter().copied().map(Some).filter(|&node| node != primary).collect();
    Some((primary, Copyset { data: vec![primary], parity: others, count: 1, bytes, ..Copyset::default() }))
}

//! Finding this node's damaged files, and marking them in the catalogue so that they are repaired.

use std::sync::Arc;

use ebb_core::catalogue::{self, DamagedCopy, ListedFile, Location, Seal, Segment, segment_key, stripe_key};
use ebb_core::codec::Signer;
use ebb_core::extent::Extent;
use ebb_core::id::{SegmentId, Uid};
use ebb_core::meta::Key;
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::{Inspect, Purpose, Sign};
use ebb_runtime::{now, spawn_blocking};

use super::Repairer;
use crate::files::{Locked, Suspects, Verifier, Verify, is_disk_fault};
use crate::host::OpenMode;
use crate::rate_limit::spend;
use crate::{Error, Result};

const ATTEMPTS: usize = 8;

/// Looks into each read that has failed on this node.
pub(super) async fn follow_up(repairer: Arc<Repairer>, suspects: Arc<Suspects>) {
    loop {
        let extent = suspects.next().await;
        if let Err(error) = mark_if_unreadable(&repairer, extent).await {
            tracing::warn!(segment = %extent.segment, %error, "could not report a failed read");
        }
    }
}

/// The file is read again only after the catalogue has said that it should be here, and not while it is replaced.
async fn mark_if_unreadable(repairer: &Repairer, extent: Extent) -> Result<()> {
    let segment = extent.segment;
    let Some((_, location)) = held(repairer, segment).await? else { return Ok(()) };
    if is_marked(repairer, &location, segment) {
        return Ok(());
    }
    let _turn = lock_listed(repairer, segment).await?;
    let files = repairer.files.clone();
    if location.covers(extent) && spawn_blocking(move || files.read(extent).is_err()).await? {
        mark_damaged(repairer, segment).await?;
    }
    Ok(())
}

/// Whether this node's file holds what `seal` describes.
pub(super) async fn verify(
    repairer: &Arc<Repairer>,
    segment: SegmentId,
    seal: Seal,
    rate_token: Option<RateToken>,
) -> Result<bool> {
    Ok(read_in_full(repairer, segment, seal, None, rate_token).await?.is_some())
}

/// Computes the signature of this node's file. A file that is not sound has none, and is marked as damaged.
pub(super) async fn sign(
    repairer: &Arc<Repairer>,
    Sign { segment, seal, seed, rate_token }: Sign,
) -> Result<Option<Vec<u8>>> {
    let Some(verifier) = read_in_full(repairer, segment, seal, Some(Signer::new(seed)), rate_token).await? else {
        mark_damaged(repairer, segment).await?;
        return Ok(None);
    };
    Ok(verifier.signer.map(Signer::finish))
}

/// Reads the file under the budget. It gives the finished verifier if the file is sound.
async fn read_in_full(
    repairer: &Arc<Repairer>,
    segment: SegmentId,
    seal: Seal,
    signer: Option<Signer>,
    rate_token: Option<RateToken>,
) -> Result<Option<Verifier>> {
    let files = repairer.files.clone();
    let open = move || Verifier::open(files.file(segment, OpenMode::Direct), segment, seal);
    let Some(mut verifier) = spawn_blocking(open).await?? else { return Ok(None) };
    verifier.signer = signer;
    loop {
        let meter = repairer.meter.clone();
        let bytes = verifier.next_bytes();
        spend(rate_token, &repairer.peers, bytes).await?;
        let step = move || {
            let verdict = meter.disk(Purpose::GroupMaintenance, bytes, || verifier.step());
            (verdict, verifier)
        };
        let (verdict, returned) = spawn_blocking(step).await?;
        verifier = returned;
        if let Some(is_sound) = verdict {
            return Ok(is_sound.then_some(verifier));
        }
    }
}

/// Marks and gives those of `segments` whose files are missing or short. A `deep` inspection also reads the others.
pub(super) async fn inspect(
    repairer: &Arc<Repairer>,
    Inspect { segments, deep, rate_token }: Inspect,
) -> Result<Vec<SegmentId>> {
    let files = repairer.files.clone();
    let is_short =
        move |&(segment, seal): &(SegmentId, Option<Seal>)| !files.has_room_for(segment, seal.unwrap_or_default().len);
    let (mut suspects, rest): (Vec<_>, Vec<_>) =
        spawn_blocking(move || segments.into_iter().partition(is_short)).await?;
    if deep {
        for (segment, seal) in rest {
            if !is_sound(repairer, segment, seal, rate_token).await? {
                suspects.push((segment, seal));
            }
        }
    }
    let mut damaged = Vec::new();
    for (segment, _) in suspects {
        if mark_damaged(repairer, segment).await? {
            damaged.push(segment);
        }
    }
    Ok(damaged)
}

/// Reads a file in full. An open segment has no seal, and then each of its pages must be sound.
async fn is_sound(
    repairer: &Arc<Repairer>,
    segment: SegmentId,
    seal: Option<Seal>,
    rate_token: Option<RateToken>,
) -> Result<bool> {
    if let Some(seal) = seal {
        return verify(repairer, segment, seal, rate_token).await;
    }
    // A tail that a crash has torn counts too. Its repair is to seal the segment.
    let file = repairer.files.lock(segment).await;
    match spawn_blocking(move || file.measure(Verify::AllPages)).await? {
        Ok(measure) => Ok(measure.is_some_and(|measure| measure.sound.len == measure.capacity)),
        Err(error) if is_disk_fault(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Locks a file that the catalogue lists this node for, and puts it back if it is in quarantine.
pub(super) async fn lock_listed(repairer: &Repairer, segment: SegmentId) -> Result<Locked> {
    let mut file = repairer.files.lock(segment).await;
    let put_back = move || {
        file.put_back();
        file
    };
    Ok(spawn_blocking(put_back).await?)
}

/// The segment's location with the version of its row, if the catalogue lists this node as a holder.
async fn held(repairer: &Repairer, segment: SegmentId) -> Result<Option<(Uid, Location)>> {
    Ok(repairer.blocks.look_up_row(segment).await?.filter(|(_, location)| location.holders().contains(&repairer.id)))
}

fn is_marked(repairer: &Repairer, location: &Location, segment: SegmentId) -> bool {
    location.files().contains(&ListedFile { segment, holder: repairer.id, is_damaged: true })
}

/// Marks this node's file as damaged, and says whether the catalogue counts on it at all. A wrong mark costs
/// little: repair verifies a file before it replaces it.
pub(super) async fn mark_damaged(repairer: &Repairer, segment: SegmentId) -> Result<bool> {
    for _ in 0..ATTEMPTS {
        let Some((version, location)) = held(repairer, segment).await? else { return Ok(false) };
        if is_marked(repairer, &location, segment) {
            return Ok(true);
        }
        let change = |key: &Key| catalogue::revise(segment.group).check(key.clone(), Some(version));
        let txn = match location {
            Location::Staged(mut staged) => {
                staged.damaged.push(DamagedCopy { node: repairer.id, found_at: now() });
                change(&segment_key(segment)).put(segment_key(segment), &Segment::Staged(staged))
            }
            Location::Striped(mut stripe, index) => {
                let key = stripe_key(segment.group, stripe.id);
                stripe.pieces[index].damaged = Some(now());
                change(&key).put(key, &stripe)
            }
        };
        if repairer.meta.commits(catalogue::route(segment.group), txn).await? {
            tracing::warn!(%segment, "a file is damaged or missing, and has been queued for repair");
            repairer.damaged_files.inc();
            return Ok(true);
        }
    }
    Err(Error::Unavailable(format!("the row of segment {segment} keeps changing")))
}

//! Making a segment's file from other files: a copy, a rebuilt piece, new parity, or the live bytes of several.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::catalogue::{ListedFile, Location, Seal};
use ebb_core::extent::Extent;
use ebb_core::pool::Sizes;
use ebb_core::repair::{ChunkAssignment, share_decoding};
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::{Pack, Purpose, Reconstruct, Restore};
use ebb_runtime::spawn_blocking;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use rand::seq::SliceRandom;

use super::Repairer;
use super::inspect::verify;
use crate::blocks::ReadOptions;
use crate::files::{CHUNK_BYTES, Draft, Verify, is_disk_fault};
use crate::rate_limit::spend;
use crate::{Error, Result};

const CHUNKS_IN_FLIGHT: usize = 8;

/// The stripe's survivors decode a lost piece in turn, each with a part of its own at hand. So the node
/// that is rebuilt receives each byte once, and not `data` times.
fn shares(repairer: &Repairer, location: &Location, chunks: usize) -> Vec<ChunkAssignment> {
    let Location::Striped(stripe, index) = location else { return Vec::new() };
    let map = repairer.peers.map();
    let mut survivors = Vec::new();
    for ListedFile { holder, is_damaged, .. } in location.files() {
        if !is_damaged && holder != repairer.id && map.is_awake(holder) {
            survivors.push(holder);
        }
    }
    if !stripe.committed || stripe.pieces[*index].holder.is_some_and(|holder| survivors.contains(&holder)) {
        return Vec::new();
    }
    survivors.shuffle(&mut rand::rng());
    share_decoding(&repairer.directives.get().loads, &survivors, stripe.data, chunks)
}

/// Has `chunk` decoded by the survivor whose `share` it is, or else reads or decodes it here.
async fn fetch(
    repairer: &Repairer,
    location: &Location,
    chunk: Extent,
    share: Option<ChunkAssignment>,
) -> Result<Bytes> {
    if let Some(ChunkAssignment { decoder, sources }) = share {
        let call = Reconstruct { location: location.clone(), extent: chunk, sources };
        match repairer.peers.exchange(decoder, &call, Bytes::new()).await {
            Ok(((), bytes)) => return Ok(bytes),
            Err(error) => tracing::debug!(%decoder, %error, "a survivor could not decode its share; this node will"),
        }
    }
    repairer.blocks.fetch(location, chunk, ReadOptions::MAINTENANCE).await
}

/// Fetches `whole` in chunks, several at a time, each once the rate limit allows it.
fn fetch_all<'a>(
    repairer: &'a Repairer,
    location: &'a Location,
    whole: Extent,
    rate_token: Option<RateToken>,
) -> BoxStream<'a, Result<Bytes>> {
    let chunks = Vec::from_iter(whole.pieces(CHUNK_BYTES));
    let mut shares = shares(repairer, location, chunks.len()).into_iter();
    let pay_for = move |chunk: Extent| async move {
        spend(rate_token, &repairer.peers, chunk.len).await?;
        Ok(chunk)
    };
    let fetches =
        stream::iter(chunks).then(pay_for).map_ok(move |chunk| fetch(repairer, location, chunk, shares.next()));
    fetches.try_buffered(CHUNKS_IN_FLIGHT).boxed()
}

/// Writes `chunks`, which are whole pages but for the last.
async fn fill(repairer: &Repairer, mut draft: Draft, mut chunks: BoxStream<'_, Result<Bytes>>) -> Result<Draft> {
    while let Some(bytes) = chunks.try_next().await? {
        let meter = repairer.meter.clone();
        let push =
            move || meter.disk(Purpose::GroupMaintenance, bytes.len() as u64, || draft.push(&bytes)).map(|()| draft);
        draft = spawn_blocking(push).await??;
    }
    Ok(draft)
}

async fn install(repairer: &Repairer, draft: Draft) -> Result<Seal> {
    let meter = repairer.meter.clone();
    let seal = draft.seal();
    spawn_blocking(move || meter.disk(Purpose::GroupMaintenance, 0, || draft.install())).await??;
    Ok(seal)
}

/// Gives this node a sound file of the segment at `location`, unless it has one.
pub(super) async fn restore(repairer: &Arc<Repairer>, Restore { location, rate_token }: Restore) -> Result<Seal> {
    let sizes = repairer.sizes_for_new_file()?;
    let seal = location.seal().ok_or_else(|| Error::Invalid("an open segment cannot be copied".into()))?;
    let segment = match &location {
        Location::Staged(staged) => staged.id,
        Location::Striped(stripe, index) => stripe.pieces[*index].segment,
    };
    // New parity has no checksum yet. Making it reads, and so verifies, every page of its stripe's data.
    let is_new = matches!(&location, Location::Striped(stripe, _) if !stripe.committed);
    let lacks_crc =
        matches!(&location, Location::Striped(stripe, index) if stripe.pieces[*index].lacks_crc == Some(true));
    let has_crc = !is_new && !lacks_crc;
    let mut file = repairer.files.lock(segment).await;
    let fence = move || {
        let fenced = file.fence(Verify::HeaderOnly);
        (fenced, file)
    };
    let (fenced, file) = spawn_blocking(fence).await?;
    // A file that cannot be opened or synced is replaced like any other that is damaged.
    let is_usable = match fenced {
        Ok(_) => true,
        Err(error) if is_disk_fault(&error) => false,
        Err(error) => return Err(error),
    };
    if has_crc && is_usable && verify(repairer, segment, seal, rate_token).await? {
        tracing::debug!(%segment, "a file is sound, and need not be rebuilt");
        return Ok(seal);
    }

    let is_encoding = is_new && rate_token.is_none();
    // Encoding leaves the whole reserve free, as new data does. Repair may use most of it.
    let reserve = move |capacity| if is_encoding { sizes.reserve(capacity) } else { Sizes::last_reserve(capacity) };
    let draft = spawn_blocking(move || file.draft(seal.len, sizes, reserve)).await??;
    let whole = Extent { segment, offset: 0, len: seal.len };
    let draft = fill(repairer, draft, fetch_all(repairer, &location, whole, rate_token)).await?;
    if has_crc && draft.seal() != seal {
        return Err(Error::Damaged(format!("segment {segment} was rebuilt with the wrong checksum, and discarded")));
    }
    let seal = install(repairer, draft).await?;
    if rate_token.is_some() && !is_new {
        tracing::info!(%segment, bytes = seal.len, "a file has been rebuilt on this node, and read back");
    }
    Ok(seal)
}

/// Makes a new segment, the `container`, of the live bytes of others.
pub(super) async fn pack(
    repairer: &Arc<Repairer>,
    Pack { container, contents, rate_token, replaced_bytes }: Pack,
) -> Result<Seal> {
    let sizes = repairer.sizes_for_new_file()?;
    let len = contents.iter().map(|extent| extent.len).sum();
    let file = repairer.files.lock(container).await;
    let reserve = move |capacity| sizes.compaction_reserve(capacity, len, replaced_bytes.unwrap_or(len));
    let draft = spawn_blocking(move || file.draft(len, sizes, reserve)).await??;
    let contents = &contents;
    let gather = |chunk: Extent| async move {
        spend(Some(rate_token), &repairer.peers, chunk.len).await?;
        let mut bytes = Vec::with_capacity(chunk.len as usize);
        for extent in ebb_core::extent::slice(contents, chunk.offset..chunk.end()) {
            let (extent, location) = repairer.blocks.locate(extent).await?;
            bytes.extend_from_slice(&repairer.blocks.fetch(&location, extent, ReadOptions::MAINTENANCE).await?);
        }
        Ok(bytes.into())
    };
    let chunks = Vec::from_iter(Extent { segment: container, offset: 0, len }.pieces(CHUNK_BYTES));
    let draft = fill(repairer, draft, stream::iter(chunks).then(gather).boxed()).await?;
    install(repairer, draft).await
}

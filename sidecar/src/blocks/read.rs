//! Reading a segment from a holder or else from the rest of its stripe.

use std::time::Duration;

use bytes::Bytes;
use ebb_core::catalogue::{ListedFile, Location, Stripe};
use ebb_core::extent::Extent;
use ebb_core::id::{GroupId, NodeId, SegmentId};
use ebb_core::pool::{Member, Presence};
use ebb_protocol::calls::segments::{Purpose, Read};
use rand::seq::SliceRandom;
use tokio::time::Instant;

use super::Blocks;
use crate::{Error, Result};

/// Whom a read is for, and which holders are asked first if it has to be decoded.
#[derive(Clone, Copy)]
pub(crate) struct ReadOptions<'a> {
    pub purpose: Purpose,
    pub sources: &'a [NodeId],
}

impl ReadOptions<'_> {
    const USERS: Self = Self { purpose: Purpose::Users, sources: &[] };
    pub const MAINTENANCE: Self = Self { purpose: Purpose::GroupMaintenance, sources: &[] };
}

/// A file that holds the very bytes of a segment. In a replicated pool, its name may be that of another segment.
#[derive(Clone, Copy)]
pub(crate) struct SegmentCopy {
    pub node: NodeId,
    pub segment: SegmentId,
}

/// How long a read that needs a sleeping node is reported to the operator.
const STARVED_FOR: Duration = Duration::from_secs(5);

impl Blocks {
    /// The bytes of `extent`, verified. It waits for a failover or a boot if it must.
    pub async fn read(&self, extent: Extent) -> Result<Bytes> {
        let (segment, bytes) = self.peers.retry(|_| self.try_read(extent)).await?;
        self.count_read(Extent { segment, ..extent });
        Ok(bytes)
    }

    /// One attempt at a user's read. It also gives the segment in which the bytes lie now.
    async fn try_read(&self, extent: Extent) -> Result<(SegmentId, Bytes)> {
        if let Some((stored, location)) = self.cached(extent)
            && let Some(&SegmentCopy { node, segment }) = self.copies(&location).first()
        {
            let read = Read { extent: Extent { segment, ..stored }, purpose: Purpose::Users };
            if let Ok(((), bytes)) = self.peers.exchange(node, &read, Bytes::new()).await {
                return Ok((stored.segment, bytes));
            }
        }
        let located = self.relocate(extent).await?;
        let (stored, location) = &located;
        match self.fetch(location, *stored, ReadOptions::USERS).await {
            Ok(bytes) => Ok((stored.segment, bytes)),
            // The segment's files may have been replaced just now.
            Err(Error::Damaged(cause)) if self.relocate(extent).await? != located => Err(Error::Unavailable(cause)),
            Err(error) if error.is_transient() && location.is_past_hope(&self.peers.map()) => {
                Err(Error::Damaged(format!("too many nodes have been retired with their data: {error}")))
            }
            Err(error) => Err(error),
        }
    }

    /// Notes that a user has read these stored bytes.
    pub fn count_read(&self, extent: Extent) {
        *self.read_bytes.lock().entry(extent.segment.group).or_default() += extent.len;
        self.reads.count(extent.segment);
    }

    /// The [`copies`](Self::copies) that are on awake nodes, and not known to be damaged.
    pub fn sound_copies(&self, location: &Location) -> Vec<SegmentCopy> {
        let map = self.peers.map();
        let files = location.files();
        let mut copies = self.copies(location);
        copies.retain(|&SegmentCopy { node, segment }| {
            map.is_awake(node) && files.contains(&ListedFile { segment, holder: node, is_damaged: false })
        });
        copies
    }

    /// The files that hold the very bytes of a segment, in the order in which to try them: this node's own,
    /// and then those of awake nodes. A replicated pool's helpers take their share.
    pub fn copies(&self, location: &Location) -> Vec<SegmentCopy> {
        let map = self.peers.map();
        let mut copies = match location {
            Location::Staged(staged) => {
                staged.copies.iter().map(|&node| SegmentCopy { node, segment: staged.id }).collect()
            }
            Location::Striped(stripe, index) => {
                // In a code with one data piece, every parity piece is a copy of it.
                let is_replicated = stripe.code_in(&map).width() == 1 && stripe.committed;
                let serves = |node| is_replicated && map.member(node).is_some_and(Member::is_serving);
                let mut copies = Vec::new();
                for (other, piece) in stripe.pieces.iter().enumerate() {
                    let Some(node) = piece.holder else { continue };
                    if other == *index || serves(node) {
                        copies.push(SegmentCopy { node, segment: piece.segment });
                    }
                }
                copies.shuffle(&mut rand::rng());
                copies
            }
        };
        copies.sort_by_key(|copy| (copy.node != self.peers.id, !map.is_awake(copy.node)));
        copies
    }

    pub fn read_bytes(&self) -> Vec<(GroupId, u64)> {
        self.read_bytes.lock().clone().into_iter().collect()
    }

    /// One attempt at `extent`, by any means that `location` offers.
    pub async fn fetch(&self, location: &Location, extent: Extent, options: ReadOptions<'_>) -> Result<Bytes> {
        let direct = match self.read_holders(location, extent, options.purpose).await {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        match location {
            Location::Striped(stripe, index) => self.decode(stripe, *index, extent, direct, options).await,
            Location::Staged(_) => Err(direct),
        }
    }

    /// If no holder has the bytes, the error is inconclusive unless all of them said that they are damaged.
    pub async fn read_holders(&self, location: &Location, extent: Extent, purpose: Purpose) -> Result<Bytes> {
        let mut failure = None::<Error>;
        for SegmentCopy { node, segment } in self.copies(location) {
            match self.read_from(node, Extent { segment, ..extent }, purpose).await {
                Ok(bytes) => return Ok(bytes),
                Err(_) if failure.as_ref().is_some_and(Error::is_inconclusive) => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or_else(|| Error::Unavailable(format!("segment {} has no holder", extent.segment))))
    }

    pub async fn read_from(&self, node: NodeId, extent: Extent, purpose: Purpose) -> Result<Bytes> {
        let result = self.peers.exchange(node, &Read { extent, purpose }, Bytes::new()).await;
        if let Err(Error::Damaged(cause)) = &result {
            self.damaged_reads.inc();
            tracing::debug!(%node, cause, "a read failed");
        }
        let ((), bytes) = result?;
        Ok(bytes)
    }

    /// Notes that a read has failed for which a sleeping holder of `stripe` could help. The operator learns of dead
    /// nodes by itself, but of damaged files only from their readers.
    pub(super) fn note_starved(&self, stripe: &Stripe, group: GroupId) {
        let map = self.peers.map();
        let is_sleeping = |node| matches!(map.presence(node), Presence::Asleep | Presence::Waking);
        if stripe.pieces.iter().filter_map(|piece| piece.holder).any(is_sleeping) {
            self.starved.lock().insert(group, Instant::now());
        }
    }

    /// The groups in which a read has lately needed a sleeping node.
    pub fn starved(&self) -> Vec<GroupId> {
        self.starved.lock().iter().filter(|(_, at)| at.elapsed() < STARVED_FOR).map(|(&group, _)| group).collect()
    }
}

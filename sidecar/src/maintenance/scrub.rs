//! Scrubbing a stripe: each holder reads its piece against the seal, and the group coordinator tests the parity against
//! the data.
//!
//! A data piece's seal was computed from the bytes that users wrote. A parity's was computed from the parity itself,
//! and says nothing of a fault while encoding. So where sound data and sound parity disagree, the parity is replaced.

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use ebb_core::catalogue::{self, Location, Piece, Seal, Segment, Stripe, Versioned, revise, segment_key, stripe_key};
use ebb_core::extent::Extent;
use ebb_core::format::Version;
use ebb_core::id::SegmentId;
use ebb_core::placement::Target;
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::{Inspect, Sign};
use ebb_runtime::{new_uid, now};
use futures::future::join_all;

use super::coordinator::{GroupCoordinator, NodeFile};
use crate::blocks::ReadOptions;
use crate::files::CHUNK_BYTES;
use crate::rate_limit::spend;
use crate::{Error, Result};

impl GroupCoordinator {
    pub(super) async fn scrub(&self, stripe: Stripe, rate_token: Option<RateToken>) -> Result<()> {
        let started = now();
        let seed = rand::random();
        let reads = stripe.pieces.iter().map(|piece| self.scrub_piece(piece, seed, rate_token));
        let signatures = join_all(reads).await.into_iter().collect::<Result<Vec<_>>>()?;
        let wrong_parity = self.wrong_parity(&stripe, &signatures)?;

        // Each holder marks its own damage, so the row is read again before it is changed.
        let row = self.meta.record::<Stripe>(catalogue::route(self.id), stripe_key(self.id, stripe.id)).await?;
        let Some((version, current)) = row else { return Ok(()) };
        let scrubbed = Stripe { verified: started, ..current };
        if wrong_parity.is_empty() {
            self.change(version, &scrubbed).await.map(drop)
        } else {
            self.replace_parity(Versioned { version, record: scrubbed }, &wrong_parity, rate_token).await
        }
    }

    /// Has the piece read in full, and gives its signature if it is sound. Release 0.1.0 makes no signatures.
    async fn scrub_piece(&self, piece: &Piece, seed: u64, rate_token: Option<RateToken>) -> Result<Option<Bytes>> {
        let map = self.peers.map();
        let Some(holder) = piece.holder.filter(|&node| !map.is_vacated(node) && piece.damaged.is_none()) else {
            return Ok(None);
        };
        if map.version < Version::V2 {
            let inspect = Inspect { segments: vec![(piece.segment, Some(piece.seal))], deep: true, rate_token };
            return self.peers.call(holder, &inspect).await.map(|_| None);
        }
        let sign = Sign { segment: piece.segment, seal: piece.seal, seed, rate_token };
        let (is_sound, signature) = self.peers.exchange(holder, &sign, Bytes::new()).await?;
        Ok(is_sound.then_some(signature))
    }

    /// The parity pieces that do not match the data. Nothing can be said unless all of the data is sound.
    fn wrong_parity(&self, stripe: &Stripe, signatures: &[Option<Bytes>]) -> Result<Vec<SegmentId>> {
        let (data, parity) = signatures.split_at(stripe.data);
        let Some(data) = data.iter().map(Option::as_deref).collect::<Option<Vec<_>>>() else { return Ok(Vec::new()) };
        let code = self.blocks.code(stripe.code_in(&self.peers.map()))?;
        let misshapen = |error| Error::Damaged(format!("stripe {}: {error}", stripe.id));
        let mut wrong = Vec::new();
        for (partition, signature) in parity.iter().enumerate() {
            if let Some(signature) = signature
                && !code.is_parity_of(&data, partition, signature).map_err(misshapen)?
            {
                wrong.push(stripe.parity()[partition].segment);
            }
        }
        Ok(wrong)
    }

    /// A segment's bytes never change, so each wrong parity gives way to a new segment. That is recorded as damaged,
    /// with the seal that it must have, and then rebuilt. If this task is cut off, an ordinary repair finishes it.
    async fn replace_parity(
        &self,
        row: Versioned<Stripe>,
        wrong: &[SegmentId],
        rate_token: Option<RateToken>,
    ) -> Result<()> {
        let Versioned { version, record: mut stripe } = row;
        let key = stripe_key(self.id, stripe.id);
        let mut txn = revise(self.id).check(key.clone(), Some(version));
        let mut targets = Vec::new();
        let mut old_files = Vec::new();
        for index in stripe.data..stripe.pieces.len() {
            let old = stripe.pieces[index].clone();
            let Some(holder) = old.holder.filter(|_| wrong.contains(&old.segment)) else { continue };
            let seal = self.seal_from_data(&stripe, index, rate_token).await?;
            // One data holder that signs wrongly makes all parity look wrong.
            if seal == old.seal && wrong.len() > 1 {
                tracing::warn!(stripe = %stripe.id, "a holder has signed wrongly: the parity does match its data");
                continue;
            }
            tracing::error!(stripe = %stripe.id, segment = %old.segment, "parity does not match its data");
            self.metrics.parity_mismatches.inc();
            let segment = SegmentId { group: self.id, uid: new_uid() };
            stripe.pieces[index] = Piece { damaged: Some(now()), ..Piece::held(segment, seal, holder) };
            txn = txn.delete(segment_key(old.segment)).put(segment_key(segment), &Segment::Striped(stripe.id));
            targets.push(Target { index, node: holder });
            old_files.push(NodeFile { node: holder, segment: old.segment });
        }
        if targets.is_empty() {
            return Ok(());
        }
        let version = self.commit(txn.put(key, &stripe)).await?;
        self.rebuild(Versioned { version, record: stripe }, &targets, rate_token).await?;
        self.release(old_files).await;
        Ok(())
    }

    /// Computes the parity at `index` from the data alone, for its seal.
    async fn seal_from_data(&self, stripe: &Stripe, index: usize, rate_token: Option<RateToken>) -> Result<Seal> {
        let Piece { segment, seal: Seal { len, .. }, .. } = stripe.pieces[index];
        let mut data_only = stripe.clone();
        for parity in &mut data_only.pieces[stripe.data..] {
            parity.holder = None;
        }
        let location = Location::Striped(data_only, index);
        let mut crc = Digest::new(CrcAlgorithm::Crc32Iscsi);
        for chunk in (Extent { segment, offset: 0, len }).pieces(CHUNK_BYTES) {
            spend(rate_token, &self.peers, chunk.len).await?;
            crc.update(&self.blocks.fetch(&location, chunk, ReadOptions::MAINTENANCE).await?);
        }
        Ok(Seal { len, crc: crc.finalize() as u32 })
    }
}

//! Making stripes, and moving and rebuilding their pieces.

use ebb_core::catalogue::{
    self, DataSegment, Location, Piece, Segment, Stripe, StripeCode, Versioned, revise, segment_key, stripe_key,
};
use ebb_core::id::{NodeId, SegmentId, Uid};
use ebb_core::placement::Target;
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::Restore;
use ebb_runtime::{new_uid, now};
use futures::future::join_all;

use super::coordinator::{Engaged, GroupCoordinator, NodeFile};
use crate::{Error, Result};

impl GroupCoordinator {
    /// The stripe is announced, its parity is synced, and then one transaction makes it count. Only
    /// after that does the catalogue stop listing the extra copies.
    pub(super) async fn encode(&self, data: &[DataSegment], parity: &[NodeId]) -> Result<()> {
        let mut pieces = Vec::new();
        for DataSegment { staged, keeper } in data {
            let seal = staged.record.seal.expect("only sealed segments are encoded");
            pieces.push(Piece::held(staged.record.id, seal, *keeper));
        }
        let len = pieces.iter().map(|piece| piece.seal.len).max().unwrap_or(0);
        for &node in parity {
            pieces.push(Piece::planned(SegmentId { group: self.id, uid: new_uid() }, len, node));
        }
        let (announced, _engaged) = self.announce(pieces, data.len()).await?;
        let key = stripe_key(self.id, announced.record.id);
        let member = Segment::Striped(announced.record.id);

        let (mut stripe, made) = self.restore(announced.record.clone(), None).await;
        if let Err(error) = made {
            self.abandon(&announced).await?;
            self.mend_kept_copies(data, &error).await;
            return Err(error);
        }
        stripe.committed = true;
        let mut txn = revise(self.id).check(key.clone(), Some(announced.version)).put(key, &stripe);
        for DataSegment { staged, .. } in data {
            txn = txn.check(segment_key(staged.record.id), Some(staged.version));
        }
        for piece in &stripe.pieces {
            txn = txn.put(segment_key(piece.segment), &member);
        }
        self.commit_and_amend(txn).await?;

        let mut extra = Vec::new();
        for DataSegment { staged, keeper } in data {
            let staged = &staged.record;
            let others = staged.copies.iter().chain(&staged.incoming).filter(|node| *node != keeper);
            extra.extend(others.map(|&node| NodeFile { node, segment: staged.id }));
        }
        self.release(extra).await;
        Ok(())
    }

    /// Encoding reads only the keepers' copies. One that is damaged is made good from the other copies.
    async fn mend_kept_copies(&self, data: &[DataSegment], error: &Error) {
        if !matches!(error, Error::Damaged(_)) {
            return;
        }
        for DataSegment { staged, keeper } in data {
            let restore = Restore { location: Location::Staged(staged.record.clone()), rate_token: None };
            let _ = self.peers.call(*keeper, &restore).await;
        }
    }

    /// Lists the makers of a new stripe's planned pieces, so that they keep their files.
    pub(super) async fn announce(
        &self,
        pieces: Vec<Piece>,
        data: usize,
    ) -> Result<(Versioned<Stripe>, Option<Engaged>)> {
        let code = StripeCode::for_new_stripe(&self.peers.map());
        let stripe = Stripe { id: new_uid(), committed: false, verified: now(), data, pieces, code, grown_at: None };
        let engaged = self.engage(vec![stripe.id]);
        let txn = revise(self.id).put(stripe_key(self.id, stripe.id), &stripe);
        let planned = stripe.pieces.iter().filter(|piece| piece.holder.is_none());
        let txn = planned.fold(txn, |txn, piece| txn.put(segment_key(piece.segment), &Segment::Striped(stripe.id)));
        Ok((Versioned { version: self.commit(txn).await?, record: stripe }, engaged))
    }

    /// Forgets a stripe that was announced. If its row has changed, it has been committed or abandoned already.
    pub(super) async fn abandon(&self, Versioned { version, record: stripe }: &Versioned<Stripe>) -> Result<()> {
        let key = stripe_key(self.id, stripe.id);
        let planned = || stripe.pieces.iter().filter(|piece| piece.holder.is_none());
        let txn = revise(self.id).check(key.clone(), Some(*version)).delete(key);
        let txn = planned().fold(txn, |txn, piece| txn.delete(segment_key(piece.segment)));
        self.meta.commits(catalogue::route(self.id), txn).await?;
        let files = planned().filter_map(|piece| Some(NodeFile { node: piece.incoming?, segment: piece.segment }));
        self.release(files.collect()).await;
        Ok(())
    }

    /// What has succeeded is recorded even if another piece has failed.
    pub(super) async fn rebuild(
        &self,
        row: Versioned<Stripe>,
        targets: &[Target],
        rate_token: Option<RateToken>,
    ) -> Result<()> {
        let (version, stripe) = self.invite(&row, targets).await?;
        let (stripe, rebuilt) = self.restore(stripe, rate_token).await;
        self.hand_over(version, &row.record, &stripe).await?;
        rebuilt
    }

    /// All pieces move or none does: in between, two might share a failure domain.
    pub(super) async fn relocate(
        &self,
        row: Versioned<Stripe>,
        targets: &[Target],
        rate_token: Option<RateToken>,
    ) -> Result<()> {
        let (version, invited) = self.invite(&row, targets).await?;
        let (moved, made) = self.restore(invited.clone(), rate_token).await;
        let kept = if made.is_ok() { &moved } else { &row.record };
        self.hand_over(version, &invited, kept).await?;
        made
    }

    /// Lists `targets` for their pieces, so that they keep the files that they are about to make.
    async fn invite(&self, row: &Versioned<Stripe>, targets: &[Target]) -> Result<(Uid, Stripe)> {
        let mut stripe = row.record.clone();
        for piece in &mut stripe.pieces {
            piece.incoming = None;
        }
        for &Target { index, node } in targets {
            stripe.pieces[index].incoming = Some(node);
        }
        Ok((self.change(row.version, &stripe).await?, stripe))
    }

    pub(super) async fn change(&self, version: Uid, stripe: &Stripe) -> Result<Uid> {
        let key = stripe_key(self.id, stripe.id);
        self.commit(revise(self.id).check(key.clone(), Some(version)).put(key, stripe)).await
    }

    /// Commits `new`, and then has the files deleted that only `old` lists.
    async fn hand_over(&self, version: Uid, old: &Stripe, new: &Stripe) -> Result<()> {
        self.change(version, new).await?;
        let mut left = Vec::new();
        for (old, new) in old.pieces.iter().zip(&new.pieces) {
            for node in old.holder.into_iter().chain(old.incoming) {
                if new.holder != Some(node) && new.incoming != Some(node) {
                    left.push(NodeFile { node, segment: old.segment });
                }
            }
        }
        self.release(left).await;
        Ok(())
    }

    /// Has each incoming node make its piece, and makes those that did its holder.
    pub(super) async fn restore(&self, mut stripe: Stripe, rate_token: Option<RateToken>) -> (Stripe, Result<()>) {
        let mut calls = Vec::new();
        for (index, piece) in stripe.pieces.iter().enumerate() {
            let Some(node) = piece.incoming else { continue };
            tracing::debug!(stripe = %stripe.id, segment = %piece.segment, %node, "a node is asked to make a file");
            let call = Restore { location: Location::Striped(stripe.clone(), index), rate_token };
            calls.push(async move { (index, self.peers.call(node, &call).await) });
        }
        let mut outcome = Ok(());
        for (index, result) in join_all(calls).await {
            match result {
                Ok(seal) => stripe.pieces[index].note_made(seal),
                Err(error) => outcome = Err(error),
            }
        }
        (stripe, outcome)
    }
}

//! Computing part of one member of a stripe from the same part of others.

use bytes::Bytes;
use ebb_core::catalogue::{Piece, Stripe};
use ebb_core::codec::Code;
use ebb_core::extent::Extent;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rand::seq::SliceRandom;

use super::{Blocks, Reading};
use crate::host::spawn_blocking;
use crate::meter::Purpose;
use crate::{Error, Result};

impl Blocks {
    /// `direct` is why the piece's own holder did not give the bytes.
    pub(super) async fn decode(
        &self,
        stripe: &Stripe,
        index: usize,
        extent: Extent,
        direct: Error,
        how: Reading<'_>,
    ) -> Result<Bytes> {
        if extent.end() > stripe.pieces[index].seal.len {
            return Err(Error::Damaged(format!("segment {} ends before byte {}", extent.segment, extent.end())));
        }
        let redundancy = self.peers.map().redundancy;
        let width = redundancy.data;
        let code = self.code.get_or_init(|| Code::new(width, redundancy.parity).expect("a pool's code exists"));

        // The members that a short stripe lacks are zeros.
        let mut sources: Vec<_> = (stripe.data..width).map(|member| (member, Bytes::new())).collect();
        let read =
            |other: usize| async move { (other, self.read_piece(&stripe.pieces[other], extent, how.purpose).await) };
        // Any of the awake holders will do, so they share the sending.
        let (map, mut untried) =
            (self.peers.map(), Vec::from_iter((0..stripe.pieces.len()).filter(|&other| other != index)));
        untried.shuffle(&mut rand::rng());
        let holder = |other: usize| stripe.pieces[other].holder;
        untried.sort_by_key(|&other| {
            let is_chosen = holder(other).is_some_and(|it| it == self.peers.id || how.sources.contains(&it));
            (!holder(other).is_some_and(|it| map.is_awake(it)), stripe.pieces[other].damaged.is_some(), !is_chosen)
        });
        let mut untried = untried.into_iter();
        let mut reads: FuturesUnordered<_> = untried.by_ref().take(stripe.data).map(read).collect();
        let mut failures = Vec::new();
        while let Some((other, result)) = reads.next().await {
            match result {
                Ok(bytes) => sources.push((stripe.code_index(other, width), bytes)),
                Err(error) => {
                    failures.push(error);
                    reads.extend(untried.next().map(read));
                }
            }
        }
        if sources.len() < width {
            if failures.iter().chain([&direct]).any(|error| matches!(error, Error::Damaged(_))) {
                self.note_starved(stripe, extent.segment.group);
            }
            let error = shortfall(extent, width - sources.len(), &failures);
            // The holder itself may come back.
            let may_return = direct.is_transient() && stripe.pieces[index].holder.is_some();
            return Err(if may_return { Error::Unavailable(format!("{direct}, and {error}")) } else { error });
        }

        let members: Vec<_> = sources.iter().map(|(member, _)| *member).collect();
        let recipe = code.recipe(&members, &[stripe.code_index(index, width)]);
        let recipe = recipe.map_err(|error| Error::Damaged(format!("stripe {}: {error}", stripe.id)))?;
        self.decoded_bytes.inc_by(extent.len);
        let apply = move || {
            let mut output = vec![0; extent.len as usize];
            recipe.apply(&sources.iter().map(|(_, bytes)| &bytes[..]).collect::<Vec<_>>(), &mut [&mut output]);
            output.into()
        };
        Ok(spawn_blocking(apply).await?)
    }

    /// The bytes of `piece` that lie beside `extent`. Its file may go on past its seal, which does not count.
    async fn read_piece(&self, piece: &Piece, extent: Extent, purpose: Purpose) -> Result<Bytes> {
        let len = extent.end().min(piece.seal.len).saturating_sub(extent.offset);
        match piece.holder {
            _ if len == 0 => Ok(Bytes::new()),
            Some(node) => {
                self.read_from(node, Extent { segment: piece.segment, offset: extent.offset, len }, purpose).await
            }
            None => Err(Error::Damaged(format!("segment {} has no holder", piece.segment))),
        }
    }
}

/// Waiting helps only if enough of the `failures` may pass.
fn shortfall(extent: Extent, missing: usize, failures: &[Error]) -> Error {
    let causes = failures.iter().map(Error::to_string).collect::<Vec<_>>().join("; ");
    let message = format!("segment {} needs {missing} more of its stripe: {causes}", extent.segment);
    if failures.iter().filter(|error| error.is_transient()).count() >= missing {
        Error::Unavailable(message)
    } else {
        Error::Damaged(message)
    }
}

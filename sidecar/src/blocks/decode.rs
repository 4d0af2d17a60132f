//! Computing part of one member of a stripe from the same part of others.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::catalogue::{Piece, Stripe, StripeCode};
use ebb_core::codec::{Code, Recipe};
use ebb_core::extent::Extent;
use ebb_core::pool::PoolMap;
use ebb_protocol::calls::Call;
use ebb_protocol::calls::segments::{Purpose, Read};
use ebb_runtime::spawn_blocking;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rand::seq::SliceRandom;

use super::{Blocks, ReadOptions};
use crate::{Error, Result};

/// How long a decoded read waits for the spare piece that it is checked against.
const SPARE_PATIENCE: Duration = Duration::from_millis(250);

/// The bytes of one member of a code, from which another is decoded.
struct MemberBytes {
    /// The member's index in the code.
    member: usize,
    bytes: Bytes,
}

impl Blocks {
    /// Computes `extent` of the piece at `index` from the rest of `stripe`. `direct` is the error with which the
    /// piece's own holder failed to give the bytes.
    pub(super) async fn decode(
        &self,
        stripe: &Stripe,
        index: usize,
        extent: Extent,
        direct: Error,
        options: ReadOptions<'_>,
    ) -> Result<Bytes> {
        if extent.end() > stripe.pieces[index].seal.len {
            return Err(Error::Damaged(format!("segment {} ends before byte {}", extent.segment, extent.end())));
        }
        if options.purpose == Purpose::Users {
            tracing::debug!(segment = %extent.segment, stripe = %stripe.id, cause = %direct, "a read is degraded");
        }
        let named = stripe.code_in(&self.peers.map());
        let width = named.width();
        let code = self.code(named)?;

        // The members that a short stripe lacks are zeros.
        let mut sources =
            Vec::from_iter((stripe.data..width).map(|member| MemberBytes { member, bytes: Bytes::new() }));
        let read = |other: usize| async move {
            (other, self.read_piece(&stripe.pieces[other], extent, options.purpose).await)
        };
        let map = self.peers.map();
        let mut untried = self.order_to_try(&map, stripe, index, options).into_iter();
        let mut reads: FuturesUnordered<_> = untried.by_ref().take(stripe.data).map(read).collect();
        let mut failures = Vec::new();
        while let Some((other, result)) = reads.next().await {
            match result {
                Ok(bytes) => sources.push(MemberBytes { member: stripe.code_index(other, width), bytes }),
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
            let decoding = shortfall(extent, width - sources.len(), &failures);
            return Err(failure_of_both(&stripe.pieces[index], direct, decoding));
        }

        // What repair decodes is checked against its seal, if that has a checksum. Anything else has only a spare piece to
        // be checked against.
        let patience = match options.purpose {
            Purpose::Users => Some(SPARE_PATIENCE),
            Purpose::GroupMaintenance => (stripe.pieces[index].lacks_crc == Some(true)).then_some(Read::TIMEOUT),
        };
        let is_sound = |&other: &usize| {
            let piece = &stripe.pieces[other];
            piece.damaged.is_none() && piece.holder.is_some_and(|node| map.is_awake(node))
        };
        let mut targets = vec![stripe.code_index(index, width)];
        let mut spare_bytes = None;
        if let Some(patience) = patience
            && let Some(spare) = untried.find(is_sound)
            && let Ok((_, Ok(bytes))) = tokio::time::timeout(patience, read(spare)).await
        {
            targets.push(stripe.code_index(spare, width));
            spare_bytes = Some(bytes);
        }

        let members = Vec::from_iter(sources.iter().map(|source| source.member));
        let recipe = code.recipe(&members, &targets);
        let recipe = recipe.map_err(|error| Error::Damaged(format!("stripe {}: {error}", stripe.id)))?;
        self.decoded_bytes.inc_by(extent.len);
        let apply = move || apply_checked(&recipe, &sources, spare_bytes.as_deref(), extent.len as usize);
        let Some(output) = spawn_blocking(apply).await? else {
            tracing::error!(stripe = %stripe.id, "a read has failed, because the stripe's pieces contradict each other");
            self.damaged_reads.inc();
            return Err(Error::Damaged(format!("the pieces of stripe {} contradict each other", stripe.id)));
        };
        Ok(output.into())
    }

    /// The indices of the stripe's pieces other than `index`, with the best to read first. Those that are equally good
    /// are in a random order, so that their holders share the sending.
    fn order_to_try(&self, map: &PoolMap, stripe: &Stripe, index: usize, options: ReadOptions<'_>) -> Vec<usize> {
        let mut others = Vec::from_iter((0..stripe.pieces.len()).filter(|&other| other != index));
        others.shuffle(&mut rand::rng());
        others.sort_by_key(|&other| {
            let piece = &stripe.pieces[other];
            let is_awake = piece.holder.is_some_and(|node| map.is_awake(node));
            let is_damaged = piece.damaged.is_some();
            let is_chosen = piece.holder.is_some_and(|node| node == self.peers.id || options.sources.contains(&node));
            (!is_awake, is_damaged, !is_chosen)
        });
        others
    }

    pub fn code(&self, named: StripeCode) -> Result<Arc<Code>> {
        let mut codes = self.codes.lock();
        if let Some(code) = codes.get(&named) {
            return Ok(code.clone());
        }
        let StripeCode::ReedSolomon { data, parity } = named;
        let unknown = |error| Error::Incompatible(format!("this release has no code {data}+{parity}: {error}"));
        let code = Arc::new(Code::new(data, parity).map_err(unknown)?);
        codes.insert(named, code.clone());
        Ok(code)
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

/// Computes `len` bytes of the recipe's first target. If there is a `spare` piece, that is its second target, and the
/// result is `None` unless the spare's bytes are those that the sources predict.
fn apply_checked(recipe: &Recipe, sources: &[MemberBytes], spare: Option<&[u8]>, len: usize) -> Option<Vec<u8>> {
    let inputs = Vec::from_iter(sources.iter().map(|source| &source.bytes[..]));
    let mut output = vec![0; len];
    let Some(spare) = spare else {
        recipe.apply(&inputs, &mut [&mut output]);
        return Some(output);
    };
    let mut expected = vec![0; len];
    recipe.apply(&inputs, &mut [&mut output, &mut expected]);
    // A piece that ends early counts as zeros from there on.
    let (stored, padding) = expected.split_at(spare.len());
    let agrees = stored == spare && padding.iter().all(|&byte| byte == 0);
    agrees.then_some(output)
}

/// The error of a read for which both the `direct` read of `piece` and its `decoding` have failed.
fn failure_of_both(piece: &Piece, direct: Error, decoding: Error) -> Error {
    let holder_may_return = direct.is_transient() && piece.holder.is_some();
    if holder_may_return {
        Error::Unavailable(format!("{direct}, and {decoding}"))
    } else if matches!(direct, Error::Incompatible(_)) && !decoding.is_transient() {
        Error::Incompatible(format!("{direct}, and {decoding}"))
    } else {
        decoding
    }
}

/// The error of a decoding that lacks `missing` sources. Waiting helps only if enough of the `failures` may pass.
fn shortfall(extent: Extent, missing: usize, failures: &[Error]) -> Error {
    let causes = failures.iter().map(Error::to_string).collect::<Vec<_>>().join("; ");
    let message = format!("segment {} needs {missing} more of its stripe: {causes}", extent.segment);
    if failures.iter().filter(|error| error.is_transient()).count() >= missing {
        Error::Unavailable(message)
    } else if failures.iter().filter(|error| error.is_inconclusive()).count() >= missing {
        Error::Incompatible(message)
    } else {
        Error::Damaged(message)
    }
}

#[cfg(test)]
mod tests {
    use ebb_core::id::{GroupId, SegmentId, Uid};

    use super::*;

    #[test]
    fn a_stripe_is_damaged_only_if_too_few_of_its_pieces_could_still_be_sound() {
        let extent = Extent { segment: SegmentId { group: GroupId(0), uid: Uid::default() }, offset: 0, len: 1 };
        let failures = [Error::Unavailable, Error::Incompatible, Error::Damaged].map(|kind| kind(String::new()));
        assert!(matches!(shortfall(extent, 1, &failures), Error::Unavailable(_)));
        assert!(matches!(shortfall(extent, 2, &failures), Error::Incompatible(_)));
        assert!(matches!(shortfall(extent, 3, &failures), Error::Damaged(_)));
    }
}

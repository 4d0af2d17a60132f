//! Whatever the status says, the replicas' copies of a shard are equal, and parity matches data.

use ebb_core::catalogue::{Piece, Stripe};
use ebb_core::codec::Code;

use super::ground_truth::GroundTruth;
use crate::tally::note;

/// A batch may be on its way, so only the copies at one position are compared.
pub fn check_copies(truth: &GroundTruth) {
    for (shard, _) in truth.map.shards() {
        let copies = Vec::from_iter(truth.copies(shard));
        for (index, (node, copy)) in copies.iter().enumerate() {
            let Some((other, twin)) = copies[..index].iter().find(|(_, it)| it.position == copy.position) else {
                continue;
            };
            assert!(copy.rows == twin.rows, "nodes {node} and {other} have different copies of shard {shard}");
            note("checked: equal copies");
        }
    }
}

pub fn check_parity(truth: &GroundTruth) {
    for stripe in &truth.stripes {
        check_stripe(truth, stripe);
    }
}

/// A piece that is missing or fails its checksums deceives nobody, and is passed over.
fn check_stripe(truth: &GroundTruth, stripe: &Stripe) {
    let read = |piece: &Piece| truth.segment(piece.holder?, piece.segment, piece.seal.len);
    let Some(data) = stripe.pieces[..stripe.data].iter().map(read).collect::<Option<Vec<_>>>() else { return };
    let width = stripe.code_in(&truth.map).width();
    let mut inputs = Vec::from_iter(data.iter().map(Vec::as_slice));
    inputs.resize(width, &[]);
    let longest = data.iter().map(Vec::len).max().unwrap_or_default();
    let code = Code::new(width, stripe.parity().len()).unwrap();
    for (partition, piece) in stripe.parity().iter().enumerate() {
        let Some(stored) = read(piece) else { continue };
        let mut expected = vec![0; longest.max(stored.len())];
        code.recipe(&Vec::from_iter(0..width), &[width + partition]).unwrap().apply(&inputs, &mut [&mut expected]);
        assert!(stored == expected, "parity {partition} of stripe {} does not match its data", stripe.id);
        note("checked: parity");
        if stripe.grown_at.is_some() && longest > 0 {
            note("checked: grown stripe");
        }
    }
}

//! Stored records, and their keys.

use std::collections::BTreeSet;
use std::fmt::Debug;

use ebb_core::catalogue::{Segment, Stripe, StripeCode};
use ebb_core::format::{FormatError, Record, Version};
use ebb_core::id::Uid;
use ebb_core::job::Split;
use ebb_core::job::ledger::{BadObject, Failure, Job, Output, OutputBlock, Pending};
use ebb_core::meta::{Key, Receipt, RowKind, Totals};
use ebb_core::object::{AccessKey, Bucket, Fence, Object, Part, PoolKey, Retired, Upload};
use ebb_core::reclaim::{Closing, Relocation};
use ebb_core::records::ScanState;
use ebb_core::repair::ReadCounts;
use ebb_core::time::Timestamp;

use super::{pairs, samples};
use crate::calls::control::EndpointConfig;

const V1: &str = include_str!("../../golden/1/records.txt");
const V2: &str = include_str!("../../golden/2/records.txt");

/// Gives the name of the record that it has checked.
fn check<R: Record + Debug>() -> &'static str {
    for (v1, v2) in pairs(R::NAME, V1, V2) {
        for stored in [&v1, &v2] {
            let record = R::from_bytes(stored).unwrap();
            assert_eq!(record.to_bytes_for(Version::V1).unwrap(), v1, "{record:?}");
            assert_eq!(record.to_bytes_for(Version::V2).unwrap(), v2, "{record:?}");
        }
    }
    R::NAME
}

#[test]
fn every_record_is_read_and_written_as_its_release_did() {
    let checked = BTreeSet::from([
        check::<AccessKey>(),
        check::<BadObject>(),
        check::<ScanState>(),
        check::<Bucket>(),
        check::<Closing>(),
        check::<Failure>(),
        check::<Fence>(),
        check::<Relocation>(),
        check::<EndpointConfig>(),
        check::<ReadCounts>(),
        check::<Job>(),
        check::<Object>(),
        check::<Output>(),
        check::<OutputBlock>(),
        check::<Part>(),
        check::<Pending>(),
        check::<PoolKey>(),
        check::<Receipt>(),
        check::<Retired>(),
        check::<Segment>(),
        check::<Split>(),
        check::<Stripe>(),
        check::<Totals>(),
        check::<Upload>(),
        // The storage node keeps this record to itself, and has the test for it.
        "shard state",
    ]);
    assert_eq!(checked, samples(V1).iter().map(|sample| sample.name).collect());
}

#[test]
fn every_key_of_release_1_is_known() {
    for sample in samples(include_str!("../../golden/1/keys.txt")) {
        assert_eq!(RowKind::of(&Key(sample.bytes)).map(RowKind::record_name), Ok(sample.name));
    }
}

/// The stripe of [`coded_stripe`], which ends with the variant of its code and a list of two numbers.
const CODED_STRIPE: &str = "02865007070707070707070707070707070707f50902808200820402";

fn coded_stripe() -> Stripe {
    let code = Some(StripeCode::ReedSolomon { data: 4, parity: 2 });
    Stripe {
        id: Uid([7; 16]),
        committed: true,
        verified: Timestamp(9),
        data: 2,
        pieces: Vec::new(),
        code,
        grown_at: None,
    }
}

#[test]
fn a_stripe_names_its_code_from_version_2_and_says_so_before() {
    assert_eq!(hex::encode(coded_stripe().to_bytes()), CODED_STRIPE);
    assert_eq!(Stripe::from_bytes(&hex::decode(CODED_STRIPE).unwrap()), Ok(coded_stripe()));
    let refusal = coded_stripe().to_bytes_for(Version::V1).unwrap_err();
    assert!(refusal.to_string().contains("needs pool version 2"), "{refusal}");
}

#[test]
fn a_later_version_and_a_later_code_are_incompatible_and_never_absent() {
    let stripe = hex::decode(CODED_STRIPE).unwrap();
    let mut later_version = stripe.clone();
    later_version[0] = 3;
    assert!(matches!(Stripe::from_bytes(&later_version), Err(FormatError::Version { found: 3, .. })));
    let mut later_code = stripe.clone();
    later_code[stripe.len() - 4] = 1;
    let refusal = Stripe::from_bytes(&later_code).unwrap_err();
    assert!(matches!(refusal.into(), crate::Error::Incompatible(_)));
}

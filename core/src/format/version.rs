//! The versions that a pool goes through.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// A generation of Ebb's formats. A pool has one, which only rises, and its nodes store nothing of a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Encode, Decode)]
#[cbor(transparent)]
pub struct Version(#[n(0)] pub u32);

impl Version {
    /// The formats of release 0.1.0.
    pub const V1: Self = Self(1);
    /// From release 0.2.0: the tagged encoding, a route in each row, and a code in each stripe.
    pub const V2: Self = Self(2);

    /// The lowest version at which this release can work.
    pub const OLDEST: Self = Self::V1;
    /// The highest version at which this release can work. Connections have the same versions, so a new one also
    /// needs a name in the handshake of `ebb-protocol`.
    pub const NEWEST: Self = Self::V2;

    pub fn is_supported(self) -> bool {
        (Self::OLDEST..=Self::NEWEST).contains(&self)
    }

    /// The version in the first byte of a stored record.
    pub fn of_record(bytes: &[u8]) -> Self {
        bytes.first().map_or(Self::OLDEST, |&first| Self(first.into()))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

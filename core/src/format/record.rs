//! Stored values: one byte that names the version, then the value.

use bytes::Bytes;
use minicbor::{Decode, Encode};

use super::{FormatError, Version, tagged, v1};

/// The first byte of a record in the tagged encoding.
const TAGGED: u8 = 2;

/// A value that is kept in the metadata, or by a node for itself.
pub trait Record: Encode<()> + for<'b> Decode<'b, ()> {
    /// What errors call the record. [`v1`] finds its schema in release 0.1.0 by this name, so it never changes.
    const NAME: &'static str;

    /// The record in the newest format. A transaction translates its rows when it is committed.
    fn to_bytes(&self) -> Bytes {
        let mut bytes = tagged::buffer();
        bytes.push(TAGGED);
        tagged::append(self, &mut bytes);
        bytes.into()
    }

    /// The record as a pool at `version` may store it.
    fn to_bytes_for(&self, version: Version) -> Result<Bytes, FormatError> {
        let newest = self.to_bytes();
        if version >= Version::V2 {
            return Ok(newest);
        }
        Ok(v1::downgrade_record(Self::NAME, &newest)?.into())
    }

    /// Reads a record of this or any earlier release.
    fn from_bytes(bytes: &[u8]) -> Result<Self, FormatError> {
        let name = Self::NAME;
        match bytes {
            [TAGGED, value @ ..] => tagged::from_slice(name, value),
            [v1::VERSION_BYTE, value @ ..] => tagged::from_slice(name, &v1::read_record(name, value)?),
            [] | [0, ..] => Err(FormatError::Malformed { name, cause: "it has no version".into() }),
            [found, ..] => Err(FormatError::Version { name, found: (*found).into(), known: TAGGED.into() }),
        }
    }
}

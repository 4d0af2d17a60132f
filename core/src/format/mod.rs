//! How values are stored and sent, and how two releases agree on that.
//!
//! Everything is written in the [`tagged`] encoding, which can gain fields. Release 0.1.0 used an encoding that cannot,
//! and [`v1`] translates to and from it. A pool's [`Version`] says which of the two its nodes may store.
//!
//! # Adding a field
//!
//! Declare it as an `Option` with the next free number, such as `#[n(7)] pub owner: Option<String>`. If it holds an
//! enum at any depth, decode it with [`tagged::strictly`]. Nothing in this module changes, and nothing in [`v1`].
//! `docs/formats.md` says which changes take a new [`Version`] instead.

mod record;
pub mod tagged;
pub mod v1;
mod version;

pub use record::Record;
pub use version::Version;

/// Bytes that this release cannot read, or a value that it may not write yet.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("a {name} has format version {found}, and this release reads up to {known}: upgrade Ebb")]
    Version { name: &'static str, found: u32, known: u32 },
    /// The bytes arrived intact, but hold a kind of value that this release does not have.
    #[error("a {name} is not of a kind that this release knows ({cause}): upgrade Ebb")]
    Unknown { name: &'static str, cause: String },
    /// The value has no form that release 0.1.0 could read.
    #[error("this {name} needs pool version 2 ({cause}): finish the upgrade, and lift upgrade.hold")]
    NeedsUpgrade { name: &'static str, cause: String },
    #[error("a {name} is malformed: {cause}")]
    Malformed { name: &'static str, cause: String },
}

impl FormatError {
    /// Whether the cause is a difference between releases, and so says nothing about the health of the data.
    pub fn is_incompatibility(&self) -> bool {
        !matches!(self, Self::Malformed { .. })
    }
}

/// The `format` field of a JSON object, if it is from 1 to `known`. It is read before the rest, whose shape it decides.
pub fn require_json_format(name: &'static str, json: &[u8], known: u32) -> Result<u32, FormatError> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: u32,
    }
    match serde_json::from_slice(json) {
        Ok(Versioned { format }) if (1..=known).contains(&format) => Ok(format),
        Ok(Versioned { format }) => Err(FormatError::Version { name, found: format, known }),
        Err(error) => Err(FormatError::Malformed { name, cause: error.to_string() }),
    }
}

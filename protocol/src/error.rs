//! What can go wrong in the data plane. The kind decides whether a caller tries again.

use std::io;

use ebb_core::format::FormatError;
use minicbor::{Decode, Encode};

/// It crosses the wire. An older release reads a kind that it does not have as `Incompatible`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Encode, Decode)]
pub enum Error {
    /// A node is away or not ready. The request may or may not have taken effect.
    #[error("{0}")]
    #[n(0)]
    Unavailable(#[n(0)] String),
    #[error("{0}")]
    #[n(1)]
    Full(#[n(0)] String),
    /// Stored bytes fail their checksum or cannot be read.
    #[error("{0}")]
    #[n(2)]
    Damaged(#[n(0)] String),
    #[error("{0}")]
    #[n(3)]
    NotFound(#[n(0)] String),
    #[error("{0}")]
    #[n(4)]
    Denied(#[n(0)] String),
    #[error("{0}")]
    #[n(5)]
    Invalid(#[n(0)] String),
    /// Caller and callee act on different pool maps.
    #[error("{0}")]
    #[n(6)]
    Moved(#[n(0)] String),
    #[error("{0}")]
    #[n(7)]
    Io(#[n(0)] String),
    /// A call, a row or a file is of another release. This says nothing about whether the data is there or sound.
    #[error("{0}")]
    #[n(8)]
    Incompatible(#[n(0)] String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Whether the same request may succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Moved(_))
    }

    /// Whether a read that failed like this leaves open that its bytes are sound.
    pub fn is_inconclusive(&self) -> bool {
        self.is_transient() || matches!(self, Self::Incompatible(_))
    }
}

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Self {
        if error.is_incompatibility() {
            Self::Incompatible(error.to_string())
        } else {
            Self::Damaged(error.to_string())
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Unavailable(format!("the request was interrupted: {error}"))
    }
}

//! The local file store: this node's segment files, and the calls by which nodes write and read them.
//!
//! Nothing here reads the catalogue or calls another node. Which files should exist is decided in the layers above.

mod quarantine;
mod seek_stats;
mod server;
mod store;
mod suspects;
mod verify;

pub(crate) use self::server::FileServer;
pub(crate) use self::store::{CHUNK_BYTES, Draft, Files, Locked, Verify};
pub(crate) use self::suspects::Suspects;
pub(crate) use self::verify::Verifier;
use crate::Error;

/// Whether a call about a file has failed because of the disk that holds the file.
pub(crate) fn is_disk_fault(error: &Error) -> bool {
    matches!(error, Error::Io(_) | Error::Full(_))
}

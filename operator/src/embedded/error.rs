//! What goes wrong in the embedded pool.

use std::io;
use std::path::{Path, PathBuf};

use crate::platform;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} is not an embedded pool: `ebb up` makes one in a new or empty folder", dir.display())]
    NotAPool { dir: PathBuf },
    #[error("{} was made by a newer release: upgrade Ebb", dir.display())]
    NewerFormat { dir: PathBuf },
    #[error("`ebb up` is already running in {}", dir.display())]
    AlreadyRunning { dir: PathBuf },

    #[error("cannot {verb} {}", path.display())]
    File { verb: &'static str, path: PathBuf, source: io::Error },
    #[error("{} is malformed", path.display())]
    Malformed { path: PathBuf, source: serde_json::Error },
    #[error("cannot read {}", path.display())]
    UnreadableMap { path: PathBuf, source: ebb_core::format::FormatError },
    /// The stored map is not the version that the operator has read. Only an edit by hand can cause this.
    #[error("the pool's map was changed by hand, in {}", path.display())]
    MapChanged { path: PathBuf },

    #[error("it is being deleted: apply it again when it has gone")]
    BeingDeleted,
    #[error("it has been deleted")]
    Deleted,
    #[error("spec.deletionProtection is set: set it to false first")]
    Protected,

    #[error("there is no free port on the loopback address")]
    NoFreePort,
    #[error("free the port, or change it in {}", ports_file.display())]
    Listen { ports_file: PathBuf, source: io::Error },
    #[error("cannot start a child process")]
    Spawn(#[source] io::Error),
}

pub(super) type Result<T> = std::result::Result<T, Error>;

/// For `map_err`: makes an I/O error say what could not be done to which file.
pub(super) fn cannot(verb: &'static str, path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| Error::File { verb, path: path.into(), source }
}

impl From<Error> for platform::Error {
    fn from(error: Error) -> Self {
        Self::Backend(Box::new(error))
    }
}

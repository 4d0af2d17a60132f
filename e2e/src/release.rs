//! The releases of Ebb that tests can run.

use std::path::PathBuf;

use crate::clients::cached;
use crate::shell::binary;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// Release 1, which `e2e/cluster/install release-1` builds from git history.
    First,
    /// The code in this checkout.
    Current,
}

impl Release {
    /// What its nodes report in `status.nodes[].release`.
    pub fn version(self) -> &'static str {
        match self {
            Self::First => "0.1.0",
            Self::Current => env!("CARGO_PKG_VERSION"),
        }
    }

    pub fn binary(self) -> PathBuf {
        match self {
            Self::First => cached("release-1/ebb"),
            Self::Current => binary(),
        }
    }

    pub fn chart(self) -> PathBuf {
        match self {
            Self::First => cached("release-1/ebb.tgz"),
            Self::Current => cached("dist/ebb.tgz"),
        }
    }

    /// The name of its image on the test cluster.
    pub fn image(self) -> &'static str {
        match self {
            Self::First => "localhost/ebb:release-1",
            Self::Current => "localhost/ebb:test",
        }
    }
}

//! A disk's label: whose disk it is, written beside the database from pool version 2.
//!
//! It lets a node that has lost its database go on as itself, with its segments. While the database is sound, that is
//! what counts, and the label is only kept in step with it.

use std::io;

use ebb_core::format::Version;
use ebb_core::id::{NodeId, Uid};
use serde::{Deserialize, Serialize};

use crate::host::{self, Disk, OpenMode};

const NAME: &str = "label.json";
const MAX_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Label {
    /// The pool version that the disk has reached.
    pub format: Version,
    pub pool: Uid,
    pub node: NodeId,
    pub disk: Uid,
}

impl Label {
    /// `None` if there is none, or if it is damaged.
    pub fn read(disk: &dyn Disk) -> io::Result<Option<Self>> {
        match disk.open(NAME, OpenMode::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => Ok(serde_json::from_slice(&file?.read(0..MAX_BYTES)?).ok()),
        }
    }

    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        host::replace_file(disk, NAME, &serde_json::to_vec(self)?)
    }
}

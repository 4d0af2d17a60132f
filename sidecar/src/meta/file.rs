//! The database's file on the node's disk.

use std::{fmt, io};

use redb::{BackendError, Database, StorageBackend};

use super::error::{StoreError, StoreResult};
use crate::Result;
use crate::host::{Disk, File, Mode};

const NAME: &str = "meta.redb";
const DRAFT: &str = "scratch/meta.redb";
const CACHE_BYTES: usize = 64 << 20;

struct Backend(Box<dyn File>);

/// A new database gets its name only when it is whole: one that a power cut has torn could never be opened.
pub(super) fn open(disk: &dyn Disk) -> Result<Database> {
    let load = |file| {
        Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(Backend(file)).map_err(StoreError::from)
    };
    match disk.open(NAME, Mode::Write) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            disk.list("scratch")?;
            let database = load(disk.open(DRAFT, Mode::Create)?)?;
            commit_nothing(&database)?;
            disk.rename(DRAFT, NAME)?;
            Ok(database)
        }
        file => Ok(load(file?)?),
    }
}

fn commit_nothing(database: &Database) -> StoreResult<()> {
    Ok(database.begin_write()?.commit()?)
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAME)
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let bytes = self.0.read(offset..offset + out.len() as u64)?;
        Ok(io::Read::read_exact(&mut &bytes[..], out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}

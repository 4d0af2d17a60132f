//! What a node finds on its disk when it starts.
//!
//! A database that is damaged or has gone is replaced by an empty one, if the disk's label says whose it was. The node
//! then reports its copies of shards as missing, and they are filled anew from the other replicas.

use std::sync::Arc;

use ebb_core::format::Version;
use ebb_core::id::{NodeId, Uid};
use ebb_core::pool::PoolMap;
use ebb_runtime::new_uid;
use redb::{Database, ReadableTable, TableDefinition};

use super::committer::Writing;
use super::error::{StoreError, StoreResult};
use super::file::{self, Opened};
use super::label::Label;
use super::{replica, wal};
use crate::host::Disk;
use crate::{Error, Result};

pub(super) const NODE: TableDefinition<&str, &[u8]> = TableDefinition::new("node");
/// The field that holds the version of the node's map. Every release refuses a disk whose version it does not have.
pub(super) const FORMAT: &str = "format";
pub(super) const MAP: &str = "map";

/// What a database says of its disk.
pub(super) struct DiskIdentity {
    pub disk: Uid,
    /// How often a process has opened this database.
    pub boot: u64,
    pub map: PoolMap,
}

pub(super) fn open_or_replace(volume: &dyn Disk, node: NodeId, label: Option<Label>) -> Result<Opened> {
    let damage = match file::open(volume) {
        Ok(Some(opened)) => return Ok(opened),
        Ok(None) => None,
        Err(Error::Damaged(cause)) => Some(cause),
        Err(error) => return Err(error),
    };
    if let Some(label) = label {
        // A database of a later release may look damaged to this one.
        require_supported(label.format)?;
        if label.node != node {
            return Err(another_nodes(node));
        }
    }
    match (damage, label) {
        (None, None) => {}
        (None, Some(_)) => tracing::error!("the database has gone: its metadata will be copied from other nodes"),
        (Some(cause), None) => return Err(Error::Damaged(format!("{cause}, and the disk has no label: replace it"))),
        (Some(cause), Some(_)) => {
            let kept_as = file::set_aside(volume)?;
            tracing::error!(cause, kept_as, "the database is damaged: its metadata will be copied from other nodes");
        }
    }
    file::create(volume)
}

fn require_supported(format: Version) -> Result<()> {
    if format.is_supported() {
        return Ok(());
    }
    let newest = Version::NEWEST;
    Err(Error::Incompatible(format!(
        "the disk has format {format}, and this release reads up to {newest}: upgrade Ebb"
    )))
}

fn another_nodes(node: NodeId) -> Error {
    Error::Invalid(format!("the disk belongs to another node than number {node}"))
}

impl DiskIdentity {
    /// Counts this start. A new database takes the disk's id from its label, or else makes one. It changes nothing on
    /// a disk that it refuses.
    pub fn load(database: &Database, node: NodeId, label: Option<Label>) -> StoreResult<Self> {
        let txn = database.begin_write()?;
        let identity = {
            let mut table = txn.open_table(NODE)?;
            let stored_format = field(&table, FORMAT)?.map(|bytes| Version(u32::from_le_bytes(bytes)));
            let format = stored_format.or(label.map(|label| label.format)).unwrap_or(Version::OLDEST);
            require_supported(format)?;
            let disk = field(&table, "disk")?.map(Uid).or(label.map(|label| label.disk)).unwrap_or_else(new_uid);
            let boot = field(&table, "boot")?.map_or(0, u64::from_le_bytes) + 1;
            table.insert(FORMAT, &format.0.to_le_bytes()[..])?;
            table.insert("disk", &disk.0[..])?;
            table.insert("boot", &boot.to_le_bytes()[..])?;
            let map = table.get(MAP)?.map(|json| PoolMap::from_json(json.value())).transpose()?;
            Self { disk, boot, map: map.unwrap_or_else(PoolMap::blank) }
        };
        let Self { disk, map, .. } = &identity;
        if !map.is_blank() && map.member(node).and_then(|member| member.disk) != Some(*disk) {
            return Err(another_nodes(node).into());
        }
        replica::create_tables(&txn)?;
        txn.commit()?;
        Ok(identity)
    }
}

/// Hands the requests in the write-ahead log to the database again, and flushes it.
pub(super) fn replay(
    volume: &dyn Disk,
    database: &Database,
    node: NodeId,
    disk: Uid,
    map: Arc<PoolMap>,
) -> StoreResult<()> {
    // A new database would refuse them all.
    let calls = if map.is_blank() { Vec::new() } else { wal::read(volume, disk)? };
    if calls.is_empty() {
        return Ok(());
    }
    let writing = Writing::begin(database, node, map)?;
    for call in calls {
        match replica::replicate(call, &writing) {
            Ok(()) | Err(StoreError::Refused(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(writing.txn.commit()?)
}

fn field<const N: usize>(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> StoreResult<Option<[u8; N]>> {
    let malformed = |_| Error::Damaged(format!("the disk's {name} field is malformed"));
    Ok(table.get(name)?.map(|bytes| bytes.value().try_into().map_err(malformed)).transpose()?)
}

//! Everything in the database of a disk that no node is using. The simulation checks a pool's status against it.

use std::collections::BTreeMap;

use ebb_core::id::{NodeId, ShardId};
use ebb_core::meta::{Key, Position, Row, Span};
use redb::ReadableDatabase;

use super::error::StoreResult;
use super::file;
use super::replica::{self, Snapshot};
use super::startup::{self, DiskIdentity};
use super::store::ReadView;
use crate::Result;
use crate::host::Disk;

/// One node's copy of a shard.
#[derive(Debug)]
pub struct ShardCopy {
    pub position: Position,
    pub rows: Vec<(Key, Row)>,
}

/// The copies that the disk of `node` has of the first `shard_count` shards. Opening the database writes to it.
pub fn dump_shards(volume: &dyn Disk, node: NodeId, shard_count: u32) -> Result<BTreeMap<ShardId, ShardCopy>> {
    let Some(opened) = file::open(volume)? else { return Ok(BTreeMap::new()) };
    let DiskIdentity { disk, map, .. } = DiskIdentity::load(&opened.database, node, None)?;
    startup::replay(volume, &opened.database, node, disk, map.into())?;
    Ok(read_copies(&opened.database, shard_count)?)
}

fn read_copies(database: &redb::Database, shard_count: u32) -> StoreResult<BTreeMap<ShardId, ShardCopy>> {
    let view = ReadView { txn: database.begin_read()?, damaged: Default::default() };
    let mut copies = BTreeMap::new();
    for shard in (0..shard_count).map(ShardId) {
        if replica::exists(&view.txn, shard)? {
            let position = replica::position(&view.txn, shard)?;
            // A shard that has had no batch may have no table yet.
            let rows = if position.count == 0 { Vec::new() } else { read_rows(&Snapshot::of(&view, shard)?)? };
            copies.insert(shard, ShardCopy { position, rows });
        }
    }
    Ok(copies)
}

fn read_rows(snapshot: &Snapshot) -> StoreResult<Vec<(Key, Row)>> {
    let mut rows = Vec::new();
    let mut span = Span::all();
    loop {
        let page = Snapshot::scan([snapshot], &span, usize::MAX)?;
        rows.extend(page.rows);
        match rows.last() {
            Some((last, _)) if page.more => span = span.after(last),
            _ => return Ok(rows),
        }
    }
}

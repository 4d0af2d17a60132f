//! One owner's copy of a shard, and the requests by which the first owner changes it.
//!
//! A joiner is filled in a second table, which replaces the first in one commit. Until then it keeps
//! whatever it had, since the map may still count on that copy.

use ebb_core::format::{Record, Version};
use ebb_core::id::{Epoch, ShardId};
use ebb_core::meta::{Key, Page, Position, Row, Span, Standing, Term};
use ebb_protocol::calls::metadata::{Batch, LastBatch, Replicate, Settle, Step};
use minicbor::{Decode, Encode};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::error::{StoreError, StoreResult};
use super::row::{self, pack};
use super::store::{DamagedShards, Reading, Writing};
use crate::Error;

pub(super) const STATES: TableDefinition<u32, &[u8]> = TableDefinition::new("states");

#[derive(Default, Encode, Decode)]
struct State {
    #[n(0)]
    term: Term,
    /// The number of the last request in that term.
    #[n(1)]
    number: u64,
    #[n(2)]
    position: Position,
    /// The keys that the last batch changed.
    #[n(3)]
    last: Vec<Key>,
    /// The list of owners under which this copy was last made whole.
    #[n(4)]
    caught_up: Epoch,
}

impl Record for State {
    const NAME: &'static str = "shard state";
}

impl State {
    /// `None` if the node has no copy of the shard. Rows whose state is malformed are no copy.
    fn find(states: &impl ReadableTable<u32, &'static [u8]>, shard: ShardId) -> StoreResult<Option<Self>> {
        match states.get(shard.0)?.map(|bytes| Self::from_bytes(bytes.value())) {
            Some(Err(error)) if error.is_incompatibility() => Err(error.into()),
            state => Ok(state.and_then(Result::ok)),
        }
    }

    fn load(states: &impl ReadableTable<u32, &'static [u8]>, shard: ShardId) -> StoreResult<Self> {
        Ok(Self::find(states, shard)?.unwrap_or_default())
    }

    fn save(&self, Writing { txn, map, .. }: &Writing, shard: ShardId) -> StoreResult<()> {
        txn.open_table(STATES)?.insert(shard.0, &self.to_bytes_for(map.version)?[..])?;
        Ok(())
    }

    fn end_with(&mut self, batch: Batch) {
        self.position = batch.position;
        self.last = batch.changes.into_iter().map(|(key, _)| key).collect();
    }
}

/// The name of a table of rows.
pub(super) struct Rows(String);

impl Rows {
    pub fn of(shard: ShardId) -> Self {
        Self(format!("shard/{shard}"))
    }

    fn incoming(shard: ShardId) -> Self {
        Self(format!("incoming/{shard}"))
    }

    pub fn table(&self) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
        TableDefinition::new(&self.0)
    }

    fn change<'a>(
        &self,
        txn: &WriteTransaction,
        changes: impl Iterator<Item = (&'a Key, Option<&'a Row>)>,
    ) -> StoreResult<()> {
        let mut table = txn.open_table(self.table())?;
        for (key, row) in changes {
            match row {
                Some(row) => table.insert(&key.0[..], &pack(&key.0, row)[..])?,
                None => table.remove(&key.0[..])?,
            };
        }
        Ok(())
    }
}

/// A copy as it was at one moment.
pub(super) struct Snapshot {
    shard: ShardId,
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    damaged: DamagedShards,
}

impl Snapshot {
    pub fn of(reading: &Reading, shard: ShardId) -> StoreResult<Self> {
        match reading.txn.open_table(Rows::of(shard).table()) {
            Err(redb::TableError::TableDoesNotExist(_)) => Err(moved(shard).into()),
            rows => Ok(Self { shard, rows: rows?, damaged: reading.damaged.clone() }),
        }
    }

    pub fn get(&self, key: &Key) -> StoreResult<Option<Row>> {
        self.rows.get(&key.0[..])?.map(|bytes| self.unpack(&key.0, bytes.value())).transpose()
    }

    /// A damaged row is reported to the operator, which has another owner answer. So its reader is to try again.
    fn unpack(&self, key: &[u8], bytes: &[u8]) -> StoreResult<Row> {
        row::unpack(key, bytes).map_err(|error| {
            let shard = self.shard;
            if self.damaged.lock().insert(shard) {
                tracing::error!(%shard, %error, "this copy of a metadata shard is damaged");
            }
            Error::Unavailable(format!("metadata shard {shard} waits for a sound copy: {error}")).into()
        })
    }

    /// The first rows of `span` in all of `snapshots` together.
    pub fn scan<'a>(snapshots: impl IntoIterator<Item = &'a Self>, span: &Span, limit: usize) -> StoreResult<Page> {
        if span.is_empty() {
            return Ok(Page::default());
        }
        let rows = |snapshot: &'a Self| {
            Ok(snapshot.rows.range(&span.start.0[..]..&span.end.0[..])?.map(move |entry| {
                let (key, bytes) = entry?;
                Ok::<_, StoreError>((Key(key.value().into()), snapshot.unpack(key.value(), bytes.value())?))
            }))
        };
        Page::gather(snapshots.into_iter().map(rows).collect::<StoreResult<_>>()?, limit)
    }
}

pub(super) fn moved(shard: ShardId) -> Error {
    Error::Moved(format!("the owners of metadata shard {shard} are changing"))
}

pub(super) fn version_moved() -> Error {
    Error::Moved("the pool version is changing".into())
}

pub(super) fn create_tables(txn: &WriteTransaction) -> StoreResult<()> {
    txn.open_table(STATES)?;
    Ok(())
}

pub(super) fn caught_up(txn: &ReadTransaction, shard: ShardId) -> StoreResult<Epoch> {
    Ok(State::load(&txn.open_table(STATES)?, shard)?.caught_up)
}

pub(super) fn exists(txn: &ReadTransaction, shard: ShardId) -> StoreResult<bool> {
    Ok(State::find(&txn.open_table(STATES)?, shard)?.is_some())
}

pub(super) fn position(txn: &ReadTransaction, shard: ShardId) -> StoreResult<Position> {
    Ok(State::load(&txn.open_table(STATES)?, shard)?.position)
}

/// Starts the shards of a pool that is forming. At no other time does a node count as in sync without being filled.
pub(super) fn create_empty_copies(writing: &Writing) -> StoreResult<()> {
    for (shard, _) in writing.map.shards().filter(|(_, owners)| owners.in_sync.contains(&writing.node)) {
        State::default().save(writing, shard)?;
    }
    Ok(())
}

/// Deletes the copies that the map no longer counts on.
pub(super) fn follow_map(Writing { txn, node, map, .. }: &Writing) -> StoreResult<()> {
    let mut states = txn.open_table(STATES)?;
    for (shard, _) in map.shards().filter(|(_, owners)| !owners.kept_by(*node)) {
        if states.remove(shard.0)?.is_some() {
            txn.delete_table(Rows::of(shard).table())?;
            txn.delete_table(Rows::incoming(shard).table())?;
        }
    }
    Ok(())
}

/// The state of the copy and whether it is whole, if this node is an owner in the list that `term` names.
fn fenced(Writing { txn, node, map, .. }: &Writing, shard: ShardId, term: Term) -> StoreResult<(State, bool)> {
    let owners = map.owners(shard).filter(|owners| owners.since == term.since && owners.active().any(|id| id == *node));
    let in_sync = owners.ok_or_else(|| moved(shard))?.in_sync.contains(node);
    let state = match State::find(&txn.open_table(STATES)?, shard)? {
        Some(state) => state,
        None if in_sync => return Err(Error::Unavailable(format!("{} has lost its copy", map.name(*node))).into()),
        None => State::default(),
    };
    let whole = in_sync || state.caught_up == term.since;
    Ok((state, whole))
}

pub(super) fn settle(Settle { shard, term }: Settle, writing: &Writing) -> StoreResult<Standing> {
    let (state, whole) = fenced(writing, shard, term)?;
    // A first owner's terms only rise, so one that still waits for this answer has forgotten its own.
    if term.since == state.term.since && term < state.term {
        return Err(Error::Denied(format!("the first owner of metadata shard {shard} has gone back in time")).into());
    }
    if term <= state.term {
        return Err(moved(shard).into());
    }
    writing.txn.delete_table(Rows::incoming(shard).table())?;
    writing.txn.open_table(Rows::of(shard).table())?;
    let position = state.position;
    State { term, number: 0, ..state }.save(writing, shard)?;
    Ok(Standing { position, whole })
}

pub(super) fn last_batch(call: LastBatch, reading: &Reading) -> StoreResult<Batch> {
    let Settle { shard, term } = call.settled;
    let state = State::load(&reading.txn.open_table(STATES)?, shard)?;
    if state.term != term {
        return Err(moved(shard).into());
    }
    let rows = Snapshot::of(reading, shard)?;
    let changes = state.last.into_iter().map(|key| rows.get(&key).map(|row| (key, row)));
    Ok(Batch { position: state.position, changes: changes.collect::<StoreResult<_>>()? })
}

/// The lowest pool version at which a node may store the rows of `step`.
fn needs(step: &Step) -> Option<Version> {
    match step {
        Step::Apply(batch) | Step::Finish(batch) => batch.changes.iter().flat_map(|(_, row)| row).map(Row::needs).max(),
        Step::Rows(rows) => rows.iter().map(|(_, row)| row.needs()).max(),
        Step::Confirm => None,
    }
}

pub(super) fn replicate(Replicate { shard, term, number, step }: Replicate, writing: &Writing) -> StoreResult<()> {
    // Until it has the map that raised the version, this disk does not turn an older release away.
    if needs(&step) > Some(writing.map.version) {
        return Err(version_moved().into());
    }
    let txn = &writing.txn;
    let (mut state, whole) = fenced(writing, shard, term)?;
    if (term, number) != (state.term, state.number + 1) {
        return Err(moved(shard).into());
    }
    let rows = Rows::of(shard);
    let incoming = Rows::incoming(shard);
    match (step, whole) {
        (Step::Apply(batch), true) if batch.position.count == state.position.count + 1 => {
            rows.change(txn, batch.changes.iter().map(|(key, row)| (key, row.as_ref())))?;
            state.end_with(batch);
        }
        (Step::Apply(batch), false) => {
            incoming.change(txn, batch.changes.iter().map(|(key, row)| (key, row.as_ref())))?;
        }
        (Step::Rows(page), false) => incoming.change(txn, page.iter().map(|(key, row)| (key, Some(row))))?,
        (Step::Finish(batch), false) => {
            txn.open_table(incoming.table())?;
            txn.delete_table(rows.table())?;
            txn.rename_table(incoming.table(), rows.table())?;
            state.end_with(batch);
            state.caught_up = term.since;
        }
        (Step::Confirm, false) => state.caught_up = term.since,
        _ => return Err(moved(shard).into()),
    }
    State { number, ..state }.save(writing, shard)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(file: &str) -> Vec<Vec<u8>> {
        let named = file.lines().filter_map(|line| line.strip_prefix(State::NAME));
        named.map(|hex| hex::decode(hex.trim()).unwrap()).collect()
    }

    #[test]
    fn a_shards_state_is_read_and_written_as_its_release_did() {
        let v1 = samples(include_str!("../../../protocol/golden/1/records.txt"));
        let v2 = samples(include_str!("../../../protocol/golden/2/records.txt"));
        assert!(!v1.is_empty() && v1.len() == v2.len());
        for (v1, v2) in v1.iter().zip(&v2) {
            assert_eq!(State::from_bytes(v1).unwrap().to_bytes(), v2);
            assert_eq!(State::from_bytes(v2).unwrap().to_bytes_for(Version::V1).unwrap(), v1);
        }
    }
}

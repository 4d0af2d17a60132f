//! One owner's copy of a shard, and the requests by which the first owner changes it.
//!
//! A joiner is filled in a second table, which replaces the first in one commit. Until then it keeps
//! whatever it had, since the map may still count on that copy.

use bytes::Bytes;
use ebb_core::format::Record;
use ebb_core::id::{Epoch, ShardId, Uid};
use ebb_core::meta::{Change, Key, Page, Position, Row, Span, Standing, Term};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::store::Writing;
use crate::rpc::calls;
use crate::{Error, Result};

const STATES: TableDefinition<u32, &[u8]> = TableDefinition::new("states");

/// Makes the owner obey this term alone.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Settle {
    pub shard: ShardId,
    pub term: Term,
}

/// Asks for the batch that brought the owner's copy to its position.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct LastBatch(pub Settle);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Replicate {
    pub shard: ShardId,
    pub term: Term,
    /// Counts this term's requests to this owner, so that none is applied late or twice.
    pub number: u64,
    pub step: Step,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Batch {
    /// The position of a copy that ends with this batch.
    pub position: Position,
    pub changes: Vec<Change>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Step {
    Apply(Batch),
    /// Part of a joiner's copy.
    Rows(Vec<(Key, Row)>),
    /// A joiner has all rows, and this was the last batch.
    Finish(Batch),
    /// A joiner's own copy is current.
    Confirm,
}

calls! {
    "shard.settle": Settle -> Standing, within 30;
    "shard.last": LastBatch -> Batch, within 30;
    "shard.replicate": Replicate -> (), within 30, brief |_| true;
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    term: Term,
    /// The number of the last request in that term.
    number: u64,
    position: Position,
    /// The keys that the last batch changed.
    last: Vec<Key>,
    /// The list of owners under which this copy was last made whole.
    caught_up: Epoch,
}

impl Record for State {
    const NAME: &'static str = "shard state";
    const VERSION: u8 = 1;
}

impl State {
    fn load(states: &impl ReadableTable<u32, &'static [u8]>, shard: ShardId) -> Result<Self> {
        Ok(states.get(shard.0)?.map(|bytes| Self::decode(bytes.value())).transpose()?.unwrap_or_default())
    }

    fn save(&self, txn: &WriteTransaction, shard: ShardId) -> Result<()> {
        txn.open_table(STATES)?.insert(shard.0, &self.encode()[..])?;
        Ok(())
    }

    fn end_with(&mut self, batch: Batch) {
        self.position = batch.position;
        self.last = batch.changes.into_iter().map(|(key, _)| key).collect();
    }
}

/// The name of a table of rows.
struct Rows(String);

impl Rows {
    fn of(shard: ShardId) -> Self {
        Self(format!("shard/{shard}"))
    }

    fn incoming(shard: ShardId) -> Self {
        Self(format!("incoming/{shard}"))
    }

    fn table(&self) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
        TableDefinition::new(&self.0)
    }

    fn change<'a>(
        &self,
        txn: &WriteTransaction,
        changes: impl Iterator<Item = (&'a Key, Option<&'a Row>)>,
    ) -> Result<()> {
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

fn checksum(key: &[u8], rest: &[u8]) -> [u8; 4] {
    (crc_fast::crc32_iscsi(key).rotate_left(1) ^ crc_fast::crc32_iscsi(rest)).to_le_bytes()
}

/// A stored row is its version, its value and a checksum: redb verifies its own only after a crash.
fn pack(key: &[u8], row: &Row) -> Vec<u8> {
    let mut bytes = [&row.version.0[..], &row.value].concat();
    bytes.extend(checksum(key, &bytes));
    bytes
}

fn unpack(key: &[u8], bytes: &[u8]) -> Result<Row> {
    let sound = bytes.split_last_chunk().filter(|(rest, sum)| checksum(key, rest) == **sum);
    let (version, value) = sound
        .and_then(|(rest, _)| rest.split_first_chunk())
        .ok_or_else(|| Error::Damaged("a metadata row fails its checksum".into()))?;
    Ok(Row { version: Uid(*version), value: Bytes::copy_from_slice(value) })
}

/// A copy as it was at one moment.
pub(super) struct Snapshot(ReadOnlyTable<&'static [u8], &'static [u8]>);

impl Snapshot {
    pub fn of(txn: &ReadTransaction, shard: ShardId) -> Result<Self> {
        match txn.open_table(Rows::of(shard).table()) {
            Err(redb::TableError::TableDoesNotExist(_)) => Err(moved(shard)),
            table => Ok(Self(table?)),
        }
    }

    pub fn get(&self, key: &Key) -> Result<Option<Row>> {
        self.0.get(&key.0[..])?.map(|bytes| unpack(&key.0, bytes.value())).transpose()
    }

    /// The first rows of `span` in all of `snapshots` together.
    pub fn scan<'a>(snapshots: impl IntoIterator<Item = &'a Self>, span: &Span, limit: usize) -> Result<Page> {
        if span.is_empty() {
            return Ok(Page::default());
        }
        let rows = |snapshot: &'a Self| {
            Ok(snapshot.0.range(&span.start.0[..]..&span.end.0[..])?.map(|entry| {
                let (key, bytes) = entry?;
                Ok((Key(key.value().into()), unpack(key.value(), bytes.value())?))
            }))
        };
        Page::gather(snapshots.into_iter().map(rows).collect::<Result<_>>()?, limit)
    }
}

pub(super) fn moved(shard: ShardId) -> Error {
    Error::Moved(format!("the owners of metadata shard {shard} are changing"))
}

pub(super) fn create_tables(txn: &WriteTransaction) -> Result<()> {
    txn.open_table(STATES)?;
    Ok(())
}

pub(super) fn caught_up(txn: &ReadTransaction, shard: ShardId) -> Result<Epoch> {
    Ok(State::load(&txn.open_table(STATES)?, shard)?.caught_up)
}

/// Deletes the copies that the map no longer counts on.
pub(super) fn follow_map(Writing { txn, node, map, .. }: &Writing) -> Result<()> {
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
fn fenced(Writing { txn, node, map, .. }: &Writing, shard: ShardId, term: Term) -> Result<(State, bool)> {
    let owners = map.owners(shard).filter(|owners| owners.since == term.since && owners.active().any(|id| id == *node));
    let in_sync = owners.ok_or_else(|| moved(shard))?.in_sync.contains(node);
    let state = State::load(&txn.open_table(STATES)?, shard)?;
    let whole = in_sync || state.caught_up == term.since;
    Ok((state, whole))
}

impl Settle {
    pub fn run(self, writing: &Writing) -> Result<Standing> {
        let Self { shard, term } = self;
        let (state, whole) = fenced(writing, shard, term)?;
        if term <= state.term {
            return Err(moved(shard));
        }
        writing.txn.delete_table(Rows::incoming(shard).table())?;
        writing.txn.open_table(Rows::of(shard).table())?;
        let position = state.position;
        State { term, number: 0, ..state }.save(&writing.txn, shard)?;
        Ok(Standing { position, whole })
    }
}

impl LastBatch {
    pub fn run(self, txn: &ReadTransaction) -> Result<Batch> {
        let Settle { shard, term } = self.0;
        let state = State::load(&txn.open_table(STATES)?, shard)?;
        if state.term != term {
            return Err(moved(shard));
        }
        let rows = Snapshot::of(txn, shard)?;
        let changes = state.last.into_iter().map(|key| rows.get(&key).map(|row| (key, row)));
        Ok(Batch { position: state.position, changes: changes.collect::<Result<_>>()? })
    }
}

impl Replicate {
    pub fn run(self, writing: &Writing) -> Result<()> {
        let Self { shard, term, number, step } = self;
        let (txn, (mut state, whole)) = (&writing.txn, fenced(writing, shard, term)?);
        if (term, number) != (state.term, state.number + 1) {
            return Err(moved(shard));
        }
        let (rows, incoming) = (Rows::of(shard), Rows::incoming(shard));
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
            _ => return Err(moved(shard)),
        }
        State { number, ..state }.save(txn, shard)
    }
}

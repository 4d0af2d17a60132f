//! One replica's copy of a shard, and the requests by which the primary changes it.

pub(super) mod import;

use ebb_core::format::{Record, Version, tagged};
use ebb_core::id::{Epoch, ShardId};
use ebb_core::meta::{Change, JournalEntry, Key, Page, Position, ReplicaState, Row, Span, Term};
use ebb_core::pool::PoolMap;
use ebb_protocol::calls::metadata::{Batch, LastBatch, Replicate, ReplicationStep, Settle};
use minicbor::{Decode, Encode};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::committer::Writing;
use super::discard::discard;
use super::error::{StoreError, StoreResult};
use super::journal::Journal;
use super::row::{self, pack};
use super::staging::{self, StagedTransfer, Staging};
use super::store::{DamagedShards, ReadView};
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
    /// The list of replicas under which this copy was last made whole.
    #[n(4)]
    caught_up: Epoch,
    /// The position that the last batch followed, from pool version 2.
    #[n(5)]
    parent: Option<Position>,
    #[cbor(n(6), decode_with = "tagged::strictly")]
    staged: Option<StagedTransfer>,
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
        self.parent = batch.parent;
        self.last = batch.changes.into_iter().map(|(key, _)| key).collect();
    }

    fn last_entry(&self) -> JournalEntry {
        JournalEntry { position: self.position, parent: self.parent, keys: self.last.clone() }
    }
}

/// The name of a table of rows.
pub(super) struct Rows(String);

impl Rows {
    pub fn of(shard: ShardId) -> Self {
        Self(format!("shard/{shard}"))
    }

    pub fn incoming(shard: ShardId) -> Self {
        Self(format!("incoming/{shard}"))
    }

    pub fn table(&self) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
        TableDefinition::new(&self.0)
    }

    pub fn change<'a>(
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
    pub fn of(view: &ReadView, shard: ShardId) -> StoreResult<Self> {
        match view.txn.open_table(Rows::of(shard).table()) {
            Err(redb::TableError::TableDoesNotExist(_)) => Err(moved(shard).into()),
            rows => Ok(Self { shard, rows: rows?, damaged: view.damaged.clone() }),
        }
    }

    pub fn get(&self, key: &Key) -> StoreResult<Option<Row>> {
        self.rows.get(&key.0[..])?.map(|bytes| self.unpack(&key.0, bytes.value())).transpose()
    }

    /// A damaged row is reported to the operator, which has another replica answer. So its reader is to try again.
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

pub(super) fn last_entry(txn: &ReadTransaction, shard: ShardId) -> StoreResult<JournalEntry> {
    Ok(State::load(&txn.open_table(STATES)?, shard)?.last_entry())
}

/// Starts the shards of a pool that is forming. At no other time does a node count as in sync without being filled.
pub(super) fn create_empty_copies(writing: &Writing) -> StoreResult<()> {
    for (shard, _) in writing.map.shards().filter(|(_, replicas)| replicas.in_sync.contains(&writing.node)) {
        State::default().save(writing, shard)?;
    }
    Ok(())
}

/// Deletes the copies and the journals that the map has no more use for.
pub(super) fn follow_map(writing: &Writing, previous: &PoolMap) -> StoreResult<()> {
    let Writing { txn, node, map, .. } = writing;
    let mut states = txn.open_table(STATES)?;
    for (shard, replicas) in map.shards() {
        // An import that is given up leaves rows, and no state. The node may have missed the rest of that recovery.
        if states.get(shard.0)?.is_none() && previous.recovery.is_none() {
            continue;
        }
        let keeps_copy = replicas.kept_by(*node) || replicas.absent.contains(node);
        if !keeps_copy {
            states.remove(shard.0)?;
            discard(writing, &Rows::of(shard))?;
            staging::discard_tables(writing, shard)?;
        }
        if !keeps_copy || replicas.absent.is_empty() {
            Journal::of(shard).delete(txn)?;
        }
    }
    Ok(())
}

/// A copy that a primary may change.
struct Fenced {
    state: State,
    /// The copy is in sync, or has caught up and may be declared so at any moment.
    whole: bool,
}

/// The copy, if this node is a replica in the list that `term` names.
fn fenced(Writing { txn, node, map, .. }: &Writing, shard: ShardId, term: Term) -> StoreResult<Fenced> {
    let replicas = map.replicas(shard).ok_or_else(|| moved(shard))?;
    if replicas.since != term.since || !replicas.active().any(|replica| replica == *node) {
        return Err(moved(shard).into());
    }
    let in_sync = replicas.in_sync.contains(node);
    let state = match State::find(&txn.open_table(STATES)?, shard)? {
        Some(state) => state,
        None if in_sync => return Err(Error::Unavailable(format!("{} has lost its copy", map.name(*node))).into()),
        None => State::default(),
    };
    let whole = in_sync || state.caught_up == term.since;
    Ok(Fenced { state, whole })
}

/// Enters a primary's new term, which shuts out every earlier one, and says where this copy stands.
pub(super) fn settle(Settle { shard, term }: Settle, writing: &Writing) -> StoreResult<ReplicaState> {
    let Fenced { mut state, whole } = fenced(writing, shard, term)?;
    // A primary's terms only rise, so one that still waits for this answer has forgotten its own.
    if term.since == state.term.since && term < state.term {
        return Err(Error::Denied(format!("the first owner of metadata shard {shard} has gone back in time")).into());
    }
    if term <= state.term {
        return Err(moved(shard).into());
    }
    let mut replica_state = ReplicaState::new(state.position, whole);
    if !whole && writing.map.version >= Version::V2 {
        replica_state.last_batch = Some(state.last_entry());
    }
    match &state.staged {
        Some(StagedTransfer::Copy(progress)) if !whole => replica_state.progress = Some(progress.clone()),
        _ => Staging { writing, shard, staged: &mut state.staged }.discard()?,
    }
    writing.txn.open_table(Rows::of(shard).table())?;
    State { term, number: 0, ..state }.save(writing, shard)?;
    Ok(replica_state)
}

pub(super) fn last_batch(call: LastBatch, view: &ReadView) -> StoreResult<Batch> {
    let Settle { shard, term } = call.settled;
    let state = State::load(&view.txn.open_table(STATES)?, shard)?;
    if state.term != term {
        return Err(moved(shard).into());
    }
    let rows = Snapshot::of(view, shard)?;
    let changes = state.last.into_iter().map(|key| rows.get(&key).map(|row| (key, row)));
    Ok(Batch { position: state.position, changes: changes.collect::<StoreResult<_>>()?, parent: state.parent })
}

/// The lowest pool version at which a node may store what `step` brings.
fn needs(step: &ReplicationStep) -> Version {
    let for_step = match step {
        ReplicationStep::Apply(batch) | ReplicationStep::Finish(batch) if batch.parent.is_none() => Version::V1,
        ReplicationStep::Rows(_) | ReplicationStep::Confirm => Version::V1,
        _ => Version::V2,
    };
    let for_changes = |changes: &[Change]| changes.iter().flat_map(|(_, row)| row).map(Row::needs).max();
    let for_rows = match step {
        ReplicationStep::Apply(batch) | ReplicationStep::Finish(batch) => for_changes(&batch.changes),
        ReplicationStep::Patch(changes) => for_changes(changes),
        ReplicationStep::Rows(rows) => rows.iter().map(|(_, row)| row.needs()).max(),
        ReplicationStep::Confirm
        | ReplicationStep::BeginCopy(_)
        | ReplicationStep::ResumeCopy(_)
        | ReplicationStep::BeginPatch => None,
    };
    for_rows.map_or(for_step, |version| version.max(for_step))
}

/// Applies a request of the primary, if it is the next one in the present term.
pub(super) fn replicate(Replicate { shard, term, number, step }: Replicate, writing: &Writing) -> StoreResult<()> {
    // Until it has the map that raised the version, this disk does not turn an older release away.
    if needs(&step) > writing.map.version {
        return Err(version_moved().into());
    }
    let Fenced { mut state, whole } = fenced(writing, shard, term)?;
    if term != state.term || number != state.number + 1 {
        return Err(moved(shard).into());
    }
    match step {
        ReplicationStep::Apply(batch) if whole => apply(writing, shard, &mut state, batch)?,
        _ if whole => return Err(moved(shard).into()),
        step => join(writing, shard, &mut state, step)?,
    }
    State { number, ..state }.save(writing, shard)
}

/// Adds the next batch to a whole copy.
fn apply(Writing { txn, map, .. }: &Writing, shard: ShardId, state: &mut State, batch: Batch) -> StoreResult<()> {
    if batch.position.count != state.position.count + 1 || !state.position.leads_to(batch.parent) {
        return Err(moved(shard).into());
    }
    if map.replicas(shard).is_some_and(|replicas| !replicas.absent.is_empty()) {
        Journal::of(shard).append(txn, &state.last_entry())?;
    }
    Rows::of(shard).change(txn, batch.changes.iter().map(|(key, row)| (key, row.as_ref())))?;
    state.end_with(batch);
    Ok(())
}

/// Takes a step towards a whole copy.
fn join(writing: &Writing, shard: ShardId, state: &mut State, step: ReplicationStep) -> StoreResult<()> {
    let is_patch = state.staged == Some(StagedTransfer::Patch);
    let fits = match &step {
        ReplicationStep::ResumeCopy(progress) => state.staged == Some(StagedTransfer::Copy(progress.clone())),
        ReplicationStep::Patch(_) => is_patch,
        ReplicationStep::Rows(_) => !is_patch,
        _ => true,
    };
    if !fits {
        return Err(moved(shard).into());
    }
    let mut staging = Staging { writing, shard, staged: &mut state.staged };
    // What an earlier term has staged is kept only if this term begins by asking for that.
    if state.number == 0 && !matches!(step, ReplicationStep::ResumeCopy(_)) {
        staging.discard()?;
    }
    match step {
        ReplicationStep::BeginCopy(progress) => staging.begin(StagedTransfer::Copy(progress))?,
        ReplicationStep::BeginPatch => staging.begin(StagedTransfer::Patch)?,
        ReplicationStep::ResumeCopy(_) => {}
        ReplicationStep::Apply(batch) => staging.add_batch(&batch)?,
        ReplicationStep::Rows(rows) => staging.add_rows(&rows)?,
        ReplicationStep::Patch(changes) => staging.add_to_patch(&changes)?,
        ReplicationStep::Finish(batch) => {
            staging.finish()?;
            state.end_with(batch);
            state.caught_up = state.term.since;
        }
        ReplicationStep::Confirm => state.caught_up = state.term.since,
    }
    Ok(())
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

//! Shrinking a large database while the node works, by copying its rows into a new file.
//!
//! Rows are copied in small steps, and each step also copies again the rows that have changed since the last. The node
//! pauses only for the last step, which copies the last changes and the small tables, and renames the file. So the
//! pause depends on the rate of writes, and not on the size of the database.
//!
//! Until the rename the old file has every commit, and from then on the new one has. No commit is made in between, so
//! a power cut may leave either. Only a copy that takes batches is followed: anything else ends the rewrite.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::ShardId;
use ebb_core::meta::{Key, Room};
use ebb_runtime::{spawn, spawn_blocking};
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition, TableHandle,
    Value, WriteTransaction,
};
use tokio::time::{Instant, sleep};

use super::changes::ChangedRows;
use crate::meta::error::StoreResult;
use crate::meta::file::{self, Opened};
use crate::meta::replica::{Rows, STATES};
use crate::meta::startup::NODE;
use crate::meta::store::Store;
use crate::meta::{discard, journal};
use crate::{Error, Result};

const BYTES_PER_STEP: usize = 1 << 20;
/// The last step follows one that had no more changed rows than this to copy.
const FEW_CHANGES: usize = 1024;
/// A node whose writes outrun this many steps is too busy for now.
const CATCH_UP_STEPS: usize = 100;
/// How long the old file stays open for reads that began before the switch. A longer one is tried again.
const LINGER: Duration = Duration::from_secs(10);

/// Gives the time for which the node paused.
pub(super) async fn rewrite(store: &Arc<Store>) -> Result<Duration> {
    store.change_log.start();
    let paused = copy_and_switch(store).await;
    store.change_log.stop();
    if paused.is_err() {
        let volume = store.volume.clone();
        spawn_blocking(move || file::discard_draft(&*volume)).await?;
    }
    paused
}

async fn copy_and_switch(store: &Arc<Store>) -> Result<Duration> {
    let shared = store.clone();
    let draft = Arc::new(spawn_blocking(move || DraftDatabase::begin(shared)).await??);
    for &shard in &draft.shards {
        let mut rest = Some(Key(Vec::new()));
        while let Some(start) = rest {
            let started = Instant::now();
            let draft = draft.clone();
            rest = spawn_blocking(move || draft.copy_rows(shard, start)).await??;
            sleep(started.elapsed()).await;
        }
    }
    for _ in 0..CATCH_UP_STEPS {
        let shared = draft.clone();
        if spawn_blocking(move || shared.catch_up()).await?? <= FEW_CHANGES {
            let draft = Arc::into_inner(draft).expect("every step has ended");
            return switch(store, draft).await;
        }
    }
    Err(given_up("rows change faster than they can be copied"))
}

async fn switch(store: &Store, draft: DraftDatabase) -> Result<Duration> {
    let failure_of_new_file = draft.new.file.failure.clone();
    let started = Instant::now();
    let old_database = spawn_blocking(move || draft.take_over()).await??;
    let paused = started.elapsed();

    let failure = store.failure.clone();
    spawn(async move { failure.raise(failure_of_new_file.wait().await) });
    spawn(async move {
        sleep(LINGER).await;
        spawn_blocking(move || drop(old_database)).await
    });
    Ok(paused)
}

fn given_up(cause: &str) -> Error {
    Error::Unavailable(format!("{cause}; will try again later"))
}

/// The new database, before it takes the place of the store's.
struct DraftDatabase {
    store: Arc<Store>,
    new: Opened,
    shards: BTreeSet<ShardId>,
}

impl DraftDatabase {
    fn begin(store: Arc<Store>) -> StoreResult<Self> {
        let old = committed(&store.database.read())?;
        let shards = shards_of(&store, &old)?;
        let new = file::create_draft(&*store.volume)?;
        Ok(Self { store, new, shards })
    }

    /// Copies some rows of `shard` from `start` on, and says where the rest starts, if there is any.
    fn copy_rows(&self, shard: ShardId, start: Key) -> StoreResult<Option<Key>> {
        if self.store.room()? == Room::Exhausted {
            return Err(given_up("the disk has no room for a copy of the database").into());
        }
        // Later rows are still to be copied. Only rows that arrive in order fill their pages.
        let mut changed = self.take_changes()?;
        changed.retain(|(changed_shard, key)| (*changed_shard, key) < (shard, &start));
        let old = committed(&self.store.database.read())?;
        let new = self.new.database.begin_write()?;
        copy_changed(&old, &new, &changed)?;
        let rest = copy_range(&old, &new, shard, &start)?;
        new.commit()?;
        Ok(rest)
    }

    /// Copies the rows that have changed, and counts them.
    fn catch_up(&self) -> StoreResult<usize> {
        let changed = self.take_changes()?;
        let old = committed(&self.store.database.read())?;
        let new = self.new.database.begin_write()?;
        copy_changed(&old, &new, &changed)?;
        new.commit()?;
        Ok(changed.len())
    }

    fn take_changes(&self) -> Result<ChangedRows> {
        self.store.change_log.take().ok_or_else(|| given_up("the node is being given a shard"))
    }

    /// The last step, during which no transaction begins. It gives the old database.
    fn take_over(self) -> StoreResult<Database> {
        let store = &self.store;
        let mut database = store.database.write();
        let old = committed(&database)?;
        if shards_of(store, &old)? != self.shards {
            return Err(given_up("the node's shards have changed").into());
        }
        let new = self.new.database.begin_write()?;
        copy_changed(&old, &new, &self.take_changes()?)?;
        copy_table(&old, &new, NODE)?;
        copy_table(&old, &new, STATES)?;
        for rows in self.shards.iter().map(|&shard| Rows::of(shard)) {
            if old.open_table(rows.table())?.len()? != new.open_table(rows.table())?.len()? {
                return Err(given_up("the copy of the database has missed a change").into());
            }
        }
        new.commit()?;

        let mut file = store.file.lock();
        if file.is_sealed() {
            return Err(given_up("the node is stopping").into());
        }
        if let Err(error) = file::install_draft(&*store.volume) {
            // Nobody knows which of the files a power cut would leave, so neither may take another commit.
            file.seal();
            let error = Error::Io(format!("{}: {error}", file::NAME));
            store.failure.raise(error.clone());
            return Err(error.into());
        }
        *file = self.new.file;
        Ok(std::mem::replace(&mut *database, self.new.database))
    }
}

/// A snapshot with every change that has been logged so far. It waits for a write transaction that is under way.
fn committed(database: &Database) -> StoreResult<ReadTransaction> {
    database.begin_write()?.abort()?;
    Ok(database.begin_read()?)
}

/// The shards that have a table. It fails if there is a table whose changes would be missed.
fn shards_of(store: &Store, txn: &ReadTransaction) -> StoreResult<BTreeSet<ShardId>> {
    let mut tables: BTreeSet<String> = txn.list_tables()?.map(|table| table.name().to_owned()).collect();
    tables.remove(NODE.name());
    tables.remove(STATES.name());
    // These are left behind. Without this node's journal, a returning replica uses another's or gets a whole copy.
    tables.retain(|name| !name.starts_with(journal::PREFIX) && !name.starts_with(discard::PREFIX));
    let map = store.maps.borrow().clone();
    let mut shards = BTreeSet::new();
    for (shard, _) in map.shards() {
        if tables.remove(Rows::of(shard).table().name()) {
            shards.insert(shard);
        }
    }
    match tables.first() {
        Some(other) => Err(given_up(&format!("a shard is on the move, and has the table {other}")).into()),
        None => Ok(shards),
    }
}

fn copy_range(old: &ReadTransaction, new: &WriteTransaction, shard: ShardId, start: &Key) -> StoreResult<Option<Key>> {
    let rows = Rows::of(shard);
    let from = old.open_table(rows.table())?;
    let mut to = new.open_table(rows.table())?;
    let mut copied_bytes = 0;
    for entry in from.range(&start.0[..]..)? {
        let (key, row) = entry?;
        if copied_bytes >= BYTES_PER_STEP {
            return Ok(Some(Key(key.value().to_vec())));
        }
        to.insert(key.value(), row.value())?;
        copied_bytes += key.value().len() + row.value().len();
    }
    Ok(None)
}

fn copy_changed(old: &ReadTransaction, new: &WriteTransaction, changed: &ChangedRows) -> StoreResult<()> {
    for (shard, key) in changed {
        let rows = Rows::of(*shard);
        let mut to = new.open_table(rows.table())?;
        match old.open_table(rows.table())?.get(&key.0[..])? {
            Some(row) => to.insert(&key.0[..], row.value())?,
            None => to.remove(&key.0[..])?,
        };
    }
    Ok(())
}

fn copy_table<K: redb::Key + 'static, V: Value + 'static>(
    old: &ReadTransaction,
    new: &WriteTransaction,
    table: TableDefinition<K, V>,
) -> StoreResult<()> {
    let mut to = new.open_table(table)?;
    for entry in old.open_table(table)?.iter()? {
        let (key, value) = entry?;
        to.insert(key.value(), value.value())?;
    }
    Ok(())
}

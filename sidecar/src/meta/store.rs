//! The node's database: its identity, its map and its copies of shards.
//!
//! One task makes all changes, many to one sync. So a change sees the map that is on disk with it,
//! and nobody hears of either before it is durable. An error of the database stops the node.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::format::{Record, Version};
use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::meta::Room;
use ebb_core::pool::{BadCopy, Flaw, PoolMap};
use ebb_protocol::calls::metadata::Replicate;
use ebb_runtime::spawn_blocking;
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, WriteTransaction};
use tokio::sync::{mpsc, oneshot, watch};

use super::checked::CheckedFile;
use super::committer::{Change, Committer, Reply, Writing};
use super::error::{StoreError, StoreResult};
use super::file::{self, Opened};
use super::label::Label;
use super::replica;
use super::shrink::ChangeLog;
use super::startup::{self, DiskIdentity, FORMAT, MAP, NODE};
use super::wal::{self, Wal};
use crate::failure::Failure;
use crate::host::{Disk, Space};
use crate::pool_map::{CurrentMap, MapStore};
use crate::{Error, Result};

/// The database as it was at one moment.
pub(super) struct ReadView {
    pub txn: ReadTransaction,
    pub damaged: DamagedShards,
}

/// The shards in which a row has failed its checksum since this node last became an in-sync replica of them.
pub(super) type DamagedShards = Arc<Mutex<BTreeSet<ShardId>>>;

pub(crate) struct Store {
    pub disk: Uid,
    /// How often a process has opened this database.
    pub boot: u64,
    pub maps: CurrentMap,
    pub failure: Failure,
    pub(super) volume: Arc<dyn Disk>,
    /// Shrinking may replace the file, and holds this lock while it renames the new one.
    pub(super) file: Arc<Mutex<Arc<CheckedFile>>>,
    pub(super) has_wal: bool,
    pub(super) change_log: Arc<ChangeLog>,
    node: NodeId,
    /// The disk's label, if the node has started with a database that replaces a lost one and has no map yet.
    replaces: Option<Label>,
    /// What the disk's label says now.
    label: tokio::sync::Mutex<Option<Label>>,
    /// Only shrinking the database takes the lock for writing.
    pub(super) database: Arc<RwLock<Database>>,
    damaged: DamagedShards,
    changes: mpsc::UnboundedSender<Change>,
}

impl Store {
    pub fn open(volume: Arc<dyn Disk>, node: NodeId) -> Result<Self> {
        let label = Label::read(&*volume)?;
        let Opened { database, file } = startup::open_or_replace(&*volume, node, label)?;
        let DiskIdentity { disk, boot, map } = DiskIdentity::load(&database, node, label)?;
        volume.sync_folder("")?;
        let map = Arc::new(map);
        startup::replay(&*volume, &database, node, disk, map.clone())?;
        let wal = Wal::create(&*volume, disk)
            .inspect_err(|error| tracing::warn!(%error, "there is no write-ahead log, so small writes will be slower"))
            .ok();

        let replaces = label.filter(|label| label.disk == disk && map.is_blank());
        let database = Arc::new(RwLock::new(database));
        let maps = watch::Sender::new(map);
        let failure = file.failure.clone();
        let (changes, queue) = mpsc::unbounded_channel();
        let has_wal = wal.is_some();
        let committer = Committer { database: database.clone(), volume: volume.clone(), wal, node, maps: maps.clone() };
        let on_error = failure.clone();
        failure.spawn("commits to the database", async move {
            if let Err(error) = committer.run(queue).await {
                on_error.raise(error);
            }
        });
        Ok(Self {
            disk,
            boot,
            maps,
            failure,
            volume,
            file: Arc::new(Mutex::new(file)),
            has_wal,
            change_log: Arc::default(),
            node,
            replaces,
            label: label.into(),
            database,
            damaged: DamagedShards::default(),
            changes,
        })
    }

    /// The pool that the disk belongs to; `None` for a new disk.
    pub fn pool(&self) -> Option<Uid> {
        let map = self.maps.borrow();
        if map.is_blank() { self.replaces.map(|label| label.pool) } else { Some(map.pool) }
    }

    /// Whether the node has lost its database, and with it the knowledge of which maps are out of date.
    pub fn has_lost_its_map(&self) -> bool {
        self.replaces.is_some() && self.maps.borrow().is_blank()
    }

    /// Brings the disk's label in step with the node's map. There is none at pool version 1, since release 0.1.0's
    /// operator would go on counting on the copies of a node that had replaced its database.
    pub(super) async fn update_label(&self) -> Result<()> {
        let mut written = self.label.lock().await;
        let map = self.maps.borrow().clone();
        let label = Label { format: map.version, pool: map.pool, node: self.node, disk: self.disk };
        if map.version >= Version::V2 && *written != Some(label) {
            let volume = self.volume.clone();
            spawn_blocking(move || label.write(&*volume)).await??;
            *written = Some(label);
        }
        Ok(())
    }

    pub(super) fn snapshot(&self) -> StoreResult<ReadView> {
        Ok(ReadView { txn: self.database.read().begin_read()?, damaged: self.damaged.clone() })
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Writing) -> StoreResult<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(None, change).await
    }

    /// Makes `change` durable, if possible by logging `entry`, which must have the same effect.
    async fn submit<T: Send + 'static>(
        &self,
        entry: Option<wal::Entry>,
        change: impl FnOnce(&mut Writing) -> StoreResult<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, durable) = oneshot::channel();
        let apply = |writing: &mut Writing| match change(writing) {
            Err(error @ StoreError::Database(_)) => Err(error),
            result => Ok(Box::new(|| drop(reply.send(result.map_err(Error::from)))) as Reply),
        };
        let _ = self.changes.send(Change { apply: Box::new(apply), entry });
        durable.await.map_err(|_| Error::Unavailable("the node is stopping".into()))?
    }

    /// Every change to a shard's rows goes through this, so that a rewrite of the database can follow it.
    pub(super) async fn replicate(&self, call: Replicate) -> Result<()> {
        let change_log = self.change_log.clone();
        let entry = wal::Entry::of(&call, self.maps.borrow().version);
        self.submit(entry, move |writing| {
            change_log.note(&call);
            replica::replicate(call, writing)
        })
        .await
    }

    pub(super) fn checked_file(&self) -> Arc<CheckedFile> {
        self.file.lock().clone()
    }

    /// Syncs the map in `json` and acts on it from then on, unless the node has a newer one. The bytes are kept as they
    /// are, so that fields which this release does not know reach the nodes that it passes them to.
    pub async fn install_map(&self, json: Bytes) -> Result<()> {
        let map = PoolMap::from_json(&json)?;
        let ours = self.maps.borrow().clone();
        let names_this_disk = map.member(self.node).and_then(|member| member.disk) == Some(self.disk);
        if !names_this_disk || self.pool().is_some_and(|pool| pool != map.pool) {
            return Err(Error::Unavailable(format!("{} is not running on its own disk", map.name(self.node))));
        }
        if map.epoch <= ours.epoch {
            return Ok(());
        }
        let is_replacement = self.replaces.is_some();
        let damaged = self.damaged.clone();
        self.write(move |writing| {
            if map.epoch <= writing.map.epoch {
                return Ok(());
            }
            require_successor(&map, &writing.map)?;
            save_map(&writing.txn, &json, map.version)?;
            let is_forming = writing.map.shards.is_empty() && !is_replacement;
            let previous = std::mem::replace(&mut writing.map, Arc::new(map));
            let is_in_sync = |&shard: &ShardId| {
                writing.map.replicas(shard).is_some_and(|replicas| replicas.in_sync.contains(&writing.node))
            };
            damaged.lock().retain(is_in_sync);
            if is_forming {
                replica::create_empty_copies(writing)?;
            }
            replica::follow_map(writing, &previous)
        })
        .await
    }

    /// The newest map that the node has, as the operator wrote it.
    pub fn map_json(&self) -> Result<Bytes> {
        self.note(MAP)?.map(Bytes::from).ok_or_else(|| Error::NotFound("the node has no pool map".into()))
    }

    /// Something small that the node keeps for itself alone.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let read = || {
            Ok::<_, StoreError>(self.snapshot()?.txn.open_table(NODE)?.get(name)?.map(|bytes| bytes.value().to_vec()))
        };
        Ok(read()?)
    }

    /// Keeps `record` in the format of the pool's version.
    pub async fn set_note(&self, name: &'static str, record: &(impl Record + Sync)) -> Result<()> {
        let version = self.maps.borrow().version;
        let bytes = record.to_bytes_for(version)?;
        self.write(move |writing| Ok(writing.txn.open_table(NODE)?.insert(name, &bytes[..]).map(drop)?)).await
    }

    /// The shards of which the node is a learner, and that it has received in full.
    pub fn caught_up(&self, map: &PoolMap) -> Result<Vec<(ShardId, Epoch)>> {
        let snapshot = self.snapshot()?;
        let learners = map.shards().filter(|(_, replicas)| replicas.learners.contains(&self.node));
        learners.map(|(shard, _)| Ok((shard, replica::caught_up(&snapshot.txn, shard)?))).collect()
    }

    /// The copies that `map` counts on this node for, and that it lacks or knows to be damaged.
    pub fn bad_copies(&self, map: &PoolMap) -> Result<Vec<BadCopy>> {
        let snapshot = self.snapshot()?;
        let mut bad_copies = Vec::new();
        for (shard, replicas) in map.shards().filter(|(_, replicas)| replicas.counts_on(self.node)) {
            let flaw = if !replica::exists(&snapshot.txn, shard)? {
                Flaw::Missing
            } else if self.damaged.lock().contains(&shard) {
                Flaw::Damaged
            } else {
                continue;
            };
            bad_copies.push(BadCopy { shard, since: replicas.since, replica: self.node, flaw });
        }
        Ok(bad_copies)
    }

    /// Waits until the node cannot go on, and says why. A damaged database is set aside, so that the next process
    /// replaces it. Left in place, damage to its last commit would pass for a torn write, and lose that commit unseen.
    pub async fn end(&self) -> Error {
        let error = self.failure.wait().await;
        if matches!(error, Error::Damaged(_)) && self.label.lock().await.is_some() {
            let volume = self.volume.clone();
            if let Ok(Ok(kept_as)) = spawn_blocking(move || file::set_aside(&*volume)).await {
                return Error::Damaged(format!(
                    "{error}; the database is set aside as {kept_as}, and will be replaced"
                ));
            }
        }
        error
    }

    /// How much room the disk has for the database to grow.
    pub fn room(&self) -> Result<Room> {
        let node_bytes = self.maps.borrow().sizes.node_bytes;
        let Space { free_bytes, total_bytes } = self.volume.space()?;
        Ok(Room::of(free_bytes, total_bytes.min(node_bytes)))
    }

    /// Makes a last commit and keeps the checksums of the pages, which spares the next start a scan of the database.
    pub async fn close(&self) -> Result<()> {
        self.write(|writing| {
            writing.txn.set_quick_repair(true);
            writing.is_closing = true;
            Ok(())
        })
        .await?;
        let volume = self.volume.clone();
        let file = self.file.clone();
        if let Err(error) = spawn_blocking(move || file::seal(&*volume, &file.lock())).await? {
            tracing::warn!(%error, "the next start will verify the database, since its checksums could not be kept");
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl MapStore for Store {
    fn current(&self) -> &CurrentMap {
        &self.maps
    }

    fn json(&self) -> Result<Bytes> {
        self.map_json()
    }

    /// A node that has lost its database cannot tell whether a peer's map is out of date. The operator's never is.
    async fn install_from_peer(&self, json: Bytes) -> Result<()> {
        if self.has_lost_its_map() {
            return Err(Error::Unavailable("a node with a new database waits for the operator's map".into()));
        }
        self.install_map(json).await
    }
}

/// Refuses a newer map that does not descend from the `stored` one, or that would lower the pool version.
fn require_successor(map: &PoolMap, stored: &PoolMap) -> Result<()> {
    if !map.may_follow(stored) {
        let cause = format!("the map of epoch {} does not descend from the one on the disk", map.epoch);
        return Err(Error::Unavailable(cause));
    }
    if map.version < stored.version {
        let cause = format!("the disk is at pool version {}, and the map at {}", stored.version, map.version);
        return Err(Error::Incompatible(cause));
    }
    Ok(())
}

fn save_map(txn: &WriteTransaction, json: &[u8], version: Version) -> StoreResult<()> {
    let mut table = txn.open_table(NODE)?;
    table.insert(MAP, json)?;
    table.insert(FORMAT, &version.0.to_le_bytes()[..])?;
    Ok(())
}

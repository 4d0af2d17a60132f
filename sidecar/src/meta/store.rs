//! The node's database: its identity, its map and its copies of shards.
//!
//! One task makes all changes, many to one sync. So a change sees the map that is on disk with it,
//! and nobody hears of either before it is durable. An error of the database stops the node.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::format::{Record, Version};
use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::pool::PoolMap;
use ebb_runtime::{new_uid, spawn, spawn_blocking};
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use tokio::sync::{mpsc, oneshot, watch};

use super::error::{StoreError, StoreResult};
use super::{copy, file};
use crate::host::Disk;
use crate::{Error, Result};

const NODE: TableDefinition<&str, &[u8]> = TableDefinition::new("node");
/// The field that holds the version of the node's map. Every release refuses a disk whose version it does not have.
const FORMAT: &str = "format";
const MAP: &str = "map";

const MAX_CHANGES_PER_SYNC: usize = 256;

/// What a change works with. A change that refuses does so before it writes.
pub(super) struct Writing {
    pub txn: WriteTransaction,
    pub node: NodeId,
    pub map: Arc<PoolMap>,
    closing: bool,
}

/// Tells a change's caller, once it is durable.
type Reply = Box<dyn FnOnce() + Send>;
type Change = Box<dyn FnOnce(&mut Writing) -> StoreResult<Reply> + Send>;

pub(crate) struct Store {
    pub disk: Uid,
    /// How often a process has opened this disk.
    pub boot: u64,
    pub maps: watch::Sender<Arc<PoolMap>>,
    node: NodeId,
    database: Arc<Database>,
    changes: mpsc::UnboundedSender<Change>,
    failure: watch::Receiver<Option<Error>>,
}

/// What a disk says of itself.
struct Identity {
    disk: Uid,
    boot: u64,
    map: PoolMap,
}

impl Identity {
    /// Counts this start, and gives a new disk its id. It changes nothing on a disk that it refuses.
    fn load(database: &Database, node: NodeId) -> StoreResult<Self> {
        let txn = database.begin_write()?;
        let identity = {
            let mut table = txn.open_table(NODE)?;
            let format = field(&table, FORMAT)?.map_or(Version::OLDEST, |bytes| Version(u32::from_le_bytes(bytes)));
            if !format.is_supported() {
                let cause = format!("the disk has format {format}, and this release reads up to {}", Version::NEWEST);
                return Err(Error::Incompatible(format!("{cause}: upgrade Ebb")).into());
            }
            let disk = field(&table, "disk")?.map_or_else(new_uid, Uid);
            let boot = field(&table, "boot")?.map_or(0, u64::from_le_bytes) + 1;
            table.insert(FORMAT, &format.0.to_le_bytes()[..])?;
            table.insert("disk", &disk.0[..])?;
            table.insert("boot", &boot.to_le_bytes()[..])?;
            let map = table.get(MAP)?.map(|json| PoolMap::from_json(json.value())).transpose()?;
            Self { disk, boot, map: map.unwrap_or_else(PoolMap::blank) }
        };
        let Self { disk, map, .. } = &identity;
        if !map.is_blank() && map.member(node).and_then(|member| member.disk) != Some(*disk) {
            return Err(Error::Invalid(format!("the disk belongs to another node than number {node}")).into());
        }
        copy::create_tables(&txn)?;
        txn.commit()?;
        Ok(identity)
    }
}

impl Store {
    pub fn open(volume: &dyn Disk, node: NodeId) -> Result<Self> {
        let database = Arc::new(file::open(volume)?);
        let Identity { disk, boot, map } = Identity::load(&database, node)?;
        volume.sync_folder("")?;

        let maps = watch::Sender::new(Arc::new(map));
        let ((changes, queue), (fail, failure)) = (mpsc::unbounded_channel(), watch::channel(None));
        let changing = make_changes(database.clone(), node, maps.clone(), queue);
        spawn(async move { fail.send_replace(changing.await.err()) });
        Ok(Self { disk, boot, maps, node, database, changes, failure })
    }

    pub(super) fn snapshot(&self) -> StoreResult<ReadTransaction> {
        Ok(self.database.begin_read()?)
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Writing) -> StoreResult<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, durable) = oneshot::channel();
        let _ = self.changes.send(Box::new(|writing| match change(writing) {
            Err(error @ StoreError::Database(_)) => Err(error),
            result => Ok(Box::new(|| drop(reply.send(result.map_err(Error::from))))),
        }));
        durable.await.map_err(|_| Error::Unavailable("the node is stopping".into()))?
    }

    /// Syncs the map in `json` and acts on it from then on, unless the node has a newer one. The bytes are kept as they
    /// are, so that fields which this release does not know reach the nodes that it passes them to.
    pub async fn adopt(&self, json: Bytes) -> Result<()> {
        let map = PoolMap::from_json(&json)?;
        let ours = self.maps.borrow().clone();
        if map.member(self.node).and_then(|member| member.disk) != Some(self.disk)
            || !(ours.is_blank() || ours.pool == map.pool)
        {
            return Err(Error::Unavailable(format!("{} is not running on its own disk", map.name(self.node))));
        }
        if map.epoch <= ours.epoch {
            return Ok(());
        }
        self.write(move |writing| {
            if map.epoch <= writing.map.epoch {
                return Ok(());
            }
            if map.version < writing.map.version {
                let cause =
                    format!("the disk is at pool version {}, and the map at {}", writing.map.version, map.version);
                return Err(Error::Incompatible(cause).into());
            }
            {
                let mut table = writing.txn.open_table(NODE)?;
                table.insert(MAP, &json[..])?;
                table.insert(FORMAT, &map.version.0.to_le_bytes()[..])?;
            }
            writing.map = Arc::new(map);
            copy::follow_map(writing)
        })
        .await
    }

    /// The newest map that the node has, as the operator wrote it.
    pub fn map_json(&self) -> Result<Bytes> {
        self.note(MAP)?.map(Bytes::from).ok_or_else(|| Error::NotFound("the node has no pool map".into()))
    }

    /// Something small that the node keeps for itself alone.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let read =
            || Ok::<_, StoreError>(self.snapshot()?.open_table(NODE)?.get(name)?.map(|bytes| bytes.value().to_vec()));
        Ok(read()?)
    }

    /// Keeps `record` in the format of the pool's version.
    pub async fn set_note(&self, name: &'static str, record: &(impl Record + Sync)) -> Result<()> {
        let version = self.maps.borrow().version;
        let bytes = record.to_bytes_for(version)?;
        self.write(move |writing| Ok(writing.txn.open_table(NODE)?.insert(name, &bytes[..]).map(drop)?)).await
    }

    /// The shards that the node is joining and has received in full.
    pub fn caught_up(&self, map: &PoolMap) -> Result<Vec<(ShardId, Epoch)>> {
        let snapshot = self.snapshot()?;
        let joining = map.shards().filter(|(_, owners)| owners.joining.contains(&self.node));
        joining.map(|(shard, _)| Ok((shard, copy::caught_up(&snapshot, shard)?))).collect()
    }

    /// Ends if the database fails.
    pub async fn failure(&self) -> Error {
        let failure = self.failure.clone().wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        failure.unwrap_or_else(|| Error::Io("the metadata's task has ended".into()))
    }

    /// Makes a last commit, which spares the next start a scan of the whole database.
    pub async fn close(&self) -> Result<()> {
        self.write(|writing| {
            writing.txn.set_quick_repair(true);
            writing.closing = true;
            Ok(())
        })
        .await
    }
}

fn field<const N: usize>(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> StoreResult<Option<[u8; N]>> {
    let malformed = |_| Error::Damaged(format!("the disk's {name} field is malformed"));
    Ok(table.get(name)?.map(|bytes| bytes.value().try_into().map_err(malformed)).transpose()?)
}

async fn make_changes(
    database: Arc<Database>,
    node: NodeId,
    maps: watch::Sender<Arc<PoolMap>>,
    mut queue: mpsc::UnboundedReceiver<Change>,
) -> Result<()> {
    let mut changes = Vec::new();
    while queue.recv_many(&mut changes, MAX_CHANGES_PER_SYNC).await > 0 {
        let (changes, shared, map) = (std::mem::take(&mut changes), database.clone(), maps.borrow().clone());
        let commit = move || {
            let mut writing = Writing { txn: shared.begin_write()?, node, map, closing: false };
            let replies: Vec<_> = changes.into_iter().map(|change| change(&mut writing)).collect::<StoreResult<_>>()?;
            writing.txn.commit()?;
            Ok::<_, StoreError>((replies, writing.map, writing.closing))
        };
        let (replies, map, closing) = spawn_blocking(commit).await??;
        maps.send_if_modified(|current| std::mem::replace(current, map.clone()).epoch != map.epoch);
        if closing {
            drop(database);
            replies.into_iter().for_each(|reply| reply());
            break;
        }
        replies.into_iter().for_each(|reply| reply());
    }
    Ok(())
}

//! The node's database: its identity, its map and its copies of shards.
//!
//! One task makes all changes, many to one sync. So a change sees the map that is on disk with it,
//! and nobody hears of either before it is durable. An error of the database stops the node.

use std::sync::Arc;

use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::pool::PoolMap;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use tokio::sync::{mpsc, oneshot, watch};

use super::{copy, file};
use crate::host::{Disk, spawn, spawn_blocking};
use crate::{Error, Result, new_uid};

const NODE: TableDefinition<&str, &[u8]> = TableDefinition::new("node");
/// The layout of the node's folder and of this database.
const FORMAT: u32 = 1;

const MAX_CHANGES_PER_SYNC: usize = 256;

macro_rules! database_errors {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Error {
            fn from(error: redb::$error) -> Self {
                Self::Io(format!("meta.redb: {error}"))
            }
        }
    )*};
}
database_errors!(DatabaseError, TransactionError, TableError, StorageError, CommitError);

/// What a change works with. A change that refuses does so before it writes.
pub(super) struct Writing {
    pub txn: WriteTransaction,
    pub node: NodeId,
    pub map: Arc<PoolMap>,
    closing: bool,
}

/// Tells a change's caller, once it is durable.
type Reply = Box<dyn FnOnce() + Send>;
type Change = Box<dyn FnOnce(&mut Writing) -> Result<Reply> + Send>;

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

impl Store {
    pub fn open(volume: &dyn Disk, node: NodeId) -> Result<Self> {
        let database = Arc::new(file::open(volume)?);
        let txn = database.begin_write()?;
        copy::create_tables(&txn)?;
        let (disk, boot, map) = {
            let mut table = txn.open_table(NODE)?;
            let format = field(&table, "format")?.map_or(FORMAT, u32::from_le_bytes);
            if format != FORMAT {
                return Err(Error::Invalid(format!("the disk has format {format}, and this release reads {FORMAT}")));
            }
            let disk = field(&table, "disk")?.map_or_else(new_uid, Uid);
            let boot = field(&table, "boot")?.map_or(0, u64::from_le_bytes) + 1;
            table.insert("format", &FORMAT.to_le_bytes()[..])?;
            table.insert("disk", &disk.0[..])?;
            table.insert("boot", &boot.to_le_bytes()[..])?;
            let map = table.get("map")?.map(|json| PoolMap::from_json(json.value())).transpose()?;
            (disk, boot, map.unwrap_or_else(PoolMap::blank))
        };
        if !map.is_blank() && map.member(node).and_then(|member| member.disk) != Some(disk) {
            return Err(Error::Invalid(format!("the disk belongs to another node than number {node}")));
        }
        txn.commit()?;
        volume.sync_folder("")?;

        let maps = watch::Sender::new(Arc::new(map));
        let ((changes, queue), (fail, failure)) = (mpsc::unbounded_channel(), watch::channel(None));
        let changing = make_changes(database.clone(), node, maps.clone(), queue);
        spawn(async move { fail.send_replace(changing.await.err()) });
        Ok(Self { disk, boot, maps, node, database, changes, failure })
    }

    pub(super) fn snapshot(&self) -> Result<ReadTransaction> {
        Ok(self.database.begin_read()?)
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Writing) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, durable) = oneshot::channel();
        let _ = self.changes.send(Box::new(|writing| match change(writing) {
            Err(error @ Error::Io(_)) => Err(error),
            result => Ok(Box::new(|| drop(reply.send(result)))),
        }));
        durable.await.map_err(|_| Error::Unavailable("the node is stopping".into()))?
    }

    /// Syncs `map` and acts on it from then on, unless the node has a newer one.
    pub async fn adopt(&self, map: PoolMap) -> Result<()> {
        let ours = self.maps.borrow().clone();
        if map.member(self.node).and_then(|member| member.disk) != Some(self.disk)
            || !(ours.is_blank() || ours.pool == map.pool)
        {
            return Err(Error::Unavailable(format!("{} is not running on its own disk", map.name(self.node))));
        }
        if map.epoch <= ours.epoch {
            return Ok(());
        }
        self.write(|writing| {
            if map.epoch > writing.map.epoch {
                writing.txn.open_table(NODE)?.insert("map", map.to_json().as_bytes())?;
                writing.map = Arc::new(map);
                copy::follow_map(writing)?;
            }
            Ok(())
        })
        .await
    }

    /// Something small that the node keeps for itself alone.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.snapshot()?.open_table(NODE)?.get(name)?.map(|bytes| bytes.value().to_vec()))
    }

    pub async fn set_note(&self, name: &'static str, bytes: bytes::Bytes) -> Result<()> {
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
) -> Result<Option<[u8; N]>> {
    let malformed = |_| Error::Damaged(format!("the disk's {name} field is malformed"));
    table.get(name)?.map(|bytes| bytes.value().try_into().map_err(malformed)).transpose()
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
            let replies: Vec<_> = changes.into_iter().map(|change| change(&mut writing)).collect::<Result<_>>()?;
            writing.txn.commit()?;
            Ok::<_, Error>((replies, writing.map, writing.closing))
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

//! Shrinking one node's database while batches arrive.

use std::collections::BTreeMap;

use bytes::Bytes;
use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::meta::{Key, Position, Row, Term};
use ebb_core::pool::{Member, PoolMap, Replicas, Role};
use ebb_protocol::calls::metadata::{Batch, Replicate, ReplicationStep, Settle};
use tempfile::TempDir;

use super::*;
use crate::host::Folder;
use crate::meta::file;
use crate::meta::replica::{self, Snapshot};

const SHARD: ShardId = ShardId(0);
const ME: NodeId = NodeId(0);
const TERM: Term = Term { since: Epoch(1), boot: 1, attempt: 0 };
const ROW_BYTES: usize = 500;
const ROWS_PER_BATCH: usize = 1000;

/// The only replica of one shard.
struct Replica {
    store: Arc<Store>,
    dir: TempDir,
    batches: u64,
    /// The batch that last wrote each row that has ever been written; `None` if it was deleted.
    expected: BTreeMap<u32, Option<u64>>,
}

fn open(dir: &TempDir) -> Arc<Store> {
    Arc::new(Store::open(Arc::new(Folder::occupy(dir.path()).unwrap()), ME).unwrap())
}

fn key(number: u32) -> Key {
    Key(number.to_be_bytes().into())
}

fn row(batch: u64) -> Row {
    Row { version: Uid(u128::from(batch).to_le_bytes()), value: Bytes::from_static(&[1; ROW_BYTES]), route: None }
}

impl Replica {
    /// It has had four times `rows`, of which the last are among those that are left.
    async fn after_mass_deletion(rows: u32) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = open(&dir);
        let members = vec![Member { disk: Some(store.disk), ..Member::new(ME, "me".into(), Role::Waiting) }];
        let shards = vec![Replicas::new(TERM.since, vec![ME])];
        store
            .install_map(PoolMap { epoch: TERM.since, members, shards, ..PoolMap::blank() }.to_json().into())
            .await
            .unwrap();
        store.write(|writing| replica::settle(Settle { shard: SHARD, term: TERM }, writing)).await.unwrap();

        let mut replica = Self { store, dir, batches: 0, expected: BTreeMap::new() };
        let numbers = Vec::from_iter(0..4 * rows);
        for written in numbers.chunks(ROWS_PER_BATCH) {
            replica.change(written, &[]).await;
        }
        for deleted in numbers[..3 * rows as usize].chunks(ROWS_PER_BATCH) {
            replica.change(&[], deleted).await;
        }
        replica
    }

    async fn change(&mut self, written: &[u32], deleted: &[u32]) {
        self.batches += 1;
        let count = self.batches;
        let mut outcomes = BTreeMap::from_iter(written.iter().map(|&number| (number, Some(count))));
        outcomes.extend(deleted.iter().map(|&number| (number, None)));
        let changes = outcomes.iter().map(|(&number, batch)| (key(number), batch.map(row))).collect();
        self.expected.extend(outcomes);
        let step = ReplicationStep::Apply(Batch {
            position: Position { count, batch: Uid::default() },
            changes,
            parent: None,
        });
        self.store.replicate(Replicate { shard: SHARD, term: TERM, number: count, step }).await.unwrap();
    }

    /// Writes and deletes rows all over the shard until `work` has ended. It also gives the time of the slowest batch.
    async fn change_during<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> (T, Duration) {
        let work = tokio::spawn(work);
        let rows = self.expected.len() as u32;
        let some_rows = || [(); 4].map(|()| rand::random_range(0..rows));
        let mut slowest = Duration::ZERO;
        while !work.is_finished() {
            let started = Instant::now();
            self.change(&some_rows(), &some_rows()).await;
            slowest = slowest.max(started.elapsed());
        }
        (work.await.unwrap(), slowest)
    }

    fn check_rows(&self) {
        let rows = Snapshot::of(&self.store.snapshot().unwrap(), SHARD).unwrap();
        for (&number, batch) in &self.expected {
            assert!(rows.get(&key(number)).unwrap() == batch.map(row), "row {number} differs");
        }
    }

    fn file_bytes(&self) -> u64 {
        self.store.checked_file().checked_bytes()
    }

    /// A copy of the files as a crash of the process would leave them.
    fn crashed(&self) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::copy(self.dir.path().join(file::NAME), dir.path().join(file::NAME)).unwrap();
        Self { store: open(&dir), dir, batches: self.batches, expected: self.expected.clone() }
    }
}

#[tokio::test]
async fn a_rewrite_shrinks_the_file_and_keeps_every_change_that_is_made_meanwhile_or_later() {
    let mut replica = Replica::after_mass_deletion(8000).await;
    let bytes_before = replica.file_bytes();
    let store = replica.store.clone();
    replica.change_during(async move { rewrite(&store).await }).await.0.unwrap();
    assert!(replica.file_bytes() <= bytes_before / 3 * 2, "{bytes_before} bytes have become {}", replica.file_bytes());
    replica.check_rows();

    replica.change(&[1], &[30_000]).await;
    let mut restarted = replica.crashed();
    assert_eq!(restarted.store.disk, replica.store.disk);
    restarted.change(&[2], &[]).await;
    restarted.check_rows();
}

#[tokio::test]
async fn compacting_in_place_shrinks_the_file_and_keeps_every_row() {
    let replica = Replica::after_mass_deletion(2000).await;
    let bytes_before = replica.file_bytes();
    compact_in_place(&replica.store).await.unwrap();
    assert!(replica.file_bytes() <= bytes_before / 2, "{bytes_before} bytes have become {}", replica.file_bytes());
    replica.check_rows();
    replica.crashed().check_rows();
}

#[tokio::test]
async fn a_rewrite_leaves_a_database_that_has_a_table_whose_changes_it_cannot_follow() {
    let replica = Replica::after_mass_deletion(10).await;
    let table = redb::TableDefinition::<u8, u8>::new("other");
    replica.store.write(move |writing| Ok(writing.txn.open_table(table).map(drop)?)).await.unwrap();
    assert!(rewrite(&replica.store).await.is_err());
    assert!(replica.store.snapshot().unwrap().txn.open_table(table).is_ok());
    replica.check_rows();
}

#[tokio::test]
#[ignore = "it measures, and asserts nothing"]
async fn pauses() {
    for rows in [8_000, 32_000, 128_000] {
        let mut replica = Replica::after_mass_deletion(rows).await;
        let twin = replica.crashed();
        let before = footprint(&replica.store).await.unwrap();
        let in_place = compact_in_place(&twin.store).await.unwrap();
        let store = replica.store.clone();
        let (paused, slowest) = replica.change_during(async move { rewrite(&store).await.unwrap() }).await;
        let after = footprint(&replica.store).await.unwrap();
        println!("{before:?}: in place {in_place:?}, rewritten {paused:?} with no batch over {slowest:?}: {after:?}");
    }
}

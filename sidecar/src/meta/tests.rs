//! One replica's side of the protocol. Whole pools are tested with real processes, in `e2e`.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::format::Version;
use ebb_core::id::{Epoch, NodeId, ShardId, Uid};
use ebb_core::meta::{CopyProgress, Key, MAX_JOURNAL_BYTES, Position, ReplicaState, Route, Row, Span, Term};
use ebb_core::pool::{BadCopy, Flaw, Member, PoolMap, Recovery, Replicas, Role};
use ebb_protocol::calls::metadata::{Batch, LastBatch, ReadJournal, Replicate, ReplicationStep, Settle};
use tempfile::TempDir;

use super::committer::Writing;
use super::replica::{self, Snapshot};
use super::{Import, Store, discard, file, journal, wal};
use crate::host::Folder;
use crate::{Error, Result};

const SHARD: ShardId = ShardId(0);
const ME: NodeId = NodeId(1);

struct Replica {
    store: Store,
    dir: TempDir,
}

impl Store {
    /// Removes every row of this node's copy, and leaves its position as it is.
    pub(crate) async fn lose_rows(&self, shard: ShardId) {
        let remove_all = move |writing: &mut Writing| {
            writing.txn.open_table(replica::Rows::of(shard).table())?.retain(|_, _| false)?;
            Ok(())
        };
        self.write(remove_all).await.unwrap();
    }
}

fn open(dir: &TempDir) -> Result<Store> {
    let folder = Folder::occupy(dir.path()).unwrap();
    Store::open(Arc::new(folder), ME)
}

fn term(since: u64, attempt: u64) -> Term {
    Term { since: Epoch(since), boot: 1, attempt }
}

fn row() -> Row {
    Row { version: Uid([1; 16]), value: Bytes::from_static(&[1, 0]), route: None }
}

fn batch(count: u64, key: u8) -> Batch {
    let position = Position { count, batch: Uid([key; 16]) };
    Batch { position, changes: vec![(Key(vec![key]), Some(row()))], parent: None }
}

fn map(disk: Uid, epoch: u64, in_sync: &[u32], learners: &[u32]) -> PoolMap {
    let member =
        |id| Member { disk: (id == ME.0).then_some(disk), ..Member::new(NodeId(id), id.to_string(), Role::Waiting) };
    let nodes = |ids: &[u32]| ids.iter().copied().map(NodeId).collect();
    let replicas = Replicas { learners: nodes(learners), ..Replicas::new(Epoch(epoch), nodes(in_sync)) };
    PoolMap { epoch: Epoch(epoch), members: (0..3).map(member).collect(), shards: vec![replicas], ..PoolMap::blank() }
}

impl Replica {
    /// In sync at epoch 1, with the row `1`.
    async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let replica = Self { store: open(&dir).unwrap(), dir };
        replica.install_map(1, &[0, 1], &[]).await;
        replica.settle(term(1, 0)).await.unwrap();
        replica.send(term(1, 0), 1, ReplicationStep::Apply(batch(1, 1))).await.unwrap();
        replica
    }

    async fn restart(self) -> Self {
        self.store.close().await.unwrap();
        drop(self.store);
        Self { store: open(&self.dir).unwrap(), dir: self.dir }
    }

    async fn install_map(&self, epoch: u64, in_sync: &[u32], learners: &[u32]) {
        self.take(map(self.store.disk, epoch, in_sync, learners)).await.unwrap();
    }

    async fn take(&self, map: PoolMap) -> Result<()> {
        self.store.install_map(map.to_json().into()).await
    }

    fn format(&self) -> Vec<u8> {
        self.store.note("format").unwrap().unwrap()
    }

    async fn settle(&self, term: Term) -> Result<ReplicaState> {
        self.store.write(move |writing| replica::settle(Settle { shard: SHARD, term }, writing)).await
    }

    async fn send(&self, term: Term, number: u64, step: ReplicationStep) -> Result<()> {
        self.store.replicate(Replicate { shard: SHARD, term, number, step }).await
    }

    fn keys(&self) -> Result<Vec<u8>> {
        let page = Snapshot::scan([&Snapshot::of(&self.store.snapshot()?, SHARD)?], &Span::all(), 100)?;
        Ok(page.rows.iter().map(|(key, _)| key.0[0]).collect())
    }
}

#[tokio::test]
async fn a_replaced_primary_an_old_term_and_a_repeat_commit_nothing_even_after_a_restart() {
    let replica = Replica::new().await;
    let is_fenced = |result| matches!(result, Err(Error::Moved(_)));
    assert!(is_fenced(replica.send(term(1, 0), 1, ReplicationStep::Apply(batch(2, 2))).await));
    replica.settle(term(1, 1)).await.unwrap();
    let replica = replica.restart().await;
    assert!(is_fenced(replica.send(term(1, 0), 1, ReplicationStep::Apply(batch(2, 2))).await));
    assert!(is_fenced(replica.settle(term(1, 1)).await.map(drop)));
    assert!(matches!(replica.settle(term(1, 0)).await, Err(Error::Denied(_))));
    let call = LastBatch { settled: Settle { shard: SHARD, term: term(1, 1) } };
    assert_eq!(replica::last_batch(call, &replica.store.snapshot().unwrap()).unwrap(), batch(1, 1));

    replica.install_map(2, &[1, 2], &[]).await;
    replica.install_map(1, &[0, 1], &[]).await;
    let replica = replica.restart().await;
    assert!(is_fenced(replica.send(term(1, 1), 1, ReplicationStep::Apply(batch(2, 2))).await));
    assert_eq!((replica.keys(), replica.store.boot), (Ok(vec![1]), 3));
}

#[tokio::test]
async fn a_learner_keeps_its_old_copy_until_the_new_one_is_whole() {
    let replica = Replica::new().await;
    replica.install_map(2, &[0], &[1]).await;
    assert!(!replica.settle(term(2, 0)).await.unwrap().whole);
    replica.send(term(2, 0), 1, ReplicationStep::Rows(vec![(Key(vec![9]), row())])).await.unwrap();

    replica.settle(term(2, 1)).await.unwrap();
    replica.send(term(2, 1), 1, ReplicationStep::Rows(vec![(Key(vec![5]), row())])).await.unwrap();
    replica.send(term(2, 1), 2, ReplicationStep::Apply(batch(8, 3))).await.unwrap();
    assert_eq!(replica.keys(), Ok(vec![1]));
    replica.send(term(2, 1), 3, ReplicationStep::Finish(batch(8, 3))).await.unwrap();
    assert_eq!(replica.keys(), Ok(vec![3, 5]));
    assert_eq!(replica.settle(term(2, 2)).await, Ok(ReplicaState::new(batch(8, 3).position, true)));

    replica.install_map(3, &[0, 2], &[]).await;
    assert!(replica.keys().is_err());
}

#[tokio::test]
async fn a_disk_takes_no_map_of_another_disk_or_pool() {
    let replica = Replica::new().await;
    assert!(replica.take(map(Uid([9; 16]), 2, &[0], &[])).await.is_err());
    assert!(replica.take(PoolMap { pool: Uid([9; 16]), ..map(replica.store.disk, 2, &[0], &[]) }).await.is_err());
    assert_eq!(replica.keys(), Ok(vec![1]));
}

#[tokio::test]
async fn a_disk_stores_nothing_of_version_2_before_it_is_marked_so_and_never_goes_back() {
    let replica = Replica::new().await;
    let routed = Row { route: Some(Route(5)), ..row() };
    let tagged = Row { value: Bytes::from_static(&[2, 0x80]), ..row() };
    let step =
        |row: &Row| ReplicationStep::Apply(Batch { changes: vec![(Key(vec![2]), Some(row.clone()))], ..batch(2, 2) });
    for row in [&routed, &tagged] {
        assert!(matches!(replica.send(term(1, 0), 2, step(row)).await, Err(Error::Moved(_))));
    }
    assert_eq!(replica.format(), [1, 0, 0, 0]);

    let first = map(replica.store.disk, 1, &[0, 1], &[]);
    replica.take(PoolMap { epoch: Epoch(2), version: Version::V2, ..first.clone() }).await.unwrap();
    replica.send(term(1, 0), 2, step(&routed)).await.unwrap();
    let replica = replica.restart().await;
    assert!(matches!(replica.take(PoolMap { epoch: Epoch(3), ..first }).await, Err(Error::Incompatible(_))));
    assert_eq!((replica.format(), replica.keys()), (vec![2, 0, 0, 0], Ok(vec![1, 2])));
}

#[tokio::test]
async fn a_map_is_stored_and_passed_on_with_the_fields_that_this_release_does_not_know() {
    let replica = Replica::new().await;
    let known = PoolMap { version: Version::V2, ..map(replica.store.disk, 2, &[0, 1], &[]) }.to_json();
    let json = Bytes::from(known.replacen('{', r#"{ "racks": [1, 2], "#, 1));
    replica.store.install_map(json.clone()).await.unwrap();
    assert_eq!(replica.restart().await.store.map_json(), Ok(json));
}

#[tokio::test]
async fn a_disk_of_a_later_version_is_refused_as_incompatible() {
    let Replica { store, dir } = Replica::new().await;
    let mark = |writing: &mut Writing| {
        let table = redb::TableDefinition::<&str, &[u8]>::new("node");
        writing.txn.open_table(table)?.insert("format", &[3, 0, 0, 0][..])?;
        Ok(())
    };
    store.write(mark).await.unwrap();
    store.close().await.unwrap();
    drop(store);
    let refusal = open(&dir).err();
    assert!(matches!(&refusal, Some(Error::Incompatible(cause)) if cause.contains("format 3")), "{refusal:?}");
}

#[tokio::test]
async fn a_replica_that_has_lost_its_database_reports_its_copy_missing_and_begins_no_empty_one() {
    let replica = Replica::new().await;
    let current = PoolMap { version: Version::V2, ..map(replica.store.disk, 2, &[0, 1], &[]) };
    replica.take(current.clone()).await.unwrap();
    replica.store.update_label().await.unwrap();
    std::fs::remove_file(replica.dir.path().join("meta.redb")).unwrap();

    let replica = replica.restart().await;
    replica.take(current.clone()).await.unwrap();
    let missing = BadCopy { shard: SHARD, since: Epoch(2), replica: ME, flaw: Flaw::Missing };
    assert_eq!(replica.store.bad_copies(&current), Ok(vec![missing]));
    assert!(matches!(replica.settle(term(2, 0)).await, Err(Error::Unavailable(_))));
}

impl Replica {
    /// A replica whose map, of epoch `since`, tells it to restore the shard.
    async fn restoring(since: Epoch) -> Self {
        let replica = Self::new().await;
        let recovery = Recovery { since, pending: [(SHARD, None)].into(), holders: [ME].into() };
        let restoring = map(replica.store.disk, since.0, &[ME.0], &[]);
        replica.take(PoolMap { version: Version::V2, recovery: Some(recovery), ..restoring }).await.unwrap();
        replica
    }
}

#[tokio::test]
async fn half_an_import_is_deleted_by_a_node_that_has_missed_the_end_of_the_recovery() {
    let replica = Replica::restoring(Epoch(2)).await;
    let store = Arc::new(replica.store);
    Import::begin(&store, SHARD, Epoch(2)).await.unwrap().add(Vec::new()).await.unwrap();
    let has_incoming_rows = || store.snapshot().unwrap().txn.open_table(replica::Rows::incoming(SHARD).table()).is_ok();
    assert!(has_incoming_rows());

    let recovered = PoolMap { version: Version::V2, ..map(store.disk, 9, &[0, 2], &[]) };
    store.install_map(recovered.to_json().into()).await.unwrap();
    assert!(!has_incoming_rows());
}

#[tokio::test]
async fn a_restarted_node_knows_which_import_it_has_finished() {
    let since = Epoch(2);
    let replica = Replica::restoring(since).await;
    let store = Arc::new(replica.store);
    assert_eq!(Import::is_finished(&store, SHARD, since), Ok(false));
    let import = Import::begin(&store, SHARD, since).await.unwrap();
    assert_eq!(Import::is_finished(&store, SHARD, since), Ok(false));
    import.finish().await.unwrap();

    let replica = Replica { store: Arc::into_inner(store).unwrap(), dir: replica.dir }.restart().await;
    assert_eq!(Import::is_finished(&replica.store, SHARD, since), Ok(true));
    assert_eq!(Import::is_finished(&replica.store, SHARD, Epoch(3)), Ok(false));
}

/// The batch after `before`, as pool version 2 has it.
fn after(before: &Batch, key: u8) -> Batch {
    Batch { parent: Some(before.position), ..batch(before.position.count + 1, key) }
}

impl Replica {
    /// Takes a map at pool version 2 in which the node `absent` is expected back.
    async fn adopt_with_absent(&self, epoch: u64, in_sync: &[u32], learners: &[u32], absent: u32) {
        let mut map = PoolMap { version: Version::V2, ..map(self.store.disk, epoch, in_sync, learners) };
        map.shards[0].absent = vec![NodeId(absent)];
        self.take(map).await.unwrap();
    }

    async fn send_all(&self, term: Term, steps: impl IntoIterator<Item = ReplicationStep>) {
        for (number, step) in (1..).zip(steps) {
            self.send(term, number, step).await.unwrap();
        }
    }

    fn keys_changed(&self, after: &Batch, until: &Batch) -> Option<Vec<u8>> {
        let call = ReadJournal { shard: SHARD, after: after.position, until: until.position };
        let page = journal::read(call, &self.store.snapshot().unwrap()).unwrap()?;
        Some(page.keys.iter().map(|key| key.0[0]).collect())
    }
}

#[tokio::test]
async fn an_absent_replica_keeps_its_copy_and_a_patch_changes_it_all_at_once_or_not_at_all() {
    let replica = Replica::new().await;
    replica.send(term(1, 0), 2, ReplicationStep::Apply(batch(2, 2))).await.unwrap();
    replica.adopt_with_absent(2, &[0, 2], &[], ME.0).await;
    replica.adopt_with_absent(3, &[0, 2], &[1], ME.0).await;
    let standing = replica.settle(term(3, 0)).await.unwrap();
    assert_eq!(standing.last_batch.unwrap().keys, [Key(vec![2])]);
    replica
        .send_all(term(3, 0), [ReplicationStep::BeginPatch, ReplicationStep::Patch(vec![(Key(vec![1]), None)])])
        .await;

    let replica = replica.restart().await;
    assert_eq!(replica.settle(term(3, 1)).await.unwrap().position, batch(2, 2).position);
    let newest = after(&batch(7, 7), 8);
    let patch = ReplicationStep::Patch(vec![(Key(vec![2]), None), (Key(vec![7]), Some(row()))]);
    replica.send_all(term(3, 1), [ReplicationStep::BeginPatch, patch, ReplicationStep::Apply(newest.clone())]).await;
    assert_eq!(replica.keys(), Ok(vec![1, 2]));
    replica.send(term(3, 1), 4, ReplicationStep::Finish(newest.clone())).await.unwrap();
    assert_eq!(replica.keys(), Ok(vec![1, 7, 8]));
    assert_eq!(replica.settle(term(3, 2)).await, Ok(ReplicaState::new(newest.position, true)));
}

#[tokio::test]
async fn a_whole_copy_goes_on_after_a_restart_only_if_the_new_term_asks_for_that() {
    for (resumes, expected) in [(true, vec![3, 5, 9]), (false, vec![5])] {
        let replica = Replica::new().await;
        replica.adopt_with_absent(2, &[0], &[1], 2).await;
        replica.settle(term(2, 0)).await.unwrap();
        let start = CopyProgress { sender: NodeId(0), position: batch(7, 7).position, next: Key::default() };
        let newest = after(&batch(7, 7), 9);
        let rows = |key| ReplicationStep::Rows(vec![(Key(vec![key]), row())]);
        replica
            .send_all(
                term(2, 0),
                [ReplicationStep::BeginCopy(start.clone()), rows(3), ReplicationStep::Apply(newest.clone())],
            )
            .await;

        let replica = replica.restart().await;
        let progress = CopyProgress { position: newest.position, next: Key(vec![3]).next(), ..start.clone() };
        assert_eq!(replica.settle(term(2, 1)).await.unwrap().progress, Some(progress.clone()));
        assert!(matches!(replica.send(term(2, 1), 1, ReplicationStep::ResumeCopy(start)).await, Err(Error::Moved(_))));
        let resumption = resumes.then_some(ReplicationStep::ResumeCopy(progress));
        replica.send_all(term(2, 1), resumption.into_iter().chain([rows(5), ReplicationStep::Finish(newest)])).await;
        assert_eq!(replica.keys(), Ok(expected));
    }
}

#[tokio::test]
async fn a_copy_takes_no_batch_that_followed_another_with_the_same_count() {
    let replica = Replica::new().await;
    replica.take(PoolMap { version: Version::V2, ..map(replica.store.disk, 2, &[0, 1], &[]) }).await.unwrap();
    replica.settle(term(2, 0)).await.unwrap();
    assert!(replica.send(term(2, 0), 1, ReplicationStep::Apply(after(&batch(1, 9), 2))).await.is_err());
    replica.send(term(2, 0), 1, ReplicationStep::Apply(after(&batch(1, 1), 2))).await.unwrap();
}

#[tokio::test]
async fn a_journal_is_kept_only_while_a_replica_is_absent() {
    let replica = Replica::new().await;
    let first = batch(1, 1);
    let second = after(&first, 2);
    let third = after(&second, 3);
    let fourth = after(&third, 4);
    let fifth = after(&fourth, 5);
    replica.adopt_with_absent(2, &[0, 1], &[], 2).await;
    replica.settle(term(2, 0)).await.unwrap();
    replica.send_all(term(2, 0), [second, third.clone(), fourth.clone()].map(ReplicationStep::Apply)).await;
    let replica = replica.restart().await;
    assert_eq!(replica.keys_changed(&first, &fourth), Some(vec![2, 3, 4]));
    assert_eq!(replica.keys_changed(&batch(1, 9), &fourth), None);

    replica.take(PoolMap { version: Version::V2, ..map(replica.store.disk, 3, &[0, 1, 2], &[]) }).await.unwrap();
    replica.settle(term(3, 0)).await.unwrap();
    replica.send_all(term(3, 0), [ReplicationStep::Apply(fifth.clone())]).await;
    assert_eq!(replica.keys_changed(&first, &fifth), None);
    assert_eq!(replica.keys_changed(&third, &fifth), None);
}

#[tokio::test]
async fn a_journal_forgets_its_oldest_batches_beyond_its_bound() {
    let replica = Replica::new().await;
    replica.adopt_with_absent(2, &[0, 1], &[], 2).await;
    replica.settle(term(2, 0)).await.unwrap();
    let mut batches = vec![batch(1, 1)];
    for key in 2..=5 {
        let removal = (Key(vec![key; MAX_JOURNAL_BYTES as usize * 2 / 5]), None);
        batches.push(Batch { changes: vec![removal], ..after(batches.last().unwrap(), key) });
    }
    replica.send_all(term(2, 0), batches[1..].iter().cloned().map(ReplicationStep::Apply)).await;
    assert_eq!(replica.keys_changed(&batches[0], &batches[4]), None);
    assert_eq!(replica.keys_changed(&batches[1], &batches[4]), Some(vec![3, 4, 5]));
}

#[tokio::test]
async fn a_disk_at_version_1_takes_no_step_of_a_patch_or_of_a_copy_that_can_resume() {
    let replica = Replica::new().await;
    replica.install_map(2, &[0], &[1]).await;
    assert_eq!(replica.settle(term(2, 0)).await, Ok(ReplicaState::new(batch(1, 1).position, false)));
    let start = CopyProgress { sender: NodeId(0), position: Position::default(), next: Key::default() };
    for step in [
        ReplicationStep::BeginPatch,
        ReplicationStep::BeginCopy(start),
        ReplicationStep::Finish(after(&batch(1, 1), 2)),
    ] {
        assert!(matches!(replica.send(term(2, 0), 1, step).await, Err(Error::Moved(_))));
    }
    assert_eq!(replica.keys(), Ok(vec![1]));
}

#[tokio::test]
async fn a_large_copy_goes_out_of_use_at_once_and_is_deleted_afterwards_even_across_a_restart() {
    let replica = Replica::new().await;
    let rows = (0..3 * discard::ROWS_PER_STEP).map(|number| (Key(number.to_be_bytes().into()), Some(row())));
    replica
        .send(term(1, 0), 2, ReplicationStep::Apply(Batch { changes: rows.collect(), ..batch(2, 2) }))
        .await
        .unwrap();
    replica.adopt_with_absent(2, &[0], &[], 2).await;
    assert!(replica.keys().is_err());

    let replica = replica.restart().await;
    assert!(discard::next_discarded(&replica.store).unwrap().is_some());
    discard::empty_all(&replica.store).await.unwrap();
    assert_eq!(discard::next_discarded(&replica.store).unwrap(), None);
}

/// A replica on a copy of these of the files of `replica`, as if its process had been killed.
fn after_crash(replica: &Replica, files: &[&str]) -> Replica {
    let dir = tempfile::tempdir().unwrap();
    for name in files {
        std::fs::copy(replica.dir.path().join(name), dir.path().join(name)).unwrap();
    }
    Replica { store: open(&dir).unwrap(), dir }
}

#[tokio::test(start_paused = true)]
async fn batches_outlive_a_crash_in_the_log_until_the_database_is_flushed_and_none_is_applied_twice() {
    let replica = Replica::new().await;
    assert_eq!(after_crash(&replica, &[file::NAME]).keys().unwrap(), [1], "release 0.1.0 knows no log");

    replica.take(PoolMap { version: Version::V2, ..map(replica.store.disk, 2, &[0, 1], &[]) }).await.unwrap();
    replica.settle(term(2, 0)).await.unwrap();
    for count in 2..=4 {
        replica.send(term(2, 0), count - 1, ReplicationStep::Apply(batch(count, count as u8))).await.unwrap();
    }
    assert_eq!(after_crash(&replica, &[file::NAME]).keys().unwrap(), [1]);
    let recovered = after_crash(&replica, &[file::NAME, wal::NAME]);
    assert_eq!(recovered.keys().unwrap(), [1, 2, 3, 4]);
    assert_eq!(after_crash(&recovered, &[file::NAME, wal::NAME]).keys().unwrap(), [1, 2, 3, 4]);

    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!(after_crash(&replica, &[file::NAME]).keys().unwrap(), [1, 2, 3, 4]);
    // The log still has the batch that wrote this row.
    let deletion = Batch { changes: vec![(Key(vec![4]), None)], ..batch(5, 5) };
    replica.send(term(2, 0), 4, ReplicationStep::Apply(deletion)).await.unwrap();
    assert_eq!(after_crash(&replica, &[file::NAME, wal::NAME]).keys().unwrap(), [1, 2, 3]);
}

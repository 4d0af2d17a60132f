//! A tenant's quota, with writes through every node.

use std::sync::Arc;

use ebb_core::extent::Extent;
use ebb_core::format::Version;
use ebb_core::id::{Epoch, GroupId, NodeId, SegmentId, Uid};
use ebb_core::job::ledger::{BucketPrefix, Job, Ledger, LedgerPhase, OutputBlock};
use ebb_core::meta::Txn;
use ebb_core::object::{Bucket, Condition, Headers, Refusal, rows};
use ebb_core::pool::{PoolMap, Replicas};
use ebb_core::records::{Placer, ScanState};
use ebb_core::tenant::Tenant;
use ebb_core::time::Timestamp;
use futures::future::join_all;

use super::cluster::{self, Host};
use crate::meta::Meta;
use crate::objects::{ChecksumKind, Error, Objects, OpenUpload, Result, Written};

const QUOTA_BYTES: u64 = 100;

struct Pool {
    hosts: Vec<Arc<Host>>,
    bucket: Bucket,
}

/// Content that is counted as `size` bytes, and takes no room.
async fn written(objects: &Objects, size: u64) -> Written {
    let placer = Placer::new(ScanState::start(Default::default(), 1), Vec::new());
    let mut written = objects.writer(0, placer).finish().await.unwrap();
    written.content.size = size;
    written
}

async fn begin_upload(objects: &Objects, bucket: &Bucket, first_part_bytes: u64) -> OpenUpload {
    let id = objects.start_upload(bucket, "key", Headers::default(), None, ChecksumKind::Composite).await.unwrap();
    let upload = objects.upload(bucket, "key", id).await.unwrap();
    objects.put_part(&upload, 1, written(objects, first_part_bytes).await).await.unwrap();
    upload
}

fn is_over_quota(result: Result<()>) -> bool {
    match result {
        Ok(()) => false,
        Err(Error::Refused(Refusal::QuotaExceeded { .. })) => true,
        Err(other) => panic!("{other}"),
    }
}

impl Pool {
    async fn start() -> Self {
        let bucket = Bucket::new(Uid([7; 16]), "vision_logs", Timestamp(0));
        let pool = Self { hosts: cluster::start(Version::V2).await, bucket };
        let tenant = Tenant { namespaces: ["vision".into()].into(), quota_bytes: Some(QUOTA_BYTES) };
        pool.change_map(|map| map.tenants = vec![tenant]).await;
        pool.commit(Txn::default().put(rows::bucket(&pool.bucket.name), &pool.bucket)).await;
        pool
    }

    async fn change_map(&self, change: impl FnOnce(&mut PoolMap)) {
        let mut map = PoolMap::clone(&self.hosts[0].objects().peers.map());
        map.epoch = Epoch(map.epoch.0 + 1);
        change(&mut map);
        for host in &self.hosts {
            host.storage().store.install_map(map.to_json().into()).await.unwrap();
        }
    }

    async fn commit(&self, txn: Txn) {
        let commit = |objects: Objects| async move { Meta::new(objects.peers).commits(rows::directory(), txn).await };
        assert!(self.hosts[0].run(commit).await.unwrap());
    }

    async fn put(&self, node: usize, key: &str, size: u64) -> Result<()> {
        let bucket = self.bucket.clone();
        let key = key.to_string();
        let put = |objects: Objects| async move {
            objects.put(&bucket, &key, written(&objects, size).await, Headers::default(), &Condition::ABSENT).await
        };
        self.hosts[node].run(put).await.map(drop)
    }
}

#[tokio::test(start_paused = true)]
async fn writes_through_all_nodes_at_once_fill_the_quota_and_no_more() {
    let pool = Pool::start().await;
    let keys = Vec::from_iter((0..30).map(|number| (number % 3, number.to_string())));
    let outcomes = join_all(keys.iter().map(|(node, key)| pool.put(*node, key, 10))).await;
    assert_eq!(outcomes.into_iter().map(is_over_quota).filter(|&is_refused| !is_refused).count(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_condition_fails_takes_no_room() {
    let pool = Pool::start().await;
    pool.put(1, "taken", 10).await.unwrap();
    assert!(matches!(pool.put(1, "taken", 90).await, Err(Error::Refused(Refusal::PreconditionFailed))));
    pool.put(2, "free", 90).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_node_that_keeps_the_accounts_again_knows_what_was_written_meanwhile() {
    let pool = Pool::start().await;
    for (primary_first, key) in [([0, 1, 2], "a"), ([1, 0, 2], "b"), ([0, 1, 2], "c")] {
        pool.change_map(|map| map.shards[0] = Replicas::new(map.epoch, primary_first.map(NodeId).into())).await;
        assert_eq!(is_over_quota(pool.put(2, key, 40).await), key == "c");
    }
}

#[tokio::test(start_paused = true)]
async fn the_parts_of_an_unfinished_upload_count_until_it_is_aborted() {
    let pool = Pool::start().await;
    let bucket = pool.bucket.clone();
    let upload = pool.hosts[1].run(|objects| async move {
        for id in [1, 255] {
            let other = Bucket::new(Uid([id; 16]), "other", Timestamp(0));
            begin_upload(&objects, &other, QUOTA_BYTES).await;
        }
        let upload = begin_upload(&objects, &bucket, 60).await;
        assert!(is_over_quota(objects.put_part(&upload, 2, written(&objects, 60).await).await));
        upload
    });
    let upload = upload.await;
    assert!(is_over_quota(pool.put(0, "other", 41).await));
    pool.hosts[1].run(|objects| async move { objects.abort_upload(&upload).await }).await.unwrap();
    pool.put(0, "other", QUOTA_BYTES).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn output_that_a_job_has_not_published_counts_even_if_its_bucket_has_gone() {
    let pool = Pool::start().await;
    let deleted_bucket = Uid([6; 16]);
    let path = BucketPrefix { bucket: deleted_bucket, name: pool.bucket.name.clone(), prefix: String::new() };
    let job = Job {
        input: path.clone(),
        output: path,
        format: Default::default(),
        header: None,
        phase: LedgerPhase::Stopped(LedgerPhase::Running.into()),
        resumes: 0,
        splits: 0,
        blocks: 0,
        homes: Default::default(),
    };
    let ledger = Ledger(Uid([8; 16]));
    let segment = SegmentId { group: GroupId(0), uid: Uid::default() };
    let block = OutputBlock(Extent { segment, offset: 0, len: 70 });
    pool.commit(Txn::default().put(ledger.job(), &job).put(ledger.block(Uid::default(), 0), &block)).await;
    assert!(is_over_quota(pool.put(1, "key", 31).await));
    pool.put(1, "key", 30).await.unwrap();
}

//! What real processes cannot be made to show: a wrong clock, and a pool that stays at version 1.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::Uid;
use ebb_core::meta::{Key, Span, Table, Totals, Txn};
use ebb_core::object::{Bucket, Condition, Content, ETag, Headers, Retired, rows};
use ebb_core::pool::{Directives, RepairPolicy};
use ebb_runtime::now;
use futures::future::join_all;

use super::{Result, Written};
use crate::pins::Pin;
use crate::tests::cluster::{self, Host};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// Long enough for every node to look for abandoned uploads.
const A_SWEEP: Duration = Duration::from_secs(11 * 60);

async fn create_bucket(host: &Host) -> Bucket {
    host.run(|objects| async move { objects.create_bucket("logs").await }).await.unwrap()
}

/// Writes the row of an object of `size` bytes, and none of the bytes.
async fn put(host: &Host, bucket: &Bucket, size: u64) -> Result<()> {
    let bucket = bucket.clone();
    let etag = ETag { md5: [0; 16], parts: 0 };
    let content = Content { size, etag, checksum: None, extents: Vec::new(), record_index: None };
    let put = |objects: super::Objects| async move {
        let written = Written { content, pin: Arc::new(Pin::new(&objects.pins)), tiny: None };
        objects.put(&bucket, "key", written, Headers::default(), &Condition::NONE).await
    };
    host.run(put).await.map(drop)
}

async fn has_upload(host: &Host, bucket: &Bucket, id: Uid) -> bool {
    let bucket = bucket.clone();
    host.run(|objects| async move { objects.upload(&bucket, "key", id).await }).await.is_ok()
}

#[tokio::test(start_paused = true)]
async fn at_version_1_plain_writes_to_one_key_all_succeed() {
    let hosts = cluster::start(Version::V1).await;
    let bucket = create_bucket(&hosts[0]).await;
    let write = async |writer: usize| {
        for _ in 0..3 {
            put(&hosts[writer % hosts.len()], &bucket, writer as u64).await.unwrap();
        }
    };
    join_all((0..64).map(write)).await;

    let check = |objects: super::Objects| async move {
        let last = objects.stat(&bucket, "key").await.unwrap().unwrap().object;
        assert_eq!(objects.usage(&bucket).await.unwrap(), Totals { count: 1, bytes: last.size as i64 });
    };
    hosts[0].run(check).await;
}

#[tokio::test(start_paused = true)]
async fn an_upload_is_aborted_only_when_it_is_old_by_the_clocks_of_all_replicas() {
    let hosts = cluster::start(Version::NEWEST).await;
    let bucket = create_bucket(&hosts[0]).await;
    let target = bucket.clone();
    let start = |objects: super::Objects| async move {
        objects.start_upload(&target, "key", Headers::default(), None, super::ChecksumKind::Composite).await
    };
    let id = hosts[0].run(start).await.unwrap();
    let policy = RepairPolicy { abandon_after: 7 * DAY, ..RepairPolicy::default() };
    hosts[0].objects().directives.set(Directives { policy, ..Directives::default() });

    for (number, host) in hosts.iter().enumerate() {
        assert!(has_upload(host, &bucket, id).await, "it was aborted on the word of {number} clocks");
        host.set_clock_ahead(8 * DAY);
        tokio::time::sleep(A_SWEEP).await;
    }
    assert!(!has_upload(&hosts[0], &bucket, id).await);
}

#[tokio::test(start_paused = true)]
async fn a_sweep_that_a_wrong_clock_has_put_off_is_brought_forward_once_all_clocks_are_right() {
    let hosts = cluster::start(Version::NEWEST).await;
    let policy = RepairPolicy { abandon_after: 7 * DAY, ..RepairPolicy::default() };
    hosts[0].objects().directives.set(Directives { policy, ..Directives::default() });
    let order_sweep = |objects: super::Objects| async move {
        let txn = Retired::Parts(Uid([5; 16])).at(now() + 365 * DAY, Txn::default());
        objects.commits(rows::directory(), txn).await
    };
    hosts[0].run(order_sweep).await.unwrap();
    let is_waiting = |objects: super::Objects| async move {
        let retired = objects.meta.scan(rows::directory(), Span::prefix(Key::new(Table::Retired)), 1).await;
        !retired.unwrap().rows.is_empty()
    };

    hosts[1].set_clock_ahead(365 * DAY);
    tokio::time::sleep(A_SWEEP).await;
    hosts[1].set_clock_ahead(Duration::ZERO);
    assert!(hosts[0].run(is_waiting).await, "it was brought forward against the word of one clock");
    tokio::time::sleep(A_SWEEP).await;
    assert!(!hosts[0].run(is_waiting).await);
}

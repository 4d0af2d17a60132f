//! One replica's rows differ from the others', though its position is the same and all of its checksums are right.

use bytes::Bytes;
use ebb_core::format::Version;
use ebb_core::id::{NodeId, ShardId};
use ebb_core::meta::{Page, Span};
use ebb_core::pool::Flaw;
use ebb_protocol::calls::control::Poll;
use ebb_protocol::calls::segments::Release;
use ebb_protocol::tls::Identity;

use super::cluster;
use crate::Result;
use crate::meta::Meta;

const SHARD: ShardId = ShardId(0);
const PRIMARY: NodeId = NodeId(0);

async fn read_verified(meta: Meta) -> Result<Page> {
    meta.verified().scan_all(Span::all(), 100).await
}

#[tokio::test(start_paused = true)]
async fn a_verified_read_gives_no_answer_and_reports_the_copy_that_differs_even_if_it_is_the_primarys() {
    for wrong in 0..3 {
        let hosts = cluster::start(Version::V2).await;
        hosts[0].run(|objects| async move { objects.create_bucket("logs").await }).await.unwrap();
        let read = || hosts[0].run(|objects| read_verified(Meta::new(objects.peers)));
        assert!(!read().await.unwrap().rows.is_empty());

        hosts[wrong].storage().store.lose_rows(SHARD).await;
        assert!(read().await.is_err(), "rows are given though node {wrong} has none");
        let report = cluster::link(&hosts, Identity::Operator, PRIMARY).call(&Poll).await.unwrap();
        let accused = Vec::from_iter(report.symptoms.unwrap().bad_copies.iter().map(|copy| (copy.replica, copy.flaw)));
        assert_eq!(accused, [(NodeId(wrong as u32), Flaw::Damaged)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_stays_if_only_the_primary_lacks_its_row_and_goes_if_every_replica_does() {
    let hosts = cluster::start(Version::V2).await;
    let holder = hosts[1].storage();
    let blocks = holder.blocks.clone();
    let block = Bytes::from_static(b"the only copy");
    let written = block.clone();
    let extent = hosts[1].run(|_| async move { blocks.write(0, written).await }).await.unwrap();
    let link = cluster::link(&hosts, Identity::Node(PRIMARY), NodeId(1));
    let release = Release { segment: extent.segment };

    hosts[0].storage().store.lose_rows(SHARD).await;
    assert!(link.call(&release).await.is_err());
    assert_eq!(holder.files.read(extent), Ok(block));

    for host in &hosts[1..] {
        host.storage().store.lose_rows(SHARD).await;
    }
    link.call(&release).await.unwrap();
    assert!(holder.files.read(extent).is_err());
}

//! The operator's calls about buckets.

use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use ebb_core::meta::{Totals, Txn};
use ebb_core::object::{Bucket, Scope, rows};
use ebb_protocol::calls::datasets::{EnsureDataset, GetUsage, SurveyBuckets};
use ebb_protocol::keys::new_key_pair;
use ebb_protocol::tls::Identity;

use super::cluster;
use crate::meta::Meta;
use crate::objects::Objects;

fn ensure(name: &str) -> EnsureDataset {
    EnsureDataset {
        name: name.into(),
        settings: String::new(),
        read_write: new_key_pair(),
        read_only: new_key_pair(),
        rotation: None,
        dataset: Some("uid".into()),
        replaces: None,
        revision: None,
    }
}

async fn commit(objects: Objects, txn: Txn) {
    assert!(Meta::new(objects.peers).commits(rows::directory(), txn).await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn a_survey_has_every_buckets_usage_and_shows_when_an_old_key_is_to_be_revoked() {
    const OVERLAP: Duration = Duration::from_secs(600);
    let hosts = cluster::start(Version::V2).await;
    let node = cluster::link(&hosts, Identity::Operator, NodeId(0));
    let loose = hosts[0].run(|objects| async move { objects.create_bucket("loose").await }).await.unwrap();
    let counted = Txn::default().put(rows::usage(loose.id), &Totals { count: 2, bytes: 9 });
    hosts[0].run(|objects| commit(objects, counted)).await;
    let [read_write, read_only] = [new_key_pair(), new_key_pair()];
    let rotation = Some(([read_write.clone(), read_only.clone()], OVERLAP));
    node.call(&EnsureDataset { rotation, ..ensure("logs") }).await.unwrap();
    let rotated = EnsureDataset { read_write, read_only, ..ensure("logs") };
    node.call(&rotated).await.unwrap();

    let [logs, loose] = &node.call(&SurveyBuckets).await.unwrap()[..] else { panic!("there are two buckets") };
    assert!(logs.is_attached && !logs.has_expired_key && logs.usage.objects == 0, "{logs:?}");
    assert!(!loose.is_attached && loose.usage.bytes == 9, "{loose:?}");
    assert_eq!(loose.usage, node.call(&GetUsage { name: "loose".into() }).await.unwrap());

    hosts.iter().for_each(|host| host.set_clock_ahead(OVERLAP));
    assert!(node.call(&SurveyBuckets).await.unwrap()[0].has_expired_key);
    node.call(&rotated).await.unwrap();
    assert!(!node.call(&SurveyBuckets).await.unwrap()[0].has_expired_key);
}

#[tokio::test(start_paused = true)]
async fn a_purge_that_was_cut_short_is_finished_for_the_next_dataset_of_that_name() {
    let hosts = cluster::start(Version::V2).await;
    let node = cluster::link(&hosts, Identity::Operator, NodeId(0));
    let old = hosts[0].run(|objects| async move { objects.create_bucket("logs").await }).await.unwrap();
    let begun = Txn::default().put(rows::bucket("logs"), &Bucket { purging: true, ..old.clone() });
    hosts[0].run(|objects| commit(objects, begun)).await;

    let call = ensure("logs");
    node.call(&call).await.unwrap_err();
    node.call(&call).await.unwrap();
    let new = hosts[0].run(|objects| async move { objects.bucket(&Scope::Pool, "logs").await }).await.unwrap();
    assert_ne!(new.id, old.id);
}

//! A Dataset that is deleted and made again, through its finalizer. No order of the first may reach the second.

use std::sync::Arc;

use ebb_core::format::Version;
use ebb_core::records::{Format, Settings};
use ebb_crds::{Dataset, DeletionPolicy};
use ebb_protocol::calls::datasets::{DetachDataset, EnsureDataset, GetUsage, PurgeDataset};
use ebb_protocol::keys::new_key_pair;
use ebb_protocol::tls::Identity;
use tokio::time::{Duration, sleep};

use crate::clients::{Bucket, DATASET, Request, body};
use crate::cluster::admin::{self, wait_for, within};
use crate::life::Life;
use crate::network;
use crate::tally::note;
use crate::world::World;

pub const REUSED: &str = "reused";
const OBJECTS: u64 = 4;

async fn fill(bucket: &Bucket, prefix: &str) {
    for value in 0..OBJECTS {
        bucket.insist(Request::put(&format!("{prefix}{value}"), body(value))).await;
    }
}

pub async fn purge_and_reuse_name(world: Arc<World>) {
    // Pool version 1 knows a bucket by its name alone.
    wait_for(&world, "the pool is at version 2", || world.map().version >= Version::V2).await;
    let bucket = Bucket::new(&world, REUSED);
    admin::create_dataset(&world, REUSED, DeletionPolicy::Delete).await;
    fill(&bucket, "first-").await;
    admin::delete::<Dataset>(&world, REUSED).await;
    note("purged Dataset");
    admin::create_dataset(&world, REUSED, DeletionPolicy::Retain).await;
    fill(&bucket, "second-").await;
}

/// The second Dataset has all of its own objects, and none of the first's.
pub async fn check_reused_name(world: &Arc<World>) {
    let bucket = Bucket::new(world, REUSED);
    let expected = Vec::from_iter((0..OBJECTS).map(|value| format!("second-{value}")));
    assert_eq!(bucket.list("").await, expected, "a Dataset that reuses a name has the wrong objects");
    for (value, key) in (0..).zip(&expected) {
        assert!(bucket.insist(Request::get(key)).await == body(value), "{key} has bytes that nobody wrote");
    }
}

/// An earlier Dataset of the clients' name was deleted, and its orders arrive only now. The reads that follow would
/// fail if any were obeyed.
pub async fn deliver_late_orders(world: &Arc<World>) {
    let node = world.map().awake().find(|member| member.is_serving()).expect("a whole pool has serving nodes").id;
    let life = Life::new(tracing::Span::none(), world.clock.clone());
    let peer = network::client(world, Identity::Operator, &life).peer("", node);
    let attachment = async {
        while !peer.call(&GetUsage { name: DATASET.into() }).await.is_ok_and(|usage| usage.dataset.is_some()) {
            sleep(Duration::from_secs(1)).await;
        }
    };
    within(world, "the bucket knows its Dataset", attachment).await;

    let earlier = Some("earlier".to_string());
    let ensure = EnsureDataset {
        name: DATASET.into(),
        settings: Settings::write(Format::default()),
        read_write: new_key_pair(),
        read_only: new_key_pair(),
        rotation: None,
        dataset: earlier.clone(),
        replaces: None,
        revision: None,
    };
    assert!(matches!(peer.call(&ensure).await, Err(ebb_protocol::Error::Denied(_))));
    peer.call(&PurgeDataset { name: DATASET.into(), dataset: earlier.clone() }).await.unwrap();
    peer.call(&DetachDataset { name: DATASET.into(), dataset: earlier }).await.unwrap();
}

//! What an administrator does: applying, changing and deleting resources, and waiting for their status.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::object::KeyPair;
use ebb_core::pool::Redundancy;
use ebb_crds::{Dataset, DeletionPolicy, Kind, NodeState, StoragePool, StoragePoolStatus};
use ebb_operator::names::{ACCESS_KEY_ID, SECRET_ACCESS_KEY, dataset_secret};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::api::StoredSecret;
use super::scheduler::RACK_LABEL;
use crate::tally::note;
use crate::world::World;

pub const POOL: &str = "lake";
pub const SCRUB_INTERVAL: &str = "1h";

/// For each step of a run.
const PATIENCE: Duration = Duration::from_secs(20 * 60);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const SPARE_CHECK_INTERVAL: Duration = Duration::from_secs(20);
/// A status must stay as it is wanted for this long.
const STEADY: Duration = Duration::from_secs(2);

/// A size or a period, from its text.
pub fn setting<T: TryFrom<String, Error = String>>(text: &str) -> T {
    T::try_from(text.into()).unwrap()
}

pub fn random_pool() -> StoragePool {
    let (data, parity) = [(2, 1), (2, 1), (4, 2), (2, 2), (1, 1), (1, 2)][rand::random_range(0..6)];
    let fundamental = data.max(Redundancy { data, parity }.copies()) + usize::from(rand::random_ratio(1, 3));
    let seconds = |range: std::ops::Range<u32>| format!("{}s", rand::random_range(range));
    let has_racks = rand::random_ratio(1, 4);
    if has_racks {
        note("shared failure domains");
    }
    let spec = json!({
        "redundancy": {"erasure": {"data": data, "parity": parity}},
        "nodes": {
            "fundamental": fundamental,
            "failureDomain": if has_racks { RACK_LABEL } else { "kubernetes.io/hostname" },
        },
        "storage": {
            "size": "1Gi",
            // Such a block fills whole pages on one, two or four nodes, so that it can be encoded as it arrives.
            "blockSize": "16000",
            "segmentSize": "64Ki",
            "encodeAfter": seconds(1..15),
            "encodeOnArrivalFrom": if rand::random_ratio(3, 4) { "4Ki" } else { "1Mi" },
        },
        "power": {
            "mode": if rand::random_ratio(1, 8) { "AlwaysOn" } else { "Saving" },
            "idleTimeout": seconds(1..10),
            "model": {"bootTime": "1s"},
        },
        "repair": {
            "failoverAfter": seconds(1..4),
            "gracePeriod": seconds(4..12),
            "checkSleepersEvery": seconds(60..600),
            "maxDeferral": seconds(5..30),
            "maxRate": "4Mi",
            "scrubInterval": SCRUB_INTERVAL,
        },
        // These pools start at version 1, and are upgraded amid the faults.
        "upgrade": {"hold": rand::random_ratio(1, 3)},
    });
    tracing::info!("{spec}");
    StoragePool::new(POOL, serde_json::from_value(spec).unwrap())
}

/// A spare cannot take a place in a group that already has a node in its rack. The pool then asks for another spare.
pub async fn supply_spares(world: Arc<World>) {
    loop {
        sleep(SPARE_CHECK_INTERVAL).await;
        let map = world.map();
        let has_racks = world.current_pool().is_some_and(|pool| pool.spec.nodes.failure_domain == RACK_LABEL);
        let is_stuck = map.vacancies().iter().any(|vacancy| map.spares_for(vacancy).next().is_none());
        let has_spare = map.members.iter().filter(|member| member.is_spare()).count() >= map.waiting;
        if has_racks && is_stuck && has_spare {
            tracing::info!("nodes.waiting is raised");
            world.edit_pool(|pool| pool.spec.nodes.waiting += 1);
        }
    }
}

pub fn key_of(dataset: &str) -> KeyPair {
    KeyPair { id: format!("key-of-{dataset}"), secret: "simulated".into() }
}

/// Creates a Dataset with a key of the user's own, and waits until it is ready.
pub async fn create_dataset(world: &World, name: &str, policy: DeletionPolicy) {
    let key = key_of(name);
    let fields = [(ACCESS_KEY_ID.into(), key.id), (SECRET_ACCESS_KEY.into(), key.secret)].into();
    world.api.lock().secrets.insert(dataset_secret(name), StoredSecret { fields, is_managed: false });
    let spec = serde_json::from_value(json!({"pool": POOL, "deletionPolicy": policy})).unwrap();
    world.api.lock().create(Dataset::new(name, spec));
    let is_ready = || world.api.lock().get::<Dataset>(name).is_some_and(|dataset| dataset.is("Ready"));
    wait_for(world, &format!("the Dataset {name} is ready"), is_ready).await;
}

/// Deletes a resource, and waits until its finalizer has let it go.
pub async fn delete<K: Kind>(world: &World, name: &str) {
    world.api.lock().delete::<K>(name);
    let what = format!("the {} {name} has gone", K::kind(&()));
    wait_for(world, &what, || world.api.lock().get::<K>(name).is_none()).await;
}

pub async fn within<T>(world: &World, what: &str, work: impl Future<Output = T>) -> T {
    tracing::info!("waiting until {what}");
    if let Ok(result) = timeout(PATIENCE, work).await {
        return result;
    }
    tracing::info!("{:?}", world.map());
    let status = world.status();
    tracing::info!("{status:?}");
    let lacks = status.conditions.0.iter().filter(|condition| condition.status != "True");
    let lacks = Vec::from_iter(lacks.map(|condition| format!("{}: {}", condition.type_, condition.message)));
    panic!("it is never so that {what}: {lacks:?}")
}

pub async fn wait_for(world: &World, what: &str, holds: impl Fn() -> bool) {
    let wait = async {
        while !holds() {
            sleep(POLL_INTERVAL).await;
        }
    };
    within(world, what, wait).await;
}

/// Waits until the pool's status is up to date, and has been as `holds` wants it for a few rounds.
pub async fn until(world: &World, what: &str, holds: impl Fn(&StoragePoolStatus) -> bool) {
    let wait = async {
        let mut since = Instant::now();
        while since.elapsed() < STEADY {
            sleep(POLL_INTERVAL).await;
            if !world.current_pool().is_some_and(|pool| pool.status.as_ref().is_some_and(&holds)) {
                since = Instant::now();
            }
        }
    };
    within(world, what, wait).await;
}

pub fn is_whole(status: &StoragePoolStatus) -> bool {
    let is_unsettled = |state| matches!(state, NodeState::Pending | NodeState::Waking | NodeState::Unreachable);
    let conditions = ["Ready", "Protected", "Encoded", "Balanced", "Upgraded"];
    conditions.iter().all(|name| status.conditions.holds(name)) && !status.nodes.iter().any(|it| is_unsettled(it.state))
}

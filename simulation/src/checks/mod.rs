//! What must hold throughout a run. Above all, the pool's status must be true whenever it is said.

mod claims;
mod ground_truth;
mod protected;
mod redundancy;

use std::sync::Arc;
use std::time::Duration;

use ebb_crds::Kind;
use tokio::time::{Instant, sleep};

pub use self::claims::Claims;
use self::ground_truth::GroundTruth;
pub use self::protected::Harm;
use crate::world::World;

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// The disks are read this often, and each time that the pool begins to say that it is protected.
const AUDIT_INTERVAL: Duration = Duration::from_secs(12);

pub async fn run(world: Arc<World>) {
    let mut audited_at = Instant::now();
    loop {
        sleep(LOOK_INTERVAL).await;
        world.follow_claims();
        if world.current_pool().is_none() {
            continue;
        }
        let is_new_claim = world.claims.lock().protected_since().is_some_and(|since| since > audited_at);
        if is_new_claim || audited_at.elapsed() >= AUDIT_INTERVAL {
            audit(&world);
            audited_at = Instant::now();
        }
    }
}

/// Reads the disks, and holds them against each other and against the status.
pub fn audit(world: &World) {
    let Some(pool) = world.current_pool() else { return };
    let truth = GroundTruth::read(world);
    redundancy::check_copies(&truth);
    redundancy::check_parity(&truth);
    if pool.is("Protected") {
        protected::check(world, &pool, &truth);
    }
}

//! The processes that run the production controllers.

use std::sync::Arc;
use std::time::Duration;

use ebb_operator::Controllers;

use super::api::NAMESPACE;
use super::platform::Simulated;
use crate::life::Life;
use crate::world::World;

const BEAT: Duration = Duration::from_millis(500);

/// Starts one that remembers nothing, beside any that runs. No Lease keeps the two apart.
pub fn start_another(world: &Arc<World>) {
    let life = Life::new(tracing::info_span!("operator"), world.clock.clone());
    world.operators.lock().push(life.clone());
    world.claims.lock().forget();
    let platform = Simulated { world: world.clone(), life: life.clone() };
    drop(life.run(async move { Controllers::new(platform, BEAT).run(NAMESPACE).await }));
}

pub fn stop_all(world: &World) {
    for life in world.operators.lock().drain(..) {
        life.ended.cancel();
    }
    world.claims.lock().forget();
}

/// Leaves only the one that was started last.
pub fn stop_deposed(world: &World) {
    let mut operators = world.operators.lock();
    let deposed = operators.len().saturating_sub(1);
    for life in operators.drain(..deposed) {
        life.ended.cancel();
    }
    world.claims.lock().forget();
}

pub fn restart(world: &Arc<World>) {
    stop_all(world);
    start_another(world);
}

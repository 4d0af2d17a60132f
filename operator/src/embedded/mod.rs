//! The embedded pool: the same controllers, with resources in a folder and nodes as child processes.

mod error;
mod folder;
mod machines;
mod nodes;
mod platform;
mod process;
#[cfg(test)]
mod tests;
mod watch;
mod workers;

use std::time::Duration;

pub use self::error::Error;
pub use self::folder::{Folder, NAMESPACE, Occupancy};
use self::platform::Embedded;
pub use self::process::follow_parent;
use crate::Controllers;

const RECONCILE_INTERVAL: Duration = Duration::from_millis(250);

/// Runs the pools in `folder` until `stop`, and then ends every process that it started.
pub async fn run(folder: Folder, _occupancy: Occupancy, stop: impl Future<Output = ()>) {
    let controllers = Controllers::new(Embedded::new(folder), RECONCILE_INTERVAL);
    tokio::select! {
        () = stop => {}
        () = controllers.run(NAMESPACE) => {}
    }
    controllers.platform().shut_down().await;
}

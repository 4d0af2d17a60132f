//! The embedded pool: the same controllers, with resources in a folder and nodes as child processes.

mod folder;
mod machines;
mod nodes;
mod platform;
mod process;
mod workers;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use prometheus::Registry;
use tokio_util::task::AbortOnDropHandle;

pub use self::folder::{Folder, NAMESPACE};
use self::platform::Embedded;
pub use self::process::follow_parent;
use crate::context::{Context, Controlled};
use crate::platform::Resources;

const BEAT: Duration = Duration::from_millis(250);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// Runs the pools in `folder` until `stop`, and then ends every process that it started.
/// `_occupied` is the locks from [`Folder::occupy`].
pub async fn run(folder: Folder, _occupied: [std::fs::File; 2], stop: impl Future<Output = ()>) {
    let context = Arc::new(Context::new(Embedded::new(folder), &Registry::new(), BEAT));
    tokio::select! {
        () = stop => {}
        () = control::<ebb_crds::StoragePool>(&context) => {}
        () = control::<ebb_crds::Dataset>(&context) => {}
        () = control::<ebb_crds::DataJob>(&context) => {}
    }
    context.platform.shut_down().await;
}

/// Reconciles each resource when it changes and when it asks, one step at a time.
async fn control<K: Controlled>(context: &Arc<Context<Embedded>>) {
    let mut steps = HashMap::<String, AbortOnDropHandle<Option<Instant>>>::new();
    let mut seen = HashMap::new();
    loop {
        let resources = context.platform.list::<K>(NAMESPACE).await.unwrap_or_else(|error| {
            tracing::warn!("{error:#}");
            Vec::new()
        });
        seen.retain(|name, _| resources.iter().any(|resource| resource.name_any() == *name));
        steps.retain(|name, step| seen.contains_key(name) || !step.is_finished());
        for resource in resources {
            let (name, meta) = (resource.name_any(), resource.meta());
            let version =
                Some((meta.uid.clone(), meta.generation, meta.annotations.clone(), meta.deletion_timestamp.is_some()));
            let (known, due) = seen.entry(name.clone()).or_insert((None, None));
            if steps.get(&name).is_some_and(|step| !step.is_finished()) {
                continue;
            }
            if let Some(step) = steps.remove(&name) {
                *due = step.await.unwrap_or(Some(Instant::now()));
            }
            if *known != version || due.is_some_and(|due| due <= Instant::now()) {
                *known = version;
                let (context, key) = (context.clone(), name.clone());
                let step = async move {
                    loop {
                        match context.step::<K>(NAMESPACE, &name).await {
                            Some(Duration::ZERO) => tokio::task::yield_now().await,
                            wait => return wait.map(|wait| Instant::now() + wait),
                        }
                    }
                };
                steps.insert(key, AbortOnDropHandle::new(tokio::spawn(step)));
            }
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

//! A controller on a platform that has no watches, and is asked for its resources again and again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use kube::{Resource, ResourceExt};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::error::with_causes;
use crate::platform::Resources;
use crate::reconcile::{self, Controller, Requeue};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The parts of a resource whose change has it reconciled.
#[derive(PartialEq)]
struct Revision {
    uid: Option<String>,
    generation: Option<i64>,
    annotations: Option<BTreeMap<String, String>>,
    is_deleted: bool,
}

impl Revision {
    fn of(resource: &impl Resource) -> Self {
        let meta = resource.meta();
        Self {
            uid: meta.uid.clone(),
            generation: meta.generation,
            annotations: meta.annotations.clone(),
            is_deleted: meta.deletion_timestamp.is_some(),
        }
    }
}

#[derive(Default)]
struct Schedule {
    /// The revision for which the last reconciliation was started.
    reconciled: Option<Revision>,
    /// When the next reconciliation is due if nothing changes.
    due: Option<Instant>,
}

/// Reconciles each resource when it changes and when it asks, one step at a time.
pub(crate) async fn run<C: Controller>(controller: &Arc<C>, namespace: &'static str) {
    let mut tasks = HashMap::<String, AbortOnDropHandle<Option<Instant>>>::new();
    let mut schedules = HashMap::<String, Schedule>::new();
    loop {
        let resources = match controller.context().platform.list::<C::Resource>(namespace).await {
            Ok(resources) => resources,
            Err(error) => {
                tracing::warn!(kind = %C::Resource::kind(&()), namespace, "{}", with_causes(&error));
                Vec::new()
            }
        };
        let names = HashSet::<String>::from_iter(resources.iter().map(ResourceExt::name_any));
        schedules.retain(|name, _| names.contains(name));
        tasks.retain(|name, task| schedules.contains_key(name) || !task.is_finished());
        for resource in resources {
            let name = resource.name_any();
            let schedule = schedules.entry(name.clone()).or_default();
            if tasks.get(&name).is_some_and(|task| !task.is_finished()) {
                continue;
            }
            if let Some(task) = tasks.remove(&name) {
                // A task that has panicked is tried again at once.
                schedule.due = task.await.unwrap_or(Some(Instant::now()));
            }
            let revision = Some(Revision::of(&resource));
            let has_changed = schedule.reconciled != revision;
            let is_due = schedule.due.is_some_and(|due| due <= Instant::now());
            if !has_changed
                && is_due
                && let Some(rest) = controller.rest(&resource)
            {
                schedule.due = Some(Instant::now() + rest);
            } else if has_changed || is_due {
                schedule.reconciled = revision;
                let task = ebb_runtime::spawn(reconcile_until_idle(controller.clone(), namespace, name.clone()));
                tasks.insert(name, AbortOnDropHandle::new(task));
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Returns when the resource is next due.
async fn reconcile_until_idle<C: Controller>(
    controller: Arc<C>,
    namespace: &'static str,
    name: String,
) -> Option<Instant> {
    loop {
        match reconcile::step(&*controller, namespace, &name).await {
            Requeue::AT_ONCE => tokio::task::yield_now().await,
            Requeue::After(wait) => return Some(Instant::now() + wait),
            Requeue::OnChange => return None,
        }
    }
}

//! A controller on a platform that is asked for its resources again and again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use kube::{Resource, ResourceExt};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::error::with_causes;
use crate::platform::Resources;
use crate::reconcile::{self, Controller, Requeue};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// However often resources change, the pause after a listing is this many times as long as the listing.
const PAUSE_FACTOR: u32 = 4;
/// A shorter pause is left out.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);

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
    /// The controller has had news of the resource since the last reconciliation was started.
    has_news: bool,
}

/// The reconciliation of one resource.
struct Task {
    /// Gives the time at which the resource is next due.
    handle: AbortOnDropHandle<Option<Instant>>,
    ended: CancellationToken,
}

impl Task {
    fn start<C: Controller>(controller: Arc<C>, namespace: &'static str, name: String) -> Self {
        let ended = CancellationToken::new();
        let guard = ended.clone().drop_guard();
        let handle = ebb_runtime::spawn(async move {
            let _guard = guard;
            reconcile_until_idle(controller, namespace, name).await
        });
        Self { handle: AbortOnDropHandle::new(handle), ended }
    }

    fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }
}

struct Poller<'a, C> {
    controller: &'a Arc<C>,
    namespace: &'static str,
    tasks: HashMap<String, Task>,
    schedules: HashMap<String, Schedule>,
}

/// Reconciles each resource when it changes, when it asks, and when the controller has news of it, one step at a time.
/// An item of `changes` says that the resources are worth a look before the next poll.
pub(crate) async fn run<C: Controller>(controller: &Arc<C>, namespace: &'static str, changes: BoxStream<'static, ()>) {
    let mut poller = Poller { controller, namespace, tasks: HashMap::new(), schedules: HashMap::new() };
    let mut changes = changes.fuse();
    let mut news = controller.news().fuse();
    loop {
        let started = Instant::now();
        poller.poll().await;
        let next_poll = sleep(POLL_INTERVAL);
        let pause = (started.elapsed() * PAUSE_FACTOR).min(POLL_INTERVAL);
        if pause >= SHORTEST_PAUSE {
            sleep(pause).await;
        }
        tokio::select! {
            biased;
            Some(first) = news.next() => {
                poller.note_news(&first.name);
                while let Some(Some(further)) = news.next().now_or_never() {
                    poller.note_news(&further.name);
                }
            }
            Some(()) = changes.next() => {}
            Some(()) = poller.until_news_can_be_acted_on() => {}
            () = next_poll => {}
        }
    }
}

impl<C: Controller> Poller<'_, C> {
    async fn poll(&mut self) {
        let namespace = self.namespace;
        let resources = match self.controller.context().platform.list::<C::Resource>(namespace).await {
            Ok(resources) => resources,
            Err(error) => {
                tracing::warn!(kind = %C::Resource::kind(&()), namespace, "{}", with_causes(&error));
                Vec::new()
            }
        };
        let names = HashSet::<String>::from_iter(resources.iter().map(ResourceExt::name_any));
        self.schedules.retain(|name, _| names.contains(name));
        self.tasks.retain(|name, task| names.contains(name) || !task.has_ended());
        for resource in resources {
            self.reconcile_if_due(&resource).await;
        }
    }

    async fn reconcile_if_due(&mut self, resource: &C::Resource) {
        let name = resource.name_any();
        let schedule = self.schedules.entry(name.clone()).or_default();
        if self.tasks.get(&name).is_some_and(|task| !task.has_ended()) {
            return;
        }
        if let Some(task) = self.tasks.remove(&name) {
            // A task that has panicked is tried again at once.
            schedule.due = task.handle.await.unwrap_or(Some(Instant::now()));
        }
        let revision = Some(Revision::of(resource));
        let has_changed = schedule.reconciled != revision || schedule.has_news;
        let is_due = schedule.due.is_some_and(|due| due <= Instant::now());
        if !has_changed
            && is_due
            && let Some(rest) = self.controller.rest(resource)
        {
            schedule.due = Some(Instant::now() + rest);
        } else if has_changed || is_due {
            schedule.reconciled = revision;
            schedule.has_news = false;
            self.tasks.insert(name.clone(), Task::start(self.controller.clone(), self.namespace, name));
        }
    }

    fn note_news(&mut self, name: &str) {
        if let Some(schedule) = self.schedules.get_mut(name) {
            schedule.has_news = true;
        }
    }

    /// Waits for the end of a reconciliation during which news has come. It gives `None` at once if there is none.
    async fn until_news_can_be_acted_on(&self) -> Option<()> {
        let with_news = self.schedules.iter().filter(|(_, schedule)| schedule.has_news);
        let endings = with_news.filter_map(|(name, _)| Some(self.tasks.get(name)?.ended.cancelled()));
        FuturesUnordered::from_iter(endings).next().await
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

//! Why Kubernetes has refused to make a pod. Such a pod never exists, so only its owner's events say.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Event;
use kube::api::ListParams;
use kube::{Resource, ResourceExt};
use parking_lot::Mutex;

use super::platform::Kubernetes;

/// How long a list of a namespace's events is used.
const LISTING_LIFETIME: Duration = Duration::from_secs(3);

struct Listing {
    at: Instant,
    /// The latest refusal for each owner, by its uid.
    messages: HashMap<String, String>,
}

/// The listing of each namespace in which a pod has lately been missed.
#[derive(Default)]
pub(super) struct PodRefusals(Mutex<HashMap<String, Listing>>);

fn latest_messages(mut events: Vec<Event>) -> HashMap<String, String> {
    events.sort_by(|one, other| one.last_timestamp.cmp(&other.last_timestamp));
    events.into_iter().filter_map(|event| Some((event.involved_object.uid?, event.message?))).collect()
}

impl Kubernetes {
    /// The latest refusal of a pod of `owner`, a StatefulSet or a Job that lacks one.
    pub async fn pod_refusal(&self, owner: &impl Resource) -> Option<String> {
        let namespace = owner.namespace()?;
        let listings = &self.pod_refusals.0;
        listings.lock().retain(|_, listing| listing.at.elapsed() < LISTING_LIFETIME);
        if !listings.lock().contains_key(&namespace) {
            let refusals = ListParams::default().fields("reason=FailedCreate");
            let messages = match self.cluster.api::<Event>(&namespace).list(&refusals).await {
                Ok(events) => latest_messages(events.items),
                Err(error) => {
                    tracing::debug!(namespace, %error, "cannot list events");
                    HashMap::new()
                }
            };
            listings.lock().insert(namespace.clone(), Listing { at: Instant::now(), messages });
        }
        listings.lock().get(&namespace)?.messages.get(&owner.uid()?).cloned()
    }
}

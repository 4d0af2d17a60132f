//! What every status has.

use std::fmt::Debug;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Standard conditions. Each message says what is being waited for, and why.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
pub struct Conditions(pub Vec<Condition>);

impl Conditions {
    pub fn get(&self, name: &str) -> Option<&Condition> {
        self.0.iter().find(|condition| condition.type_ == name)
    }

    pub fn holds(&self, name: &str) -> bool {
        self.get(name).is_some_and(|condition| condition.status == "True")
    }

    /// Sets a condition. Its time changes only when its truth does.
    pub fn set(&mut self, name: &str, holds: bool, reason: &str, message: impl Into<String>) {
        let status = if holds { "True" } else { "False" }.to_string();
        let since = self.get(name).filter(|old| old.status == status).map(|old| old.last_transition_time.clone());
        let now = || Time(Timestamp::from_second((ebb_runtime::now().0 / 1000) as i64).unwrap_or_default());
        let new = Condition {
            type_: name.into(),
            status,
            reason: reason.into(),
            message: message.into(),
            last_transition_time: since.unwrap_or_else(now),
            observed_generation: None,
        };
        match self.0.iter_mut().find(|old| old.type_ == name) {
            Some(old) => *old = new,
            None => self.0.push(new),
        }
    }
}

pub trait Observed: Clone + Debug + Default + PartialEq + Serialize + Send + Sync {
    fn conditions(&self) -> &Conditions;

    /// Records which generation of the spec the status describes.
    fn observe(&mut self, generation: Option<i64>);

    /// The UID of the resource that the status describes. Release 0.1.0 recorded none.
    fn observed_uid(&self) -> Option<&str> {
        None
    }

    fn set_observed_uid(&mut self, _uid: Option<String>) {}
}

macro_rules! observed {
    ($($status:ty),*) => {$(
        impl Observed for $status {
            fn conditions(&self) -> &Conditions {
                &self.conditions
            }

            fn observe(&mut self, generation: Option<i64>) {
                self.observed_generation = generation;
                self.conditions.0.iter_mut().for_each(|condition| condition.observed_generation = generation);
            }

            fn observed_uid(&self) -> Option<&str> {
                self.observed_uid.as_deref()
            }

            fn set_observed_uid(&mut self, uid: Option<String>) {
                self.observed_uid = uid;
            }
        }
    )*};
}
observed!(crate::StoragePoolStatus, crate::DatasetStatus, crate::DataJobStatus);

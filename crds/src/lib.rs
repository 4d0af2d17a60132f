//! Ebb's resources, `ebbstore.io/v1alpha1`. `make crds` generates the chart's CRDs from these types, and the YAML
//! files in this crate's folder are links to those.
//!
//! The API server refuses a bad spec by the rules in the schema. [`Kind::check`] refuses the same specs
//! where there is no API server.

mod dataset;
mod definition;
mod job;
mod manifest;
mod pool;
mod records;
mod reference;
mod status;
mod units;

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::dataset::*;
pub use self::definition::definitions;
pub use self::job::*;
pub use self::manifest::{MAX_MANIFEST_BYTES, Manifest, ManifestError, read_manifests};
pub use self::pool::*;
pub use self::records::*;
pub use self::reference::reference;
pub use self::status::{Conditions, Observed};
pub use self::units::{Period, Size};

/// A spec that cannot work: the field, and the cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

fn require(holds: bool, message: &str) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid(message.into())) }
}

/// One of Ebb's three kinds of resource.
pub trait Kind:
    kube::Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + kube::core::object::HasSpec<Spec: PartialEq>
    + kube::core::object::HasStatus<Status: Observed>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
    /// Whether the resource can work, and may replace `old`.
    fn check(&self, old: Option<&Self>) -> Result<(), Invalid>;

    fn conditions(&self) -> &[k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition] {
        self.status().map_or(&[], |status| &status.conditions().0)
    }

    /// Whether `spec.deletionProtection` is set.
    fn is_protected_from_deletion(&self) -> bool {
        false
    }

    /// Whether the condition `name` is true.
    fn is(&self, name: &str) -> bool {
        self.status().is_some_and(|status| status.conditions().holds(name))
    }
}

/// The form of a resource's name, for the fields that name one. A rule on a field, unlike one on the whole resource,
/// lets a resource that was accepted earlier be changed and deleted.
const NAME_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

/// Whether Kubernetes would take `name` for a resource.
pub fn is_resource_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label =
        |label: &str| label.starts_with(plain) && label.ends_with(plain) && label.chars().all(|c| plain(c) || c == '-');
    name.len() <= 63 && name.split('.').all(is_label)
}

//! Having a node's PVC follow the pool's `storage`: its class while it has no volume, and its size once it has one.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use ebb_core::pool::{Member, PoolMap};
use ebb_crds::{Size, StoragePool};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, Preconditions};
use parking_lot::Mutex;
use serde_json::json;

use super::api::found;
use super::cache::get;
use super::error::ApiError;
use super::platform::Kubernetes;
use super::pool_objects::ASKED_CLASS;
use crate::names::{ResourceName, namespace_of};
use crate::platform::{RefusedGrowth, Result};

/// A refusal ends only when somebody changes the storage class or a quota.
const RETRY_REFUSED_GROWTH: Duration = Duration::from_secs(30);

struct Refusal {
    at: Instant,
    /// The size that was refused, in bytes.
    size: u64,
    message: String,
}

/// The last refusal to enlarge each PVC.
#[derive(Default)]
pub(super) struct GrowthRefusals(Mutex<HashMap<ResourceName, Refusal>>);

fn storage_size(sizes: Option<&BTreeMap<String, Quantity>>) -> Option<Size> {
    let Quantity(text) = sizes?.get("storage")?;
    Size::try_from(text.clone()).ok()
}

fn asked_size(claim: &PersistentVolumeClaim) -> Option<Size> {
    storage_size(claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref())
}

/// Whether the PVC has a volume, and has neither asked for `bytes` nor been given them.
fn is_smaller_than(claim: &PersistentVolumeClaim, bytes: u64) -> bool {
    let given = storage_size(claim.status.as_ref().and_then(|status| status.capacity.as_ref()));
    [asked_size(claim), given].iter().all(|size| size.as_ref().is_some_and(|size| size.get() < bytes))
}

fn is_pending(claim: &PersistentVolumeClaim) -> bool {
    claim.status.as_ref().and_then(|status| status.phase.as_deref()).is_none_or(|phase| phase == "Pending")
}

/// Whether the PVC is yet to be bound to a certain volume, or to be filled from a snapshot, as during a restore.
pub(super) fn awaits_existing_data(claim: &PersistentVolumeClaim) -> bool {
    let Some(spec) = &claim.spec else { return false };
    let has_source = spec.data_source.is_some() || spec.data_source_ref.is_some() || spec.selector.is_some();
    is_pending(claim) && (has_source || spec.volume_name.is_some())
}

fn awaits_blank_volume(claim: &PersistentVolumeClaim) -> bool {
    is_pending(claim) && !awaits_existing_data(claim)
}

fn class_of(claim: &PersistentVolumeClaim) -> Option<&String> {
    claim.spec.as_ref()?.storage_class_name.as_ref()
}

fn has_another_class(pool: &StoragePool, claim: &PersistentVolumeClaim) -> bool {
    match &pool.spec.storage.storage_class_name {
        Some(class) => class_of(claim) != Some(class),
        None => claim.annotations().contains_key(ASKED_CLASS),
    }
}

/// What a PVC without a volume waits for. The scheduler's own message names no class.
pub(super) fn awaited_volume(claim: &PersistentVolumeClaim) -> Option<String> {
    if !awaits_blank_volume(claim) {
        return None;
    }
    Some(match class_of(claim) {
        Some(class) => format!("its PVC waits for a volume of the storage class {class:?}"),
        None => "its PVC names no storage class, and the cluster has no default".into(),
    })
}

impl Kubernetes {
    pub async fn follow_spec(&self, pool: &StoragePool, member: &Member, claim: &PersistentVolumeClaim) -> Result<()> {
        if member.life.has_ended() {
            return Ok(());
        }
        if member.disk.is_none() && awaits_blank_volume(claim) && has_another_class(pool, claim) {
            return self.withdraw_claim(pool, claim).await;
        }
        if is_smaller_than(claim, pool.spec.storage.size.get()) {
            return self.grow_claim(pool, member).await;
        }
        self.growth_refusals.0.lock().remove(&ResourceName::beside(pool, &member.name));
        Ok(())
    }

    /// Deletes a PVC that has no volume, unless it has changed since it was seen. A later round makes it anew.
    async fn withdraw_claim(&self, pool: &StoragePool, claim: &PersistentVolumeClaim) -> Result<()> {
        let name = claim.name_any();
        tracing::info!(pool = %ResourceName::of(pool), claim = name, "replacing an unbound PVC of another class");
        let as_seen = Preconditions { uid: claim.uid(), resource_version: claim.resource_version() };
        let api = self.cluster.api::<PersistentVolumeClaim>(&namespace_of(pool));
        found(api.delete(&name, &DeleteParams::default().preconditions(as_seen)).await)?;
        Ok(())
    }

    async fn grow_claim(&self, pool: &StoragePool, member: &Member) -> Result<()> {
        let size = &pool.spec.storage.size;
        let claim = ResourceName::beside(pool, &member.name);
        let is_recent = |refusal: &Refusal| refusal.size == size.get() && refusal.at.elapsed() < RETRY_REFUSED_GROWTH;
        if self.growth_refusals.0.lock().get(&claim).is_some_and(is_recent) {
            return Ok(());
        }
        let growth = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size}}}}));
        let api = self.cluster.api::<PersistentVolumeClaim>(&claim.namespace);
        match api.patch(&claim.name, &Default::default(), &growth).await {
            Ok(_) => {
                self.growth_refusals.0.lock().remove(&claim);
            }
            Err(kube::Error::Api(status)) if status.code == 403 || status.is_invalid() => {
                let refusal = Refusal { at: Instant::now(), size: size.get(), message: status.message };
                self.growth_refusals.0.lock().insert(claim, refusal);
            }
            Err(error) => return Err(ApiError::from(error).into()),
        }
        Ok(())
    }

    pub fn refused_growth(&self, pool: &StoragePool, map: &PoolMap) -> Option<RefusedGrowth> {
        let live = || map.members.iter().filter(|member| !member.life.has_ended());
        let refusals = self.growth_refusals.0.lock();
        let mut of_pool = live().filter_map(|member| refusals.get(&ResourceName::beside(pool, &member.name)));
        let refusal = of_pool.find(|refusal| refusal.size == pool.spec.storage.size.get())?;
        let claims = live().filter_map(|member| get(&self.cache.claims, Some(&namespace_of(pool)), &member.name));
        let smallest_claim = claims.filter_map(|claim| asked_size(&claim)).min_by_key(Size::get);
        Some(RefusedGrowth { message: refusal.message.clone(), smallest_claim })
    }
}

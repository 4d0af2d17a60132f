//! Retaining, adopting and releasing a pool's volumes. Their PVCs have no owner, so a PVC that has a volume is deleted
//! only by [`Kubernetes::release_claims`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ebb_core::id::NodeId;
use ebb_core::pool::{Member, PoolMap};
use ebb_crds::{DeletionPolicy, StoragePool};
use k8s_openapi::api::core::v1::{
    PersistentVolume, PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use kube::api::Patch;
use kube::{Api, Resource, ResourceExt};
use serde_json::{Value, json};

use super::api::found;
use super::cache::get;
use super::claims::awaits_existing_data;
use super::error::ApiError;
use super::labels::POOL;
use super::machines::{claim_of, is_bound};
use super::platform::Kubernetes;
use super::pool_objects;
use crate::names::{ResourceName, namespace_of};
use crate::ownership::volume_policy;
use crate::platform::Result;

/// On a volume whose reclaim policy the operator has changed to `Retain`: the policy that it had before.
const FORMER_POLICY: &str = "ebbstore.io/former-reclaim-policy";
/// On a volume that a pool of this namespace and name may adopt after its claim has gone.
const RETAINED_FOR: &str = "ebbstore.io/retained-for";

/// What becomes of a volume when its PVC is deleted.
#[derive(PartialEq)]
struct Reclaim<'a> {
    policy: Option<&'a str>,
    /// The annotation [`FORMER_POLICY`].
    former_policy: Option<&'a str>,
    /// The annotation [`RETAINED_FOR`].
    retained_for: Option<&'a str>,
}

impl<'a> Reclaim<'a> {
    fn of(volume: &'a PersistentVolume) -> Self {
        let annotation = |key| volume.annotations().get(key).map(String::as_str);
        Self {
            policy: volume.spec.as_ref().and_then(|spec| spec.persistent_volume_reclaim_policy.as_deref()),
            former_policy: annotation(FORMER_POLICY),
            retained_for: annotation(RETAINED_FOR),
        }
    }
}

fn owner(pool: &StoragePool) -> String {
    ResourceName::of(pool).to_string()
}

fn is_live(object: &impl Resource) -> bool {
    object.meta().deletion_timestamp.is_none()
}

impl Kubernetes {
    pub fn volume(&self, claim: &PersistentVolumeClaim) -> Option<Arc<PersistentVolume>> {
        get(&self.cache.volumes, None, claim.spec.as_ref()?.volume_name.as_ref()?)
    }

    fn claims(&self, pool: &StoragePool) -> Vec<Arc<PersistentVolumeClaim>> {
        let ResourceName { namespace, name } = ResourceName::of(pool);
        self.cache.claims.state_filter(|claim| {
            claim.namespace().as_ref() == Some(&namespace) && claim.labels().get(POOL) == Some(&name)
        })
    }

    /// The volumes that are retained for the pool, by the name of the PVC that each has or had.
    fn retained(&self, pool: &StoragePool) -> BTreeMap<String, Arc<PersistentVolume>> {
        let owner = owner(pool);
        let namespace = pool.namespace();
        let volumes = self
            .cache
            .volumes
            .state_filter(|volume| volume.annotations().get(RETAINED_FOR) == Some(&owner) && is_live(volume));
        let mut by_claim = BTreeMap::new();
        for volume in volumes {
            if let Some(claim) = claim_of(&volume)
                && claim.namespace == namespace
                && let Some(name) = claim.name.clone()
            {
                by_claim.insert(name, volume);
            }
        }
        by_claim
    }

    pub fn find_volumes(&self, pool: &StoragePool) -> BTreeSet<NodeId> {
        let may_have_data = |claim: &PersistentVolumeClaim| self.volume(claim).is_some() || awaits_existing_data(claim);
        let bound = self.claims(pool).into_iter().filter(|claim| is_live(&**claim) && may_have_data(claim));
        let spec = pool.model();
        let names = bound.map(|claim| claim.name_any()).chain(self.retained(pool).into_keys());
        names.filter_map(|name| spec.node_named(&name)).collect()
    }

    async fn patch_volume(&self, volume: &PersistentVolume, patch: Value) -> Result<()> {
        let volumes = Api::<PersistentVolume>::all(self.cluster.0.clone());
        found(volumes.patch(&volume.name_any(), &Default::default(), &Patch::Merge(patch)).await)?;
        Ok(())
    }

    /// The retained volume that a node without a claim is to have again.
    pub fn volume_to_bind(&self, pool: &StoragePool, member: &Member) -> Option<Arc<PersistentVolume>> {
        if !member.wants_its_volume() {
            return None;
        }
        self.retained(pool).remove(&member.name)
    }

    async fn bind_again(&self, pool: &StoragePool, member: &Member, volume: &PersistentVolume) -> Result<()> {
        let names_old_claim = claim_of(volume).is_some_and(|claim| claim.uid.is_some());
        if names_old_claim {
            // Until Kubernetes has released it, the claim may exist and only be missing from the cache.
            if is_bound(volume) {
                return Ok(());
            }
            // Without the old claim's id, the volume is reserved for the next of that name.
            let version = json!({"resourceVersion": volume.resource_version()});
            let unbound = json!({"claimRef": {"uid": null, "resourceVersion": null}});
            self.patch_volume(volume, json!({"metadata": version, "spec": unbound})).await?;
        }
        let spec = volume.spec.clone().unwrap_or_default();
        let mut claim = pool_objects::volume_claim(pool, member);
        claim.spec = Some(PersistentVolumeClaimSpec {
            access_modes: spec.access_modes,
            // An absent class would mean the cluster's default, and an empty one means none.
            storage_class_name: Some(spec.storage_class_name.unwrap_or_default()),
            resources: Some(VolumeResourceRequirements { requests: spec.capacity, ..Default::default() }),
            volume_name: Some(volume.name_any()),
            ..Default::default()
        });
        self.create_claim(pool, claim).await
    }

    async fn create_claim(&self, pool: &StoragePool, claim: PersistentVolumeClaim) -> Result<()> {
        let api = self.cluster.api::<PersistentVolumeClaim>(&namespace_of(pool));
        match api.create(&Default::default(), &claim).await {
            Ok(_) => Ok(()),
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
            Err(error) => Err(ApiError::from(error).into()),
        }
    }

    pub async fn reconcile_claim(&self, pool: &StoragePool, map: &PoolMap, member: &Member) -> Result<()> {
        let namespace = namespace_of(pool);
        let Some(claim) = get(&self.cache.claims, Some(&namespace), &member.name) else {
            let is_new = member.disk.is_none() && !member.life.has_ended() && !map.is_provisional();
            if is_new {
                return self.create_claim(pool, pool_objects::volume_claim(pool, member)).await;
            }
            let Some(volume) = self.volume_to_bind(pool, member) else { return Ok(()) };
            return self.bind_again(pool, member, &volume).await;
        };
        if !is_live(&*claim) {
            self.delete_worker_groups_on(&claim).await?;
        }
        // The claim may be that of an earlier pool of this name, whose volume is being erased.
        if !is_live(&*claim) && member.disk.is_none() {
            return Ok(());
        }
        // Volumes that are being adopted are not this pool's to give away yet.
        if map.is_provisional() {
            return self.set_reclaim_policy(pool, &claim, DeletionPolicy::Retain).await;
        }
        let protected_dataset = pool.status.as_ref().and_then(|status| status.protected_dataset.as_ref());
        self.set_reclaim_policy(pool, &claim, volume_policy(pool, protected_dataset)).await?;
        self.follow_spec(pool, member, &claim).await
    }

    /// Under `Retain` a volume outlives its claim, and so it also outlives the deletion of the namespace.
    async fn set_reclaim_policy(
        &self,
        pool: &StoragePool,
        claim: &PersistentVolumeClaim,
        policy: DeletionPolicy,
    ) -> Result<()> {
        let Some(volume) = self.volume(claim) else { return Ok(()) };
        let current = Reclaim::of(&volume);
        let owner = owner(pool);
        let wanted = match policy {
            DeletionPolicy::Retain => Reclaim {
                policy: Some("Retain"),
                former_policy: current.policy.filter(|&policy| policy != "Retain").or(current.former_policy),
                retained_for: Some(&owner),
            },
            DeletionPolicy::Delete => {
                Reclaim { policy: current.former_policy.or(current.policy), former_policy: None, retained_for: None }
            }
        };
        if wanted == current {
            return Ok(());
        }
        let metadata = json!({"annotations": {FORMER_POLICY: wanted.former_policy, RETAINED_FOR: wanted.retained_for}});
        let spec = json!({"persistentVolumeReclaimPolicy": wanted.policy});
        self.patch_volume(&volume, json!({"metadata": metadata, "spec": spec})).await
    }

    /// Deletes a deleted pool's PVCs with their volumes, or retains both, as `policy` says.
    pub async fn release_claims(&self, pool: &StoragePool, policy: DeletionPolicy) -> Result<()> {
        let api = self.cluster.api::<PersistentVolumeClaim>(&namespace_of(pool));
        for claim in self.claims(pool) {
            self.set_reclaim_policy(pool, &claim, policy).await?;
            self.delete_worker_groups_on(&claim).await?;
            if policy == DeletionPolicy::Delete {
                found(api.delete(&claim.name_any(), &Default::default()).await)?;
            }
        }
        if policy == DeletionPolicy::Retain {
            return Ok(());
        }
        // The volumes of retired nodes, whose PVCs were deleted earlier, must not be taken for a pool.
        for volume in self.retained(pool).values() {
            self.patch_volume(volume, json!({"metadata": {"annotations": {RETAINED_FOR: null}}})).await?;
        }
        Ok(())
    }
}

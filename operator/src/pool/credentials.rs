//! A pool's credentials: the certificates of the operator and the nodes, and the pool's own S3 key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::{PoolMap, Presence};
use ebb_core::time::Timestamp;
use ebb_crds::StoragePool;
use ebb_protocol::calls::datasets::set_pool_key;
use ebb_protocol::tls::{Identity, Keyring};
use kube::ResourceExt;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Result;
use crate::exchange::PoolView;
use crate::names::{self, ResourceName};
use crate::platform::Platform;
use crate::secrets::{Issuer, Secrets};

/// How often the Secret with the pool's key is read again, to follow a change or replace a deleted one.
const KEY_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Certificates {
    issuer: Issuer,
    /// The operator's own certificate.
    keyring: Arc<Keyring>,
    keyring_expires: Timestamp,
    /// When each node's certificate expires.
    node_expiries: BTreeMap<NodeId, Timestamp>,
}

impl Certificates {
    /// Reads or creates the pool's CA, and issues the operator's certificate.
    pub async fn load(platform: &impl Platform, pool: &StoragePool) -> Result<Self> {
        let secret = names::authority_secret(&pool.name_any());
        let authority = Secrets::beside(platform, pool).ensure_authority(&secret).await?;
        let issuer = Issuer { authority, lifetime: pool.spec.certificates.lifetime.get() };
        let issued = issuer.issue(Identity::Operator)?;
        let keyring = Keyring::new(issued.credentials)?;
        Ok(Self { issuer, keyring, keyring_expires: issued.expires, node_expiries: BTreeMap::new() })
    }

    pub fn issuer(&self) -> &Issuer {
        &self.issuer
    }

    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.clone()
    }

    /// Keeps every certificate fresh, also those of sleeping nodes. A waking node's Secret is checked again.
    /// It goes on past a node whose Secret fails, and returns the last such error.
    pub async fn renew(&mut self, platform: &impl Platform, pool: &StoragePool, map: &PoolMap) -> Result<()> {
        self.issuer.lifetime = pool.spec.certificates.lifetime.get();
        if !self.issuer.is_fresh(self.keyring_expires) {
            let issued = self.issuer.issue(Identity::Operator)?;
            self.keyring.renew(issued.credentials)?;
            self.keyring_expires = issued.expires;
        }

        let secrets = Secrets::beside(platform, pool);
        let mut outcome = Ok(());
        for member in map.members.iter().filter(|member| !member.life.has_ended()) {
            let is_fresh = self.node_expiries.get(&member.id).is_some_and(|&expires| self.issuer.is_fresh(expires));
            let is_waking = member.presence == Presence::Waking && member.disk.is_some();
            if is_fresh && !is_waking {
                continue;
            }
            let name = names::node_secret(&member.name);
            match secrets.ensure_certificate(&name, &self.issuer, Identity::Node(member.id)).await {
                Ok(expires) => {
                    self.node_expiries.insert(member.id, expires);
                }
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }
}

/// Copies the pool's S3 key from its Secret to its metadata.
#[derive(Default)]
pub(super) struct PoolKey {
    call: Option<AbortOnDropHandle<ebb_protocol::Result<()>>>,
    stored_at: Option<Instant>,
}

impl PoolKey {
    /// Storing the key may wait for a failover, so it runs in the background, and a later round takes its result.
    pub async fn store(&mut self, platform: &impl Platform, pool: &StoragePool, view: &PoolView) -> Result<()> {
        if let Some(call) = self.call.take_if(|call| call.is_finished()) {
            match call.await? {
                Ok(()) => self.stored_at = Some(Instant::now()),
                Err(error) if error.is_transient() => {
                    tracing::debug!(pool = %ResourceName::of(pool), %error, "the pool's key will be stored later");
                }
                Err(error) => return Err(error.into()),
            }
        }
        let Ok(peer) = view.any_peer().cloned() else { return Ok(()) };
        let is_due = self.stored_at.is_none_or(|at| at.elapsed() > KEY_INTERVAL);
        if self.call.is_none() && is_due {
            let secret = names::pool_secret(&pool.name_any());
            let key = Secrets::beside(platform, pool).ensure_key(&secret, &view.s3, "").await?;
            let version = view.map.version;
            let call = ebb_runtime::spawn(async move { set_pool_key(&peer, version, key).await });
            self.call = Some(AbortOnDropHandle::new(call));
        }
        Ok(())
    }

    /// Forgets that the key was stored, so that it is stored again before the pool counts as ready.
    pub fn mark_unstored(&mut self) {
        self.call = None;
        self.stored_at = None;
    }

    pub fn is_stored(&self) -> bool {
        self.stored_at.is_some()
    }
}

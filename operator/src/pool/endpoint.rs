//! The configuration of the nodes' S3 endpoint, with the certificate from the pool's Secret.

use std::time::Duration;

use ebb_crds::{StoragePool, StoragePoolStatus};
use ebb_protocol::calls::control::EndpointConfig;
use tokio::time::Instant;

use crate::client_settings::{AUTHORITY, S3Access};
use crate::error::with_causes;
use crate::platform::{Platform, PlatformState};
use crate::secrets::{self, Secrets, field};

/// How soon a renewed certificate is noticed.
const RELOAD_INTERVAL: Duration = Duration::from_secs(10);
const CONDITION: &str = "CertificateReady";

#[derive(Clone, Copy)]
struct Loaded {
    at: Instant,
    /// The generation of the pool's spec.
    generation: Option<i64>,
}

#[derive(Default)]
pub(super) struct EndpointReconciler {
    config: EndpointConfig,
    /// The CA of the certificate, if its Secret has that.
    authority: Option<String>,
    external_endpoint: Option<String>,
    loaded: Option<Loaded>,
    /// Why the certificate cannot be used.
    fault: Option<String>,
}

impl EndpointReconciler {
    pub fn config(&self) -> &EndpointConfig {
        &self.config
    }

    pub fn access(&self, platform_state: &PlatformState) -> S3Access {
        S3Access {
            endpoint: platform_state.endpoint.clone(),
            external_endpoint: self.external_endpoint.clone(),
            bucket_hosts: platform_state.bucket_hosts.clone(),
            authority: self.authority.clone(),
            webhdfs: self.config.webhdfs,
        }
    }

    pub async fn refresh(
        &mut self,
        platform: &impl Platform,
        pool: &StoragePool,
        platform_state: &PlatformState,
        status: &mut StoragePoolStatus,
    ) {
        let is_stale =
            |loaded: Loaded| loaded.at.elapsed() > RELOAD_INTERVAL || loaded.generation != pool.metadata.generation;
        if self.loaded.is_none_or(is_stale) {
            self.reload(platform, pool, platform_state).await;
        }
        status.has_certificate = pool.spec.s3.tls.is_some() && (status.has_certificate || self.fault.is_none());
        match (&pool.spec.s3.tls, &self.fault) {
            (None, _) => status.conditions.0.retain(|condition| condition.type_ != CONDITION),
            (Some(_), Some(fault)) => status.conditions.set(CONDITION, false, "BadSecret", fault),
            (Some(tls), None) => {
                status.conditions.set(CONDITION, true, "Loaded", format!("from the Secret {}", tls.secret_ref.name))
            }
        }
    }

    async fn reload(&mut self, platform: &impl Platform, pool: &StoragePool, platform_state: &PlatformState) {
        let s3 = &pool.spec.s3;
        let mut domains = s3.domains.clone();
        domains.extend(platform_state.bucket_hosts.as_ref().map(|hosts| hosts.domain.clone()));
        self.config = EndpointConfig {
            domains,
            webhdfs: pool.spec.webhdfs.enabled,
            requires_tls: s3.tls.is_some(),
            certificate: None,
        };
        self.external_endpoint.clone_from(&s3.external_endpoint);
        self.loaded = Some(Loaded { at: Instant::now(), generation: pool.metadata.generation });
        self.fault = None;
        let Some(tls) = &s3.tls else {
            self.authority = None;
            return;
        };
        if let Err(error) = self.load_certificate(&Secrets::beside(platform, pool), &tls.secret_ref.name).await {
            self.fault = Some(format!("{}; nodes keep any certificate that they have", with_causes(&error)));
        }
    }

    /// Takes the certificate in the Secret `name`, if a node could serve with that.
    async fn load_certificate(
        &mut self,
        secrets: &Secrets<'_, impl Platform>,
        name: &str,
    ) -> Result<(), secrets::Error> {
        let secret = secrets.require(name).await?;
        let chain = field(&secret, name, "tls.crt")?;
        let key = field(&secret, name, "tls.key")?;
        let config = EndpointConfig { certificate: Some((chain, key)), ..self.config.clone() };
        config.server()?;
        self.config = config;
        self.authority = secret.get(AUTHORITY).filter(|pem| !pem.is_empty()).cloned();
        Ok(())
    }
}

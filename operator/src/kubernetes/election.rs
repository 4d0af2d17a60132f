//! One active replica, by a Lease. This only saves wasted work: every map is stored by compare-and-swap.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client};
use tokio::time::{sleep, timeout};

use super::api::{found, plain};

/// How long a lease must stand unchanged before another replica takes it, by that replica's own clock.
const DURATION: Duration = Duration::from_secs(15);
/// How long a holder goes on without a renewal.
const DEADLINE: Duration = Duration::from_secs(10);
const INTERVAL: Duration = Duration::from_secs(2);
/// How long a holder that resigns waits for a successor. Each replica looks once in every [`INTERVAL`].
const OFFER: Duration = Duration::from_secs(5);

pub(super) struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
}

impl Election {
    pub fn new(client: Client, name: &str) -> Self {
        let identity = format!("{}_{}", std::env::var("HOSTNAME").unwrap_or_default(), ebb_runtime::new_uid());
        Self { api: Api::default_namespaced(client), name: name.into(), identity }
    }

    /// Returns when this replica holds the lease, with the moment at which it asked.
    pub async fn win(&self) -> Instant {
        let mut seen = (None, Instant::now());
        loop {
            let asked = Instant::now();
            let is_free = |lease: &Lease| {
                if seen.0 != lease.metadata.resource_version {
                    seen = (lease.metadata.resource_version.clone(), Instant::now());
                }
                holder(lease).is_none() || seen.1.elapsed() > DURATION
            };
            match timeout(DEADLINE, self.write(is_free, Some(&self.identity))).await {
                Ok(Ok(true)) => return asked,
                Ok(Ok(false)) | Err(_) => {}
                Ok(Err(error)) => tracing::warn!("cannot take the lease: {error:#}"),
            }
            sleep(INTERVAL).await;
        }
    }

    /// Renews the lease, and returns only when it may have passed to another.
    pub async fn keep(&self, renewed: &mut Instant) -> anyhow::Error {
        loop {
            sleep(INTERVAL).await;
            let asked = Instant::now();
            match timeout(DEADLINE.saturating_sub(renewed.elapsed()), self.write(|_| false, Some(&self.identity))).await
            {
                Ok(Ok(true)) => *renewed = asked,
                Ok(Err(error)) if renewed.elapsed() < DEADLINE => tracing::warn!("cannot renew the lease: {error:#}"),
                _ => return anyhow!("this replica has lost the lease {}", self.name),
            }
        }
    }

    /// Lets a successor start at once.
    pub async fn resign(&self) -> Result<()> {
        timeout(INTERVAL, self.write(|_| false, None)).await?.map(drop)
    }

    /// Leaves the lease free for long enough that a replica which stands by takes it. If none does, this one has it
    /// again, and the moment at which it asked is returned.
    pub async fn offer(&self) -> Result<Instant> {
        if let Err(error) = self.resign().await {
            tracing::warn!("cannot give up the lease: {error:#}");
        }
        sleep(OFFER).await;
        let asked = Instant::now();
        let is_ours = timeout(DEADLINE, self.write(|lease| holder(lease).is_none(), Some(&self.identity))).await??;
        ensure!(is_ours, "this replica is cut off from a pool, and has passed the lease {} on", self.name);
        Ok(asked)
    }

    /// Gives the lease to `new` if it is ours or `is_free`, and says whether it did.
    async fn write(&self, is_free: impl FnOnce(&Lease) -> bool, new: Option<&str>) -> Result<bool> {
        let old = found(self.api.get(&self.name).await)?;
        if old.as_ref().is_some_and(|old| holder(old) != Some(&self.identity) && !is_free(old)) {
            return Ok(false);
        }
        let mut lease = old.clone().unwrap_or_default();
        lease.metadata.name = Some(self.name.clone());
        lease.spec = Some(LeaseSpec {
            holder_identity: new.map(Into::into),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..Default::default()
        });
        let params = Default::default();
        let written = if old.is_some() {
            self.api.replace(&self.name, &params, &lease).await
        } else {
            self.api.create(&params, &lease).await
        };
        written.map(|_| true).map_err(plain)
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}

//! The election of one active replica, by a Lease. Safety does not rest on it, since every map is stored by
//! compare-and-swap.

use std::pin::pin;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client};
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};

use super::api::found;
use super::error::ApiError;
use crate::error::with_causes;

/// How long a lease must stand unchanged before another replica takes it, by that replica's own clock.
const LEASE_DURATION: Duration = Duration::from_secs(15);
/// How long a holder goes on without a renewal.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const INTERVAL: Duration = Duration::from_secs(2);
/// How long a holder that resigns waits for a successor. Each replica looks once in every [`INTERVAL`].
const OFFER: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error("this replica has lost the lease {lease}")]
    Lost { lease: String },
    #[error("this replica is cut off from a pool, and has passed the lease {lease} on")]
    PassedOn { lease: String },
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Timeout(#[from] Elapsed),
}

/// How an attempt to write the lease has ended.
enum Attempt {
    Written,
    HeldByAnother,
}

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

    /// Returns when this replica holds the lease, with the moment at which it asked for it.
    pub async fn win(&self) -> Instant {
        let mut seen_version = None;
        let mut unchanged_since = Instant::now();
        loop {
            let asked = Instant::now();
            let is_free = |lease: &Lease| {
                if seen_version != lease.metadata.resource_version {
                    seen_version = lease.metadata.resource_version.clone();
                    unchanged_since = Instant::now();
                }
                holder(lease).is_none() || unchanged_since.elapsed() > LEASE_DURATION
            };
            match timeout(RENEW_DEADLINE, self.write(is_free, Some(&self.identity))).await {
                Ok(Ok(Attempt::Written)) => return asked,
                Ok(Ok(Attempt::HeldByAnother)) => {}
                Ok(Err(error)) => tracing::warn!("cannot take the lease: {}", with_causes(&error)),
                Err(_timed_out) => {}
            }
            sleep(INTERVAL).await;
        }
    }

    /// Renews the lease, and returns only when it may have passed to another.
    pub async fn keep(&self, renewed: &mut Instant) -> LeaseError {
        loop {
            sleep(INTERVAL).await;
            let asked = Instant::now();
            let time_left = RENEW_DEADLINE.saturating_sub(renewed.elapsed());
            match timeout(time_left, self.write(|_| false, Some(&self.identity))).await {
                Ok(Ok(Attempt::Written)) => *renewed = asked,
                Ok(Err(error)) if renewed.elapsed() < RENEW_DEADLINE => {
                    tracing::warn!("cannot renew the lease: {}", with_causes(&error))
                }
                _ => return LeaseError::Lost { lease: self.name.clone() },
            }
        }
    }

    /// Keeps the lease until `work` ends, and offers it to others whenever `until_cut_off` returns. The work stands
    /// still while the lease is on offer, and goes on if nobody takes it.
    pub async fn hold<T>(
        &self,
        mut renewed: Instant,
        work: impl Future<Output = T>,
        until_cut_off: impl AsyncFn(),
    ) -> Result<T, LeaseError> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                error = self.keep(&mut renewed) => return Err(error),
                outcome = &mut work => return Ok(outcome),
                () = until_cut_off() => {}
            }
            tracing::warn!("this replica is cut off from a pool, and lets another one try");
            renewed = self.offer().await?;
        }
    }

    /// Lets a successor start at once.
    pub async fn resign(&self) -> Result<(), LeaseError> {
        timeout(INTERVAL, self.write(|_| false, None)).await??;
        Ok(())
    }

    /// Leaves the lease free for long enough that a replica which stands by takes it. If none does, this one has it
    /// again, and the moment at which it asked is returned.
    async fn offer(&self) -> Result<Instant, LeaseError> {
        if let Err(error) = self.resign().await {
            tracing::warn!("cannot give up the lease: {}", with_causes(&error));
        }
        sleep(OFFER).await;
        let asked = Instant::now();
        let is_free = |lease: &Lease| holder(lease).is_none();
        match timeout(RENEW_DEADLINE, self.write(is_free, Some(&self.identity))).await?? {
            Attempt::Written => Ok(asked),
            Attempt::HeldByAnother => Err(LeaseError::PassedOn { lease: self.name.clone() }),
        }
    }

    /// Gives the lease to `new_holder`, if this replica holds it or it `is_free`.
    async fn write(&self, is_free: impl FnOnce(&Lease) -> bool, new_holder: Option<&str>) -> Result<Attempt, ApiError> {
        let old = found(self.api.get(&self.name).await)?;
        if old.as_ref().is_some_and(|old| holder(old) != Some(&self.identity) && !is_free(old)) {
            return Ok(Attempt::HeldByAnother);
        }
        let mut lease = old.clone().unwrap_or_default();
        lease.metadata.name = Some(self.name.clone());
        lease.spec = Some(LeaseSpec {
            holder_identity: new_holder.map(Into::into),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..Default::default()
        });
        let params = Default::default();
        if old.is_some() {
            self.api.replace(&self.name, &params, &lease).await?;
        } else {
            self.api.create(&params, &lease).await?;
        }
        Ok(Attempt::Written)
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::sync::Arc;

    use parking_lot::Mutex;
    use serde_json::{Value, json};
    use tokio::sync::Notify;

    use super::*;
    use crate::kubernetes::tests::{Request, serve};

    /// An API server with one Lease, which is free at first.
    struct Server {
        client: Client,
        /// The holder after each write.
        holders: Arc<Mutex<Vec<Value>>>,
    }

    impl Server {
        async fn start() -> Self {
            let holders = Arc::<Mutex<Vec<Value>>>::default();
            let noted = holders.clone();
            let mut lease = json!({"metadata": {"name": "ebb-operator", "resourceVersion": "0"}});
            let answer = move |Request { line, body }| {
                if line.starts_with("GET") {
                    return (200, lease.clone());
                }
                if body["metadata"]["resourceVersion"] != lease["metadata"]["resourceVersion"] {
                    return (409, json!({"status": "Failure", "reason": "Conflict", "code": 409}));
                }
                let mut holders = noted.lock();
                holders.push(body["spec"]["holderIdentity"].clone());
                lease = body;
                lease["metadata"]["resourceVersion"] = json!(holders.len().to_string());
                (200, lease.clone())
            };
            Self { client: serve(answer).await, holders }
        }

        fn replica(&self) -> Election {
            Election::new(self.client.clone(), "ebb-operator")
        }

        /// The holders in their order, without renewals.
        fn succession(&self) -> Vec<Value> {
            let mut holders = self.holders.lock().clone();
            holders.dedup();
            holders
        }
    }

    #[tokio::test]
    async fn a_replica_that_hears_nobody_passes_the_lease_to_one_that_stands_by() {
        let server = Server::start().await;
        let deaf = server.replica();
        let standby = server.replica();
        let won = deaf.win().await;
        let is_cut_off = async || ();
        let (ended, _) = tokio::join!(deaf.hold(won, pending::<()>(), is_cut_off), standby.win());
        assert!(ended.unwrap_err().to_string().contains("has passed the lease"));
        assert!(server.succession().ends_with(&[json!(deaf.identity), Value::Null, json!(standby.identity)]));
    }

    #[tokio::test]
    async fn a_replica_that_hears_nobody_and_is_alone_takes_the_lease_back_and_goes_on() {
        let server = Server::start().await;
        let alone = server.replica();
        let won = alone.win().await;
        let cut_off = Notify::new();
        let work = async {
            cut_off.notify_one();
            while !server.succession().contains(&Value::Null) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        alone.hold(won, work, async || cut_off.notified().await).await.unwrap();
        assert_eq!(server.succession(), [json!(alone.identity), Value::Null, json!(alone.identity)]);
    }
}

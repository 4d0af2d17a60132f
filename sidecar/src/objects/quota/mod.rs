//! Keeping tenants within their quotas.
//!
//! One node keeps the accounts, so that writes through different nodes cannot each take the last of the room. It keeps
//! them in memory, and a successor measures what the tenants hold. Only the writes that are being committed during such
//! a failover can therefore exceed a quota.

mod accounts;
mod measure;

use ebb_core::id::Uid;
use ebb_core::object::{Refusal, rows};
use ebb_core::tenant;
use ebb_protocol::calls::quotas::{AskQuota, QuotaAnswer, SettleQuota};
use ebb_runtime::new_uid;

pub(super) use self::accounts::{Accounts, routes};
use super::{Error, Objects, Result};

/// A shorter body costs little to receive, so it is checked only once, when it is committed.
const LEAST_BYTES_CHECKED_EARLY: u64 = 1 << 20;

/// The room that has been reserved for one write. It is empty if no quota applies.
#[must_use = "until a reservation is settled or expires, its bytes count twice"]
pub(crate) struct Reservation(Option<SettleQuota>);

impl Objects {
    /// Refuses the bucket of a former tenant, which takes no writes at all.
    pub(crate) fn require_writable(&self, bucket: &str) -> Result<(), Refusal> {
        self.namespace_with_quota(bucket).map(drop)
    }

    /// Refuses a long write to `bucket` that will not fit, before its bytes are received.
    pub(crate) async fn expect_room(&self, bucket: &str, bytes: u64) -> Result<()> {
        match self.namespace_with_quota(bucket)? {
            Some(namespace) if bytes >= LEAST_BYTES_CHECKED_EARLY => self.ask_quota(namespace, bytes, None).await,
            _ => Ok(()),
        }
    }

    /// Reserves room for a write to `bucket` that is about to be committed.
    pub(crate) async fn reserve(&self, bucket: &str, bytes: u64) -> Result<Reservation> {
        let namespace = self.namespace_with_quota(bucket)?;
        let Some(namespace) = namespace.filter(|_| bytes > 0) else { return Ok(Reservation(None)) };
        let id = new_uid();
        self.ask_quota(namespace, bytes, Some(id)).await?;
        Ok(Reservation(Some(SettleQuota { namespace: namespace.into(), bytes, reservation: id })))
    }

    /// Ends a reservation, and passes on the `outcome` of its write.
    pub(crate) async fn settle<T>(&self, Reservation(call): Reservation, outcome: Result<T>) -> Result<T> {
        // After a failure of the store the write may yet be applied, so its reservation is left to expire.
        let has_ended = !matches!(outcome, Err(Error::Store(_)));
        if let Some(call) = call.filter(|_| has_ended)
            && let Err(error) = Box::pin(self.meta.ask(rows::directory(), |_| call.clone())).await
        {
            tracing::debug!(%error, "a reservation is left to expire");
        }
        outcome
    }

    /// The namespace of `bucket`, if that is a tenant's with a quota. It refuses the bucket of a former tenant.
    fn namespace_with_quota<'a>(&self, bucket: &'a str) -> Result<Option<&'a str>, Refusal> {
        let Some(namespace) = tenant::namespace_of(bucket) else { return Ok(None) };
        match self.peers.map().tenant(namespace) {
            Some(tenant) => Ok(tenant.quota_bytes.map(|_| namespace)),
            None => Err(Refusal::NotATenant(namespace.into())),
        }
    }

    async fn ask_quota(&self, namespace: &str, bytes: u64, reservation: Option<Uid>) -> Result<()> {
        let call = |_| AskQuota { namespace: namespace.into(), bytes, reservation };
        match Box::pin(self.meta.ask(rows::directory(), call)).await? {
            QuotaAnswer::Fits => Ok(()),
            QuotaAnswer::Exceeds { quota_bytes, used_bytes } => {
                Err(Refusal::QuotaExceeded { quota_bytes, used_bytes, bytes }.into())
            }
        }
    }
}

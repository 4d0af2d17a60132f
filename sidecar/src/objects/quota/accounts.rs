//! The tenants' accounts, on the node that keeps them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::Epoch;
use ebb_core::object::rows;
use ebb_core::pool::Monotonic;
use ebb_core::tenant::{Account, Fit, Tenant};
use ebb_protocol::calls::metadata::primary_of;
use ebb_protocol::calls::quotas::{AskQuota, QuotaAnswer, SettleQuota};
use ebb_protocol::transport::{Access, Router};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::objects::Objects;
use crate::{Error, Result};

/// The pause after a measurement is this many times as long as it took, so that a tenant that goes on writing at its
/// quota costs the others little.
const PAUSE_FACTOR: u32 = 4;
/// A measurement that had to wait for a failover says nothing of what the next will cost.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub(in crate::objects) fn routes(router: &mut Router, objects: &Objects) {
    router.route(Access::Pool, objects, async |objects: Objects, call: AskQuota| objects.answer_quota(call).await);
    router.route(Access::Pool, objects, async |objects: Objects, call: SettleQuota| {
        let (kept, _) = objects.account(&call.namespace)?;
        kept.account.lock().settle(call.reservation, call.bytes);
        Ok(())
    });
}

/// Each tenant's account, by the tenant's namespaces.
#[derive(Default)]
pub(in crate::objects) struct Accounts(Mutex<BTreeMap<BTreeSet<String>, Arc<KeptAccount>>>);

struct KeptAccount {
    opened_at: Instant,
    account: Mutex<Account>,
    /// When the last measurement began and ended. The lock is held for the whole of each.
    last_measurement: tokio::sync::Mutex<Option<(Instant, Instant)>>,
}

/// What the present map says of a tenant.
struct Terms {
    tenant: Tenant,
    /// `u64::MAX` if the tenant has no quota. A node with an older map may still ask about a write then.
    quota_bytes: u64,
    epoch: Epoch,
}

impl KeptAccount {
    fn new() -> Self {
        Self { opened_at: Instant::now(), account: Mutex::default(), last_measurement: Default::default() }
    }

    fn now(&self) -> Monotonic {
        Monotonic(self.opened_at.elapsed())
    }

    fn admit(&self, call: &AskQuota, terms: &Terms) -> Fit {
        let mut account = self.account.lock();
        match call.reservation {
            Some(id) => account.reserve(id, call.bytes, terms.quota_bytes, terms.epoch, self.now()),
            None => account.judge(call.bytes, terms.quota_bytes, terms.epoch),
        }
    }
}

impl Objects {
    /// The account of the tenant that has `namespace`. It fails unless this node keeps the accounts.
    fn account(&self, namespace: &str) -> Result<(Arc<KeptAccount>, Terms)> {
        let map = self.peers.map();
        let (_, keeper) = primary_of(&map, rows::directory())?;
        if keeper != self.peers.id {
            return Err(Error::Moved("another node keeps the tenants' accounts".into()));
        }
        let tenant = map.tenant(namespace).ok_or_else(|| Error::Moved("the pool's tenants have changed".into()))?;

        let mut accounts = self.accounts.0.lock();
        if !accounts.contains_key(&tenant.namespaces) {
            accounts.retain(|namespaces, _| map.tenants.iter().any(|tenant| tenant.namespaces == *namespaces));
        }
        let kept = accounts.entry(tenant.namespaces.clone()).or_insert_with(|| Arc::new(KeptAccount::new()));
        let quota_bytes = tenant.quota_bytes.unwrap_or(u64::MAX);
        Ok((kept.clone(), Terms { tenant: tenant.clone(), quota_bytes, epoch: map.epoch }))
    }

    /// A write is refused only by a measurement that began after it had arrived, so what was deleted earlier is room.
    async fn answer_quota(&self, call: AskQuota) -> Result<QuotaAnswer> {
        let arrived_at = Instant::now();
        let (kept, terms) = self.account(&call.namespace)?;
        if kept.admit(&call, &terms) == Fit::Fits {
            return Ok(QuotaAnswer::Fits);
        }
        self.measure_since(arrived_at, &kept, &terms).await?;
        match kept.admit(&call, &terms) {
            Fit::Fits => Ok(QuotaAnswer::Fits),
            Fit::Exceeds { used_bytes } => Ok(QuotaAnswer::Exceeds { quota_bytes: terms.quota_bytes, used_bytes }),
            Fit::Unknown => Err(Error::Unavailable("the pool's map has changed meanwhile".into())),
        }
    }

    /// Returns once the account has had a measurement that began after `since`. Callers that wait together share one.
    async fn measure_since(&self, since: Instant, kept: &KeptAccount, terms: &Terms) -> Result<()> {
        let mut last_measurement = kept.last_measurement.lock().await;
        if let Some((began_at, ended_at)) = *last_measurement {
            if began_at > since {
                return Ok(());
            }
            let pause = ((ended_at - began_at) * PAUSE_FACTOR).min(LONGEST_PAUSE);
            tokio::time::sleep_until(ended_at + pause).await;
        }
        let began_at = Instant::now();
        let measurement = kept.account.lock().begin_measurement(self.peers.map().epoch, kept.now());
        let found_bytes = self.bytes_held_by(&terms.tenant).await?;
        kept.account.lock().end_measurement(measurement, found_bytes);
        *last_measurement = Some((began_at, Instant::now()));
        Ok(())
    }
}

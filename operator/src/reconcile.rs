//! The steps that every reconciliation has: the finalizer, the status, the metrics and the retry.

use std::time::Duration;

use async_trait::async_trait;
use ebb_crds::{Kind, Observed};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use kube::core::object::HasStatus;
use kube::{Resource, ResourceExt};
use tokio::time::Instant;

use crate::context::Context;
use crate::error::with_causes;
use crate::names::{FINALIZER, ResourceName};
use crate::ownership::has_status_of_another;
use crate::platform::{self, EventKind, Finalizer, Platform, Resources};

const RETRY_AFTER_ERROR: Duration = Duration::from_secs(1);

/// When a resource is reconciled again. A change to it always has it reconciled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Requeue {
    OnChange,
    After(Duration),
}

impl Requeue {
    pub const AT_ONCE: Self = Self::After(Duration::ZERO);
}

/// How far the cleaning up after a deleted resource has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cleanup {
    Unfinished,
    Finished,
}

#[async_trait]
pub(crate) trait Controller: Send + Sync + 'static {
    type Resource: Kind;
    type Platform: Platform;
    type Error: std::error::Error + From<platform::Error> + Send;

    /// Whether a status that was restored from another resource is removed before the resource is reconciled.
    const DISCARDS_RESTORED_STATUS: bool = true;

    fn context(&self) -> &Context<Self::Platform>;

    /// Moves the world towards the spec, and describes it in `status`, which is stored even after an error.
    async fn reconcile(
        &self,
        resource: &Self::Resource,
        status: &mut <Self::Resource as HasStatus>::Status,
    ) -> Result<Requeue, Self::Error>;

    /// How long the resource can be left alone, if memory alone shows that it needs nothing. It may be a cached copy.
    fn rest(&self, _: &Self::Resource) -> Option<Duration> {
        None
    }

    /// Names the resources that are to be reconciled at once, because of something that the platform does not see.
    fn news(&self) -> BoxStream<'static, ResourceName> {
        stream::empty().boxed()
    }

    /// Cleans up after a deletion.
    async fn finalize(&self, resource: &Self::Resource) -> Result<Cleanup, Self::Error>;
}

/// One reconciliation. It reads the resource afresh, so that it never acts on a status older than its own.
pub(crate) async fn step<C: Controller>(controller: &C, namespace: &str, name: &str) -> Requeue {
    let started = Instant::now();
    let result = try_step(controller, namespace, name).await;
    let kind = C::Resource::kind(&());
    controller.context().metrics.reconciled(&kind, result.is_ok(), started.elapsed());
    match result {
        Ok(requeue) => requeue,
        Err(error) => {
            tracing::warn!(%kind, namespace, name, "{}", with_causes(&error));
            Requeue::After(RETRY_AFTER_ERROR)
        }
    }
}

async fn try_step<C: Controller>(controller: &C, namespace: &str, name: &str) -> Result<Requeue, C::Error> {
    let platform = &controller.context().platform;
    let Some(mut resource) = platform.get::<C::Resource>(namespace, name).await? else {
        return Ok(Requeue::OnChange);
    };
    let has_finalizer = resource.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    let is_deleted = resource.meta().deletion_timestamp.is_some();
    if is_deleted && has_finalizer && resource.is_protected_from_deletion() {
        let message = "it has been deleted, and stays in service until spec.deletionProtection is lifted";
        platform.event(&resource, "DeletionHeld", message, EventKind::Warning).await;
    } else if is_deleted {
        if has_finalizer {
            let cleanup = controller.finalize(&resource).await?;
            if cleanup == Cleanup::Unfinished {
                return Ok(Requeue::AT_ONCE);
            }
        }
        platform.set_finalizer(&resource, Finalizer::Absent).await?;
        return Ok(Requeue::OnChange);
    }
    if !has_finalizer {
        platform.set_finalizer(&resource, Finalizer::Present).await?;
    }
    let is_restored = has_status_of_another(&resource);
    if is_restored && C::DISCARDS_RESTORED_STATUS {
        platform.clear_status(&resource).await?;
        return Ok(Requeue::AT_ONCE);
    }

    let mut status = resource.status().cloned().unwrap_or_default();
    if !is_restored {
        status.set_observed_uid(resource.uid());
    }
    let result = controller.reconcile(&resource, &mut status).await;
    status.observe(resource.meta().generation);
    if resource.status() != Some(&status) {
        *resource.status_mut() = Some(status);
        platform.set_status(&resource).await?;
    }
    result
}

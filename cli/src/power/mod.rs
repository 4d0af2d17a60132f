//! `ebb plan`, `ebb wake` and `ebb where`.

mod locate;
mod plan;
mod waiting;

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ebb_crds::{NodeSet, NodeState, NodeStatus, Period, StoragePool, WAKE_ANNOTATION};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

pub use self::locate::Where;
pub use self::plan::Plan;
use self::waiting::Commentary;
use crate::session::{Reach, Session};

pub fn kilowatt_hours(joules: f64) -> String {
    format!("{:.3} kWh", joules / 3.6e6)
}

#[derive(clap::Args)]
pub struct Wake {
    /// The nodes to wake [default: all that are not lost]
    nodes: Vec<String>,
    /// How long they stay awake; 0s ends an earlier request [default: the pool's idleTimeout]
    #[arg(long = "for", value_name = "DURATION", value_parser = |text: &str| Period::try_from(text.to_string()))]
    period: Option<Period>,
    /// Return at once, without waiting for them to answer
    #[arg(long)]
    no_wait: bool,
}

fn can_wake(node: &NodeStatus) -> bool {
    node.set != NodeSet::Fundamental
        && !matches!(node.state, NodeState::Lost | NodeState::Pending | NodeState::Leaving | NodeState::Retired)
}

/// The pool's wake annotation, which is empty if there is none.
fn wake_request(pool: &StoragePool) -> &str {
    pool.annotations().get(WAKE_ANNOTATION).map_or("", String::as_str)
}

/// Whether every node that the pool is asked to keep awake is awake or has failed.
fn have_all_woken(pool: &StoragePool) -> bool {
    let Some(status) = &pool.status else { return false };
    let requested = pool.kept_awake();
    let is_awaited = |node: &NodeStatus| {
        requested.contains(&node.name)
            && matches!(node.state, NodeState::Asleep | NodeState::Stopping | NodeState::Waking)
    };
    !status.nodes.iter().any(is_awaited)
}

/// Keeps a pool's parity awake for as long as a command needs it, and a little longer if that is killed.
///
/// The lease shares one annotation with `ebb wake`. It includes the nodes of the request that it displaces, and puts
/// that request back when it ends.
pub struct WakeLease<'a, R> {
    session: &'a Session<R>,
    /// The pool as it was with the last request that was not this lease's.
    pool: StoragePool,
    /// The request that this lease has last written.
    written: Option<String>,
    renewed: Option<Instant>,
}

impl<'a, R: Reach> WakeLease<'a, R> {
    const TERM: Duration = Duration::from_secs(60 * 60);

    pub async fn new(session: &'a Session<R>) -> Result<Self> {
        Ok(Self { session, pool: session.pool().await?, written: None, renewed: None })
    }

    /// Waits until each node is awake or has failed.
    pub async fn renew(&mut self) -> Result<()> {
        if self.renewed.is_some_and(|at| at.elapsed() < Self::TERM / 2) {
            return Ok(());
        }
        let current = self.session.get(&self.pool.name_any()).await?;
        if !self.is_in_force(&current) {
            self.pool = current;
        }

        let known = self.pool.status.iter().flat_map(|status| &status.nodes);
        let parity = known.filter(|node| can_wake(node) && node.set == NodeSet::Extended).map(|node| node.name.clone());
        let wake = ebb_crds::Wake {
            until: Time(Timestamp::now() + Self::TERM),
            nodes: parity.chain(self.pool.kept_awake()).collect(),
        };
        let request = serde_json::to_string(&wake)?;
        self.session.resources.annotate(&self.pool, WAKE_ANNOTATION, &request).await?;
        self.written = Some(request);
        self.renewed = Some(Instant::now());
        self.session.wait_until(&self.pool.name_any(), have_all_woken).await
    }

    /// Puts back what `ebb wake` had asked for, unless it has asked again since the last renewal.
    pub async fn end(self) -> Result<()> {
        if self.written.is_none() {
            return Ok(());
        }
        let current = self.session.get(&self.pool.name_any()).await?;
        if self.is_in_force(&current) {
            self.session.resources.annotate(&self.pool, WAKE_ANNOTATION, wake_request(&self.pool)).await?;
        }
        Ok(())
    }

    /// Whether the request on `pool` is this lease's own.
    fn is_in_force(&self, pool: &StoragePool) -> bool {
        self.written.as_deref() == Some(wake_request(pool))
    }
}

/// How the wait of `ebb wake` ends.
enum Outcome {
    Done,
    /// This node has failed, or has not woken within the period.
    Late {
        name: String,
        cause: Option<String>,
    },
}

impl Wake {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        session.resources.require_operator()?;
        let pool = session.pool().await?;
        let known = pool.status.clone().unwrap_or_default().nodes;
        let period = self.period.unwrap_or(pool.spec.power.idle_timeout.clone());
        for name in &self.nodes {
            ensure!(known.iter().any(|node| node.name == *name), "the pool {} has no node {name}", pool.name_any());
        }

        let nodes = if self.nodes.is_empty() {
            known.into_iter().filter(can_wake).map(|node| node.name).collect()
        } else {
            self.nodes
        };
        let until = Timestamp::now().checked_add(period.get()).ok().context("that is too long")?;
        let wake = serde_json::to_string(&ebb_crds::Wake { until: Time(until), nodes: nodes.clone() })?;
        session.resources.annotate(&pool, WAKE_ANNOTATION, &wake).await?;
        if period.get().is_zero() {
            return Ok(writeln!(stdout(), "the nodes sleep when the pool does not need them")?);
        }
        let mut commentary = Commentary::default();
        let look = |pool: &StoragePool| {
            if self.no_wait {
                return Some(Outcome::Done);
            }
            let known = pool.status.iter().flat_map(|status| &status.nodes);
            let pending: Vec<_> =
                known.filter(|node| nodes.contains(&node.name) && node.state != NodeState::Awake).collect();
            if pending.is_empty() {
                return Some(Outcome::Done);
            }
            for node in &pending {
                commentary.waiting_for(node);
            }
            let is_late = |node: &&NodeStatus| {
                matches!(node.state, NodeState::Unreachable | NodeState::Lost) || Timestamp::now() > until
            };
            let late = pending.into_iter().find(is_late)?;
            Some(Outcome::Late { name: late.name.clone(), cause: late.message.clone() })
        };
        match session.watch(&pool.name_any(), look).await? {
            Outcome::Late { name, cause } => {
                bail!("{name} has not woken: {}", cause.unwrap_or("see `ebb status`".into()))
            }
            Outcome::Done => Ok(writeln!(stdout(), "{} kept awake for {period}", nodes.join(", "))?),
        }
    }
}

#[cfg(test)]
mod tests {
    use ebb_operator::embedded::Folder;
    use ebb_operator::platform::Resources;
    use serde_json::json;
    use tempfile::TempDir;

    use super::*;

    /// An embedded pool that does not run. Its status lists no nodes, so nothing is waited for.
    fn idle_pool(dir: &TempDir) -> Session<Folder> {
        let folder = Folder::create(dir.path()).unwrap();
        let spec = json!({
            "redundancy": {"erasure": {"data": 4, "parity": 2}},
            "nodes": {"fundamental": 4},
            "storage": {"size": "100Gi"},
        });
        let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        pool.status = Some(Default::default());
        std::fs::create_dir(dir.path().join("storagepools")).unwrap();
        std::fs::write(dir.path().join("storagepools/lake.json"), json!(pool).to_string()).unwrap();
        Session::embedded(folder)
    }

    /// Asks for `node` as `ebb wake` does, and returns the request.
    async fn wake(session: &Session<Folder>, node: &str) -> String {
        let until = Time(Timestamp::now() + Duration::from_secs(5 * 3600));
        let request = json!(ebb_crds::Wake { until, nodes: vec![node.into()] }).to_string();
        session.resources.annotate(&session.pool().await.unwrap(), WAKE_ANNOTATION, &request).await.unwrap();
        request
    }

    async fn stored_request(session: &Session<Folder>) -> String {
        session.pool().await.unwrap().annotations()[WAKE_ANNOTATION].clone()
    }

    #[tokio::test]
    async fn a_wake_from_before_a_lease_is_put_back() {
        let dir = TempDir::new().unwrap();
        let session = idle_pool(&dir);
        let request = wake(&session, "lake-6").await;
        let mut lease = WakeLease::new(&session).await.unwrap();
        lease.renew().await.unwrap();
        lease.end().await.unwrap();
        assert_eq!(stored_request(&session).await, request);
    }

    #[tokio::test]
    async fn a_wake_during_a_lease_outlasts_its_end() {
        let dir = TempDir::new().unwrap();
        let session = idle_pool(&dir);
        let mut lease = WakeLease::new(&session).await.unwrap();
        lease.renew().await.unwrap();
        let request = wake(&session, "lake-6").await;
        lease.end().await.unwrap();
        assert_eq!(stored_request(&session).await, request);
    }

    #[tokio::test]
    async fn a_wake_during_a_lease_outlasts_its_renewal() {
        let dir = TempDir::new().unwrap();
        let session = idle_pool(&dir);
        let mut lease = WakeLease::new(&session).await.unwrap();
        lease.renew().await.unwrap();
        let request = wake(&session, "lake-6").await;

        // This makes a renewal due.
        lease.renewed = None;
        lease.renew().await.unwrap();
        assert_eq!(session.pool().await.unwrap().kept_awake(), ["lake-6"]);
        lease.end().await.unwrap();
        assert_eq!(stored_request(&session).await, request);
    }
}

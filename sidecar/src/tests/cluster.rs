//! Three nodes in one process, each with a clock of its own and a copy of the pool's one shard.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::{Epoch, GroupId, NodeId, Uid};
use ebb_core::pool::{Member, PoolMap, Presence, Redundancy, Replicas, Role, Sizes};
use ebb_core::time::Timestamp;
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::{Client, Link, Network, Peer, Reply, Request};
use ebb_runtime::{Process, within};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use tempfile::TempDir;
use tokio::time::Instant;

use crate::host::Folder;
use crate::objects::Objects;
use crate::{Storage, Tenancy};

const NODES: u32 = 3;
/// The time at which every clock starts.
const START: Timestamp = Timestamp(1_800_000_000_000);
/// How long a request takes to reach another node.
const NETWORK_DELAY: Duration = Duration::from_millis(1);

/// A node's wall clock. It runs with tokio's, which the tests pause.
struct Clock {
    started: Instant,
    ahead_millis: AtomicU64,
    span: tracing::Span,
}

impl Process for Clock {
    fn now(&self) -> Timestamp {
        START + self.started.elapsed() + Duration::from_millis(self.ahead_millis.load(Ordering::Relaxed))
    }

    fn poll_running(&self, _: &mut Context) -> Poll<()> {
        Poll::Ready(())
    }

    fn latency(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn span(&self) -> &tracing::Span {
        &self.span
    }
}

pub struct Host {
    clock: Arc<Clock>,
    storage: OnceLock<Storage>,
    folder: TempDir,
    cut: OnceLock<Cut>,
}

/// What becomes of other nodes' requests to a host whose links are cut. The operator still reaches it.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Dropped,
    Refused,
}

impl Host {
    fn new() -> Self {
        let clock = Clock { started: Instant::now(), ahead_millis: AtomicU64::new(0), span: tracing::Span::none() };
        let folder = tempfile::tempdir().unwrap();
        Self { clock: Arc::new(clock), storage: OnceLock::new(), folder, cut: OnceLock::new() }
    }

    pub fn storage(&self) -> &Storage {
        self.storage.get().expect("the node has started")
    }

    pub fn objects(&self) -> Objects {
        self.storage().objects()
    }

    pub fn set_clock_ahead(&self, by: Duration) {
        self.clock.ahead_millis.store(by.as_millis() as u64, Ordering::Relaxed);
    }

    pub fn cut_links(&self, cut: Cut) {
        self.cut.set(cut).expect("the links are cut only once");
    }

    /// Runs `work` on this node, and so by its clock.
    pub async fn run<F>(&self, work: impl FnOnce(Objects) -> F) -> F::Output
    where
        F: Future + Send + 'static,
    {
        within(self.clock.clone(), work(self.objects()).boxed()).await
    }
}

struct Wires {
    caller: Identity,
    hosts: Vec<Arc<Host>>,
}

impl Network for Wires {
    fn link(self: Arc<Self>, _: &str, node: NodeId) -> Arc<dyn Link> {
        Arc::new(Wire { caller: self.caller, callee: self.hosts[node.0 as usize].clone() })
    }
}

struct Wire {
    caller: Identity,
    callee: Arc<Host>,
}

impl Link for Wire {
    fn round_trip(&self, request: Request, _: bool) -> BoxFuture<'_, io::Result<Reply>> {
        let caller = self.caller;
        let callee = self.callee.clone();
        let answer = async move {
            tokio::time::sleep(NETWORK_DELAY).await;
            match callee.cut.get().filter(|_| caller != Identity::Operator) {
                None => Ok(callee.storage().answer(caller, request).await),
                Some(Cut::Dropped) => std::future::pending().await,
                Some(Cut::Refused) => Err(io::ErrorKind::ConnectionRefused.into()),
            }
        };
        within(self.callee.clock.clone(), answer.boxed()).boxed()
    }

    fn stream(self: Arc<Self>, request: Request) -> BoxStream<'static, io::Result<Reply>> {
        self.callee.storage().answer_stream(self.caller, request).map(Ok).boxed()
    }
}

pub fn link(hosts: &[Arc<Host>], caller: Identity, node: NodeId) -> Peer {
    Client(Arc::new(Wires { caller, hosts: hosts.to_vec() })).peer("", node)
}

/// Starts a pool at `version`. The first host is the shard's primary.
pub async fn start(version: Version) -> Vec<Arc<Host>> {
    let hosts = Vec::from_iter((0..NODES).map(|_| Arc::new(Host::new())));
    let mut members = Vec::new();
    for (id, host) in (0..NODES).map(NodeId).zip(&hosts) {
        let disk = Arc::new(Folder::occupy(host.folder.path()).unwrap());
        let client = Client(Arc::new(Wires { caller: Identity::Node(id), hosts: hosts.clone() }));
        let start = async move { Storage::start(id, disk, client, Tenancy::Guest).unwrap() };
        let storage = within(host.clock.clone(), start.boxed()).await;
        let member = Member::new(id, id.to_string(), Role::Fundamental { group: GroupId(0) });
        members.push(Member {
            disk: Some(storage.store.disk),
            presence: Presence::Awake,
            domain: id.to_string(),
            ..member
        });
        host.storage.get_or_init(|| storage);
    }
    let map = PoolMap {
        pool: Uid([1; 16]),
        epoch: Epoch(1),
        version,
        redundancy: Redundancy { data: 1, parity: NODES as usize - 1 },
        sizes: Sizes { node_bytes: 1 << 30, ..PoolMap::blank().sizes },
        members,
        shards: vec![Replicas::new(Epoch(1), (0..NODES).map(NodeId).collect())],
        ..PoolMap::blank()
    };
    for host in &hosts {
        host.storage().store.install_map(map.to_json().into()).await.unwrap();
    }
    hosts
}

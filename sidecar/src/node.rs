//! A storage node: its parts, and how they start and stop.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_protocol::tls::{Identity, Keyring};
use ebb_protocol::transport::{self, Client, Reply, Request, Router};
use ebb_runtime::serve::{listen, probes, register, termination};
use futures::future::{LocalBoxFuture, join};
use futures::stream::BoxStream;
use prometheus::{IntGauge, Registry};
use tokio_util::sync::CancellationToken;

use crate::blocks::{self, Blocks};
use crate::checkpoint::{self, Checkpoints};
use crate::control::{self, Control};
use crate::directives::CurrentDirectives;
use crate::files::{FileServer, Files};
use crate::host::{Disk, Folder, Watched};
use crate::job::{Jobs, LocalPath, Streams};
use crate::links::Links;
use crate::maintenance::Maintenance;
use crate::meta::{self, Meta, Primaries, Scrub, Store};
use crate::meter::{Tenancy, UsageMeter};
use crate::objects::{self, Objects};
use crate::peers::Peers;
use crate::pins::Pins;
use crate::repair::Repairer;
use crate::s3::{ChannelSecurity, Endpoint, ListenerState};
use crate::task_counts::TaskCounts;
use crate::{Error, Result};

/// How long requests in progress may take to end after SIGTERM.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, clap::Args)]
pub struct Config {
    /// The node's disk: an existing folder
    #[arg(long)]
    pub dir: PathBuf,
    /// The node's number in its pool
    #[arg(long)]
    pub node: u32,
    /// A folder with ca.crt, tls.crt and tls.key
    #[arg(long)]
    pub tls_dir: PathBuf,
    /// Where other nodes, the operator and workers connect
    #[arg(long, default_value = "[::]:7400")]
    pub peer_listen: SocketAddr,
    /// Where S3 clients connect
    #[arg(long, default_value = "[::]:9000")]
    pub s3_listen: SocketAddr,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, default_value = "[::]:9100")]
    pub http_listen: SocketAddr,
    /// The machine is not the node's own, so only this process counts as its load
    #[arg(long)]
    pub guest: bool,
}

/// A running node without its listeners.
pub struct Storage {
    pub(crate) files: Arc<Files>,
    pub(crate) store: Arc<Store>,
    pub(crate) blocks: Arc<Blocks>,
    registry: Registry,
    router: Arc<Router>,
    s3: Arc<Endpoint>,
    jobs: Jobs,
    local_path: Arc<LocalPath>,
}

impl Storage {
    /// Makes the node's parts, and then starts their tasks.
    pub fn start(id: NodeId, disk: Arc<dyn Disk>, client: Client, tenancy: Tenancy) -> Result<Self> {
        // The files come first: on a full disk, the drafts that they discard make room for the store to open.
        let files = Arc::new(Files::open(disk.clone())?);
        let store = Arc::new(Store::open(disk.clone(), id)?);
        let listener = Arc::new(ListenerState::load(&store)?);

        let registry = Registry::new();
        let directives = CurrentDirectives::default();
        let task_counts = TaskCounts::new(&registry);
        let peers = Arc::new(Peers::new(id, store.clone(), client));
        let links = Arc::<Links>::default();

        let meta = Meta::new(peers.clone());
        let primaries = Primaries::new(&registry);
        let scrub = Arc::new(Scrub::new(store.clone(), peers.clone(), meta.clone(), directives.clone(), &registry));

        let blocks = Arc::new(Blocks::new(peers.clone(), meta.clone(), directives.clone(), &store, &registry));
        let pins = Arc::new(Pins::new(peers.clone(), meta.clone(), blocks.clone()));

        let checkpoints = Arc::new(Checkpoints::open(
            disk.clone(),
            store.clone(),
            peers.clone(),
            meta.clone(),
            primaries.clone(),
            task_counts.clone(),
        ));
        let meter = Arc::new(UsageMeter::new(tenancy));
        let file_server = Arc::new(FileServer::new(id, store.maps.clone(), files.clone(), meter.clone(), &registry));
        let repairer = Arc::new(Repairer::new(
            files.clone(),
            meter.clone(),
            peers.clone(),
            meta.clone(),
            blocks.clone(),
            directives.clone(),
            &registry,
        ));
        let maintenance = Arc::new(Maintenance::new(
            peers.clone(),
            meta.clone(),
            blocks.clone(),
            checkpoints.clone(),
            directives.clone(),
            task_counts,
            &registry,
        ));

        let objects = Objects::new(peers.clone(), meta.clone(), blocks.clone(), pins.clone(), directives.clone());
        let local_path = Arc::<LocalPath>::default();
        let control = Arc::new(Control {
            id,
            disk,
            meter,
            directives: directives.clone(),
            files: files.clone(),
            peers: peers.clone(),
            links: links.clone(),
            store: store.clone(),
            primaries: primaries.clone(),
            scrub: scrub.clone(),
            blocks: blocks.clone(),
            checkpoints: checkpoints.clone(),
            repairer: repairer.clone(),
            maintenance: maintenance.clone(),
            listener: listener.clone(),
            local_path: local_path.clone(),
        });

        let mut router = Router::default();
        control::routes(&mut router, &control);
        meta::start(&mut router, &store, &peers, primaries, scrub);
        file_server.routes(&mut router);
        repairer.start(&mut router, file_server.suspects.clone(), &store.failure, &registry);
        blocks::start(&mut router, &blocks, &store);
        objects::start(&mut router, objects.with_own_lookups(), &store.failure);
        let streams = Streams::start(
            &mut router,
            file_server,
            peers.clone(),
            blocks.clone(),
            directives,
            &store.failure,
            &registry,
        );
        let jobs = Jobs::new(
            peers.clone(),
            meta,
            blocks.clone(),
            pins.clone(),
            objects.with_own_lookups(),
            streams,
            &registry,
        );
        jobs.routes(&mut router);
        local_path.routes(&mut router);
        checkpoint::start(&mut router, &checkpoints, &files);
        maintenance.routes(&mut router, &pins);
        let router = Arc::new(router);
        peers.connect(router.clone());
        store.failure.spawn("starts group coordinators", maintenance.run());
        store.failure.spawn("watches links", links.watch(peers));

        let s3 = Arc::new(Endpoint::new(objects, listener, &registry));
        Ok(Self { files, store, blocks, registry, router, s3, jobs, local_path })
    }

    #[cfg(test)]
    pub(crate) fn objects(&self) -> Objects {
        self.s3.objects.with_own_lookups()
    }

    pub fn answer(&self, caller: Identity, request: Request) -> impl Future<Output = Reply> + use<> {
        self.router.answer(caller, request)
    }

    pub fn answer_stream(&self, caller: Identity, request: Request) -> BoxStream<'static, Reply> {
        self.router.answer_stream(caller, request)
    }

    pub async fn s3(&self, request: http::Request<s3s::Body>) -> Result<http::Response<s3s::Body>> {
        self.s3.clone().answer(request, ChannelSecurity::Plain).await.map_err(|error| Error::Io(format!("{error:?}")))
    }

    /// Ends if the node cannot go on, after which the process must.
    pub async fn failure(&self) -> Error {
        self.store.end().await
    }

    pub fn metrics(&self) -> &Registry {
        &self.registry
    }
}

/// Runs a storage node until it is told to stop, or cannot go on.
pub fn run(config: Config) -> LocalBoxFuture<'static, Result<()>> {
    // A boxed future is compiled in this crate, with its settings, and not in the caller's.
    Box::pin(serve(config))
}

async fn serve(config: Config) -> Result<()> {
    let terminated = termination()?;
    let keyring = Keyring::watch(&config.tls_dir)?;
    let id = NodeId(config.node);
    let client = Client(keyring.clone());
    let storage = Folder::occupy(&config.dir).map_err(Error::from);
    let tenancy = if config.guest { Tenancy::Guest } else { Tenancy::Owner };
    let storage = storage.and_then(|disk| Storage::start(id, Arc::new(Watched::new(disk)), client, tenancy));
    let Storage { files, store, blocks, registry, router, s3, jobs, local_path } =
        storage.map_err(|error| Error::Io(format!("cannot use {}: {error}", config.dir.display())))?;

    let stop = CancellationToken::new();
    let s3 = store.failure.spawn("accepts S3 connections", s3.serve(listen(config.s3_listen).await?, stop.clone()));
    let local_calls = local_path.open(&config.dir, router.clone(), jobs, stop.clone());
    let local_calls = store.failure.spawn("serves the local path", local_calls);
    let gauges = gauges(&registry, store.clone(), files);
    store.failure.spawn("serves metrics", probes(listen(config.http_listen).await?, registry, gauges));
    let maps = store.maps.subscribe();
    let calls = transport::serve(router, listen(config.peer_listen).await?, keyring, move || maps.borrow().version);
    store.failure.spawn("accepts other nodes' connections", calls);
    let epoch = store.maps.borrow().epoch;
    tracing::info!(node = %id, disk = %store.disk, %epoch, release = env!("CARGO_PKG_VERSION"), "started");

    tokio::select! {
        error = store.end() => return Err(error),
        () = terminated => stop.cancel(),
    }
    let _ = tokio::time::timeout(DRAIN_TIMEOUT, join(s3, local_calls)).await;
    blocks.reads.save(&store).await?;
    store.close().await
}

/// Refreshes the node's gauges, and says whether it is a member of a formed pool.
fn gauges(registry: &Registry, store: Arc<Store>, files: Arc<Files>) -> impl Fn() -> bool + use<> {
    let gauge = |name, help| register(registry, IntGauge::new(name, help));
    let epoch = gauge("ebb_node_map_epoch", "The epoch of the node's pool map.");
    let used = gauge("ebb_node_used_bytes", "The size of the node's segment files.");
    move || {
        let map = store.maps.borrow().clone();
        epoch.set(map.epoch.0 as i64);
        used.set(files.used_bytes() as i64);
        !map.shards.is_empty()
    }
}

//! One pool's storage nodes as processes, and the port that stands in for its Service.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_core::id::NodeId;
use ebb_core::pool::{Member, PoolMap};
use ebb_runtime::serve::{accept, listen};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::error::{Error, Result};
use super::folder::{self, Folder};
use super::machines::is_cordoned;
use super::process::{Ends, Process};
use crate::names;
use crate::platform::{NodeVolume, PlatformState, Workload};

/// These are below the range from which Linux gives ports to outgoing connections, so a sleeping node's stay free.
const PORTS: std::ops::Range<u16> = 12_000..32_000;
/// How many random ports are tried in the search for a free one.
const PORT_TRIES: usize = 1000;
const RESTART_PAUSE: Duration = Duration::from_secs(1);
const MAX_CONNECTIONS: usize = 4096;
const FORWARD_BYTES: usize = 128 << 10;

/// Loopback ports by their use, kept across restarts.
struct Ports {
    file: PathBuf,
    by_name: BTreeMap<String, u16>,
}

fn is_free(port: u16) -> bool {
    std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

impl Ports {
    /// The address for `name`, which is given a port if it has none.
    fn address(&mut self, name: &str) -> Result<SocketAddr> {
        if !self.by_name.contains_key(name) {
            self.assign(name)?;
        }
        Ok((Ipv4Addr::LOCALHOST, self.by_name[name]).into())
    }

    /// As [`Self::address`], but a port that another program has taken is replaced.
    fn free_address(&mut self, name: &str) -> Result<SocketAddr> {
        if self.by_name.get(name).is_some_and(|&port| !is_free(port)) {
            self.assign(name)?;
        }
        self.address(name)
    }

    fn assign(&mut self, name: &str) -> Result<()> {
        let mut tries = (0..PORT_TRIES).map(|_| rand::random_range(PORTS));
        let port = tries.find(|port| !self.by_name.values().any(|taken| taken == port) && is_free(*port));
        self.by_name.insert(name.into(), port.ok_or(Error::NoFreePort)?);
        folder::write_json(&self.file, &self.by_name)
    }
}

/// The end of a process that was not asked to stop.
struct Crash {
    at: Instant,
    exit: ExitStatus,
}

pub(super) struct Nodes {
    folder: Folder,
    /// The pool's own folder, with a folder and a log for each node.
    home: PathBuf,
    ports: Ports,
    processes: HashMap<NodeId, Process>,
    /// Each node's last crash, until it is awake again.
    crashes: HashMap<NodeId, Crash>,
    /// The S3 addresses to which connections to `endpoint` are passed.
    serving: Arc<Mutex<Vec<SocketAddr>>>,
    endpoint: SocketAddr,
    _service: AbortOnDropHandle<()>,
}

impl Nodes {
    pub async fn open(folder: Folder, pool: &str) -> Result<Self> {
        let home = folder.path("pools", pool);
        let file = home.join("ports.json");
        let by_name = folder::read_json(&file)?.unwrap_or_default();
        let mut ports = Ports { file, by_name };
        let endpoint = ports.address("s3")?;
        let serving = Arc::default();
        let listener =
            listen(endpoint).await.map_err(|source| Error::Listen { ports_file: ports.file.clone(), source })?;
        let service = AbortOnDropHandle::new(tokio::spawn(forward(listener, Arc::clone(&serving))));
        Ok(Self {
            folder,
            home,
            ports,
            processes: HashMap::new(),
            crashes: HashMap::new(),
            serving,
            endpoint,
            _service: service,
        })
    }

    fn log(&self, member: &Member) -> PathBuf {
        self.home.join(format!("{}.log", member.name))
    }

    /// Forgets the processes that have ended, and notes those that have crashed.
    fn reap(&mut self) {
        self.processes.retain(|&node, process| {
            let Some(exit) = process.exit() else { return true };
            if !process.is_stopping() {
                self.crashes.insert(node, Crash { at: Instant::now(), exit });
            }
            false
        });
    }

    pub fn observe(&mut self, map: &PoolMap) -> Result<PlatformState> {
        self.reap();
        let mut nodes = BTreeMap::new();
        for member in &map.members {
            let address = self.ports.address(&format!("{}/peer", member.name))?.to_string();
            let dir = self.home.join(&member.name);
            let process = self.processes.get(&member.id);
            let gone = member.disk.is_some() && !dir.is_dir();
            let message = match self.crashes.get(&member.id) {
                _ if gone => Some("its folder is gone".into()),
                Some(crash) if !member.is_awake() => {
                    Some(format!("it ended with {}; see {}", crash.exit, self.log(member).display()))
                }
                _ => None,
            };
            let can_be_polled = process.is_some_and(|process| !process.is_stopping());
            let workload = Workload {
                dial: can_be_polled.then(|| address.clone()),
                address,
                running: process.is_some(),
                domain: Some(member.name.clone()),
                zone: None,
                gone,
                roams: false,
                pod_limit: None,
                outdated: false,
                other_release: false,
                ready: process.is_some(),
                stopping: process.is_some_and(Process::is_stopping),
                crashed: self.crashes.contains_key(&member.id),
                machine: Some(member.name.clone()),
                message,
                pid: process.and_then(Process::pid),
                shareable_volume: Some(NodeVolume::Folder(dir.clone())),
                dir: Some(dir),
            };
            nodes.insert(member.id, workload);
        }
        Ok(PlatformState { endpoint: format!("http://{}", self.endpoint), nodes, ..PlatformState::default() })
    }

    pub fn run(&mut self, map: &PoolMap) -> Result<()> {
        let mut serving = Vec::new();
        for member in &map.members {
            self.run_node(member)?;
            if member.is_serving() {
                serving.push(self.ports.address(&format!("{}/s3", member.name))?);
            }
        }
        *self.serving.lock() = serving;
        Ok(())
    }

    /// Starts, stops or kills the node's process, as its place in the map requires.
    fn run_node(&mut self, member: &Member) -> Result<()> {
        let dir = self.home.join(&member.name);
        if member.disk.is_none() && !member.life.has_ended() {
            folder::make_dir(&dir)?;
        }
        let Some(process) = self.processes.get_mut(&member.id) else {
            let has_just_crashed = self.crashes.get(&member.id).is_some_and(|crash| crash.at.elapsed() < RESTART_PAUSE);
            if member.should_run() && dir.is_dir() && !has_just_crashed && !is_cordoned(&self.folder, &member.name)? {
                self.start(member, dir)?;
            }
            return Ok(());
        };
        if !dir.is_dir() {
            process.kill();
        } else if !member.should_run() || process.is_stopping() {
            process.stop();
        } else if member.is_awake() {
            self.crashes.remove(&member.id);
        }
        Ok(())
    }

    fn start(&mut self, member: &Member, dir: PathBuf) -> Result<()> {
        let mut flags = vec![format!("--node={}", member.id), "--guest".into()];
        for listener in ["peer", "s3", "http"] {
            let address = self.ports.free_address(&format!("{}/{listener}", member.name))?;
            flags.push(format!("--{listener}-listen={address}"));
        }
        let tls = self.folder.path("secrets", &names::node_secret(&member.name));
        let mut arguments = vec![OsStr::new("sidecar")];
        arguments.extend([OsStr::new("--dir"), dir.as_os_str()]);
        arguments.extend([OsStr::new("--tls-dir"), tls.as_os_str()]);
        arguments.extend(flags.iter().map(OsStr::new));
        let process = Process::start(&arguments, &self.log(member), Ends::WithParent)?;
        self.processes.insert(member.id, process);
        Ok(())
    }

    pub async fn shut_down(self) {
        futures::future::join_all(self.processes.into_values().map(Process::shut_down)).await;
    }
}

/// Passes each connection to one of the nodes that serve.
async fn forward(listener: TcpListener, serving: Arc<Mutex<Vec<SocketAddr>>>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (mut client, slot) = accept(&listener, &slots).await;
        let mut nodes = serving.lock().clone();
        nodes.shuffle(&mut rand::rng());
        tokio::spawn(async move {
            let _slot = slot;
            let mut node = TcpStream::connect(&nodes[..]).await?;
            node.set_nodelay(true)?;
            tokio::io::copy_bidirectional_with_sizes(&mut client, &mut node, FORWARD_BYTES, FORWARD_BYTES).await
        });
    }
}

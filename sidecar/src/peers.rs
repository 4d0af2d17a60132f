//! The other nodes, as the pool map describes them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use ebb_core::id::NodeId;
use ebb_core::meta::Room;
use ebb_core::pool::PoolMap;
use ebb_protocol::calls::control::{Ping, Pong};
use ebb_protocol::calls::{Call, StreamCall};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::{Client, Peer, Router, deadline};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::pool_map::{self, MapStore};
use crate::{Error, Result};

/// How long a request waits for a failover or a boot. It is shorter than the usual S3 client's timeout.
const PATIENCE: Duration = Duration::from_secs(45);

/// A node counts as lately called for as long as that call may still be waiting.
const LATELY: Duration = Duration::from_secs(30);

/// The operator repeats its hints in every round. Without an operator, only a node's name follows its pod.
const HINT_LIFETIME: Duration = Duration::from_secs(15);

/// Where the operator last reached the nodes.
struct AddressHints {
    heard: Instant,
    addresses: BTreeMap<NodeId, String>,
}

impl AddressHints {
    fn address_of(&self, node: NodeId) -> Option<&String> {
        self.addresses.get(&node).filter(|_| self.heard.elapsed() < HINT_LIFETIME)
    }
}

struct KnownPeer {
    peer: Peer,
    /// How often the node had been woken when `peer` was made. Connections do not outlive a sleep.
    wakeups: u64,
    last_called: Option<Instant>,
    /// The room on the node's disk, as its last answer to a ping gave it.
    room: Room,
}

pub(crate) struct Peers {
    pub id: NodeId,
    map_store: Arc<dyn MapStore>,
    client: Client,
    router: OnceLock<Arc<Router>>,
    known: Mutex<BTreeMap<NodeId, KnownPeer>>,
    hints: Mutex<Option<AddressHints>>,
}

impl Peers {
    pub fn new(id: NodeId, map_store: Arc<dyn MapStore>, client: Client) -> Self {
        Self { id, map_store, client, router: OnceLock::new(), known: Mutex::default(), hints: Mutex::default() }
    }

    /// Has these nodes called at these addresses, and not by their names. TLS checks who answers, as ever.
    pub fn set_hints(&self, addresses: BTreeMap<NodeId, String>) {
        *self.hints.lock() = Some(AddressHints { heard: Instant::now(), addresses });
    }

    /// Gives the node the means to call itself.
    pub fn connect(&self, router: Arc<Router>) {
        self.router.get_or_init(|| router);
    }

    pub fn map(&self) -> Arc<PoolMap> {
        self.map_store.current().borrow().clone()
    }

    pub fn maps(&self) -> watch::Receiver<Arc<PoolMap>> {
        self.map_store.current().subscribe()
    }

    pub async fn call<C: Call>(&self, node: NodeId, call: &C) -> Result<C::Reply> {
        Ok(self.exchange(node, call, Bytes::new()).await?.0)
    }

    /// Fails at once if the map says that `node` is not awake, and as soon as a later map does.
    pub async fn exchange<C: Call>(&self, node: NodeId, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        if node == self.id {
            return self.router()?.call_locally(Identity::Node(node), call, body).await;
        }
        self.converse(node, |peer| async move { peer.exchange(call, body).await }).await
    }

    /// Gives each of the replies to `call` to `take`, and fails as [`Self::exchange`] does.
    pub async fn stream<C: StreamCall>(&self, node: NodeId, call: &C, mut take: impl FnMut(C::Reply)) -> Result<()> {
        let take = move |(reply, _)| {
            take(reply);
            std::future::ready(Ok(()))
        };
        if node == self.id {
            return self.router()?.stream_locally(Identity::Node(node), call).try_for_each(take).await;
        }
        self.converse(node, |peer| peer.stream(call).try_for_each(take)).await
    }

    /// Leaves both this node and `node` with the newer of their maps.
    pub async fn share_maps(&self, node: NodeId) -> Result<()> {
        if node == self.id { Ok(()) } else { pool_map::share_maps(&self.peer(node)?, &*self.map_store).await }
    }

    /// The nodes that this one has lately called, or that were short of room when it last heard.
    pub fn worth_pinging(&self) -> Vec<NodeId> {
        let is_recent = |known: &KnownPeer| known.last_called.is_some_and(|at| at.elapsed() < LATELY);
        let is_worth_it = |known: &KnownPeer| is_recent(known) || known.room != Room::Ample;
        self.known.lock().iter().filter(|(_, known)| is_worth_it(known)).map(|(&node, _)| node).collect()
    }

    pub fn room_of(&self, node: NodeId) -> Room {
        self.known.lock().get(&node).map_or(Room::Ample, |known| known.room)
    }

    /// Whether `node` answers, whatever the map says of it. Release 0.1.0 does so with an error.
    pub async fn ping(&self, node: NodeId) -> bool {
        let Ok(peer) = self.with_known(node, |known| known.peer.clone()) else { return false };
        match peer.call(&Ping).await {
            Ok(Pong { room }) => self.with_known(node, |known| known.room = room).is_ok(),
            Err(error) => !matches!(error, Error::Unavailable(_)),
        }
    }

    fn router(&self) -> Result<&Arc<Router>> {
        self.router.get().ok_or_else(|| Error::Unavailable("the node is starting".into()))
    }

    /// Runs `calls` for as long as the map says that `node` is awake. If their maps differ, the two nodes share them.
    async fn converse<T, F>(&self, node: NodeId, calls: impl FnOnce(Peer) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut maps = self.maps();
        let talk = async {
            let peer = self.peer(node)?;
            let result = Box::pin(calls(peer.clone())).await;
            if let Err(Error::Moved(_)) = result {
                let _ = Box::pin(pool_map::share_maps(&peer, &*self.map_store)).await;
            }
            result
        };
        tokio::select! {
            biased;
            () = async { drop(maps.wait_for(|map| !map.is_awake(node)).await) } => {
                self.known.lock().remove(&node);
                let map = self.map();
                Err(Error::Unavailable(format!("{} is {:?}", map.name(node), map.presence(node)).to_lowercase()))
            }
            result = talk => result,
        }
    }

    /// The way to `node`, for a call that is about to be made.
    fn peer(&self, node: NodeId) -> Result<Peer> {
        self.with_known(node, |known| {
            known.last_called = Some(Instant::now());
            known.peer.clone()
        })
    }

    fn with_known<T>(&self, node: NodeId, act: impl FnOnce(&mut KnownPeer) -> T) -> Result<T> {
        let map = self.map();
        let member = map.member(node).ok_or_else(|| Error::Moved(format!("there is no node {node}")))?;
        let hints = self.hints.lock();
        let address = hints.as_ref().and_then(|hints| hints.address_of(node)).unwrap_or(&member.address);
        let fresh = || KnownPeer {
            peer: self.client.peer(address, node),
            wakeups: member.wakeups,
            last_called: None,
            room: Room::Ample,
        };
        let mut all = self.known.lock();
        let known = all.entry(node).or_insert_with(fresh);
        if known.wakeups != member.wakeups {
            *known = fresh();
        } else if known.peer.address() != address {
            known.peer = self.client.peer(address, node);
        }
        Ok(act(known))
    }

    /// Repeats `attempt` with the newest map while it fails in a way that may pass, for up to [`PATIENCE`],
    /// and not past the deadline of the request that it serves.
    pub async fn retry<T, F>(&self, mut attempt: impl FnMut(Arc<PoolMap>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let started = Instant::now();
        let mut backoff = Backoff::new(self);
        let has_time = || started.elapsed() < PATIENCE && !deadline::has_passed();
        loop {
            match attempt(backoff.map()).await {
                Err(error) if error.is_transient() && has_time() => {
                    tracing::debug!(%error, "an attempt has failed; will try again");
                    backoff.wait().await;
                }
                result => return result,
            }
        }
    }
}

/// Pauses that grow, and that a new map cuts short.
pub(crate) struct Backoff {
    maps: watch::Receiver<Arc<PoolMap>>,
    pause: Duration,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(10);
    const LONGEST: Duration = Duration::from_millis(500);

    pub fn new(peers: &Peers) -> Self {
        Self { maps: peers.maps(), pause: Self::FIRST }
    }

    fn map(&mut self) -> Arc<PoolMap> {
        self.maps.borrow_and_update().clone()
    }

    pub async fn wait(&mut self) {
        self.pause = match tokio::time::timeout(self.pause, self.maps.changed()).await {
            Ok(_) => Self::FIRST,
            Err(_) => (self.pause * 2).min(Self::LONGEST),
        };
    }
}

#[cfg(test)]
mod tests {
    use ebb_core::format::Version;
    use ebb_protocol::calls::control::Order;

    use super::*;
    use crate::tests::cluster;

    #[tokio::test(start_paused = true)]
    async fn a_node_is_called_where_the_operator_reaches_it_and_by_its_name_once_the_operator_is_silent() {
        let hosts = cluster::start(Version::V2).await;
        let peers = hosts[0].objects().peers;
        let address = || peers.peer(NodeId(1)).unwrap().address().to_string();
        let name = address();

        let addresses = Some([(NodeId(1), "10.244.1.7:7400".into())].into());
        let order = Order { directives: Default::default(), addresses };
        cluster::link(&hosts, Identity::Operator, NodeId(0)).call(&order).await.unwrap();
        assert_eq!(address(), "10.244.1.7:7400");
        tokio::time::advance(HINT_LIFETIME).await;
        assert_eq!(address(), name);
    }
}

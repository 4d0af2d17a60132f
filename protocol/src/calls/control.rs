//! What passes between the operator and a node: reports one way, and maps, orders and settings the other.

use std::collections::BTreeMap;

use bytes::Bytes;
use ebb_core::format::Record;
use ebb_core::id::{Epoch, NodeId};
use ebb_core::meta::{Room, Route};
use ebb_core::pool::{Directives, PoolMap, Report};
use minicbor::{Decode, Encode};

use super::calls;
use crate::Result;
use crate::transport::Peer;

/// Asks for a node's report.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Poll;

/// Tests the link between two nodes.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Ping;

#[derive(Clone, Debug, Encode, Decode)]
pub struct Pong {
    /// What the node's disk leaves for metadata.
    #[n(0)]
    pub room: Room,
}

/// Replaces a node's orders. The reply is the [digest](EndpointConfig::digest) of the [`EndpointConfig`] that it was last sent.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Order {
    #[n(0)]
    pub directives: Directives,
    /// Where the operator reaches each node, if that is not at the address in the map. The map has DNS names, for which
    /// caches give a pod's former address for up to 30 s.
    #[n(1)]
    pub addresses: Option<BTreeMap<NodeId, String>>,
}

/// How a node meets clients. It keeps this across restarts.
#[derive(Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct EndpointConfig {
    /// A request for `BUCKET.DOMAIN` names its bucket by its host.
    #[n(0)]
    pub domains: Vec<String>,
    #[n(1)]
    pub webhdfs: bool,
    /// Plain HTTP is served only on the loopback address, where port forwards arrive.
    #[n(2)]
    pub requires_tls: bool,
    /// A chain and its key, in PEM. Without one, a node that requires TLS keeps what it has.
    #[n(3)]
    pub certificate: Option<(String, String)>,
}

/// The body is a map, which the node syncs and then acts on if it is newer than its own.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PublishMap;

/// The reply is the node's epoch, with its map as the body if that is newer than `known`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct FetchMap {
    #[n(0)]
    pub known: Epoch,
}

calls! {
    "node.poll": Poll -> Report, within 3;
    "node.ping": Ping -> Pong, within 10, brief |_| true;
    "node.order": Order -> Option<u64>, within 3;
    "node.front": EndpointConfig -> (), within 5;
    "map.publish": PublishMap -> (), within 5;
    "map.fetch": FetchMap -> Epoch, within 5;
}

impl Record for EndpointConfig {
    const NAME: &'static str = "record of the S3 endpoint";
}

/// It leaves out the certificate's key.
impl std::fmt::Debug for EndpointConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("EndpointConfig");
        fields
            .field("domains", &self.domains)
            .field("webhdfs", &self.webhdfs)
            .field("requires_tls", &self.requires_tls);
        fields.finish_non_exhaustive()
    }
}

impl EndpointConfig {
    /// Two releases may compute it differently. The operator then sends the same settings again, which is harmless.
    pub fn digest(&self) -> u64 {
        Route::of(&[&self.to_bytes()]).0
    }

    /// The TLS settings for clients, if there is a certificate. It fails if that cannot be used.
    pub fn server(&self) -> Result<Option<rustls::ServerConfig>> {
        self.certificate.as_ref().map(|(chain, key)| crate::tls::public_server(chain, key)).transpose()
    }
}

/// `json` is from [`PoolMap::to_json`], so that many nodes can be sent one copy.
pub async fn publish_map(peer: &Peer, json: Bytes) -> Result<()> {
    peer.exchange(&PublishMap, json).await.map(drop)
}

/// The map on the node's disk.
pub async fn fetch_map(peer: &Peer) -> Result<PoolMap> {
    let (_, json) = peer.exchange(&FetchMap { known: Epoch::default() }, Bytes::new()).await?;
    Ok(PoolMap::from_json(&json)?)
}

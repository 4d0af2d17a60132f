//! What passes between the operator and a node: reports one way, maps and orders the other.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::Epoch;
use ebb_core::pool::{Orders, PoolMap, Report};
use serde::{Deserialize, Serialize};

use crate::meta::Store;
use crate::rpc::{Access, Peer, Router, calls};
use crate::{Front, Node, Result};

/// Asks for a node's report.
#[derive(Serialize, Deserialize)]
pub struct Poll;

/// Replaces a node's orders. The reply is the digest of the [`Front`] that it was last sent.
#[derive(Serialize, Deserialize)]
pub struct Order(pub Orders);

/// Its body is a map, which the node syncs and then acts on if it is newer than its own.
#[derive(Serialize, Deserialize)]
struct Publish;

/// The reply is the node's epoch, with its map as the body if that is newer than this one.
#[derive(Serialize, Deserialize)]
struct FetchMap(Epoch);

calls! {
    "node.poll": Poll -> Report, within 3;
    "node.order": Order -> Option<u64>, within 3;
    "map.publish": Publish -> (), within 5;
    "map.fetch": FetchMap -> Epoch, within 5;
}

/// `json` is from [`PoolMap::to_json`], so that many nodes can be sent one copy.
pub async fn publish(peer: &Peer, json: Bytes) -> Result<()> {
    peer.exchange(&Publish, json).await.map(drop)
}

/// The map on the node's disk.
pub async fn fetch(peer: &Peer) -> Result<PoolMap> {
    Ok(PoolMap::from_json(&peer.exchange(&FetchMap(Epoch::default()), Bytes::new()).await?.1)?)
}

/// Leaves both this node and `peer` with the newer of their maps.
pub(crate) async fn share_maps(peer: &Peer, store: &Store) -> Result<()> {
    let ours = store.maps.borrow().clone();
    let (theirs, json) = peer.exchange(&FetchMap(ours.epoch), Bytes::new()).await?;
    match theirs.cmp(&ours.epoch) {
        std::cmp::Ordering::Greater => store.adopt(PoolMap::from_json(&json)?).await,
        std::cmp::Ordering::Less => publish(peer, ours.to_json().into()).await,
        std::cmp::Ordering::Equal => Ok(()),
    }
}

pub(crate) fn routes(router: &mut Router, node: &Arc<Node>) {
    router.route(Access::Operator, node, async |node: Arc<Node>, Poll| report(&node));
    router.route(Access::Operator, node, async |node: Arc<Node>, Order(orders)| {
        node.steward.obey(orders);
        Ok(node.door.heard())
    });
    router.route(Access::Operator, node, async |node: Arc<Node>, front: Front| node.door.set(&node.store, front).await);
    router.route_raw(Access::Pool, node, async |node: Arc<Node>, _, Publish, json: Bytes| {
        Ok((node.store.adopt(PoolMap::from_json(&json)?).await?, Bytes::new()))
    });
    router.route_raw(Access::Pool, node, async |node: Arc<Node>, _, FetchMap(known), _| {
        let map = node.map();
        Ok((map.epoch, if map.epoch > known { map.to_json().into() } else { Bytes::new() }))
    });
}

fn report(node: &Node) -> Result<Report> {
    let map = node.map();
    Ok(Report {
        disk: node.store.disk,
        pool: (!map.is_blank()).then_some(map.pool),
        epoch: map.epoch,
        used_bytes: node.files.used_bytes(),
        free_bytes: node.files.free_bytes(map.sizes.node_bytes)?,
        cores: node.meter.cores,
        caught_up: node.store.caught_up(&map)?,
        groups: node.steward.reports(),
        starved: node.blocks.starved(),
        read_bytes: node.blocks.read_bytes(),
        usage: node.meter.usage(),
    })
}

//! The node's answers to the operator, and the sharing of maps between nodes.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::pool::{Report, Software};
use ebb_protocol::calls::control::{FetchMap, Front, Order, Poll, PublishMap, publish_map};
use ebb_protocol::transport::{Access, Peer, Router};

use crate::meta::Store;
use crate::{Node, Result};

/// Leaves both this node and `peer` with the newer of their maps.
pub(crate) async fn share_maps(peer: &Peer, store: &Store) -> Result<()> {
    let ours = store.maps.borrow().epoch;
    let (theirs, json) = peer.exchange(&FetchMap { known: ours }, Bytes::new()).await?;
    match theirs.cmp(&ours) {
        Ordering::Greater => store.adopt(json).await,
        Ordering::Less => publish_map(peer, store.map_json()?).await,
        Ordering::Equal => Ok(()),
    }
}

pub(crate) fn routes(router: &mut Router, node: &Arc<Node>) {
    router.route(Access::Operator, node, async |node: Arc<Node>, Poll| report(&node));
    router.route(Access::Operator, node, async |node: Arc<Node>, Order { orders }| {
        node.steward.obey(orders);
        Ok(node.door.heard())
    });
    router.route(Access::Operator, node, async |node: Arc<Node>, front: Front| node.door.set(&node.store, front).await);
    router.route_raw(Access::Pool, node, async |node: Arc<Node>, _, PublishMap, json: Bytes| {
        Ok((node.store.adopt(json).await?, Bytes::new()))
    });
    router.route_raw(Access::Pool, node, async |node: Arc<Node>, _, FetchMap { known }, _| {
        let epoch = node.map().epoch;
        Ok((epoch, if epoch > known { node.store.map_json()? } else { Bytes::new() }))
    });
}

fn report(node: &Node) -> Result<Report> {
    let map = node.map();
    Ok(Report {
        disk: node.store.disk,
        pool: (!map.is_blank()).then_some(map.pool),
        epoch: map.epoch,
        branch: map.branch(),
        clock: Some(ebb_runtime::now()),
        used_bytes: node.files.used_bytes(),
        free_bytes: node.files.free_bytes(map.sizes.node_bytes)?,
        cores: node.meter.cores,
        caught_up: node.store.caught_up(&map)?,
        groups: node.steward.reports(),
        starved: node.blocks.starved(),
        read_bytes: node.blocks.read_bytes(),
        usage: node.meter.usage(),
        software: Some(Software::current()),
        version: Some(map.version),
        symptoms: None,
    })
}

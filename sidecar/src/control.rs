//! The node's answers to the operator, and to nodes that ping it or share a map with it.

use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::NodeId;
use ebb_core::pool::{PoolMap, Report, Software, Symptoms};
use ebb_protocol::calls::control::{EndpointConfig, FetchMap, Order, Ping, Poll, Pong, PublishMap};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::{Access, Router};

use crate::blocks::Blocks;
use crate::checkpoint::Checkpoints;
use crate::directives::CurrentDirectives;
use crate::files::Files;
use crate::host::Disk;
use crate::job::LocalPath;
use crate::links::Links;
use crate::maintenance::Maintenance;
use crate::meta::{Primaries, Scrub, Store};
use crate::meter::UsageMeter;
use crate::peers::Peers;
use crate::pool_map::MapStore;
use crate::repair::Repairer;
use crate::s3::ListenerState;
use crate::{Error, Result};

/// The parts that the operator instructs or is told about.
pub(crate) struct Control {
    pub id: NodeId,
    pub disk: Arc<dyn Disk>,
    pub meter: Arc<UsageMeter>,
    pub directives: CurrentDirectives,
    pub files: Arc<Files>,
    pub peers: Arc<Peers>,
    pub links: Arc<Links>,
    pub store: Arc<Store>,
    pub primaries: Primaries,
    pub scrub: Arc<Scrub>,
    pub blocks: Arc<Blocks>,
    pub checkpoints: Arc<Checkpoints>,
    pub repairer: Arc<Repairer>,
    pub maintenance: Arc<Maintenance>,
    pub listener: Arc<ListenerState>,
    pub local_path: Arc<LocalPath>,
}

pub(crate) fn routes(router: &mut Router, control: &Arc<Control>) {
    router.route(Access::Operator, control, async |control: Arc<Control>, Poll| report(&control));
    router.route(Access::Operator, control, async |control: Arc<Control>, Order { directives, addresses }| {
        control.peers.set_hints(addresses.unwrap_or_default());
        if directives.replace_database == Some(control.id) && control.scrub.has_rotten_page() {
            control.store.failure.raise(Error::Damaged("the scrub has found a damaged page in meta.redb".into()));
        }
        control.checkpoints.obey(&directives);
        control.directives.set(directives);
        Ok(control.listener.heard())
    });
    router.route(Access::Operator, control, async |control: Arc<Control>, config: EndpointConfig| {
        control.listener.set(&control.store, config).await
    });
    router.route(Access::Pool, control, async |control: Arc<Control>, Ping| Ok(Pong { room: control.store.room()? }));
    router.route_raw(Access::Pool, control, async |control: Arc<Control>, caller, PublishMap, json: Bytes| {
        match caller {
            Identity::Operator => control.store.install_map(json).await?,
            _ => control.store.install_from_peer(json).await?,
        }
        Ok(((), Bytes::new()))
    });
    router.route_raw(Access::Pool, control, async |control: Arc<Control>, _, FetchMap { known }, _| {
        let epoch = control.store.maps.borrow().epoch;
        Ok((epoch, if epoch > known { control.store.map_json()? } else { Bytes::new() }))
    });
}

fn report(control: &Control) -> Result<Report> {
    let map = control.store.maps.borrow().clone();
    Ok(Report {
        disk: control.store.disk,
        pool: control.store.pool(),
        epoch: map.epoch,
        branch: map.branch(),
        clock: Some(ebb_runtime::now()),
        used_bytes: control.files.used_bytes(),
        free_bytes: control.files.free_bytes(map.sizes.node_bytes)?,
        cores: control.meter.cores,
        caught_up: control.store.caught_up(&map)?,
        groups: control.maintenance.reports(),
        starved: control.blocks.starved(),
        read_bytes: control.blocks.read_bytes(),
        encodable_bytes: Some(control.blocks.encodable_bytes()),
        usage: control.meter.usage(),
        software: Some(Software::current()),
        version: Some(map.version),
        checkpoints: Some(control.checkpoints.report(&map)),
        symptoms: Some(symptoms(control, &map)?),
        has_local_path: Some(control.local_path.is_open()),
    })
}

fn symptoms(control: &Control, map: &PoolMap) -> Result<Symptoms> {
    let disk = control.disk.condition();
    let mut bad_copies = control.primaries.bad_copies();
    bad_copies.extend(control.store.bad_copies(map)?);
    Ok(Symptoms {
        disk_wait: disk.longest_wait,
        disk_error: disk.refusal,
        complaints: control.links.complaints(),
        bad_copies,
        closed_shard: control.primaries.closed_shard(),
        has_rotten_page: control.scrub.has_rotten_page(),
        stopped_sweep: control.repairer.stopped_sweep(),
        is_checking: !control.scrub.has_checked_copies() || !control.repairer.has_checked_files(),
    })
}

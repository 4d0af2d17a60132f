//! What the disks would hold after a power cut, read without the help of any running node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ebb_core::catalogue::{self, Segment, Staged, Stripe};
use ebb_core::format::Record;
use ebb_core::id::{NodeId, SegmentId, ShardId};
use ebb_core::meta::Table;
use ebb_core::page::{self, PAGE_BYTES};
use ebb_core::pool::PoolMap;
use ebb_core::reclaim::references;
use ebb_sidecar::{ShardCopy, dump_shards};
use parking_lot::Mutex;

use crate::disk::{Mount, Volume};
use crate::life::Life;
use crate::world::World;

pub struct GroundTruth {
    pub map: Arc<PoolMap>,
    volumes: BTreeMap<NodeId, Arc<Mutex<Volume>>>,
    /// The databases of the nodes that the map has in sync for some shard.
    databases: BTreeMap<NodeId, BTreeMap<ShardId, ShardCopy>>,
    pub staged: Vec<Staged>,
    /// Those that have been committed.
    pub stripes: Vec<Stripe>,
    /// For each segment, the end of the last of its bytes that any row names.
    named_ends: BTreeMap<SegmentId, u64>,
}

impl GroundTruth {
    pub fn read(world: &World) -> Self {
        let map = world.map();
        let machines = world.machines.lock();
        let replicas = BTreeSet::from_iter(map.shards.iter().flat_map(|replicas| &replicas.in_sync));
        let reader = Life::new(tracing::Span::none(), world.clock.clone());
        let mut databases = BTreeMap::new();
        // redb may panic on a rotten page. A node survives that, but a run does not.
        for (&node, machine) in
            machines.iter().filter(|(node, it)| replicas.contains(node) && !it.harm.has_rotten_pages)
        {
            let copy = Mount(Arc::new(machine.volume.lock().copy_database().into()), reader.clone());
            match dump_shards(&copy, node, map.shards.len() as u32) {
                Ok(shards) => _ = databases.insert(node, shards),
                Err(error) => tracing::info!(%error, "the database of node {node} counts as empty"),
            }
        }
        let volumes = machines.iter().map(|(&node, machine)| (node, machine.volume.clone())).collect();
        let mut truth =
            Self { map, volumes, databases, staged: Vec::new(), stripes: Vec::new(), named_ends: BTreeMap::new() };
        truth.read_catalogues();
        truth.named_ends = truth.find_named_ends();
        truth
    }

    fn read_catalogues(&mut self) {
        let mut staged = Vec::new();
        let mut stripes = Vec::new();
        let shards = self.map.groups().into_iter().filter_map(|group| self.map.shard_of(catalogue::route(group)));
        for shard in BTreeSet::from_iter(shards) {
            for (key, row) in self.newest_copy(shard).iter().flat_map(|copy| &copy.rows) {
                if key.is_in(Table::Stripe) {
                    stripes.push(Stripe::from_bytes(&row.value).unwrap());
                } else if key.is_in(Table::Segment)
                    && let Segment::Staged(segment) = Segment::from_bytes(&row.value).unwrap()
                {
                    staged.push(segment);
                }
            }
        }
        stripes.retain(|stripe| stripe.committed);
        self.staged = staged;
        self.stripes = stripes;
    }

    fn find_named_ends(&self) -> BTreeMap<SegmentId, u64> {
        let mut ends = BTreeMap::new();
        let rows = self.map.shards().filter_map(|(shard, _)| self.newest_copy(shard)).flat_map(|copy| &copy.rows);
        for extent in rows.flat_map(|(key, row)| references(key, &row.value).unwrap()) {
            let end = ends.entry(extent.segment).or_default();
            *end = extent.end().max(*end);
        }
        ends
    }

    /// How much of a staged segment the copy on `node` must have.
    ///
    /// A seal may include a last append that was never acknowledged, and a copy that could not take it is marked as
    /// damaged. Such a copy, like an open one, protects the data if it has all that rows name.
    pub fn wanted_bytes(&self, staged: &Staged, node: NodeId) -> u64 {
        match staged.seal {
            Some(seal) if staged.damaged_at(node).is_none() => seal.len,
            _ => self.named_ends.get(&staged.id).copied().unwrap_or_default(),
        }
    }

    /// The copies of `shard` that its in-sync replicas really have.
    pub fn copies(&self, shard: ShardId) -> impl Iterator<Item = (NodeId, &ShardCopy)> {
        let replicas = self.map.replicas(shard).into_iter().flat_map(|replicas| &replicas.in_sync);
        replicas.filter_map(move |&node| Some((node, self.databases.get(&node)?.get(&shard)?)))
    }

    pub fn newest_copy(&self, shard: ShardId) -> Option<&ShardCopy> {
        self.copies(shard).map(|(_, copy)| copy).max_by_key(|copy| copy.position.count)
    }

    /// The first `len` bytes of a segment, if `node` has them and they pass their checksums.
    pub fn segment(&self, node: NodeId, segment: SegmentId, len: u64) -> Option<Vec<u8>> {
        let mut header = self.volumes.get(&node)?.lock().synced_segment(segment)?;
        let mut pages = header.split_off(PAGE_BYTES.min(header.len()));
        page::check_header(segment, &header).ok()?;
        page::unpack(segment, 0..len, &mut pages).ok()?;
        Some(pages)
    }
}

//! Where a file lies. What Hadoop calls a block is here a sequence of Ebb's blocks that lie on the same nodes.

use std::ops::Range;

use ebb_core::id::NodeId;
use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Layout, Object};
use ebb_core::pool::{Member, PoolMap};
use ebb_core::records::PLACEMENT_UNIT_BLOCKS;
use futures::TryStreamExt;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{Call, Fault, HdfsPath, Result};

const MAX_LOCATIONS: usize = 100_000;

pub(super) fn block_size(map: &PoolMap) -> u64 {
    PLACEMENT_UNIT_BLOCKS * map.sizes.block_bytes
}

/// Clients ask for the defaults to learn that there is no trash and no encryption.
pub(super) fn defaults(map: &PoolMap) -> Value {
    json!({"FsServerDefaults": {
        "blockSize": block_size(map),
        "replication": 1,
        "trashInterval": 0,
        "encryptDataTransfer": false,
        "keyProviderUri": "",
        "bytesPerChecksum": 4096,
        "checksumType": 2,
        "writePacketSize": 64 << 10,
        "fileBufferSize": 4096,
    }})
}

/// Spark knows an executor's host by the name of its Kubernetes Node.
fn host(member: &Member) -> &str {
    member.machine.as_ref().unwrap_or(&member.name)
}

fn rack(member: &Member) -> String {
    match &member.zone {
        Some([_region, zone]) if !zone.is_empty() => format!("/{zone}"),
        _ => "/default-rack".into(),
    }
}

/// Consecutive bytes of a file that lie on the same nodes.
struct HadoopBlock {
    range: Range<u64>,
    nodes: Vec<NodeId>,
    /// Each of the nodes has only some of the bytes.
    is_scattered: bool,
}

/// Joins the last two of `blocks` if both are pieces of blocks that were encoded as they arrived. Those change their node
/// so often that Hadoop would otherwise get several for each of Ebb's.
fn gather_scattered(blocks: &mut Vec<HadoopBlock>, map: &PoolMap) {
    let [.., before, last] = &mut blocks[..] else { return };
    let is_short = |block: &HadoopBlock| block.bytes() < map.sizes.block_bytes;
    if is_short(last) && (before.is_scattered || is_short(before)) && before.bytes() < block_size(map) {
        before.range.end = last.range.end;
        before.is_scattered = true;
        before.nodes.append(&mut last.nodes);
        before.nodes.sort();
        before.nodes.dedup();
        blocks.pop();
    }
}

impl HadoopBlock {
    fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn members<'a>(&self, map: &'a PoolMap) -> Vec<&'a Member> {
        self.nodes.iter().filter_map(|&node| map.member(node)).collect()
    }

    fn as_block_location(&self, map: &PoolMap) -> Value {
        let members = self.members(map);
        let each = |describe: fn(&Member) -> String| Vec::from_iter(members.iter().map(|member| describe(member)));
        json!({
            "offset": self.range.start,
            "length": self.bytes(),
            "hosts": each(|member| host(member).into()),
            "names": each(|member| member.address.clone()),
            "topologyPaths": each(|member| format!("{}/{}", rack(member), host(member))),
            "storageTypes": each(|_| "DISK".into()),
            "storageIds": each(|member| member.name.clone()),
            "cachedHosts": [],
            "corrupt": false,
        })
    }

    fn as_located_block(&self, map: &PoolMap) -> Value {
        json!({
            "block": {
                "blockPoolId": map.pool.to_string(),
                "blockId": self.range.start,
                "numBytes": self.bytes(),
                "generationStamp": 1,
            },
            "startOffset": self.range.start,
            "locations": Vec::from_iter(self.members(map).into_iter().map(as_datanode)),
            "cachedLocations": [],
            "isCorrupt": false,
        })
    }
}

fn as_datanode(member: &Member) -> Value {
    json!({
        "ipAddr": host(member),
        "hostName": host(member),
        "xferPort": 9000,
        "infoPort": 9000,
        "ipcPort": 9000,
        "networkLocation": rack(member),
    })
}

impl Call {
    /// The blocks of `file` within the range that is asked for.
    async fn hadoop_blocks(&self, path: &HdfsPath, file: &Object) -> Result<Vec<HadoopBlock>> {
        let range = self.range(file.size)?;
        if matches!(file.layout, Layout::Tiny(_)) && !range.is_empty() {
            // It comes with its row, through any node.
            return Ok(vec![HadoopBlock { range, nodes: vec![self.objects.peers.id], is_scattered: false }]);
        }
        let part_location = PartLocation::of(path.bucket.id, &path.key);
        let mut extents = self.objects.extents(&part_location, &file.layout, range.clone());
        let asked_at = Instant::now();
        let map = self.objects.peers.map();
        let mut blocks = Vec::<HadoopBlock>::new();
        let mut offset = range.start;
        while let Some(extent) = extents.try_next().await? {
            let (_, location) = self.objects.blocks.locate_since(extent, asked_at).await?;
            let mut nodes = Vec::from_iter(self.objects.blocks.sound_copies(&location).iter().map(|copy| copy.node));
            // Any node can decode a block, and Hadoop fails on one that has no host.
            if nodes.is_empty() {
                nodes.push(self.objects.peers.id);
            }
            nodes.sort();
            let end = offset + extent.len;
            match blocks.last_mut() {
                Some(last) if last.nodes == nodes => last.range.end = end,
                _ => {
                    gather_scattered(&mut blocks, &map);
                    blocks.push(HadoopBlock { range: offset..end, nodes, is_scattered: false });
                }
            }
            offset = end;
            if blocks.len() > MAX_LOCATIONS {
                let message = format!("the range has over {MAX_LOCATIONS} blocks: ask for a shorter one");
                return Err(Fault::invalid(message));
            }
        }
        // Two short blocks alone are just the ends of a range.
        if blocks.iter().any(|block| block.is_scattered) {
            gather_scattered(&mut blocks, &map);
        }
        Ok(blocks)
    }

    pub(super) async fn block_locations(&self, path: &HdfsPath) -> Result<Value> {
        let file = self.file(path).await?;
        let blocks = self.hadoop_blocks(path, &file).await?;
        let map = self.objects.peers.map();
        let locations = Vec::from_iter(blocks.iter().map(|block| block.as_block_location(&map)));
        Ok(json!({"BlockLocations": {"BlockLocation": locations}}))
    }

    /// Gives the blocks in the form that clients before Hadoop 3.4 ask for.
    pub(super) async fn located_blocks(&self, path: &HdfsPath) -> Result<Value> {
        let file = self.file(path).await?;
        let blocks = self.hadoop_blocks(path, &file).await?;
        let map = self.objects.peers.map();
        let located = Vec::from_iter(blocks.iter().map(|block| block.as_located_block(&map)));
        Ok(json!({"LocatedBlocks": {
            "fileLength": file.size,
            "isUnderConstruction": false,
            "isLastBlockComplete": true,
            "locatedBlocks": located,
        }}))
    }
}

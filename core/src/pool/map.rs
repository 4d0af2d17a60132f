//! The pool map: the one description of a pool that all of its nodes act on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::lineage::Lineage;
use super::member::{Member, Presence, is_default};
use super::replicas::Replicas;
use super::role::Role;
use super::spec::{Redundancy, Sizes};
use crate::format::{FormatError, Version, require_json_format, v1};
use crate::id::{Epoch, GroupId, NodeId, ShardId, Uid};
use crate::meta::Route;
use crate::tenant::Tenant;
use crate::time::Timestamp;

// The values of `PoolMap::distance`.
const WITHIN_MACHINE: u32 = 1;
const WITHIN_DOMAIN: u32 = 2;
const WITHIN_ZONE: u32 = 3;
const WITHIN_REGION: u32 = 8;
const BETWEEN_REGIONS: u32 = 32;

/// Each node's role and state, and each shard's replicas. Only the operator changes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolMap {
    /// The pool version, which is also the format of this map. An older release refuses the map by this field.
    #[serde(rename = "format")]
    pub version: Version,
    pub pool: Uid,
    pub epoch: Epoch,
    #[serde(default, skip_serializing_if = "is_default")]
    pub lineage: Lineage,
    pub redundancy: Redundancy,
    pub sizes: Sizes,
    /// How many recovery groups there have been. A catalogue outlives its group's nodes.
    pub groups: u32,
    /// The spares that the spec last asked for.
    pub waiting: usize,
    /// Indexed by node id.
    pub members: Vec<Member>,
    /// Indexed by shard id. Empty until every data node has run; of fixed length from then on.
    pub shards: Vec<Replicas>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery: Option<Recovery>,
    /// When a recovery was last approved. Work that began before then may have lost some of its rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered_at: Option<Timestamp>,
    /// The teams in other namespaces that may use the pool. There are none at pool version 1.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tenants: Vec<Tenant>,
}

impl PoolMap {
    /// The map of a disk that belongs to no pool yet: nobody is awake, and there is no room.
    pub fn blank() -> Self {
        Self {
            version: Version::OLDEST,
            pool: Uid::default(),
            epoch: Epoch::default(),
            lineage: Lineage::default(),
            redundancy: Redundancy { data: 1, parity: 1 },
            sizes: Sizes { node_bytes: 0, block_bytes: Sizes::MAX_BLOCK_BYTES, segment_bytes: Sizes::MAX_BLOCK_BYTES },
            groups: 0,
            waiting: 0,
            members: Vec::new(),
            shards: Vec::new(),
            recovery: None,
            recovered_at: None,
            tenants: Vec::new(),
        }
    }

    pub fn is_blank(&self) -> bool {
        self.members.is_empty()
    }

    pub fn is_provisional(&self) -> bool {
        self.epoch == Epoch::default()
    }

    /// The form in which a map is stored and sent. Only the operator makes it: nodes pass on the bytes that they got.
    pub fn to_json(&self) -> String {
        let json = if self.version == Version::V1 { v1::map::write(self) } else { serde_json::to_string(self) };
        json.expect("a map is plain data")
    }

    pub fn from_json(json: &[u8]) -> Result<Self, FormatError> {
        let name = "pool map";
        let version = Version(require_json_format(name, json, Version::NEWEST.0)?);
        let map = if version == Version::V1 { v1::map::read(json) } else { serde_json::from_slice::<Self>(json) };
        // This is well-formed JSON, so what does not fit is a variant or a shape from another release.
        let map = map.map_err(|error| FormatError::Unknown { name, cause: error.to_string() })?;
        if !map.is_consistent() {
            return Err(FormatError::Malformed { name, cause: "its members and shard owners disagree".into() });
        }
        Ok(map)
    }

    /// Whether each member stands at the index of its id, and each shard has a primary and names only members.
    fn is_consistent(&self) -> bool {
        let are_members_in_order = self.members.iter().zip(0..).all(|(member, index)| member.id == NodeId(index));
        let is_valid = |replicas: &Replicas| {
            let mut nodes = replicas.active().chain(replicas.former.iter().copied());
            !replicas.in_sync.is_empty() && nodes.all(|node| self.member(node).is_some())
        };
        are_members_in_order && self.shards.iter().all(is_valid)
    }

    /// The branch that this map is on, if it has a lineage.
    pub fn branch(&self) -> Option<Uid> {
        self.lineage.latest_branch()
    }

    /// Makes this map, which has yet to be stored, the first of a new branch.
    pub fn begin_branch(&mut self, id: Uid) {
        self.lineage.begin_branch(self.epoch, id);
    }

    /// Whether a node that holds `ours` may take this map, given that its epoch is higher.
    pub fn may_follow(&self, ours: &PoolMap) -> bool {
        !self.lineage.disowns(ours.epoch, ours.branch())
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.get(id.0 as usize)
    }

    pub fn presence(&self, id: NodeId) -> Presence {
        self.member(id).map_or(Presence::Lost, |member| member.presence)
    }

    pub fn is_awake(&self, id: NodeId) -> bool {
        self.presence(id) == Presence::Awake
    }

    /// Whether data on this node must move: it is lost, or came back after a spare took its role.
    pub fn is_vacated(&self, id: NodeId) -> bool {
        self.member(id).is_none_or(|member| member.presence == Presence::Lost || member.role == Role::Waiting)
    }

    pub fn is_leaving(&self, id: NodeId) -> bool {
        self.member(id).is_some_and(|member| member.life.has_left())
    }

    /// Whether the files on this node no longer count. Those of a leaving node do, for as long as it answers.
    pub fn is_written_off(&self, id: NodeId) -> bool {
        self.is_vacated(id) && self.member(id).is_none_or(|member| !member.life.has_left() || member.has_failed())
    }

    pub fn awake(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_awake())
    }

    /// The lost and retiring nodes whose role no spare has taken: the lost ones first, and of each the data nodes.
    pub fn vacancies(&self) -> Vec<&Member> {
        let needs_successor = |member: &&Member| member.awaits_spare() || member.life.is_retiring();
        let mut vacancies: Vec<_> = self.members.iter().filter(needs_successor).collect();
        vacancies.sort_by_key(|member| (!member.awaits_spare(), !member.role.is_fundamental()));
        vacancies
    }

    /// The spares that could hold what `lost` held: those in its failure domain, or in one that its group lacks.
    pub fn spares_for<'a>(&'a self, lost: &'a Member) -> impl Iterator<Item = &'a Member> {
        let occupies_its_domain = move |other: &Member| {
            // Another lost node may return to its domain. Only a data node's role is too pressing to allow for that.
            let is_expected_back = other.id != lost.id && other.holds_role() && !lost.role.is_fundamental();
            other.presence != Presence::Lost || is_expected_back
        };
        let is_taken = move |domain: &str| {
            let mut group = self.members.iter().filter(|other| other.role.group() == lost.role.group());
            group.any(|other| occupies_its_domain(other) && other.domain == domain)
        };
        let spares = self.members.iter().filter(|member| member.can_take(lost.role));
        spares.filter(move |spare| spare.domain == lost.domain || !is_taken(&spare.domain))
    }

    /// Whether a spare is on its way to take over from `node`, and should get its data.
    pub fn spare_is_coming(&self, node: NodeId) -> bool {
        self.member(node).is_some_and(|member| member.awaits_spare() && self.spares_for(member).next().is_some())
    }

    /// The data node for which `node` serves, if it is a helper; or else `node` itself.
    pub fn helped_by(&self, node: NodeId) -> NodeId {
        let group = self.member(node).filter(|member| member.helping).and_then(|member| member.role.group());
        let is_helped = |member: &&Member| {
            member.role.is_fundamental() && member.role.group() == group && member.replaced_by.is_none()
        };
        self.members.iter().find(is_helped).map_or(node, |member| member.id)
    }

    /// The node that has the role of `node` now.
    pub fn heir(&self, node: NodeId) -> NodeId {
        let line = std::iter::successors(Some(node), |&node| self.member(node)?.replaced_by);
        line.take(self.members.len()).last().unwrap_or(node)
    }

    /// What it costs to send a byte from one node to the other, by what their machines have in common.
    pub fn distance(&self, from: NodeId, to: NodeId) -> u32 {
        if from == to {
            return 0;
        }
        if let Some(sender) = self.member(from)
            && let Some(receiver) = self.member(to)
        {
            if sender.machine.is_some() && sender.machine == receiver.machine {
                return WITHIN_MACHINE;
            }
            if sender.zone == receiver.zone {
                return if sender.domain == receiver.domain { WITHIN_DOMAIN } else { WITHIN_ZONE };
            }
        }
        if self.region(from) == self.region(to) { WITHIN_REGION } else { BETWEEN_REGIONS }
    }

    fn region(&self, node: NodeId) -> Option<&str> {
        let [region, _zone] = self.member(node)?.zone.as_ref()?;
        Some(region)
    }

    /// A node's name, for messages.
    pub fn name(&self, id: NodeId) -> String {
        self.member(id).map_or_else(|| format!("node {id}"), |member| member.name.clone())
    }

    pub fn groups(&self) -> BTreeSet<GroupId> {
        (0..self.groups).map(GroupId).collect()
    }

    /// The group whose nodes work for the catalogue of `group`: itself, unless it has none left.
    pub fn host(&self, group: GroupId) -> GroupId {
        let staffed =
            || self.members.iter().filter(|member| member.holds_role()).filter_map(|member| member.role.group());
        if staffed().any(|other| other == group) {
            return group;
        }
        staffed().next().unwrap_or(group)
    }

    /// The group on whose nodes a stripe lies, given the group whose `catalogue` has it, and its `holders` with the parity last.
    pub fn group_holding(&self, catalogue: GroupId, holders: impl Iterator<Item = NodeId>) -> GroupId {
        let groups = holders.filter_map(|node| self.member(self.heir(node))?.role.group());
        groups.last().unwrap_or_else(|| self.host(catalogue))
    }

    /// The shard at a position on the ring; `None` while the pool is forming.
    pub fn shard_of(&self, route: Route) -> Option<ShardId> {
        if self.shards.is_empty() {
            return None;
        }
        let index = (u128::from(route.0) * self.shards.len() as u128) >> 64;
        Some(ShardId(index as u32))
    }

    /// A position that falls in `shard`.
    pub fn route_to(&self, shard: ShardId) -> Route {
        Route((u128::from(shard.0) << 64).div_ceil(self.shards.len().max(1) as u128) as u64)
    }

    pub fn replicas(&self, shard: ShardId) -> Option<&Replicas> {
        self.shards.get(shard.0 as usize)
    }

    pub fn shards(&self) -> impl Iterator<Item = (ShardId, &Replicas)> {
        (0..).map(ShardId).zip(&self.shards)
    }
}

impl Replicas {
    /// Whether a write would reach enough in-sync replicas to outlive the loss of `tolerance` of them.
    pub fn takes_writes(&self, map: &PoolMap) -> bool {
        self.in_sync.len() >= map.redundancy.copies()
    }
}

/// A recovery that has been approved and has not ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// The epoch at which it was approved, or at which a shard was last restored.
    pub since: Epoch,
    /// The shards that are yet to be restored, each with its checkpoint. One that has none starts empty.
    pub pending: BTreeMap<ShardId, Option<Uid>>,
    /// The nodes whose files and checkpoints the offer counted on. Doing without one takes a new approval.
    pub holders: BTreeSet<NodeId>,
}

//! How a spec's nodes are divided into sets, recovery groups and partitions.

use super::map::PoolMap;
use super::member::Member;
use super::role::Role;
use super::spec::{PoolSpec, Redundancy};
use crate::format::Version;
use crate::id::{Epoch, GroupId, NodeId, Uid};

/// A pool that cannot work.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("redundancy: needs at least one data and one parity segment, and at most 256 in all")]
    Code,
    #[error("nodes.fundamental: this redundancy needs at least {0}")]
    Fundamental(usize),
    #[error("nodes.extended: this many fundamental nodes need at least {0} for their parity")]
    Extended(usize),
}

impl PoolSpec {
    pub fn check(&self) -> Result<(), SpecError> {
        let Redundancy { data, parity } = self.redundancy;
        if data == 0 || parity == 0 || data + parity > 256 {
            return Err(SpecError::Code);
        }
        let fundamental = data.max(self.redundancy.copies());
        if self.fundamental < fundamental {
            return Err(SpecError::Fundamental(fundamental));
        }
        let extended = self.redundancy.extended_for(self.fundamental);
        if self.extended < extended {
            return Err(SpecError::Extended(extended));
        }
        Ok(())
    }

    pub fn node_name(&self, node: NodeId) -> String {
        format!("{}-{node}", self.name)
    }

    pub fn node_named(&self, name: &str) -> Option<NodeId> {
        let node = NodeId(name.rsplit_once('-')?.1.parse::<u16>().ok()?.into());
        (self.node_name(node) == name).then_some(node)
    }

    fn groups(&self) -> usize {
        (self.fundamental / self.redundancy.data).max(1)
    }

    /// Each group has `data` data nodes, and the first has the remainder too. Parity nodes
    /// go to the groups in turn, one for each partition at a time, so any surplus starts there as well.
    fn role(&self, index: usize) -> Role {
        let Redundancy { data, parity } = self.redundancy;
        let group = |turn: usize| GroupId((turn % self.groups()) as u32);
        match index.checked_sub(self.fundamental) {
            None => Role::Fundamental { group: group(index / data) },
            Some(index) if index < self.extended => {
                Role::Extended { group: group(index / parity), partition: index % parity }
            }
            Some(_) => Role::Waiting,
        }
    }
}

impl PoolMap {
    /// The first map of a pool. Every node starts once, to bind its volume and learn its machine.
    pub fn create(pool: Uid, spec: &PoolSpec) -> Self {
        let mut map = Self {
            version: if spec.overrides.hold_version { Version::OLDEST } else { Version::NEWEST },
            pool,
            epoch: Epoch(1),
            redundancy: spec.redundancy,
            sizes: spec.sizes,
            waiting: spec.waiting,
            ..Self::blank()
        };
        for index in 0..spec.fundamental + spec.extended + spec.waiting {
            map.enrol(spec, spec.role(index));
        }
        map
    }

    /// Adds a node. Unless it is a spare, it joins the first anti-affinity set that has room for it.
    pub(super) fn enrol(&mut self, spec: &PoolSpec, role: Role) {
        let id = NodeId(self.members.len() as u32);
        let mut member = Member::new(id, spec.node_name(id), role);
        if let Some(group) = role.group() {
            member.anti_affinity_set = self.anti_affinity_set_for(&member);
            self.groups = self.groups.max(group.0 + 1);
        }
        self.members.push(member);
    }

    fn anti_affinity_set_for(&self, new: &Member) -> Option<usize> {
        let places = if new.role.is_fundamental() { self.redundancy.data } else { self.redundancy.parity };
        let mut taken = vec![0; self.members.len() + 1];
        for other in &self.members {
            let keeps_its_place = !other.life.has_left() || other.replaced_by.is_some();
            if other.origin == new.origin
                && keeps_its_place
                && let Some(set) = other.anti_affinity_set
            {
                taken[set] += 1;
            }
        }
        taken.iter().position(|&count| count < places)
    }
}

//! The failure domain in which a new node's machine stands.

use std::collections::BTreeMap;

use ebb_core::id::NodeId;
use ebb_core::pool::{Member, PoolMap};
use ebb_crds::StoragePool;

use super::machine::Machine;

/// The `nodes.failureDomain` of a pool whose machines share racks.
pub const RACK_LABEL: &str = "rack";

/// There are only as many racks as a stripe needs, and no two nodes of a slice share one. A spare stands apart from
/// them, so that it can take any node's place.
pub fn place(pool: &StoragePool, map: &PoolMap, member: &Member, machines: &BTreeMap<NodeId, Machine>) -> String {
    if pool.spec.nodes.failure_domain != RACK_LABEL || member.anti_affinity_set.is_none() {
        return member.name.clone();
    }
    let occupants = |rack: &String| {
        let is_there = |other: &&Member| machines.get(&other.id).is_some_and(|machine| machine.domain == *rack);
        Vec::from_iter(map.members.iter().filter(|other| !other.life.has_ended()).filter(is_there))
    };
    let racks = (0..map.redundancy.data + map.redundancy.parity).map(|number| format!("rack-{number}"));
    let allowed =
        racks.filter(|rack| occupants(rack).iter().all(|other| other.anti_affinity_set != member.anti_affinity_set));
    let emptiest =
        allowed.min_by_key(|rack| occupants(rack).iter().filter(|other| other.origin == member.origin).count());
    emptiest.unwrap_or_else(|| member.name.clone())
}

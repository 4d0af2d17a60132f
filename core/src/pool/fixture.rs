//! Pools for tests.

use std::time::Duration;

use super::{Overrides, Policy, PoolMap, PoolSpec, Presence, Redundancy, Sizes};
use crate::id::Uid;
use crate::ring;

pub fn spec(data: usize, parity: usize, fundamental: usize, waiting: usize) -> PoolSpec {
    let redundancy = Redundancy { data, parity };
    PoolSpec {
        name: "lake".into(),
        redundancy,
        fundamental,
        extended: redundancy.extended_for(fundamental),
        waiting,
        sizes: Sizes { node_bytes: 1 << 30, block_bytes: 8 << 20, segment_bytes: 128 << 20 },
        overrides: Overrides { fixed_machines: true, ..Overrides::default() },
        policy: Policy {
            always_on: false,
            awake_partitions: 0,
            idle_timeout: Duration::from_secs(600),
            model: crate::power::paper::MODEL,
            failover_after: Duration::from_secs(10),
            grace_period: Duration::from_secs(300),
            check_sleepers_every: Duration::from_secs(24 * 3600),
            encode_after: Duration::from_secs(3600),
            encode_on_arrival_from: 2 << 20,
            tiny_object_bytes: 1 << 10,
            jobs: Default::default(),
            repair: super::RepairPolicy {
                threshold: 50,
                max_deferral: Duration::from_secs(6 * 3600),
                max_rate: 1_000_000,
                scrub_interval: Duration::from_secs(336 * 3600),
                abandon_after: Duration::MAX,
            },
        },
    }
}

/// A formed pool at rest: only its data nodes are awake.
pub fn running(data: usize, parity: usize, fundamental: usize, waiting: usize) -> PoolMap {
    let mut map = PoolMap::create(Uid([1; 16]), &spec(data, parity, fundamental, waiting));
    for member in &mut map.members {
        member.presence = if member.role.is_fundamental() { Presence::Awake } else { Presence::Asleep };
        member.domain = member.name.clone();
        member.disk = Some(Uid([member.id.0 as u8; 16]));
    }
    map.shards = ring::form(&map, map.epoch).unwrap();
    map
}

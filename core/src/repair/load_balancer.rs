//! Sharing repair work among nodes by their predicted load.

use std::collections::BTreeMap;

use super::Utilization;
use crate::id::NodeId;

pub type Loads = BTreeMap<NodeId, Utilization>;

/// Gives each unit of work to the node with the least `w·cpu + w·disk + assigned`. That ends where sharing
/// evenly, and then moving work from the highest value to the lowest, would: they differ by one at most.
pub struct LoadBalancer<'a> {
    loads: &'a Loads,
    weight: f32,
    assigned: BTreeMap<NodeId, u32>,
}

impl<'a> LoadBalancer<'a> {
    /// `share` is about what each node would get if all got the same. It is `w`, for loads from 0 to 1.
    pub fn new(loads: &'a Loads, share: f32) -> Self {
        Self { loads, weight: share / 100.0, assigned: BTreeMap::new() }
    }

    fn value(&self, node: NodeId) -> f32 {
        let load = self.loads.get(&node).copied().unwrap_or_default();
        self.weight * (load.cpu + load.disk) + self.assigned.get(&node).copied().unwrap_or(0) as f32
    }

    /// Assigns one unit of work, and says to whom. Of equal candidates, the first is chosen.
    pub fn pick(&mut self, candidates: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
        let node = candidates.into_iter().min_by(|&a, &b| self.value(a).total_cmp(&self.value(b)))?;
        *self.assigned.entry(node).or_default() += 1;
        Some(node)
    }
}

/// Who rebuilds one chunk of a segment, and from whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChunkAssignment {
    /// It is one of the sources, which saves a transfer.
    pub decoder: NodeId,
    pub sources: Vec<NodeId>,
}

/// A share for each of `chunks`, with `needed` of the `survivors` as its sources. There are none without survivors.
pub fn share_decoding(loads: &Loads, survivors: &[NodeId], needed: usize, chunks: usize) -> Vec<ChunkAssignment> {
    let even = chunks as f32 / survivors.len().max(1) as f32;
    let mut senders = LoadBalancer::new(loads, even * needed as f32);
    let mut decoders = LoadBalancer::new(loads, even);
    let mut shares = Vec::new();
    for _ in 0..chunks {
        let mut sources = Vec::new();
        for _ in 0..needed {
            let unused = survivors.iter().copied().filter(|node| !sources.contains(node));
            if let Some(source) = senders.pick(unused) {
                sources.push(source);
            }
        }
        let Some(decoder) = decoders.pick(sources.iter().copied()) else { break };
        shares.push(ChunkAssignment { decoder, sources });
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loads(percents: &[f32]) -> Loads {
        (0..).map(NodeId).zip(percents.iter().map(|&cpu| Utilization { cpu, disk: cpu })).collect()
    }

    #[test]
    fn values_end_within_one_of_each_other() {
        let loads = loads(&[10.0, 35.0, 20.0, 50.0]);
        let mut balancer = LoadBalancer::new(&loads, 25.0);
        for _ in 0..100 {
            assert!(balancer.pick(loads.keys().copied()).is_some());
        }
        let values = Vec::from_iter(loads.keys().map(|&node| balancer.value(node)));
        assert!(values.iter().all(|a| values.iter().all(|b| a - b <= 1.0)), "{values:?}");
        assert_eq!(Vec::from_iter(balancer.assigned.into_values()), [35, 22, 29, 14]);
    }

    #[test]
    fn a_busy_survivor_sends_and_decodes_least() {
        let loads = loads(&[0.0, 90.0, 0.0, 0.0, 0.0]);
        let shares = share_decoding(&loads, &Vec::from_iter(loads.keys().copied()), 4, 100);
        assert!(shares.iter().all(|share| share.sources.len() == 4 && share.sources.contains(&share.decoder)));
        assert_eq!(shares.iter().filter(|share| share.sources.contains(&NodeId(1))).count(), 0);
        let shares = share_decoding(&loads, &[0, 1, 2, 3].map(NodeId), 4, 99);
        let decoded = |node| shares.iter().filter(|share| share.decoder == NodeId(node)).count();
        assert_eq!([0, 1, 2, 3].map(decoded), [33, 0, 33, 33]);
    }
}

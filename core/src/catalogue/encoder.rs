//! Grouping sealed segments into stripes.
//!
//! When a staged segment is encoded, one of its copies stays as the stripe's data piece. The node that holds that copy
//! is the segment's keeper. No two pieces of a stripe share a failure domain.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{DataSegment, Fill, Staged, Task, Versioned};
use crate::id::{GroupId, NodeId};
use crate::placement::{is_apart, one_of_each, rank, spread_over, targets};
use crate::pool::{Member, PoolMap, Role};

/// Plans the stripes whose parity one recovery group takes.
pub(super) struct Encoder<'a> {
    map: &'a PoolMap,
    /// For each partition, the nodes that take its parity. Some may be asleep or unreachable.
    parity_nodes: Vec<Vec<&'a Member>>,
    /// The failure domains without which those nodes cannot take a stripe's parity; `None` if they cannot at all.
    parity_domains: Option<BTreeSet<&'a str>>,
}

impl<'a> Encoder<'a> {
    pub fn new(map: &'a PoolMap, group: GroupId) -> Self {
        let partitions = 0..map.redundancy.parity;
        let parity_nodes = partitions.map(|partition| targets(map, Role::Extended { group, partition }, &[], None));
        let parity_nodes = Vec::from_iter(parity_nodes);
        Self { map, parity_domains: indispensable_domains(map, &parity_nodes), parity_nodes }
    }

    /// Whether the group could take the parity of a stripe, once its nodes are awake.
    pub fn has_parity_nodes(&self) -> bool {
        self.parity_domains.is_some()
    }

    /// The node whose copy stays when `staged` is encoded. It is the first data node among the copies that
    /// leaves room for parity, and of the segment's own group if any is.
    pub fn keeper(&self, staged: &Staged) -> Option<NodeId> {
        let holders = staged.copies.iter().filter_map(|&node| self.map.member(node));
        let candidates = holders.filter(|member| self.holds_data(member));
        let cost = |member: &&Member| (!self.can_keep(member.id), member.role.group() != Some(staged.id.group));
        candidates.min_by_key(cost).map(|member| member.id)
    }

    /// Whether a stripe can have a data piece on `node`, and all of its parity in other failure domains.
    pub fn can_keep(&self, node: NodeId) -> bool {
        let Some(member) = self.map.member(node) else { return false };
        let Some(parity_domains) = &self.parity_domains else { return false };
        self.holds_data(member) && !parity_domains.contains(member.domain.as_str())
    }

    fn holds_data(&self, member: &Member) -> bool {
        member.role.is_fundamental() && !self.map.is_vacated(member.id)
    }

    /// Whether the awake keepers of `sealed` span enough failure domains for a full stripe.
    pub fn can_fill_a_stripe(&self, sealed: &[Versioned<Staged>]) -> bool {
        let keepers = sealed.iter().filter_map(|staged| self.map.member(self.keeper(&staged.record)?));
        let width = self.map.redundancy.data;
        spread_over(self.map, Vec::new(), keepers.filter(|member| member.is_awake()), width).len() == width
    }

    /// Makes stripes of `sealed`, longest segments together. A short stripe costs as much parity as a full one, so one
    /// is made only for a segment that `cannot_wait`.
    pub fn form_stripes(&self, sealed: Vec<Versioned<Staged>>, cannot_wait: impl Fn(&Staged) -> bool) -> Vec<Task> {
        let mut queues = self.queue_by_keeper(sealed);
        let mut tasks = Vec::new();
        loop {
            queues.retain(|_, queue| !queue.is_empty());
            let mut keepers = Vec::from_iter(queues.keys().copied());
            keepers.sort_by_key(|keeper| Reverse(queues[keeper].len()));
            let Some(&busiest) = keepers.first() else { return tasks };

            // Parity is placed next: it has fewer nodes to choose from than the rest of the data.
            let longest = queues[&busiest].last().expect("no queue is empty");
            let Some(parity) = self.place_parity(busiest, &longest.record.id.uid.0) else {
                queues.remove(&busiest);
                continue;
            };
            let members = keepers.iter().filter_map(|&node| self.map.member(node));
            let mut nodes = spread_over(self.map, parity.clone(), members, parity.len() + self.map.redundancy.data);
            let mut chosen = nodes.split_off(parity.len());
            chosen.sort();

            let mut data = Vec::new();
            for keeper in chosen {
                let staged = queues.get_mut(&keeper).and_then(Vec::pop).expect("no queue is empty");
                data.push(DataSegment { staged, keeper });
            }
            if self.is_worth_encoding(&data, &cannot_wait) {
                tasks.push(Task::Encode { data, parity });
            }
        }
    }

    /// The segments of each awake keeper, the longest last.
    fn queue_by_keeper(&self, sealed: Vec<Versioned<Staged>>) -> BTreeMap<NodeId, Vec<Versioned<Staged>>> {
        let mut queues = BTreeMap::<NodeId, Vec<Versioned<Staged>>>::new();
        for staged in sealed {
            if let Some(keeper) = self.keeper(&staged.record).filter(|&keeper| self.map.is_awake(keeper)) {
                queues.entry(keeper).or_default().push(staged);
            }
        }
        for queue in queues.values_mut() {
            queue.sort_by_key(|staged| staged.record.sealed_bytes());
        }
        queues
    }

    /// As [`Self::form_stripes`], for a group that is short of room. A segment stays on whichever of its copies' nodes
    /// holds the least, and not on its home. So stripes are full and nodes fill together wherever the blocks were
    /// written, and no byte moves.
    pub fn form_stripes_evenly(
        &self,
        mut sealed: Vec<Versioned<Staged>>,
        mut fill: Fill,
        cannot_wait: impl Fn(&Staged) -> bool,
    ) -> Vec<Task> {
        sealed.sort_by_key(|staged| Reverse(staged.record.sealed_bytes()));
        let mut waiting = VecDeque::from(sealed);

        let mut tasks = Vec::new();
        while let Some(longest) = waiting.pop_front() {
            let Some(first) = self.emptiest_keeper(&longest.record, &fill, &[]) else { continue };
            let Some(parity) = self.place_parity(first, &longest.record.id.uid.0) else { continue };
            let mut taken = parity.clone();
            taken.push(first);
            let mut data = vec![DataSegment { staged: longest, keeper: first }];
            while data.len() < self.map.redundancy.data {
                let with_keeper = |(index, staged): (usize, &Versioned<Staged>)| {
                    Some((index, self.emptiest_keeper(&staged.record, &fill, &taken)?))
                };
                let Some((index, keeper)) = waiting.iter().enumerate().find_map(with_keeper) else { break };
                taken.push(keeper);
                data.extend(waiting.remove(index).map(|staged| DataSegment { staged, keeper }));
            }
            if self.is_worth_encoding(&data, &cannot_wait) {
                data.sort_by_key(|segment| segment.keeper);
                for DataSegment { staged, keeper } in &data {
                    fill.add_piece(*keeper, staged.record.sealed_bytes());
                }
                tasks.push(Task::Encode { data, parity });
            }
        }
        tasks
    }

    /// Of the sound copies in the group of the usual keeper, the one on the emptiest node that is apart from `taken`.
    fn emptiest_keeper(&self, staged: &Staged, fill: &Fill, taken: &[NodeId]) -> Option<NodeId> {
        let role = self.map.member(self.keeper(staged)?)?.role;
        let holders = staged.copies.iter().filter_map(|&node| self.map.member(node));
        let sound = holders.filter(|member| member.is_awake() && staged.damaged_at(member.id).is_none());
        let fitting = sound.filter(|member| member.role == role && is_apart(self.map, member, taken));
        fitting.map(|member| member.id).filter(|&node| self.can_keep(node)).min_by_key(|&node| fill.of(node))
    }

    fn is_worth_encoding(&self, data: &[DataSegment], cannot_wait: impl Fn(&Staged) -> bool) -> bool {
        data.len() == self.map.redundancy.data || data.iter().any(|segment| cannot_wait(&segment.staged.record))
    }

    /// An awake node for each partition, apart from each other and from `keeper`. `salt` decides between equals.
    pub fn place_parity(&self, keeper: NodeId, salt: &[u8]) -> Option<Vec<NodeId>> {
        let mut partitions = self.parity_nodes.clone();
        for nodes in &mut partitions {
            nodes.retain(|member| member.is_awake());
            nodes.sort_by_key(|member| rank(salt, member.id));
        }
        parity_apart_from(self.map.member(keeper)?, partitions)
    }
}

/// The failure domains that every choice of a node of each of `partitions` uses; `None` if there is no such choice.
fn indispensable_domains<'a>(map: &'a PoolMap, partitions: &[Vec<&Member>]) -> Option<BTreeSet<&'a str>> {
    let chosen = one_of_each(partitions)?.into_iter().filter_map(|node| map.member(node));
    let indispensable = chosen.filter(|member| parity_apart_from(member, partitions.to_vec()).is_none());
    Some(indispensable.map(|member| member.domain.as_str()).collect())
}

/// A node of each of `partitions`, in distinct failure domains and none in that of `other`.
fn parity_apart_from(other: &Member, mut partitions: Vec<Vec<&Member>>) -> Option<Vec<NodeId>> {
    for nodes in &mut partitions {
        nodes.retain(|member| member.domain != other.domain);
    }
    one_of_each(&partitions)
}

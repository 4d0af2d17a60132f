//! Sealing a staged segment, and moving its copies.

use ebb_core::catalogue::{
    Ending, Location, Measure, Segment, Staged, Versioned, choose_seal, revise, segment_key, shortest_seal,
};
use ebb_core::id::NodeId;
use ebb_core::pool::Presence;
use ebb_core::reclaim::{Marks, closing_key};
use ebb_protocol::calls::segments::{Fence, Restore};
use ebb_protocol::calls::upkeep::Ticket;
use ebb_runtime::now;
use futures::future::{join_all, try_join_all};

use super::Group;
use crate::{Error, Result};

impl Group {
    /// The seal is recorded last, together with the nodes that have been verified against it.
    pub(super) async fn restage(
        &self,
        row: Versioned<Staged>,
        copies: Vec<NodeId>,
        ticket: Option<Ticket>,
    ) -> Result<()> {
        let Versioned { mut version, record: old } = row;
        let key = segment_key(old.id);
        let change = |version| revise(self.id).check(key.clone(), Some(version));
        let seal = match old.seal {
            Some(seal) => seal,
            None => {
                let (nodes, answers) = self.measure(&old).await?;
                match choose_seal(&answers, old.copies.len()) {
                    Ending::Certain(seal) => seal,
                    Ending::Doubtful => {
                        return self.seal_in_doubt(Versioned { version, record: old }, nodes, answers).await;
                    }
                }
            }
        };

        if seal.len == 0 {
            self.commit(change(version).delete(key.clone())).await?;
        } else {
            let incoming: Vec<_> = copies.iter().copied().filter(|node| !old.copies.contains(node)).collect();
            if !incoming.is_empty() {
                let announced = Segment::Staged(Staged { incoming, ..old.clone() });
                version = self.commit(change(version).put(key.clone(), &announced)).await?;
            }
            let restore = Restore { location: Location::Staged(Staged { seal: Some(seal), ..old.clone() }), ticket };
            // A sealed copy whose node is away stays listed as it is, and does not hold up the others.
            let map = self.node.map();
            let is_away = |node: &NodeId| old.seal.is_some() && old.copies.contains(node) && !map.is_awake(*node);
            let restores =
                copies.iter().filter(|node| !is_away(node)).map(|&node| self.node.peers.call(node, &restore));
            join_all(restores).await.into_iter().collect::<Result<Vec<_>>>()?;
            let damaged =
                old.damaged.iter().filter(|(node, _)| copies.contains(node) && is_away(node)).copied().collect();
            let verified = if copies.iter().any(is_away) { old.verified } else { now() };
            let new = Staged {
                seal: Some(seal),
                copies: copies.clone(),
                incoming: Vec::new(),
                damaged,
                verified,
                ..old.clone()
            };
            self.commit(change(version).put(key.clone(), &Segment::Staged(new))).await?;
        }
        let left = old.copies.iter().chain(&old.incoming).filter(|node| seal.len == 0 || !copies.contains(node));
        self.release(left.map(|&node| (node, old.id)).collect()).await;
        Ok(())
    }

    /// Closing one copy is enough to stop acknowledgements, since each needs all copies.
    async fn measure(&self, staged: &Staged) -> Result<(Vec<NodeId>, Vec<Option<Measure>>)> {
        let map = self.node.map();
        let fence = Fence { segment: staged.id };
        let asked = Vec::from_iter(staged.copies.iter().copied().filter(|&node| map.presence(node) != Presence::Lost));
        if asked.is_empty() {
            return Err(Error::Unavailable(format!("every copy of segment {} is on a lost node", staged.id)));
        }
        let answers = try_join_all(asked.iter().map(|&node| self.node.peers.call(node, &fence))).await?;
        Ok((asked, answers))
    }

    /// Gives up the segment's end as compaction would: only if no row names it or can come to. While it is
    /// wanted the segment stays open, and so on the disks of lost nodes too.
    ///
    /// No copy is mended before the seal is recorded, since a mended one would seem to witness the end. Those that
    /// lack some of it are marked for a later task.
    async fn seal_in_doubt(
        &self,
        row: Versioned<Staged>,
        nodes: Vec<NodeId>,
        answers: Vec<Option<Measure>>,
    ) -> Result<()> {
        let (Versioned { version, record: old }, _turn) = (row, self.doubting.lock().await);
        let (id, key) = (old.id, segment_key(old.id));
        let choose = |marks: Marks| {
            let wanted = marks.ranges(id.uid, 1).iter().map(|named| named.end).max().unwrap_or(0);
            shortest_seal(&answers, wanted)
                .ok_or_else(|| Error::Damaged(format!("no copy of segment {id} that can be reached is sound")))
        };
        // Closing defeats the group's compaction, so it is not tried in vain.
        choose(self.mark(Some([id.uid].into())).await?)?;
        let (closed, marks) = self.close_and_mark(vec![id.uid]).await?;
        let seal = choose(marks)?;

        let txn = revise(self.id).check(key.clone(), Some(version));
        let txn = txn.check(closing_key(self.id), Some(closed)).delete(closing_key(self.id));
        if seal.len == 0 {
            self.commit(txn.delete(key)).await?;
            self.release(old.copies.iter().chain(&old.incoming).map(|&node| (node, id)).collect()).await;
            return Ok(());
        }
        let has_it = |(node, answer): (NodeId, Option<Measure>)| (answer?.sound.len >= seal.len).then_some(node);
        let sound = Vec::from_iter(nodes.into_iter().zip(answers).filter_map(has_it));
        let lacking = old.copies.iter().filter(|node| !sound.contains(node));
        let damaged = lacking.map(|&node| (node, old.damaged_at(node).unwrap_or_else(now))).collect();
        self.commit(txn.put(key, &Segment::Staged(Staged { seal: Some(seal), damaged, ..old }))).await.map(drop)
    }
}

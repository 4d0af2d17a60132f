//! Sealing a staged segment, and moving its copies.

use ebb_core::catalogue::{Ending, Location, Seal, Segment, Staged, Versioned, choose_seal, revise, segment_key};
use ebb_core::id::NodeId;
use ebb_core::pool::Presence;
use futures::future::{join_all, try_join_all};

use super::{Group, Ticket};
use crate::segment::{Fence, Restore};
use crate::{Error, Result, now};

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
            None => self.measure(&old).await?,
        };

        if seal.len == 0 {
            self.commit(change(version).delete(key.clone())).await?;
        } else {
            let incoming: Vec<_> = copies.iter().copied().filter(|node| !old.copies.contains(node)).collect();
            if !incoming.is_empty() {
                let announced = Segment::Staged(Staged { incoming, ..old.clone() });
                version = self.commit(change(version).put(key.clone(), &announced)).await?;
            }
            let restore = Restore(Location::Staged(Staged { seal: Some(seal), ..old.clone() }), ticket);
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
    async fn measure(&self, staged: &Staged) -> Result<Seal> {
        let (map, fence) = (self.node.map(), Fence(staged.id));
        let asked = staged.copies.iter().filter(|&&node| map.presence(node) != Presence::Lost);
        let answers = try_join_all(asked.map(|&node| self.node.peers.call(node, &fence))).await?;
        let seal = match choose_seal(&answers, staged.copies.len()) {
            Ending::Certain(seal) => return Ok(seal),
            Ending::Doubtful(seal) => seal,
        };
        // It stays open, and so on the disks of lost nodes too, for as long as the bytes in doubt are wanted.
        let marks = self.mark(Some([staged.id.uid].into())).await?;
        if marks.ranges(staged.id.uid, 1).iter().any(|named| named.end > seal.len) {
            return Err(Error::Damaged(format!("no copy of segment {} that can be reached is sound", staged.id)));
        }
        Ok(seal)
    }
}

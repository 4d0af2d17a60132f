//! Sealing a staged segment, and moving its copies.

use ebb_core::catalogue::{
    DamagedCopy, Location, Measure, Restaging, Seal, SealChoice, Segment, Staged, Versioned, choose_seal, revise,
    segment_key, shortest_seal,
};
use ebb_core::id::NodeId;
use ebb_core::pool::Presence;
use ebb_core::reclaim::{Marks, closing_key};
use ebb_protocol::calls::maintenance::RateToken;
use ebb_protocol::calls::segments::{FenceCopy, Restore};
use ebb_runtime::now;
use futures::future::join_all;

use super::coordinator::{GroupCoordinator, NodeFile};
use crate::files::is_disk_fault;
use crate::{Error, Result};

/// What the copies of an open segment have said of themselves.
#[derive(Default)]
struct Measured {
    nodes: Vec<NodeId>,
    /// One for each of `nodes`; `None` if it has no file.
    answers: Vec<Option<Measure>>,
    /// A copy that cannot be opened has no sound bytes. It may be the longest all the same, so it is left out like a
    /// copy that is away.
    has_unopenable_copy: bool,
}

impl GroupCoordinator {
    /// The seal is recorded last, together with the nodes that have been verified against it.
    pub(super) async fn restage(
        &self,
        row: Versioned<Staged>,
        copies: Vec<NodeId>,
        rate_token: Option<RateToken>,
    ) -> Result<()> {
        let Versioned { mut version, record: old } = row;
        let key = segment_key(old.id);
        let change = |version| revise(self.id).check(key.clone(), Some(version));
        let seal = match old.seal {
            Some(seal) => seal,
            None => {
                let measured = self.measure(&old).await?;
                match choose_seal(&measured.answers, old.copies.len()) {
                    SealChoice::Certain(seal) => seal,
                    SealChoice::Doubtful => {
                        return self.seal_in_doubt(Versioned { version, record: old }, measured).await;
                    }
                }
            }
        };

        if seal.len == 0 {
            self.commit(change(version).delete(key.clone())).await?;
            let nodes = old.copies.iter().chain(&old.incoming);
            self.release(nodes.map(|&node| NodeFile { node, segment: old.id }).collect()).await;
            return Ok(());
        }
        let incoming: Vec<_> = copies.iter().copied().filter(|node| !old.copies.contains(node)).collect();
        if !incoming.is_empty() {
            let announced = Segment::Staged(Staged { incoming, ..old.clone() });
            version = self.commit(change(version).put(key.clone(), &announced)).await?;
        }

        // A sealed copy whose node is away stays listed as it is, and does not hold up the others.
        let map = self.peers.map();
        let is_away = |node: &NodeId| old.seal.is_some() && old.copies.contains(node) && !map.is_awake(*node);
        let asked = Vec::from_iter(copies.iter().copied().filter(|node| !is_away(node)));
        let restore = Restore { location: Location::Staged(Staged { seal: Some(seal), ..old.clone() }), rate_token };
        let results = join_all(asked.iter().map(|&node| self.peers.call(node, &restore))).await;
        let mut restaging = Restaging { seal, copies, verified: Vec::new(), refused: Vec::new() };
        let mut outcome = Ok(());
        for (node, result) in asked.into_iter().zip(results) {
            match result {
                Ok(_) => restaging.verified.push(node),
                // The error is still returned in the end, so that the next task looks for another holder.
                Err(error) if is_disk_fault(&error) && old.copies.contains(&node) => {
                    restaging.refused.push(node);
                    outcome = Err(error);
                }
                Err(error) => return Err(error),
            }
        }

        let new = restaging.apply(&old, &map, now());
        self.commit(change(version).put(key.clone(), &Segment::Staged(new.clone()))).await?;
        let left = old.copies.iter().chain(&old.incoming).filter(|node| !new.copies.contains(node));
        self.release(left.map(|&node| NodeFile { node, segment: old.id }).collect()).await;
        outcome
    }

    /// Closing one copy is enough to stop acknowledgements, since each needs all copies.
    async fn measure(&self, staged: &Staged) -> Result<Measured> {
        let map = self.peers.map();
        let fence = FenceCopy { segment: staged.id };
        let asked = Vec::from_iter(staged.copies.iter().copied().filter(|&node| map.presence(node) != Presence::Lost));
        if asked.is_empty() {
            return Err(Error::Unavailable(format!("every copy of segment {} is on a lost node", staged.id)));
        }
        let results = join_all(asked.iter().map(|&node| self.peers.call(node, &fence))).await;
        let mut measured = Measured::default();
        for (node, result) in asked.into_iter().zip(results) {
            match result {
                Ok(answer) => {
                    measured.nodes.push(node);
                    measured.answers.push(answer);
                }
                Err(error) if is_disk_fault(&error) => {
                    tracing::warn!(segment = %staged.id, %node, %error, "a staged copy cannot be opened");
                    measured.has_unopenable_copy = true;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(measured)
    }

    /// Gives up the segment's end as compaction would: only if no row names it or can come to. While it is
    /// wanted the segment stays open, and so on the disks of lost nodes too.
    ///
    /// No copy is mended before the seal is recorded, since a mended one would seem to witness the end. Those that
    /// lack some of it are marked for a later task.
    async fn seal_in_doubt(&self, row: Versioned<Staged>, measured: Measured) -> Result<()> {
        let Measured { nodes, answers, has_unopenable_copy } = measured;
        let Versioned { version, record: old } = row;
        let _turn = self.doubtful_seal_turn.lock().await;
        let id = old.id;
        let key = segment_key(old.id);
        let choose = |marks: Marks| {
            let wanted = marks.ranges(id.uid, 1).iter().map(|named| named.end).max().unwrap_or(0);
            if wanted == 0 && has_unopenable_copy {
                return Ok(Seal::default());
            }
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
            let nodes = old.copies.iter().chain(&old.incoming);
            self.release(nodes.map(|&node| NodeFile { node, segment: id }).collect()).await;
            return Ok(());
        }
        let reaches_seal = |(node, answer): (NodeId, Option<Measure>)| (answer?.sound.len >= seal.len).then_some(node);
        let sound = Vec::from_iter(nodes.into_iter().zip(answers).filter_map(reaches_seal));
        let lacking = old.copies.iter().filter(|node| !sound.contains(node));
        let damaged =
            lacking.map(|&node| DamagedCopy { node, found_at: old.damaged_at(node).unwrap_or_else(now) }).collect();
        self.commit(txn.put(key, &Segment::Staged(Staged { seal: Some(seal), damaged, ..old }))).await.map(drop)
    }
}

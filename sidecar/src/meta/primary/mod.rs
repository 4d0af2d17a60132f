//! A shard's primary, for as long as the list of replicas stays the same.

mod transfer;
pub(super) mod verified_read;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::{NodeId, ShardId};
use ebb_core::meta::{
    Diverged, Lack, Ordered, Outcome, Position, Room, Term, Txn, TxnId, order, settle, stale_receipts,
};
use ebb_core::pool::{BadCopy, ClosedShard, Flaw, Replicas};
use ebb_protocol::calls::metadata::{Batch, LastBatch, Replicate, ReplicationStep, Settle};
use ebb_runtime::{new_uid, now};
use futures::FutureExt;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;

pub(super) use self::transfer::SentRows;
use self::transfer::Transfer;
use super::lease::Leases;
use super::replica::{Snapshot, moved, version_moved};
use super::store::Store;
use crate::peers::{Backoff, Peers};
use crate::rate_limit::pay_for_metadata;
use crate::{Error, Result};

const QUEUE_LENGTH: usize = 1024;
/// A batch takes no further transaction once it is this large.
const BATCH_BYTES: usize = 1 << 20;
/// A filled learner that the operator does not promote may have lost its copy again. After this long with no batch that
/// would show it, the replicas are settled anew.
const PROMOTION_PATIENCE: Duration = Duration::from_secs(10);
const ROOM_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Proposal {
    id: TxnId,
    txn: Txn,
    reply: oneshot::Sender<Result<Outcome>>,
}

/// What readers may see.
#[derive(Clone)]
enum View {
    /// Nothing: the replicas' copies may differ.
    Closed { why: Error, since: Instant },
    /// The local copy, all of which every replica has.
    Live,
    /// The local copy before the batch that is in flight.
    Frozen(Arc<Snapshot>),
}

pub(super) struct Primary {
    shard: ShardId,
    pub replicas: Replicas,
    /// When every earlier primary's lease has run out.
    pub starts: Instant,
    view: Mutex<View>,
    /// Held while a batch is on its way to the replicas, and while their copies are compared.
    turn: tokio::sync::Mutex<()>,
    /// Comparisons queue here before they ask for their turn, so that a batch waits for one of them at most.
    comparing: tokio::sync::Mutex<()>,
    /// Ends the term, since the replicas are not where it left them.
    unsettled: Notify,
    /// The replicas whose copies have been found bad.
    flaws: Mutex<BTreeMap<NodeId, Flaw>>,
    queue: mpsc::Sender<Proposal>,
    store: Arc<Store>,
    peers: Arc<Peers>,
    leases: Arc<Leases>,
    sent_rows: SentRows,
}

/// The replicas within one term.
struct Followers {
    term: Term,
    /// The number of requests that each has been sent.
    requests: BTreeMap<NodeId, u64>,
    /// The learners that are still behind.
    transfers: BTreeMap<NodeId, Transfer>,
    last: Batch,
}

impl Primary {
    pub fn new(
        shard: ShardId,
        replicas: Replicas,
        starts: Instant,
        store: Arc<Store>,
        peers: Arc<Peers>,
        leases: Arc<Leases>,
        sent_rows: SentRows,
    ) -> (Arc<Self>, mpsc::Receiver<Proposal>) {
        let (queue, proposals) = mpsc::channel(QUEUE_LENGTH);
        let why = Error::Unavailable(format!("metadata shard {shard} is changing hands"));
        let view = Mutex::new(View::Closed { why, since: starts.max(Instant::now()) });
        let primary = Self {
            shard,
            replicas,
            starts,
            view,
            turn: Default::default(),
            comparing: Default::default(),
            unsettled: Notify::new(),
            flaws: Mutex::default(),
            queue,
            store,
            peers,
            leases,
            sent_rows,
        };
        (Arc::new(primary), proposals)
    }

    /// If the shard serves nothing now, this says for how long it has been so, and why.
    pub fn closure(&self) -> Option<ClosedShard> {
        let View::Closed { why, since } = &*self.view.lock() else { return None };
        Some(ClosedShard { shard: self.shard, lasted: since.elapsed(), cause: why.to_string() })
    }

    pub fn bad_copies(&self) -> Vec<BadCopy> {
        let bad_copy = |(&replica, &flaw)| BadCopy { shard: self.shard, since: self.replicas.since, replica, flaw };
        self.flaws.lock().iter().map(bad_copy).collect()
    }

    /// Notes a replica's bad copy for the next report to the operator.
    fn accuse(&self, replica: NodeId, flaw: Flaw) {
        if self.flaws.lock().insert(replica, flaw).is_none() {
            let replica = self.peers.map().name(replica);
            tracing::error!(shard = %self.shard, replica, "a copy of a metadata shard is {flaw}");
        }
    }

    fn found_stale(&self, replica: NodeId) -> Error {
        self.accuse(replica, Flaw::Stale);
        Error::Unavailable(format!("the disk of {} has lost synced writes", self.peers.map().name(replica)))
    }

    fn require_open(&self) -> Result<()> {
        match &*self.view.lock() {
            View::Closed { why, .. } => Err(why.clone()),
            View::Live | View::Frozen(_) => Ok(()),
        }
    }

    fn close(&self, why: Error) {
        let mut view = self.view.lock();
        let since = if let View::Closed { since, .. } = *view { since } else { Instant::now() };
        *view = View::Closed { why, since };
    }

    /// The rows as they were at some moment during the call.
    pub async fn read(&self) -> Result<Arc<Snapshot>> {
        let snapshot = match &*self.view.lock() {
            View::Closed { why, .. } => return Err(why.clone()),
            View::Live => Arc::new(self.local()?),
            View::Frozen(snapshot) => snapshot.clone(),
        };
        self.confirm().await?;
        Ok(snapshot)
    }

    /// Succeeds only if no other node has led the shard up to the start of the call.
    async fn confirm(&self) -> Result<()> {
        self.leases.hold(self.replicas.active()).await?;
        let current =
            self.peers.map().replicas(self.shard).is_some_and(|replicas| replicas.since == self.replicas.since);
        if current { Ok(()) } else { Err(moved(self.shard)) }
    }

    fn local(&self) -> Result<Snapshot> {
        Ok(Snapshot::of(&self.store.snapshot()?, self.shard)?)
    }

    /// `version` is the pool version that the rows of `txn` were written for.
    pub async fn commit(&self, id: TxnId, txn: Txn, version: Version) -> Result<Outcome> {
        let shard = self.shard;
        self.require_open()?;
        let map = self.peers.map();
        // Newer rows may not be stored here yet. Older ones may have lost a field of the rows that they replace.
        if version != map.version {
            return Err(version_moved());
        }
        if !self.replicas.takes_writes(&map) {
            return Err(Error::Unavailable(format!("metadata shard {shard} has too few copies to take writes")));
        }
        let (reply, outcome) = oneshot::channel();
        let queued = self.queue.try_send(Proposal { id, txn, reply });
        queued.map_err(|_| Error::Unavailable(format!("metadata shard {shard} is too busy")))?;
        outcome.await.map_err(|_| moved(shard))?
    }

    /// Leads until the task is aborted. After any failure the replicas are settled anew.
    pub async fn lead(self: Arc<Self>, mut proposals: mpsc::Receiver<Proposal>) {
        tokio::time::sleep_until(self.starts).await;
        let mut backoff = Backoff::new(&self.peers);
        for attempt in 0.. {
            let term = Term { since: self.replicas.since, boot: self.store.boot, attempt };
            let Err(error) = self.serve(term, &mut proposals).await;
            tracing::debug!(shard = %self.shard, %error, "a term has ended");
            let error = match error {
                Error::Damaged(_) | Error::Incompatible(_) => error,
                _ => Error::Unavailable(format!("metadata shard {} waits for an owner: {error}", self.shard)),
            };
            self.close(error.clone());
            while let Ok(proposal) = proposals.try_recv() {
                let _ = proposal.reply.send(Err(error.clone()));
            }
            backoff.wait().await;
        }
    }

    /// Settles the replicas, and then commits batches and fills learners until something ends the term.
    async fn serve(&self, term: Term, queue: &mut mpsc::Receiver<Proposal>) -> Result<std::convert::Infallible> {
        let mut followers = self.settle(term).await?;
        *self.view.lock() = View::Live;
        let mut allowance = self.allowance(0).boxed();
        loop {
            let awaits_promotion = followers.transfers.is_empty() && !self.replicas.learners.is_empty();
            // Batches and pages take turns, so each page is read from the state that its learner is in.
            let first = tokio::select! {
                biased;
                () = &mut allowance, if !followers.transfers.is_empty() => {
                    let sent_bytes = self.advance_transfers(&mut followers).await?;
                    allowance = self.allowance(sent_bytes).boxed();
                    queue.try_recv().ok()
                }
                () = self.unsettled.notified() => return Err(moved(self.shard)),
                next = queue.recv() => next,
                () = tokio::time::sleep(PROMOTION_PATIENCE), if awaits_promotion => return Err(moved(self.shard)),
            };
            if let Some(first) = first {
                let proposals = gather_batch(first, queue);
                self.commit_batch(&mut followers, proposals).await?;
            }
        }
    }

    /// Pays for a page from the repair budget, unless writes are waiting for the copy. It waits while a learner has
    /// no room: a full disk would end that node, and with it the reads that it serves.
    async fn allowance(&self, bytes: u64) {
        while self.replicas.learners.iter().any(|&learner| self.peers.room_of(learner) == Room::Exhausted) {
            tokio::time::sleep(ROOM_INTERVAL).await;
        }
        if bytes > 0 && self.replicas.takes_writes(&self.peers.map()) {
            pay_for_metadata(&self.peers, bytes).await;
        }
    }

    /// Begins a term: it asks each replica where its copy stands, and sends each what it lacks.
    async fn settle(&self, term: Term) -> Result<Followers> {
        let call = Settle { shard: self.shard, term };
        let nodes = self.replicas.active().collect::<Vec<_>>();
        let replica_states = try_join_all(nodes.iter().map(|&node| self.peers.call(node, &call))).await;
        if let Err(Error::Denied(_)) = replica_states {
            self.accuse(self.peers.id, Flaw::Stale);
        }
        let replica_states = replica_states?;
        let replica_states: Vec<_> = nodes.iter().copied().zip(replica_states).collect();
        let (source, lacks) =
            settle(&replica_states, &self.replicas).map_err(|Diverged(node)| self.found_stale(node))?;
        let last = self.peers.call(source, &LastBatch { settled: call }).await?;
        let mut followers = Followers { term, requests: BTreeMap::new(), transfers: BTreeMap::new(), last };
        let mut completions = Vec::new();
        let mut confirmations = Vec::new();
        let mut behind = Vec::new();
        for ((node, replica_state), lack) in replica_states.into_iter().zip(lacks) {
            match lack {
                Lack::Nothing => {}
                Lack::LastBatch if !replica_state.position.leads_to(followers.last.parent) => {
                    return Err(self.found_stale(node));
                }
                Lack::LastBatch => completions.push((node, ReplicationStep::Apply(followers.last.clone()))),
                Lack::Confirmation => confirmations.push((node, ReplicationStep::Confirm)),
                Lack::Transfer => behind.push((node, replica_state)),
            }
        }
        self.send(&mut followers, completions).await?;
        self.send(&mut followers, confirmations).await?;
        for (learner, replica_state) in behind {
            self.begin_transfer(&mut followers, learner, replica_state).await?;
        }
        Ok(followers)
    }

    /// Returns once each node has synced its step. No node may have two.
    async fn send(&self, followers: &mut Followers, steps: Vec<(NodeId, ReplicationStep)>) -> Result<()> {
        let mut calls = Vec::new();
        for (node, step) in steps {
            let number = followers.requests.entry(node).or_default();
            *number += 1;
            let call = Replicate { shard: self.shard, term: followers.term, number: *number, step };
            calls.push(async move { self.peers.call(node, &call).await });
        }
        try_join_all(calls).await.map(drop)
    }

    /// While any replica is short of room, refuses the proposals that would add objects or jobs. Returns the others.
    fn refuse_growth(&self, proposals: Vec<Proposal>) -> Result<Vec<Proposal>> {
        if !proposals.iter().any(|proposal| proposal.txn.adds_contents()) {
            return Ok(proposals);
        }
        let is_own_disk_short = self.store.room()? != Room::Ample;
        let is_short = |&replica: &NodeId| {
            if replica == self.peers.id { is_own_disk_short } else { self.peers.room_of(replica) != Room::Ample }
        };
        let Some(full) = self.replicas.active().find(is_short) else { return Ok(proposals) };
        let refusal = Error::Full(format!("{} has no room for more metadata", self.peers.map().name(full)));
        let (growing, others): (Vec<_>, Vec<_>) =
            proposals.into_iter().partition(|proposal| proposal.txn.adds_contents());
        for proposal in growing {
            let _ = proposal.reply.send(Err(refusal.clone()));
        }
        Ok(others)
    }

    async fn commit_batch(&self, followers: &mut Followers, proposals: Vec<Proposal>) -> Result<()> {
        let proposals = self.refuse_growth(proposals)?;
        let _turn = self.turn.lock().await;
        let before = Arc::new(self.local()?);
        let txns = proposals.iter().map(|proposal| (proposal.id, &proposal.txn));
        let version = self.peers.map().version;
        let Ordered { outcomes, mut changes } = order(txns, version, |key| before.get(key))?;
        if changes.is_empty() {
            self.confirm().await?;
        } else {
            let stale = Snapshot::scan([&*before], &stale_receipts(now()), 2 * proposals.len() + 16)?;
            changes.extend(stale.rows.into_iter().map(|(key, _)| (key, None)));
            let position = Position { count: followers.last.position.count + 1, batch: new_uid() };
            let parent = if version >= Version::V2 { Some(followers.last.position) } else { None };
            let batch = Batch { position, changes, parent };
            let steps =
                self.replicas.active().map(|replica| (replica, ReplicationStep::Apply(batch.clone()))).collect();
            *self.view.lock() = View::Frozen(before);
            self.send(followers, steps).await?;
            *self.view.lock() = View::Live;
            followers.last = batch;
        }
        for (proposal, outcome) in proposals.into_iter().zip(outcomes) {
            let _ = proposal.reply.send(Ok(outcome));
        }
        Ok(())
    }
}

/// Adds to `first` the proposals that wait behind it, until the batch is full.
fn gather_batch(first: Proposal, queue: &mut mpsc::Receiver<Proposal>) -> Vec<Proposal> {
    let mut bytes = first.txn.bytes();
    let mut proposals = vec![first];
    while bytes < BATCH_BYTES {
        let Ok(proposal) = queue.try_recv() else { break };
        bytes += proposal.txn.bytes();
        proposals.push(proposal);
    }
    proposals
}

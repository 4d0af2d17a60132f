//! The storage nodes as a worker sees them: the one beside it, and others for when that one is away.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ebb_protocol::calls::local_path::{Deliver, Delivered};
use ebb_protocol::calls::worker::Channel;
use ebb_protocol::calls::{Call, StreamCall};
use ebb_protocol::transport::Peer;
use ebb_protocol::{Error, Result};
use futures::StreamExt;
use futures::stream::BoxStream;

use super::local_path::LocalPath;

const PAUSE: Duration = Duration::from_millis(500);
/// The index of the node beside the worker.
const BESIDE: usize = 0;

/// A stream of replies from one node.
pub(super) struct Replies<C: StreamCall> {
    peer: usize,
    items: BoxStream<'static, Result<(C::Reply, Bytes)>>,
}

impl<C: StreamCall> Replies<C> {
    /// For a stream whose last reply has come. Its connection is used again only if its end is read too.
    pub fn finish(mut self) {
        tokio::spawn(async move { self.items.next().await.map(drop) });
    }
}

pub(super) struct Nodes {
    peers: Vec<Peer>,
    /// The index of the peer that is asked first.
    current: AtomicUsize,
    /// Leads to the node beside the worker, if the worker has been given that node's folder.
    local_path: Option<LocalPath>,
    /// A delivery that fails costs its run. So that this cannot go on for ever, a worker asks for none after that.
    has_lost_a_delivery: AtomicBool,
}

impl Nodes {
    pub fn new(peers: Vec<Peer>, local_path: Option<LocalPath>) -> Self {
        Self { peers, current: AtomicUsize::new(BESIDE), local_path, has_lost_a_delivery: AtomicBool::new(false) }
    }

    /// Gives the node beside the worker another chance, and the local path to it.
    pub async fn prefer_local_node(&self) {
        self.current.store(BESIDE, Ordering::Relaxed);
        if let Some(local_path) = &self.local_path {
            local_path.open_if_due(&self.peers[BESIDE]).await;
        }
    }

    /// What the next call would go over.
    pub fn channel(&self) -> Channel {
        let is_open = self.local_path_to(self.current.load(Ordering::Relaxed)).is_some_and(LocalPath::is_open);
        if is_open { Channel::LocalPath } else { Channel::Tls }
    }

    /// Tries until a node answers. A pool that is down, full or half upgraded delays a job and does not fail it.
    pub async fn exchange<C: Call>(&self, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        loop {
            let current = self.current.load(Ordering::Relaxed);
            match self.try_exchange(current, call, body.clone()).await {
                Err(error @ (Error::Unavailable(_) | Error::Moved(_) | Error::Full(_) | Error::Incompatible(_))) => {
                    self.pass_over(current, &error);
                    tokio::time::sleep(PAUSE).await;
                }
                result => return result,
            }
        }
    }

    /// The replies to `call` over TLS, where each would otherwise cost a round trip; `None` on the local path.
    pub fn stream<C: StreamCall>(&self, call: &C) -> Option<Replies<C>> {
        let peer = self.current.load(Ordering::Relaxed);
        (self.channel() == Channel::Tls).then(|| Replies { peer, items: self.peers[peer].stream(call) })
    }

    /// The next of `replies`; `None` if they have ended or broken off, as they do when a command is slow to take them.
    pub async fn next_of<C: StreamCall>(&self, replies: &mut Replies<C>) -> Option<(C::Reply, Bytes)> {
        let started = Instant::now();
        let reply = replies.items.next().await?;
        if let Err(error) = &reply
            && started.elapsed() >= C::TIMEOUT
        {
            self.pass_over(replies.peer, error);
        }
        reply.ok()
    }

    fn pass_over(&self, peer: usize, error: &Error) {
        tracing::warn!(%error, "trying another storage node");
        self.current.store((peer + 1) % self.peers.len(), Ordering::Relaxed);
    }

    pub fn can_deliver(&self) -> bool {
        self.channel() == Channel::LocalPath && !self.has_lost_a_delivery.load(Ordering::Relaxed)
    }

    /// Has the node beside the worker write into `pipe`. It gives `None` if that node has not been asked. After an
    /// error, nobody knows what the pipe has been given.
    pub async fn deliver(&self, call: &Deliver, pipe: BorrowedFd<'_>) -> Result<Option<(Delivered, Bytes)>> {
        let Some(local_path) = &self.local_path else { return Ok(None) };
        let result = local_path.exchange(call, Bytes::new(), Some(pipe)).await.transpose();
        self.has_lost_a_delivery.fetch_or(result.is_err(), Ordering::Relaxed);
        result
    }

    /// One call to one node, over the local path if that leads there and is open.
    async fn try_exchange<C: Call>(&self, peer: usize, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        if let Some(local_path) = self.local_path_to(peer)
            && let Some(result) = local_path.exchange(call, body.clone(), None).await
        {
            return result;
        }
        self.peers[peer].exchange(call, body).await
    }

    fn local_path_to(&self, peer: usize) -> Option<&LocalPath> {
        self.local_path.as_ref().filter(|_| peer == BESIDE)
    }
}

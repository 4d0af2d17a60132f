//! The connections to one node. Brief calls share one, many to a system call; any other has one to itself.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::dialect::{self, Replies};
use super::frame::Frame;
use super::handshake::{self, Connection};
use super::{Link, Network, Reply, Request};
use crate::Result;
use crate::tls::Keyring;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Less than the time for which a server keeps an idle connection.
const IDLE_LIFETIME: Duration = Duration::from_secs(30);
/// No brief call waits this long.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 32;

type Waiter = oneshot::Sender<io::Result<Reply>>;
type Queue = mpsc::UnboundedSender<(Request, Waiter)>;

#[derive(Clone)]
struct Target {
    keyring: Arc<Keyring>,
    address: Arc<str>,
    node: NodeId,
}

impl Target {
    async fn connect(&self) -> io::Result<Connection> {
        timeout(CONNECT_TIMEOUT, Box::pin(handshake::connect(&self.keyring, &self.address, self.node))).await?
    }
}

struct Connections {
    target: Target,
    /// Each with the time of its last use.
    idle: Mutex<Vec<(Instant, Connection)>>,
    shared: Mutex<Option<Queue>>,
}

impl Network for Keyring {
    fn link(self: Arc<Self>, address: &str, node: NodeId) -> Arc<dyn Link> {
        let target = Target { keyring: self, address: address.into(), node };
        Arc::new(Connections { target, idle: Mutex::default(), shared: Mutex::default() })
    }
}

impl Link for Connections {
    fn round_trip(&self, request: Request, brief: bool) -> BoxFuture<'_, io::Result<Reply>> {
        if brief { self.together(request).boxed() } else { self.alone(request).boxed() }
    }

    fn stream(self: Arc<Self>, request: Request) -> BoxStream<'static, io::Result<Reply>> {
        let download = Download { connections: self, request, stage: LinkStage::Unsent };
        let next = |mut download: Download| async move { Ok(download.next().await?.map(|item| (item, download))) };
        stream::try_unfold(download, next).boxed()
    }

    fn reset(&self) {
        self.idle.lock().clear();
        self.shared.lock().take();
    }
}

/// A connection that a call has to itself, and the first frame of the answer; or why the call cannot be made there.
type Begun = Result<(Connection, Frame)>;

// A kept connection fails when the node has restarted since, which says nothing about it now.
impl Connections {
    async fn alone(&self, request: Request) -> io::Result<Reply> {
        Ok(self.begin(&request, Replies::One).await?.and_then(|(connection, frame)| {
            self.keep(connection);
            dialect::read_reply(&request.method, frame)
        }))
    }

    async fn begin(&self, request: &Request, replies: Replies) -> io::Result<Begun> {
        let idle = {
            let mut idle = self.idle.lock();
            idle.retain(|(since, _)| since.elapsed() < IDLE_LIFETIME);
            idle.pop()
        };
        if let Some((_, connection)) = idle
            && let Ok(Ok(begun)) = ask(connection, request, replies).await
        {
            return Ok(Ok(begun));
        }
        ask(self.target.connect().await?, request, replies).await
    }

    fn keep(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push((Instant::now(), connection));
        }
    }

    async fn together(&self, request: Request) -> io::Result<Reply> {
        loop {
            let (waiter, reply) = oneshot::channel();
            let mut is_new = false;
            {
                let mut shared = self.shared.lock();
                shared.take_if(|queue| queue.is_closed());
                let queue = shared.get_or_insert_with(|| {
                    let (queue, calls) = mpsc::unbounded_channel();
                    tokio::spawn(share(self.target.clone(), calls));
                    is_new = true;
                    queue
                });
                let _ = queue.send((request.clone(), waiter));
            }
            match reply.await {
                Ok(reply) => return reply,
                Err(_) if is_new => return Err(io::ErrorKind::ConnectionReset.into()),
                Err(_) => {}
            }
        }
    }
}

async fn ask(mut connection: Connection, request: &Request, replies: Replies) -> io::Result<Begun> {
    let frame = match dialect::write_request(connection.version, request, replies) {
        Ok(frame) => frame,
        Err(error) => return Ok(Err(error)),
    };
    Frame::send(&[(0, frame)], &mut connection.stream).await?;
    let (_, first) = Frame::receive(&mut connection.stream).await?;
    Ok(Ok((connection, first)))
}

/// A stream of replies. It has its connection to itself, so TCP paces the sender, and closing it stops the sender.
struct Download {
    connections: Arc<Connections>,
    request: Request,
    stage: LinkStage,
}

enum LinkStage {
    Unsent,
    Open(Box<Connection>),
    Ended,
}

impl Download {
    async fn next(&mut self) -> io::Result<Option<Reply>> {
        let (connection, frame) = match std::mem::replace(&mut self.stage, LinkStage::Ended) {
            LinkStage::Unsent => match self.connections.begin(&self.request, Replies::Stream).await? {
                Ok(begun) => begun,
                Err(error) => return Ok(Some(Err(error))),
            },
            LinkStage::Open(mut connection) => {
                let (_, frame) = Frame::receive(&mut connection.stream).await?;
                (*connection, frame)
            }
            LinkStage::Ended => return Ok(None),
        };
        let item = dialect::read_item(&self.request.method, frame).transpose();
        match &item {
            Some(Ok(_)) if connection.version != Version::V1 => self.stage = LinkStage::Open(Box::new(connection)),
            Some(Ok(_)) | None => self.connections.keep(connection),
            // If the frame could not be read, more may follow it.
            Some(Err(_)) => drop(connection),
        }
        Ok(item)
    }
}

/// Carries `calls` until the connection fails, or their queue has closed and all have been answered.
async fn share(target: Target, mut calls: mpsc::UnboundedReceiver<(Request, Waiter)>) {
    let Connection { stream, version } = match target.connect().await {
        Ok(connection) => connection,
        Err(error) => {
            calls.close();
            while let Some((_, waiter)) = calls.recv().await {
                let _ = waiter.send(Err(io::Error::new(error.kind(), error.to_string())));
            }
            return;
        }
    };
    let (mut reader, mut writer) = tokio::io::split(stream);
    // The method and the caller of each call that has been sent, by its number.
    let waiting = Mutex::new(HashMap::<u32, (Cow<'static, str>, Waiter)>::new());
    let send = async {
        let mut number = 0u32;
        loop {
            let gathered = Frame::gather(&mut calls).await;
            if gathered.is_empty() {
                break;
            }
            let mut frames = Vec::new();
            for (request, waiter) in gathered {
                match dialect::write_request(version, &request, Replies::One) {
                    Ok(frame) => {
                        number = number.wrapping_add(1);
                        waiting.lock().insert(number, (request.method, waiter));
                        frames.push((number, frame));
                    }
                    Err(error) => drop(waiter.send(Ok(Err(error)))),
                }
            }
            Frame::send(&frames, &mut writer).await?;
        }
        while waiting.lock().values().any(|(_, waiter)| !waiter.is_closed()) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        io::Result::Ok(())
    };
    let receive = async {
        while let Ok(Ok((number, frame))) = timeout(SILENCE, Frame::receive(&mut reader)).await {
            let call = waiting.lock().remove(&number);
            if let Some((method, waiter)) = call {
                let _ = waiter.send(Ok(dialect::read_reply(&method, frame)));
            }
        }
    };
    tokio::select! {
        _ = send => {}
        () = receive => {}
    }
    // Whoever is woken by the end of its call must find the queue closed.
    calls.close();
}

//! The connections to one node. Brief calls share one, many to a system call; any other has one to itself.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_core::id::NodeId;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::frame::Frame;
use super::stream::{self, Stream};
use super::{Link, Network};
use crate::tls::Keyring;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Less than the time for which a server keeps an idle connection.
const IDLE_LIFETIME: Duration = Duration::from_secs(30);
/// No brief call waits this long.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 32;

type Waiter = oneshot::Sender<io::Result<Frame>>;
type Queue = mpsc::UnboundedSender<(Frame, Waiter)>;

#[derive(Clone)]
struct Target {
    keyring: Arc<Keyring>,
    address: Arc<str>,
    node: NodeId,
}

impl Target {
    async fn connect(&self) -> io::Result<Stream> {
        timeout(CONNECT_TIMEOUT, Box::pin(stream::connect(&self.keyring, &self.address, self.node))).await?
    }
}

struct Connections {
    target: Target,
    /// Each with the time of its last use.
    idle: Mutex<Vec<(Instant, Stream)>>,
    shared: Mutex<Option<Queue>>,
}

impl Network for Keyring {
    fn link(self: Arc<Self>, address: &str, node: NodeId) -> Arc<dyn Link> {
        let target = Target { keyring: self, address: address.into(), node };
        Arc::new(Connections { target, idle: Mutex::default(), shared: Mutex::default() })
    }
}

impl Link for Connections {
    fn round_trip(&self, request: Frame, brief: bool) -> BoxFuture<'_, io::Result<Frame>> {
        if brief { self.together(request).boxed() } else { self.alone(request).boxed() }
    }

    fn reset(&self) {
        self.idle.lock().clear();
        self.shared.lock().take();
    }
}

// A kept connection fails when the node has restarted since, which says nothing about it now.
impl Connections {
    async fn alone(&self, request: Frame) -> io::Result<Frame> {
        let idle = {
            let mut idle = self.idle.lock();
            idle.retain(|(since, _)| since.elapsed() < IDLE_LIFETIME);
            idle.pop()
        };
        if let Some((_, stream)) = idle
            && let Ok(reply) = self.over(stream, request.clone()).await
        {
            return Ok(reply);
        }
        self.over(self.target.connect().await?, request).await
    }

    async fn over(&self, mut stream: Stream, request: Frame) -> io::Result<Frame> {
        Frame::send(&[(0, request)], &mut stream).await?;
        let (_, reply) = Frame::receive(&mut stream).await?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push((Instant::now(), stream));
        }
        Ok(reply)
    }

    async fn together(&self, request: Frame) -> io::Result<Frame> {
        loop {
            let ((waiter, reply), mut is_new) = (oneshot::channel(), false);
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

/// Carries `calls` until the connection fails, or their queue has closed and all have been answered.
async fn share(target: Target, mut calls: mpsc::UnboundedReceiver<(Frame, Waiter)>) {
    let (mut reader, mut writer) = match target.connect().await {
        Ok(stream) => tokio::io::split(stream),
        Err(error) => {
            calls.close();
            while let Some((_, waiter)) = calls.recv().await {
                let _ = waiter.send(Err(io::Error::new(error.kind(), error.to_string())));
            }
            return;
        }
    };
    let waiting = Mutex::new(HashMap::<u32, Waiter>::new());
    let send = async {
        let mut number = 0u32;
        loop {
            let mut frames = Vec::new();
            for (frame, waiter) in Frame::gather(&mut calls).await {
                number = number.wrapping_add(1);
                waiting.lock().insert(number, waiter);
                frames.push((number, frame));
            }
            if frames.is_empty() {
                break;
            }
            Frame::send(&frames, &mut writer).await?;
        }
        while waiting.lock().values().any(|waiter| !waiter.is_closed()) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        io::Result::Ok(())
    };
    let receive = async {
        while let Ok(Ok((number, reply))) = timeout(SILENCE, Frame::receive(&mut reader)).await {
            waiting.lock().remove(&number).map(|waiter| waiter.send(Ok(reply)));
        }
    };
    tokio::select! {
        _ = send => {}
        () = receive => {}
    }
    // Whoever is woken by the end of its call must find the queue closed.
    calls.close();
}

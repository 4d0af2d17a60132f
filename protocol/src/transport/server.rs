//! The answering side: the loop that serves a connection.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::format::Version;
use ebb_runtime::spawn;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

use super::dialect::{self, Replies};
use super::frame::{Frame, Numbered};
use super::handshake::{self, Connection};
use super::{Reply, Request, Router};
use crate::tls::{Identity, Keyring};
use crate::{Error, Result};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_CONNECTIONS: usize = 4096;
/// On one connection. Further ones are not read until a reply has been sent.
const MAX_CALLS: usize = 4096;
/// How many items of a stream may have been made and not yet sent.
const STREAM_WINDOW: usize = 2;

/// Frames that wait to be sent. Each holds a permit until then, which bounds their number.
type Outbox = mpsc::UnboundedSender<(Numbered, OwnedSemaphorePermit)>;

struct Server {
    router: Arc<Router>,
    keyring: Arc<Keyring>,
    pool_version: Box<dyn Fn() -> Version + Send + Sync>,
}

/// Answers calls for ever. A caller that cannot speak the version that the pool has reached is refused.
pub async fn serve(
    router: Arc<Router>,
    listener: TcpListener,
    keyring: Arc<Keyring>,
    pool_version: impl Fn() -> Version + Send + Sync + 'static,
) {
    let server = Arc::new(Server { router, keyring, pool_version: Box::new(pool_version) });
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (stream, slot) = ebb_runtime::serve::accept(&listener, &slots).await;
        let server = server.clone();
        spawn(async move {
            if let Err(error) = server.converse(stream).await {
                tracing::debug!(%error, "a peer's connection ended");
            }
            drop(slot);
        });
    }
}

impl Server {
    async fn converse(&self, stream: TcpStream) -> io::Result<()> {
        let (caller, Connection { stream, version }) =
            timeout(HANDSHAKE_TIMEOUT, handshake::accept(&self.keyring, stream)).await??;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (outbox, mut queue) = mpsc::unbounded_channel();
        let limit = if let Identity::Job(_) = caller { 1 } else { MAX_CALLS };
        let slots = Arc::new(Semaphore::new(limit));
        let receive = async move {
            loop {
                let slot = acquire(&slots).await;
                let (number, frame) = timeout(IDLE_TIMEOUT, Frame::receive(&mut reader)).await??;
                if frame.version != version {
                    return Err(io::Error::other("a frame is not of the version that was agreed"));
                }
                self.start(caller, (number, frame), outbox.clone(), slot);
            }
        };
        // It ends when no more calls can come, and the last has been answered.
        let send = async {
            loop {
                let (frames, _permits): (Vec<_>, Vec<_>) = Frame::gather(&mut queue).await.into_iter().unzip();
                if frames.is_empty() {
                    return Ok(());
                }
                timeout(IDLE_TIMEOUT, Frame::send(&frames, &mut writer)).await??;
            }
        };
        let received = receive.map(|ended: io::Result<()>| Ok::<_, io::Error>(ended));
        tokio::try_join!(received, send)?.0
    }

    /// Answers one request, in a task of its own.
    fn start(&self, caller: Identity, (number, frame): Numbered, outbox: Outbox, slot: OwnedSemaphorePermit) {
        let version = frame.version;
        match self.admit(frame) {
            Ok((request, Replies::One)) => {
                let method = request.method.clone();
                let handler = AssertUnwindSafe(self.router.answer(caller, request)).catch_unwind();
                spawn(async move {
                    let reply = handler.await.unwrap_or_else(interrupted);
                    drop(outbox.send(((number, dialect::write_reply(version, &method, reply)), slot)));
                });
            }
            Ok((request, Replies::Stream)) => {
                let method = request.method.clone();
                let items = self.router.answer_stream(caller, request);
                spawn(async move {
                    let write = |reply| (number, dialect::write_reply(version, &method, reply));
                    let end = match send_items(items, write, &outbox).await {
                        Ok(()) => dialect::write_end_of_stream(version),
                        Err(error) => dialect::write_failure(version, error),
                    };
                    drop(outbox.send(((number, end), slot)));
                });
            }
            Err(error) => drop(outbox.send(((number, dialect::write_failure(version, error)), slot))),
        }
    }

    fn admit(&self, frame: Frame) -> Result<(Request, Replies)> {
        if frame.version < Version::NEWEST {
            let pool_version = (self.pool_version)();
            if frame.version < pool_version {
                let cause = format!("the pool is at version {pool_version}, and this release speaks {}", frame.version);
                return Err(Error::Incompatible(format!("{cause}: upgrade Ebb")));
            }
        }
        dialect::read_request(frame, |method| self.router.method(method))
    }
}

/// Sends items until they end or fail, or the connection has gone.
async fn send_items(
    items: BoxStream<'static, Reply>,
    write: impl Fn(Reply) -> Numbered,
    outbox: &Outbox,
) -> Result<()> {
    let mut items = AssertUnwindSafe(items).catch_unwind();
    let window = Arc::new(Semaphore::new(STREAM_WINDOW));
    loop {
        let permit = acquire(&window).await;
        let Some(item) = items.next().await else { return Ok(()) };
        let message = item.unwrap_or_else(interrupted)?;
        if outbox.send((write(Ok(message)), permit)).is_err() {
            return Ok(());
        }
    }
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("the semaphore is never closed")
}

fn interrupted<Panic>(_: Panic) -> Reply {
    Err(Error::Unavailable("the call was interrupted".into()))
}

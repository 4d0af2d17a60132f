//! The node's end of the local path.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::id::Uid;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::socket::{ShortPath, receive_ticket};
use super::{FOLDER, GREETING, SOCKET, TicketKey};
use crate::Result;
use crate::calls::Call;
use crate::calls::local_path::{Deliver, Delivered};
use crate::tls::Identity;
use crate::transport::dialect::{self, Frame};
use crate::transport::{Message, Reply, Request, Router};

/// How long a worker may take to send its request, and to take the reply.
const WORKER_TIMEOUT: Duration = Duration::from_secs(30);
/// Further connections wait.
const MAX_CONNECTIONS: usize = 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers the one call that needs the local path. The router answers the others.
pub trait Deliverer: Send + Sync + 'static {
    fn deliver(
        &self,
        job: Uid,
        call: Deliver,
        pipe: OwnedFd,
    ) -> impl Future<Output = Result<(Delivered, Bytes)>> + Send;
}

pub struct LocalListener {
    listener: UnixListener,
    path: PathBuf,
}

impl LocalListener {
    /// Makes the socket in a node's `volume`, in place of any that an earlier process has left. The folder stays the
    /// same, since workers have mounted it.
    pub fn bind(volume: &Path) -> io::Result<Self> {
        let folder = volume.join(FOLDER);
        let path = folder.join(SOCKET);
        fs::create_dir_all(&folder)?;
        let _ = fs::remove_file(&path);
        let short_folder = ShortPath::of(&folder)?;
        let listener = UnixListener::bind(short_folder.path.join(SOCKET))?;
        // A worker may run as any user. Without a ticket it is told nothing.
        fs::set_permissions(&path, Permissions::from_mode(0o666))?;
        Ok(Self { listener, path })
    }

    /// Answers calls until `stop`, and then finishes those that have begun.
    pub async fn serve(
        self,
        key: Arc<TicketKey>,
        router: Arc<Router>,
        deliverer: impl Deliverer,
        stop: impl Future<Output = ()>,
    ) {
        let server = Arc::new(Server { key, router, deliverer });
        let mut connections = JoinSet::new();
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => break,
                Some(_) = connections.join_next() => {}
                stream = self.accept(), if connections.len() < MAX_CONNECTIONS => {
                    connections.spawn(server.clone().converse(stream));
                }
            }
        }
        let _ = fs::remove_file(&self.path);
        drop(self.listener);
        while connections.join_next().await.is_some() {}
    }

    async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection on the local path");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

struct Server<D> {
    key: Arc<TicketKey>,
    router: Arc<Router>,
    deliverer: D,
}

impl<D: Deliverer> Server<D> {
    async fn converse(self: Arc<Self>, mut stream: UnixStream) -> io::Result<()> {
        let receive = async {
            stream.write_u8(GREETING).await?;
            let (ticket, pipe) = receive_ticket(&mut stream).await?;
            // A caller without a ticket is not even read further.
            let job = self.key.job_of(&ticket).ok_or(io::ErrorKind::PermissionDenied)?;
            let (_, frame) = Frame::receive(&mut stream).await?;
            io::Result::Ok((job, frame, pipe))
        };
        let (job, frame, pipe) = timeout(WORKER_TIMEOUT, receive).await??;
        let version = frame.version;
        let (request, _) =
            dialect::read_request(frame, |method| self.router.method(method)).map_err(io::Error::other)?;
        let method = request.method.clone();
        let reply = dialect::write_reply(version, &method, self.answer(job, request, pipe).await);
        timeout(WORKER_TIMEOUT, Frame::send(&[(0, reply)], &mut stream)).await?
    }

    async fn answer(&self, job: Uid, request: Request, pipe: Option<OwnedFd>) -> Reply {
        let Some(pipe) = pipe.filter(|_| request.method == Deliver::METHOD) else {
            return self.router.answer(Identity::Job(job), request).await;
        };
        let (call, _) = request.message.open()?;
        let (delivered, unwritten) = self.deliverer.deliver(job, call, pipe).await?;
        Ok(Message::new(&delivered, unwritten))
    }
}

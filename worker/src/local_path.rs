//! The worker's way to the node on its machine, for as long as that works.

use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ebb_protocol::calls::Call;
use ebb_protocol::calls::local_path::GetTicket;
use ebb_protocol::transport::Peer;
use ebb_protocol::transport::local::{LocalSocket, Ticket};
use ebb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// How long a path that has failed is left alone.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
/// The socket lies on the node's disk, which may hang.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

enum State {
    Untried,
    Open(Arc<LocalSocket>, Ticket),
    Closed { since: Instant },
}

pub(super) struct LocalPath {
    /// The node's folder with the socket.
    folder: PathBuf,
    state: Mutex<State>,
}

impl LocalPath {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, state: Mutex::new(State::Untried) }
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.state.lock(), State::Open(..))
    }

    /// Opens the path to `node`, unless it is open or has lately failed.
    pub async fn open_if_due(&self, node: &Peer) {
        let is_due = match *self.state.lock() {
            State::Untried => true,
            State::Open(..) => false,
            State::Closed { since } => since.elapsed() >= RETRY_INTERVAL,
        };
        if !is_due {
            return;
        }
        match self.open(node).await {
            Ok(open) => *self.state.lock() = open,
            Err(error) => self.close(&error),
        }
    }

    async fn open(&self, node: &Peer) -> Result<State> {
        let folder = self.folder.clone();
        let lookup = spawn_blocking(move || LocalSocket::find(&folder));
        let Ok(joined) = timeout(DISK_PATIENCE, lookup).await else {
            return Err(Error::Io("the node's disk does not answer".into()));
        };
        let socket = joined??;
        // This shows that the worker may use the socket, and that the node runs.
        socket.connect().await?;
        Ok(State::Open(socket.into(), node.call(&GetTicket).await?))
    }

    /// Makes a call, or gives `None` if it has not been sent because the path is closed. If the node is silent, that
    /// closes the path.
    pub async fn exchange<C: Call>(
        &self,
        call: &C,
        body: Bytes,
        pipe: Option<BorrowedFd<'_>>,
    ) -> Option<Result<(C::Reply, Bytes)>> {
        let (socket, ticket) = match &*self.state.lock() {
            State::Open(socket, ticket) => (socket.clone(), *ticket),
            State::Untried | State::Closed { .. } => return None,
        };
        let connection = socket.connect().await.inspect_err(|error| self.close(error)).ok()?;
        Some(connection.exchange(&ticket, call, body, pipe).await.unwrap_or_else(|error| {
            self.close(&error);
            Err(Error::Unavailable(format!("the node on this machine does not answer: {error}")))
        }))
    }

    fn close(&self, error: &dyn std::error::Error) {
        tracing::warn!(%error, folder = %self.folder.display(), "the local path does not work, so TLS is used");
        *self.state.lock() = State::Closed { since: Instant::now() };
    }
}

//! The worker's end of the local path.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::format::Version;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::socket::{ShortPath, send_ticket};
use super::{GREETING, SOCKET, Ticket};
use crate::Result;
use crate::calls::Call;
use crate::transport::dialect::{self, Frame, Replies};
use crate::transport::{Message, Request};

const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// A node's socket. A node that restarts makes a new one, which must be found again.
pub struct LocalSocket(ShortPath);

impl LocalSocket {
    /// Finds the socket in a node's [`FOLDER`](super::FOLDER). It waits for that node's disk.
    pub fn find(folder: &Path) -> io::Result<Self> {
        ShortPath::of(&folder.join(SOCKET)).map(Self)
    }

    /// Returns once the node has shown that it runs.
    pub async fn connect(&self) -> io::Result<LocalConnection> {
        let mut stream = UnixStream::connect(&self.0.path).await?;
        match timeout(GREETING_TIMEOUT, stream.read_u8()).await?? {
            GREETING => Ok(LocalConnection(stream)),
            _ => Err(io::Error::other("the node is of another release")),
        }
    }
}

pub struct LocalConnection(UnixStream);

impl LocalConnection {
    /// Makes the connection's one call. The node closes its copy of `pipe` before it replies.
    ///
    /// An I/O error means that no reply came. That is also how a node refuses a ticket.
    pub async fn exchange<C: Call>(
        mut self,
        ticket: &Ticket,
        call: &C,
        body: Bytes,
        pipe: Option<BorrowedFd<'_>>,
    ) -> io::Result<Result<(C::Reply, Bytes)>> {
        let request =
            Request::new(call, body).and_then(|it| dialect::write_request(Version::NEWEST, &it, Replies::One));
        let request = request.map_err(io::Error::other)?;
        let round_trip = async {
            send_ticket(&mut self.0, ticket, pipe).await?;
            Frame::send(&[(0, request)], &mut self.0).await?;
            Frame::receive(&mut self.0).await
        };
        let (_, reply) = timeout(C::TIMEOUT, round_trip).await??;
        Ok(dialect::read_reply(C::METHOD, reply).and_then(Message::open))
    }
}

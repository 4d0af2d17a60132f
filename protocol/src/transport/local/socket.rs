//! What both ends of the local path ask of the operating system: a short name for the socket, and the passing of a pipe.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

use super::ticket::{TICKET_BYTES, Ticket};

/// Another name for a file or a folder, which fits in the 108 bytes of a socket's address. Only Linux has such names.
pub(super) struct ShortPath {
    pub path: PathBuf,
    /// The name is that of this descriptor.
    _handle: Option<OwnedFd>,
}

impl ShortPath {
    /// Making the name waits for the disk. Using the name then looks nothing up on that disk.
    #[cfg(target_os = "linux")]
    pub fn of(path: &Path) -> io::Result<Self> {
        use rustix::fs::{Mode, OFlags, open};
        use std::os::fd::AsRawFd;

        let handle = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { path: format!("/proc/self/fd/{}", handle.as_raw_fd()).into(), _handle: Some(handle) })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn of(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), _handle: None })
    }
}

pub(super) async fn send_ticket(
    stream: &mut UnixStream,
    ticket: &Ticket,
    pipe: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let (first, rest) = ticket.0.split_at(1);
    let send_first = || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if pipe.is_some() {
            control.push(SendAncillaryMessage::ScmRights(pipe.as_slice()));
        }
        Ok(sendmsg(&*stream, &[IoSlice::new(first)], &mut control, SendFlags::empty())?)
    };
    stream.async_io(Interest::WRITABLE, send_first).await?;
    stream.write_all(rest).await
}

/// Receives a worker's ticket, and its pipe if it has sent one. The pipe is not marked close-on-exec, since a node
/// starts no other programs.
pub(super) async fn receive_ticket(stream: &mut UnixStream) -> io::Result<(Ticket, Option<OwnedFd>)> {
    let mut bytes = [0; TICKET_BYTES];
    let (first, rest) = bytes.split_at_mut(1);
    let receive_first = || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&*stream, &mut [IoSliceMut::new(first)], &mut control, RecvFlags::empty())?;
        Ok(match control.drain().next() {
            Some(RecvAncillaryMessage::ScmRights(mut descriptors)) => descriptors.next(),
            _ => None,
        })
    };
    let pipe = stream.async_io(Interest::READABLE, receive_first).await?;
    stream.read_exact(rest).await?;
    Ok((Ticket(bytes), pipe))
}

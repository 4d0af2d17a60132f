//! The socket between feeder and launcher. Both are the same binary, so it needs no version.

use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

#[cfg(target_os = "linux")]
const SEND_FLAGS: SendFlags = SendFlags::NOSIGNAL;
/// A Rust program ignores SIGPIPE, so a closed socket is an error here too.
#[cfg(not(target_os = "linux"))]
const SEND_FLAGS: SendFlags = SendFlags::empty();

/// A command must inherit the pipes only as its stdin and stdout.
#[cfg(target_os = "linux")]
const RECEIVE_FLAGS: RecvFlags = RecvFlags::CMSG_CLOEXEC;
#[cfg(not(target_os = "linux"))]
const RECEIVE_FLAGS: RecvFlags = RecvFlags::empty();

pub(super) fn socket_path(dir: &Path) -> PathBuf {
    dir.join("feeder.sock")
}

pub(super) enum LauncherOrder {
    /// Start the command. `key` is that of its one object, and is empty if the run may have several.
    Run { stdin: OwnedFd, stdout: OwnedFd, key: String },
    /// Kill the command if it still runs.
    Kill,
    /// The job needs this worker no more.
    End,
}

const RUN: u8 = b'r';
pub(super) const KILL: u8 = b'k';
pub(super) const END: u8 = b'e';

/// How a command ended. The launcher sends one for each run, as a line of JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Exit {
    /// `None` if it was killed, or could not be started.
    pub code: Option<i32>,
    pub description: String,
    pub stderr: String,
}

pub(super) fn send_run(mut socket: &UnixStream, pipes: [BorrowedFd; 2], key: &str) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&pipes));
    sendmsg(socket, &[IoSlice::new(&[RUN])], &mut control, SEND_FLAGS)?;
    socket.write_all(&[&(key.len() as u16).to_be_bytes(), key.as_bytes()].concat())
}

fn receive_key(mut socket: &UnixStream) -> io::Result<String> {
    let mut len = [0; 2];
    socket.read_exact(&mut len)?;
    io::read_to_string(socket.take(u16::from_be_bytes(len).into()))
}

pub(super) fn receive_order(socket: &UnixStream) -> io::Result<LauncherOrder> {
    let mut byte = [0];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut byte)], &mut control, RECEIVE_FLAGS)?;
    let mut pipes = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            pipes.extend(received);
        }
    }
    // No command starts before the pipes are marked, since this thread is the one that starts them.
    #[cfg(not(target_os = "linux"))]
    for pipe in &pipes {
        rustix::io::fcntl_setfd(pipe, rustix::io::FdFlags::CLOEXEC)?;
    }
    match (byte, <[OwnedFd; 2]>::try_from(pipes)) {
        ([RUN], Ok([stdin, stdout])) => Ok(LauncherOrder::Run { stdin, stdout, key: receive_key(socket)? }),
        ([KILL], _) => Ok(LauncherOrder::Kill),
        ([END], _) => Ok(LauncherOrder::End),
        _ => Err(io::Error::other("the feeder has gone")),
    }
}

pub(super) fn send_exit(mut socket: &UnixStream, exit: &Exit) -> io::Result<()> {
    socket.write_all(format!("{}\n", serde_json::to_string(exit)?).as_bytes())
}

pub(super) fn receive_exit(socket: &UnixStream) -> io::Result<Exit> {
    let mut line = String::new();
    BufReader::new(io::Read::take(socket, 64 << 10)).read_line(&mut line)?;
    serde_json::from_str(&line).map_err(|_| io::Error::other("the launcher has gone"))
}

//! Noticing that a file in a folder has been replaced or removed. This uses inotify, so other systems only poll.

use std::io;
use std::path::Path;

use futures::stream::BoxStream;

/// One item for each batch of changes from now on.
#[cfg(target_os = "linux")]
pub(super) fn changes(dir: &Path) -> io::Result<BoxStream<'static, ()>> {
    use futures::{StreamExt, stream};
    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
    use tokio::io::AsyncReadExt;
    use tokio::net::unix::pipe;

    let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
    inotify::add_watch(&events, dir, WatchFlags::MOVED_TO | WatchFlags::DELETE)?;
    // The descriptor is no pipe, but is waited for and read like one.
    let events = pipe::Receiver::from_owned_fd_unchecked(events)?;
    let next = |mut events: pipe::Receiver| async move {
        let len = events.read(&mut [0; 4096]).await.ok()?;
        (len > 0).then_some(((), events))
    };
    Ok(stream::unfold(events, next).boxed())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn changes(_dir: &Path) -> io::Result<BoxStream<'static, ()>> {
    Err(io::ErrorKind::Unsupported.into())
}

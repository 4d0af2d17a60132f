//! The stream manager: the one reader of this node's disk for all jobs, which keeps the reads sequential.
//!
//! It reads one long range of a file at a time, which is called a turn, into a buffer from which the waiting readers
//! are served. Bytes that the kernel has cached are read at once, with no turn.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::extent::Extent;
use ebb_core::id::NodeId;
use ebb_core::job::stream::{Buffer, Demand, READ_BYTES, Turn};
use ebb_core::page;
use ebb_protocol::calls::Call;
use ebb_protocol::calls::jobs::ReadBuffered;
use ebb_protocol::calls::segments::Purpose;
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::serve::register;
use ebb_runtime::spawn_blocking;
use parking_lot::Mutex;
use prometheus::{IntGauge, Registry};
use tokio::sync::{Notify, oneshot};

use crate::blocks::Blocks;
use crate::directives::CurrentDirectives;
use crate::failure::Failure;
use crate::files::FileServer;
use crate::host::{File, OpenMode};
use crate::peers::Peers;
use crate::{Error, Result};

/// The buffer is freed when nobody has used it for this long.
const IDLE: Duration = Duration::from_secs(5);

/// The size of a request that disks take whole.
const REQUEST_BYTES: u64 = 252 * page::PAGE_BYTES as u64;

/// A reader that waits for its bytes. If this is dropped, the reader reads for itself.
struct Waiter {
    demand: Demand,
    reply: oneshot::Sender<Bytes>,
}

#[derive(Default)]
struct Shared {
    buffer: Buffer,
    /// The waiting readers, in the order in which they came.
    waiting: Vec<Waiter>,
}

impl Shared {
    /// Gives `waiter` its bytes if the buffer has them, and otherwise queues it.
    fn answer_or_queue(&mut self, waiter: Waiter) {
        match self.buffer.take(waiter.demand.job, waiter.demand.extent) {
            Some(bytes) => drop(waiter.reply.send(bytes)),
            None => self.waiting.push(waiter),
        }
    }

    /// Drops the readers that wait for the start of `extent`.
    fn dismiss_waiters_at(&mut self, extent: Extent) {
        self.waiting.retain(|waiter| {
            let wanted = waiter.demand.extent;
            wanted.segment != extent.segment || wanted.offset != extent.offset
        });
    }
}

pub(crate) struct Streams {
    file_server: Arc<FileServer>,
    peers: Arc<Peers>,
    blocks: Arc<Blocks>,
    directives: CurrentDirectives,
    shared: Mutex<Shared>,
    used: Notify,
    held: IntGauge,
}

impl Streams {
    pub fn start(
        router: &mut Router,
        file_server: Arc<FileServer>,
        peers: Arc<Peers>,
        blocks: Arc<Blocks>,
        directives: CurrentDirectives,
        failure: &Failure,
        registry: &Registry,
    ) -> Arc<Self> {
        let held = IntGauge::new("ebb_node_stream_buffer_bytes", "What the stream manager has read ahead for jobs.");
        let held = register(registry, held);
        let streams = Arc::new(Self {
            file_server,
            peers,
            blocks,
            directives,
            shared: Mutex::default(),
            used: Notify::new(),
            held,
        });
        router.route_raw(Access::Pool, &streams, async |streams: Arc<Self>, _, ReadBuffered { demand }, _| {
            Ok(((), streams.read_here(demand).await?))
        });
        failure.spawn("reads ahead for jobs", streams.clone().run());
        streams
    }

    /// The extents that have been read ahead.
    pub fn warm(&self) -> Vec<Extent> {
        self.shared.lock().buffer.warm()
    }

    /// Reads a file of `holder` through that node's manager.
    pub async fn read(&self, holder: NodeId, demand: Demand) -> Result<Bytes> {
        // A call to itself would move the bytes to another thread, and out of this core's cache.
        if holder == self.peers.id {
            let read = tokio::time::timeout(ReadBuffered::TIMEOUT, self.read_here(demand)).await;
            return read.unwrap_or_else(|_| Err(Error::Unavailable("the disk has not answered in time".into())));
        }
        let ((), bytes) = self.peers.exchange(holder, &ReadBuffered { demand }, Bytes::new()).await?;
        Ok(bytes)
    }

    fn capacity(&self) -> u64 {
        self.directives.get().buffer_bytes
    }

    async fn read_here(&self, mut demand: Demand) -> Result<Bytes> {
        let mut pieces = Vec::new();
        while demand.extent.len > 0 {
            let bytes = match self.take(demand).await {
                Some(bytes) => bytes,
                None => self.blocks.read_from(self.peers.id, demand.extent, Purpose::Users).await?,
            };
            demand.extent.offset += bytes.len() as u64;
            demand.extent.len -= bytes.len() as u64;
            pieces.push(bytes);
        }
        Ok(join(pieces))
    }

    /// Gives the first bytes of what is demanded, or `None` if the manager is off, or cannot read them.
    async fn take(&self, demand: Demand) -> Option<Bytes> {
        if self.capacity() == 0 {
            return None;
        }
        let buffered = self.shared.lock().buffer.take(demand.job, demand.extent);
        if buffered.is_some() {
            self.used.notify_one();
            return buffered;
        }
        // What follows must be in memory too, or the kernel would read ahead for each worker on its own.
        let until = demand.until.min(demand.extent.offset + READ_BYTES).max(demand.extent.end());
        if let Some(bytes) = self.file_server.read_cached(demand.extent, Some(until), Purpose::Users) {
            return Some(bytes);
        }
        let (reply, receiver) = oneshot::channel();
        self.shared.lock().answer_or_queue(Waiter { demand, reply });
        self.used.notify_one();
        receiver.await.ok()
    }

    async fn run(self: Arc<Self>) {
        loop {
            let Some(turn) = self.next_turn() else {
                self.until_used().await;
                continue;
            };
            let range = turn.rest;
            let _ = self.serve(turn).await;
            // The turn may have failed on a page that nobody wants. Whoever still waits for its start reads alone.
            self.shared.lock().dismiss_waiters_at(range);
        }
    }

    fn next_turn(&self) -> Option<Turn> {
        let Shared { buffer, waiting } = &mut *self.shared.lock();
        let demands = Vec::from_iter(waiting.iter().map(|waiter| waiter.demand));
        buffer.next_turn(&demands, self.capacity())
    }

    /// Waits for a reader, and frees the buffer if none comes soon.
    async fn until_used(&self) {
        if tokio::time::timeout(IDLE, self.used.notified()).await.is_err() {
            self.shared.lock().buffer = Buffer::default();
            self.held.set(0);
            self.used.notified().await;
        }
    }

    /// Reads the turn's range into the buffer, and answers the waiting readers after each read.
    async fn serve(&self, mut turn: Turn) -> Result<()> {
        let files = self.file_server.files.clone();
        let segment = turn.rest.segment;
        let open = move || {
            let file = files.file(segment, OpenMode::Read)?;
            file.size().map(|size| (page::capacity(size), Arc::<dyn File>::from(file)))
        };
        let (size, file) = spawn_blocking(open).await??;
        loop {
            let Some(extent) = self.shared.lock().buffer.next_read(&mut turn, size) else { return Ok(()) };
            let file = file.clone();
            let meter = self.file_server.meter.clone();
            spawn_blocking(move || meter.disk(Purpose::Users, 0, || request(&*file, extent))).await?;
            let bytes = self.blocks.read_from(self.peers.id, extent, Purpose::Users).await?;

            let mut shared = self.shared.lock();
            shared.buffer.add(turn.job, extent, bytes, self.capacity());
            self.held.set(shared.buffer.held() as i64);
            for waiter in std::mem::take(&mut shared.waiting) {
                shared.answer_or_queue(waiter);
            }
        }
    }
}

/// Asks for the pages of `extent` in requests of a size that disks take whole. The kernel's own read-ahead makes
/// larger ones, and where memory is fragmented splits each into a full request and a tiny one.
fn request(file: &dyn File, extent: Extent) {
    let range = page::file_range(extent.offset..extent.end());
    for start in range.clone().step_by(REQUEST_BYTES as usize) {
        file.request(start..range.end.min(start + REQUEST_BYTES));
    }
}

/// Concatenates `pieces`. A single piece is not copied.
pub(super) fn join(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

//! A process, from its start to its end.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ebb_core::time::Timestamp;
use ebb_runtime::{Process, within};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// What a true clock shows when a run begins.
const DAWN: i64 = 1_800_000_000_000;

/// A machine's time of day.
pub struct Clock {
    pub started: Instant,
    /// In milliseconds.
    pub error: AtomicI64,
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        Timestamp((DAWN + self.started.elapsed().as_millis() as i64 + self.error.load(Ordering::Relaxed)) as u64)
    }
}

pub struct Life {
    name: tracing::Span,
    clock: Arc<Clock>,
    pub ended: CancellationToken,
    /// While it is paused, the tasks that would have run.
    held: Mutex<Option<Vec<Waker>>>,
    /// When its disk last hung, and until when.
    hang: Mutex<Option<Range<Instant>>>,
}

impl Life {
    pub fn new(name: tracing::Span, clock: Arc<Clock>) -> Arc<Self> {
        Arc::new(Self { name, clock, ended: CancellationToken::new(), held: Mutex::default(), hang: Mutex::default() })
    }

    /// For this long, none of its work that blocks comes to an end.
    pub fn hang_disk(&self, time: Duration) {
        let now = Instant::now();
        *self.hang.lock() = Some(now..now + time);
    }

    fn present_hang(&self) -> Option<Range<Instant>> {
        self.hang.lock().clone().filter(|hang| hang.contains(&Instant::now()))
    }

    pub fn disk_wait(&self) -> Duration {
        self.present_hang().map(|hang| hang.start.elapsed()).unwrap_or_default()
    }

    pub fn pause(&self) {
        self.held.lock().get_or_insert_default();
    }

    pub fn resume(&self) {
        self.held.lock().take().into_iter().flatten().for_each(Waker::wake);
    }

    /// `None` if the process ends first. Giving up does not stop the work.
    pub fn run<T: Send + 'static, W>(self: &Arc<Self>, work: W) -> impl Future<Output = Option<T>> + use<T, W>
    where
        W: Future<Output = T> + Send + 'static,
    {
        let task = tokio::spawn(within(self.clone(), work.boxed()));
        self.ended.clone().run_until_cancelled_owned(task).map(|ended| ended?.ok())
    }
}

impl Process for Life {
    fn now(&self) -> Timestamp {
        self.clock.now()
    }

    fn poll_running(&self, context: &mut Context) -> Poll<()> {
        match &mut *self.held.lock() {
            _ if self.ended.is_cancelled() => {}
            Some(held) => held.push(context.waker().clone()),
            None => return Poll::Ready(()),
        }
        Poll::Pending
    }

    fn latency(&self) -> Duration {
        if let Some(hang) = self.present_hang() {
            return hang.end - Instant::now();
        }
        Duration::from_millis(rand::random_range(0..if rand::random_ratio(1, 300) { 400 } else { 3 }))
    }

    fn span(&self) -> &tracing::Span {
        &self.name
    }
}

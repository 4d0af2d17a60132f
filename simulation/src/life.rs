//! A process, from its start to its end.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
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
    started: Instant,
    error_millis: AtomicI64,
    has_jumped: AtomicBool,
}

impl Clock {
    pub fn new(started: Instant) -> Self {
        Self { started, error_millis: AtomicI64::default(), has_jumped: AtomicBool::default() }
    }

    /// Another clock, which shows the same time for now.
    pub fn duplicate(&self) -> Arc<Self> {
        Arc::new(Self { error_millis: self.error_millis().into(), ..Self::new(self.started) })
    }

    pub fn error_millis(&self) -> i64 {
        self.error_millis.load(Ordering::Relaxed)
    }

    pub fn set_error(&self, millis: i64) {
        if self.error_millis.swap(millis, Ordering::Relaxed) != millis {
            self.has_jumped.store(true, Ordering::Relaxed);
        }
    }

    pub fn has_jumped(&self) -> bool {
        self.has_jumped.load(Ordering::Relaxed)
    }

    pub fn now(&self) -> Timestamp {
        Timestamp((DAWN + self.started.elapsed().as_millis() as i64 + self.error_millis()) as u64)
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
    /// Until then its disk is slow.
    slow_until: Mutex<Instant>,
}

impl Life {
    pub fn new(name: tracing::Span, clock: Arc<Clock>) -> Arc<Self> {
        Arc::new(Self {
            name,
            clock,
            ended: CancellationToken::new(),
            held: Mutex::default(),
            hang: Mutex::default(),
            slow_until: Instant::now().into(),
        })
    }

    /// For this long, none of its work that blocks comes to an end.
    pub fn hang_disk(&self, time: Duration) {
        let now = Instant::now();
        *self.hang.lock() = Some(now..now + time);
    }

    /// For this long, each piece of its work that blocks takes up to a second.
    pub fn slow_disk(&self, time: Duration) {
        *self.slow_until.lock() = Instant::now() + time;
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

    pub fn is_paused(&self) -> bool {
        self.held.lock().is_some()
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
        if Instant::now() < *self.slow_until.lock() {
            return Duration::from_millis(rand::random_range(20..500));
        }
        Duration::from_millis(rand::random_range(0..if rand::random_ratio(1, 300) { 400 } else { 3 }))
    }

    fn span(&self) -> &tracing::Span {
        &self.name
    }
}

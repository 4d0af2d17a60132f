//! Tasks, clocks and processors. A simulation puts its own in their place.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use ebb_core::time::Timestamp;
use futures::FutureExt;
use futures::future::{BoxFuture, Either};
use rustix::time::{ClockId, clock_gettime};
use tokio::task::JoinHandle;

/// A simulated process. Many share one thread.
pub trait Process: Send + Sync {
    fn now(&self) -> Timestamp;
    /// Pending while the process is paused, and for ever once it has ended.
    fn poll_running(&self, context: &mut Context) -> Poll<()>;
    /// How long work that blocks waits for its thread, or its result for the caller.
    fn latency(&self) -> Duration;
    /// Names it in the log.
    fn span(&self) -> &tracing::Span;
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Process>>> = const { RefCell::new(None) };
}

fn current() -> Option<Arc<dyn Process>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Makes `work`, and every task that it starts, part of `process`.
pub fn within<T>(process: Arc<dyn Process>, mut work: BoxFuture<'static, T>) -> impl Future<Output = T> + Send {
    std::future::poll_fn(move |context| {
        ready!(process.poll_running(context));
        let outer = CURRENT.replace(Some(process.clone()));
        let polled = process.span().in_scope(|| work.poll_unpin(context));
        CURRENT.set(outer);
        // It may have lost its power within that step.
        if polled.is_ready() && process.poll_running(context).is_pending() { Poll::Pending } else { polled }
    })
}

/// For a task that is started by other means than [`spawn`].
pub fn in_this_process<T>(work: impl Future<Output = T> + Send + 'static) -> impl Future<Output = T> + Send {
    match current() {
        None => Either::Left(work.boxed()),
        Some(process) => Either::Right(within(process, work.boxed())),
    }
}

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(in_this_process(work))
}

pub fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let work: Box<dyn FnOnce() -> T + Send> = Box::new(work);
    let Some(process) = current() else { return tokio::task::spawn_blocking(work) };
    spawn(async move {
        tokio::time::sleep(process.latency()).await;
        let result = work();
        tokio::time::sleep(process.latency()).await;
        result
    })
}

pub fn now() -> Timestamp {
    current().map_or_else(|| SystemTime::now().into(), |process| process.now())
}

/// The processor time that this process has used. A simulated one uses none.
pub fn cpu_time() -> Duration {
    match current() {
        Some(_) => Duration::ZERO,
        None => Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default(),
    }
}

/// How many processors this process may use. A simulated one has one.
pub fn cores() -> u32 {
    match current() {
        Some(_) => 1,
        None => std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32),
    }
}

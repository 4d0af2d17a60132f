//! One deadline for all the calls, retries and calls within calls that serve one request.
//!
//! The deadline belongs to the task. Each call that the task makes waits no longer than is left, and takes the rest
//! of the time along to its handler. It travels as a duration, so clocks need not agree. Work is never cut off in the
//! middle: once the time is up, its further calls fail at once.

use std::time::Duration;

use tokio::time::Instant;

tokio::task_local! {
    static DEADLINE: Option<Instant>;
}

/// Gives `work` at most `limit`, or what is left of an earlier deadline.
pub fn within<F: Future>(limit: Duration, work: F) -> impl Future<Output = F::Output> {
    let own = Instant::now().checked_add(limit);
    until(current().into_iter().chain(own).min(), work)
}

/// `None` if the task has no deadline.
pub fn time_left() -> Option<Duration> {
    current().map(|deadline| deadline.saturating_duration_since(Instant::now()))
}

pub fn has_passed() -> bool {
    time_left() == Some(Duration::ZERO)
}

pub(super) fn until<F: Future>(deadline: Option<Instant>, work: F) -> impl Future<Output = F::Output> {
    DEADLINE.scope(deadline, work)
}

fn current() -> Option<Instant> {
    DEADLINE.try_with(|deadline| *deadline).ok().flatten()
}

//! Since when the status has said `Ready` and `Protected`, with an operator there to take it back.

use std::time::Duration;

use ebb_crds::Conditions;
use tokio::time::Instant;

/// A round that waits for a silent node is shorter than this. An operator that takes longer is held up.
const LONGEST_ROUND: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Claims {
    last_round: Option<Instant>,
    ready_since: Option<Instant>,
    protected_since: Option<Instant>,
    /// When a fault last began, or until when one lasts that `Ready` does not speak for.
    disturbed_until: Option<Instant>,
}

fn extend(since: &mut Option<Instant>, holds: bool) {
    if holds {
        since.get_or_insert_with(Instant::now);
    } else {
        *since = None;
    }
}

impl Claims {
    pub fn note_round(&mut self) {
        self.last_round = Some(Instant::now());
    }

    pub fn has_recent_round(&self) -> bool {
        self.last_round.is_some_and(|round| round.elapsed() < LONGEST_ROUND)
    }

    /// For when the operator changes. A new one times every silence anew.
    pub fn forget(&mut self) {
        self.last_round = None;
        self.follow(None);
    }

    /// `None` if no operator answers for the conditions.
    pub fn follow(&mut self, conditions: Option<&Conditions>) {
        let holds = |name| conditions.is_some_and(|conditions| conditions.holds(name));
        let protected = conditions.and_then(|conditions| conditions.get("Protected"));
        // Such a pool is ready for the rest of its data.
        let admits_losses = protected.is_some_and(|condition| condition.reason == "BeyondTolerance");
        extend(&mut self.ready_since, holds("Ready") && !admits_losses);
        extend(&mut self.protected_since, holds("Protected"));
    }

    pub fn protected_since(&self) -> Option<Instant> {
        self.protected_since
    }

    /// Records that a fault begins, which the pool is given time to notice.
    pub fn disturb(&mut self) {
        self.excuse_for(Duration::ZERO);
    }

    /// Records a fault under which requests may fail for `time`, whatever the status says.
    pub fn excuse_for(&mut self, time: Duration) {
        self.disturbed_until = self.disturbed_until.max(Some(Instant::now() + time));
    }

    /// Whether a request that began at `started` and ends now had to succeed: the pool has said `Ready` throughout, and
    /// had had `detection_delay` to notice every fault.
    pub fn promise_success(&self, started: Instant, detection_delay: Duration) -> bool {
        let was_ready = self.ready_since.is_some_and(|since| since <= started);
        was_ready && self.disturbed_until.is_none_or(|until| until + detection_delay <= started)
    }
}

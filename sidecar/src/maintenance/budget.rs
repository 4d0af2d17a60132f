//! A group's rate for repair, scrub and compaction. Whoever does the work asks the group coordinator for each chunk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue;
use ebb_core::id::GroupId;
use ebb_core::maintenance::{Clearance, clearance};
use ebb_core::repair::RateLimiter;
use ebb_protocol::calls::maintenance::AskForBytes;
use ebb_runtime::now;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::Instant;

use crate::directives::CurrentDirectives;
use crate::peers::Peers;
use crate::{Error, Result};

/// How soon a waiting grant notices new directives.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// After this long a call is answered with no grant, and its caller asks again.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Budgets {
    peers: Arc<Peers>,
    directives: CurrentDirectives,
    granted_bytes: IntCounter,
    started: Instant,
    /// Waiting for a rate limiter's lock makes grants first come, first served.
    rate_limiters: Mutex<HashMap<GroupId, Arc<tokio::sync::Mutex<RateLimiter>>>>,
}

impl Budgets {
    pub fn new(peers: Arc<Peers>, directives: CurrentDirectives, granted_bytes: IntCounter) -> Self {
        Self { peers, directives, granted_bytes, started: Instant::now(), rate_limiters: Mutex::default() }
    }

    /// Says whether the bytes have been granted, and fails if the work is to pause.
    pub async fn grant(self: Arc<Self>, AskForBytes { rate_token, bytes }: AskForBytes) -> Result<bool> {
        let group = rate_token.group;
        let rate_limiter = self.rate_limiters.lock().entry(group).or_default().clone();
        let wait = async {
            let mut rate_limiter = rate_limiter.lock().await;
            loop {
                let maintenance = self.directives.get().maintenance(group);
                let is_coordinator = catalogue::group_coordinator(&self.peers.map(), group) == Some(self.peers.id);
                if !is_coordinator || clearance(maintenance, Some(rate_token.due), now()) == Clearance::Paused {
                    return Err(Error::Unavailable("the work has been paused".into()));
                }
                match rate_limiter.take(bytes, maintenance.rate, self.started.elapsed()) {
                    Ok(()) => break,
                    Err(wait) => tokio::time::sleep(wait.min(LOOK_INTERVAL)).await,
                }
            }
            self.granted_bytes.inc_by(bytes);
            Ok(true)
        };
        tokio::time::timeout(LONGEST_WAIT, wait).await.unwrap_or(Ok(false))
    }
}

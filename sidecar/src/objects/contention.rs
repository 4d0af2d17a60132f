//! Planning a change to a key again after another writer has changed the key first.

use std::time::Duration;

use ebb_core::meta::Row;
use ebb_core::object::{Bucket, rows};
use ebb_protocol::transport::deadline;

use super::{Error, Objects, Result};

/// So many races may be lost with no pause. Losing the first is usual, since a write guesses that its key is new.
const PROMPT_RETRIES: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// The races that one request has lost. Its task must have a deadline.
#[derive(Default)]
pub(super) struct Contention {
    lost_races: u32,
}

impl Objects {
    /// Gives the row to plan the next attempt against, after a refusal that brought the row `found`.
    ///
    /// It waits for a random time that grows with each loss, so that rivals come to take turns. It fails when the
    /// request has no time left for another attempt.
    pub(super) async fn after_lost_race(
        &self,
        contention: &mut Contention,
        bucket: &Bucket,
        key: &str,
        found: Option<Row>,
    ) -> Result<Option<Row>> {
        contention.lost_races += 1;
        if deadline::time_left().is_none_or(|left| left <= 2 * LONGEST_PAUSE) {
            return Err(Error::contended("key"));
        }
        let Some(doublings) = contention.lost_races.checked_sub(PROMPT_RETRIES + 1) else { return Ok(found) };
        let longest = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(doublings)).min(LONGEST_PAUSE);
        tokio::time::sleep(longest.mul_f64(rand::random())).await;
        self.get(rows::route(bucket.id, key), rows::object(bucket.id, key)).await
    }
}

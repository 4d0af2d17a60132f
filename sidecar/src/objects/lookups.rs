//! Sharing one lookup among the requests that were waiting when it began. No request gets an answer that was read
//! before the request came.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

const NAMES: usize = 256;

struct Answer<T> {
    /// Orders the lookup among the requests.
    asked_tick: u64,
    asked_at: Instant,
    value: T,
}

/// The last answer for one name. It is locked while a lookup is on its way.
type LastAnswer<T> = tokio::sync::Mutex<Option<Answer<T>>>;

pub(crate) struct Lookups<T> {
    ticks: AtomicU64,
    by_name: Mutex<LruCache<String, Arc<LastAnswer<T>>>>,
}

impl<T> Default for Lookups<T> {
    fn default() -> Self {
        Self { ticks: AtomicU64::new(0), by_name: Mutex::new(LruCache::new(NAMES.try_into().expect("it is not zero"))) }
    }
}

impl<T: Clone> Lookups<T> {
    /// The last answer, unless it is older than `age` or the next is on its way.
    pub fn last(&self, name: &str, age: Duration) -> Option<T> {
        let shared = self.by_name.lock().get(name)?.clone();
        let last = shared.try_lock().ok()?;
        let answer = last.as_ref().filter(|answer| answer.asked_at.elapsed() < age)?;
        Some(answer.value.clone())
    }

    /// Gives the answer of a lookup that began after this call did. It runs `look_up` unless another caller's will do.
    pub async fn share(&self, name: &str, look_up: impl Future<Output = T>) -> T {
        let tick = || self.ticks.fetch_add(1, Ordering::SeqCst);
        let arrival_tick = tick();
        let shared = self.by_name.lock().get_or_insert_ref(name, Arc::default).clone();
        let mut last = shared.lock().await;
        if let Some(answer) = &*last
            && answer.asked_tick > arrival_tick
        {
            return answer.value.clone();
        }
        let asked_tick = tick();
        let asked_at = Instant::now();
        let value = look_up.await;
        *last = Some(Answer { asked_tick, asked_at, value: value.clone() });
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn those_who_come_during_a_lookup_share_the_next() {
        let lookups = Lookups::default();
        let count = AtomicU64::new(0);
        let ask = |name| {
            lookups.share(name, async {
                let number = count.fetch_add(1, Ordering::Relaxed);
                tokio::task::yield_now().await;
                number
            })
        };
        assert_eq!(futures::future::join_all(["a", "a", "b", "a"].map(ask)).await, [0, 2, 1, 2]);
        assert_eq!(ask("a").await, 3);
        assert_eq!([Duration::MAX, Duration::ZERO].map(|age| lookups.last("a", age)), [Some(3), None]);
    }
}

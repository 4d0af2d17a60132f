//! S3 clients, whose every reply is held against the history of its key.

mod bucket;
mod history;
mod request;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

pub use self::bucket::Bucket;
pub use self::history::tick;
use self::history::{History, Value};
pub use self::request::Request;
pub use self::workload::Load;
use crate::tally::note;
use crate::world::World;

/// The Dataset that the clients and the job use.
pub const DATASET: &str = "data";

/// From one line to about twenty blocks.
pub fn body(value: u64) -> Bytes {
    let lines = [1, 10, 100, 300, 1000, 2000, 3000, 5000][value as usize % 8] * if value % 64 == 7 { 8 } else { 1 };
    format!("{value:07}\n").repeat(lines).into()
}

/// What a read has found.
struct Found {
    value: Value,
    /// Empty if there is no object.
    etag: String,
}

#[derive(Clone)]
pub struct Clients {
    pub bucket: Bucket,
    histories: Arc<Mutex<BTreeMap<String, History>>>,
}

impl Clients {
    pub fn new(world: &Arc<World>) -> Self {
        Self { bucket: Bucket::new(world, DATASET), histories: Arc::default() }
    }

    /// The same clients, but they [use dropped nodes](Bucket::uses_dropped_nodes).
    pub fn heedless(&self) -> Self {
        Self { bucket: Bucket { uses_dropped_nodes: true, ..self.bucket.clone() }, ..self.clone() }
    }

    /// Every key that has been used.
    pub fn keys(&self) -> Vec<String> {
        self.histories.lock().keys().cloned().collect()
    }

    fn tell<T>(&self, key: &str, what: impl FnOnce(&mut History) -> Result<T, String>) -> T {
        what(self.histories.lock().entry(key.into()).or_default()).unwrap_or_else(|fault| panic!("{key}: {fault}"))
    }

    /// What the key holds; or else the reply, if there is one.
    async fn get(&self, key: &str) -> Result<Found, Option<Response<Bytes>>> {
        let started = tick();
        let reply = self.bucket.send(&Request::get(key)).await.ok_or(None)?;
        let found = match reply.status().as_u16() {
            200 => {
                let value = reply.body().get(..7).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                assert!(value.is_some_and(|value| body(value) == reply.body()), "{key} has bytes that nobody wrote");
                Found { value, etag: reply.headers()["etag"].to_str().unwrap().into() }
            }
            404 => Found { value: None, etag: String::new() },
            _ => return Err(Some(reply)),
        };
        self.tell(key, |history| history.read(found.value, started));
        note("read");
        Ok(found)
    }

    /// Sends `request`, which gives `key` this value if it is as `required`. Says whether that was acknowledged.
    async fn change(&self, key: &str, value: Value, required: Option<Found>, request: Request) -> bool {
        let request = match &required {
            None => request,
            Some(Found { value: None, .. }) => request.header("if-none-match", "*"),
            Some(Found { etag, .. }) => request.header("if-match", etag),
        };
        let write = self.tell(key, |history| Ok(history.begin(value)));
        let status = self.bucket.send(&request).await.map(|reply| reply.status().as_u16());
        let is_acknowledged = matches!(status, Some(200 | 204));
        match status {
            Some(200 | 204) => self.tell(key, |history| history.acknowledge(write, required.map(|found| found.value))),
            Some(404 | 412) if required.is_some() => self.tell(key, |history| history.refuse(write)),
            Some(status) => assert!(status >= 500, "{request} got {status}"),
            None => {}
        }
        note(if is_acknowledged { "acknowledged write" } else { "unacknowledged write" });
        is_acknowledged
    }

    /// Writes a new value, and says whether that was acknowledged.
    pub async fn put(&self, key: &str) -> bool {
        let value = tick();
        self.change(key, Some(value), None, Request::put(key, body(value))).await
    }

    /// Reads some keys once each, and says whether all of those reads have succeeded. None may be wrong.
    pub async fn try_to_read(&self, count: usize) -> bool {
        let keys = self.keys().into_iter().sample(&mut rand::rng(), count);
        futures::future::join_all(keys.iter().map(|key| self.get(key))).await.iter().all(Result::is_ok)
    }

    /// Reads every key. Each may take this many attempts.
    pub async fn read_all(&self, attempts: usize) {
        let read = async |key: String| {
            for attempt in 1.. {
                let Err(reply) = self.get(&key).await else { return };
                assert!(attempt < attempts, "{key} cannot be read: {reply:?}");
                sleep(Duration::from_secs(1)).await;
            }
        };
        futures::future::join_all(self.keys().into_iter().map(read)).await;
    }
}

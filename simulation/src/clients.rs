//! S3 clients, whose every reply is held against the history of its key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use ebb_core::object::KeyPair;
use ebb_core::pool::Member;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use s3s::dto::StreamingBlob;
use tokio::time::{sleep, timeout};

use crate::history::{History, Value, tick};
use crate::world::{World, note};

pub const BUCKET: &str = "data";
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn key_pair() -> KeyPair {
    KeyPair { id: "simulated".into(), secret: "simulated".into() }
}

/// From one line to about twenty blocks.
fn body(value: u64) -> Bytes {
    let lines = [1, 10, 100, 300, 1000, 2000, 3000, 5000][value as usize % 8] * if value % 64 == 7 { 8 } else { 1 };
    format!("{value:07}\n").repeat(lines).into()
}

pub struct Clients {
    world: Arc<World>,
    pub histories: Mutex<BTreeMap<String, History>>,
    /// They use only the nodes that the map says are serving, as the pool's Service would have them do.
    pub heed_map: AtomicBool,
}

impl Clients {
    pub fn new(world: &Arc<World>) -> Arc<Self> {
        Arc::new(Self { world: world.clone(), histories: Mutex::default(), heed_map: AtomicBool::default() })
    }

    /// Through any node that runs, whether or not it should serve. `None` if no whole reply comes.
    pub async fn send(
        &self,
        method: &str,
        key: &str,
        header: Option<(&str, &str)>,
        body: Bytes,
    ) -> Option<Response<Bytes>> {
        let (KeyPair { id, secret }, term) = (key_pair(), Duration::from_secs(3600));
        let bucket = Bucket::new("http://pool".parse().unwrap(), UrlStyle::Path, BUCKET, "us-east-1").unwrap();
        let credentials = Credentials::new(id, secret);
        let url = match (method, key.ends_with('/')) {
            ("GET", true) => {
                let mut list = bucket.list_objects_v2(Some(&credentials));
                list.with_prefix(key);
                list.sign(term)
            }
            ("GET", _) => bucket.get_object(Some(&credentials), key).sign(term),
            ("PUT", _) => bucket.put_object(Some(&credentials), key).sign(term),
            _ => bucket.delete_object(Some(&credentials), key).sign(term),
        };
        let request = Request::builder()
            .method(method)
            .uri(url.as_str())
            .header("host", "pool")
            .header("content-length", body.len());
        let request = header.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        // A slow upload's first blocks are sealed, encoded and compacted before its last arrives.
        let stall = Duration::from_millis(if body.len() > 20_000 && rand::random_ratio(1, 8) {
            rand::random_range(0..15_000)
        } else {
            0
        });
        let halves = [(Duration::ZERO, body.slice(..body.len() * 9 / 10)), (stall, body.slice(body.len() * 9 / 10..))];
        let halves = Mutex::new(
            stream::iter(halves).then(|(wait, bytes)| sleep(wait).map(|()| Ok::<_, std::io::Error>(bytes))).boxed(),
        );
        let body = StreamingBlob::wrap(stream::poll_fn(move |context| halves.lock().poll_next_unpin(context)));
        let request = request.body(body.into()).unwrap();

        let heed_map = self.heed_map.load(Ordering::Relaxed);
        let is_used = |it: &&Member| it.role.is_fundamental() && (it.is_awake() || !heed_map);
        let nodes = Vec::from_iter(self.world.map.lock().members.iter().filter(is_used).map(|it| it.id));
        let (life, storage) = nodes.into_iter().filter_map(|node| self.world.running(node)).choose(&mut rand::rng())?;
        let exchange = life.run(async move {
            let (head, body) = storage.s3(request).await.ok()?.into_parts();
            Some(Response::from_parts(head, body.try_collect::<Vec<_>>().await.ok()?.concat().into()))
        });
        let reply: Response<Bytes> = timeout(TIMEOUT, exchange).await.ok()???;
        tracing::debug!(
            "{method} {key} {header:?}: {} {:.300}",
            reply.status(),
            String::from_utf8_lossy(reply.body()).escape_debug().to_string()
        );
        Some(reply)
    }

    /// Repeats a request until it succeeds.
    pub async fn insist(&self, method: &str, key: &str, body: Bytes) -> Bytes {
        loop {
            match self.send(method, key, None, body.clone()).await {
                Some(reply) if reply.status().is_success() => return reply.into_body(),
                _ => sleep(Duration::from_millis(500)).await,
            }
        }
    }

    fn tell<T>(&self, key: &str, what: impl FnOnce(&mut History) -> Result<T, String>) -> T {
        what(self.histories.lock().entry(key.into()).or_default()).unwrap_or_else(|fault| panic!("{key}: {fault}"))
    }

    /// What the key holds, with its ETag; or else the reply, if there is one.
    pub async fn get(&self, key: &str) -> Result<(Value, String), Option<Response<Bytes>>> {
        let (started, reply) = (tick(), self.send("GET", key, None, Bytes::new()).await.ok_or(None)?);
        let (value, tag) = match reply.status().as_u16() {
            200 => {
                let value = reply.body().get(..7).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                assert!(value.is_some_and(|value| body(value) == reply.body()), "{key} has bytes that nobody wrote");
                (value, reply.headers()["etag"].to_str().unwrap().into())
            }
            404 => (None, String::new()),
            _ => return Err(Some(reply)),
        };
        self.tell(key, |history| history.read(value, started));
        note("read");
        Ok((value, tag))
    }

    /// Says whether the write was acknowledged.
    pub async fn write(&self, key: &str, value: Value, required: Option<(Value, String)>) -> bool {
        let write = self.tell(key, |history| Ok(history.begin(value)));
        let header = required.as_ref().map(|(value, tag)| value.map_or(("if-none-match", "*"), |_| ("if-match", tag)));
        let reply =
            self.send(value.map_or("DELETE", |_| "PUT"), key, header, value.map(body).unwrap_or_default()).await;
        let status = reply.map_or(0, |reply| reply.status().as_u16());
        match status {
            200 | 204 => self.tell(key, |history| history.acknowledge(write, required.map(|(value, _)| value))),
            404 | 412 if required.is_some() => self.tell(key, |history| history.refuse(write)),
            _ => assert!(status == 0 || status >= 500, "{key}: a write got {status}"),
        }
        note(if status / 100 == 2 { "acknowledged write" } else { "unacknowledged write" });
        status / 100 == 2
    }

    /// A few keys are fought over, and others are written once.
    pub async fn act(self: Arc<Self>) {
        let key = format!("hot-{}", rand::random_range(0..5));
        match rand::random_range(0..12) {
            0..2 => _ = self.write(&format!("cold-{}", tick()), Some(tick()), None).await,
            2..4 => _ = self.write(&key, Some(tick()), None).await,
            4 => _ = self.write(&key, None, None).await,
            5..7 => {
                if let Ok(found) = self.get(&key).await {
                    self.write(&key, Some(tick()), Some(found)).await;
                }
            }
            7 => {
                let any = self.histories.lock().keys().choose(&mut rand::rng()).cloned();
                _ = self.get(&any.unwrap_or(key)).await;
            }
            _ => _ = self.get(&key).await,
        }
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
        let keys = Vec::from_iter(self.histories.lock().keys().cloned());
        futures::future::join_all(keys.into_iter().map(read)).await;
    }
}

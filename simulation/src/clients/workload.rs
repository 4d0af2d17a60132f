//! What the clients do. A few keys are fought over, and others are written once.

use std::time::Duration;

use bytes::Bytes;
use http::Response;
use rand::seq::IndexedRandom;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::bucket::elements;
use super::{Clients, DATASET, Request, body, tick};
use crate::cluster::admin::within;
use crate::tally::note;

/// Requests that run in the background.
pub struct Load {
    clients: Clients,
    requests: JoinSet<()>,
}

impl Load {
    pub fn new(clients: &Clients) -> Self {
        Self { clients: clients.clone(), requests: JoinSet::new() }
    }

    pub fn start_one(&mut self) {
        self.requests.spawn(self.clients.clone().act());
    }

    pub fn start_put(&mut self, key: String) {
        let clients = self.clients.clone();
        self.requests.spawn(async move { _ = clients.put(&key).await });
    }

    /// Starts a few requests in each second of `time`.
    pub async fn run_for(&mut self, time: Duration) {
        let started = Instant::now();
        while started.elapsed() < time {
            self.start_one();
            sleep(Duration::from_millis(rand::random_range(0..1000))).await;
        }
    }

    pub async fn finish(self) {
        within(&self.clients.bucket.world, "every request has ended", self.requests.join_all()).await;
    }
}

fn new_key(prefix: &str) -> String {
    format!("{prefix}-{}", tick())
}

impl Clients {
    async fn act(self) {
        let hot = format!("hot-{}", rand::random_range(0..5));
        let any = if rand::random() { hot.clone() } else { new_key("cold") };
        match rand::random_range(0..14) {
            0..4 => _ = self.put(&any).await,
            4 => _ = self.change(&hot, None, None, Request::delete(&hot)).await,
            5..7 => self.replace_if_unchanged(&hot).await,
            7 => self.copy_to(&any).await,
            8 => self.upload(&any).await,
            9 => {
                let used = self.keys().choose(&mut rand::rng()).cloned();
                _ = self.get(&used.unwrap_or(hot)).await;
            }
            _ => _ = self.get(&hot).await,
        }
    }

    async fn replace_if_unchanged(&self, key: &str) {
        let Ok(found) = self.get(key).await else { return };
        let value = tick();
        self.change(key, Some(value), Some(found), Request::put(key, body(value))).await;
    }

    /// Stores `value` under a new key, and gives that key if the write is acknowledged.
    async fn put_source(&self, value: u64) -> Option<String> {
        let key = new_key("source");
        let is_stored = self.change(&key, Some(value), None, Request::put(&key, body(value))).await;
        is_stored.then_some(key)
    }

    /// The source is deleted afterwards, so only the copy's row keeps the bytes alive.
    async fn copy_to(&self, key: &str) {
        let value = tick();
        let Some(source) = self.put_source(value).await else { return };
        sleep(Duration::from_millis(rand::random_range(0..3000))).await;
        if self.change(key, Some(value), None, copy_request(key, &source)).await {
            note("copy");
        }
        self.change(&source, None, None, Request::delete(&source)).await;
    }

    /// The reply to a step of an upload, if that has succeeded.
    async fn step(&self, request: Request) -> Option<Response<Bytes>> {
        let reply = self.bucket.send(&request).await?;
        assert!(!reply.status().is_client_error(), "{request} got {reply:?}");
        reply.status().is_success().then_some(reply)
    }

    /// A multipart upload, which is aborted unless it is known to have been completed.
    async fn upload(&self, key: &str) {
        let Some(created) = self.step(Request::create_upload(key)).await else { return };
        let upload = elements(created.body(), "UploadId").remove(0);
        if self.fill_and_complete(key, &upload).await == Some(true) {
            return note("multipart upload");
        }
        let abort = Request::delete(key).query("uploadId", &upload);
        while !self.bucket.send(&abort).await.is_some_and(|reply| matches!(reply.status().as_u16(), 204 | 404)) {
            sleep(Duration::from_secs(1)).await;
        }
        note("aborted upload");
    }

    /// Any part but the last must have 5 MiB. So the object has one part, and others are replaced or left out.
    async fn fill_and_complete(&self, key: &str, upload: &str) -> Option<bool> {
        let as_part = |request: Request, number| request.query("partNumber", number).query("uploadId", upload);
        if rand::random() {
            let number = if rand::random() { "1" } else { "2" };
            self.step(as_part(Request::put(key, body(tick())), number)).await?;
        }
        let value = tick();
        let etag = if rand::random_ratio(1, 4) {
            let source = self.put_source(value).await?;
            let reply = self.step(as_part(copy_request(key, &source), "1")).await?;
            elements(reply.body(), "ETag").remove(0)
        } else {
            let reply = self.step(as_part(Request::put(key, body(value)), "1")).await?;
            reply.headers()["etag"].to_str().unwrap().into()
        };
        sleep(Duration::from_millis(rand::random_range(0..6000))).await;
        if rand::random_ratio(1, 5) {
            return None;
        }
        Some(self.change(key, Some(value), None, Request::complete_upload(key, upload, &etag)).await)
    }
}

fn copy_request(key: &str, source: &str) -> Request {
    Request::put(key, Bytes::new()).header("x-amz-copy-source", &format!("{DATASET}/{source}"))
}

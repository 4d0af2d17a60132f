//! Bounding what `s3s` holds of request bodies: it reads XML, and each `aws-chunked` chunk, whole.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::object::{ChunkError, Rechunker};
use futures::{StreamExt, stream};
use http::{Method, Request};
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, s3_error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::query::parameters;
use super::{BODY_TIMEOUT, MAX_XML_BYTES};

/// The most that is held of all requests together.
const HELD_BYTES: usize = 48 << 20;
/// What any request may hold, however busy the node is.
const FREE_BYTES: u64 = 64 << 10;

pub(super) struct BodyLimiter(Arc<Semaphore>);

/// What one request holds, until this is dropped.
#[derive(Default)]
pub(super) struct Account {
    permit: Option<OwnedSemaphorePermit>,
    /// Why its body was cut off. `s3s` would call any such cause an internal error.
    pub refusal: Option<S3Error>,
}

impl Default for BodyLimiter {
    fn default() -> Self {
        Self(Semaphore::new(HELD_BYTES).into())
    }
}

impl BodyLimiter {
    /// Wraps the request's body if `s3s` would hold much of it. The account says afterwards whether it was refused.
    pub fn watch(&self, request: Request<Body>) -> (Request<Body>, Arc<Mutex<Account>>) {
        let account = Arc::<Mutex<Account>>::default();
        let hash = request.headers().get("x-amz-content-sha256");
        let is_chunked = hash.is_some_and(|hash| hash.as_bytes().starts_with(b"STREAMING-"));
        let is_whole = is_read_whole(&request);
        if (!is_chunked && !is_whole) || hyper::body::Body::is_end_stream(request.body()) {
            return (request, account);
        }
        let budget = self.0.clone();
        let rechunker = is_chunked.then(Rechunker::default);
        let watch = |body| {
            let ready = VecDeque::new();
            let account = account.clone();
            let limited = LimitedBody { body, rechunker, received: is_whole.then_some(0), ready, budget, account };
            // The body must be `Sync`, though only one task polls it.
            let bytes = Mutex::new(stream::try_unfold(limited, LimitedBody::next).boxed());
            StreamingBlob::wrap(stream::poll_fn(move |context| bytes.lock().poll_next_unpin(context))).into()
        };
        (request.map(watch), account)
    }
}

/// Whether the body of `request` is XML or JSON, which is parsed only when all of it has come.
fn is_read_whole(request: &Request<Body>) -> bool {
    let is_for_document = |name: &str| name.starts_with("tagging") || name.starts_with("ebb-");
    request.method() == Method::POST || parameters(request.uri()).any(|parameter| is_for_document(&parameter.name))
}

struct LimitedBody {
    body: Body,
    rechunker: Option<Rechunker>,
    /// The bytes that have come so far. They are counted only if the body is read whole.
    received: Option<u64>,
    ready: VecDeque<Bytes>,
    budget: Arc<Semaphore>,
    account: Arc<Mutex<Account>>,
}

impl LimitedBody {
    async fn next(mut self) -> std::io::Result<Option<(Bytes, Self)>> {
        while self.ready.is_empty() {
            let taken = match tokio::time::timeout(BODY_TIMEOUT, self.body.next()).await {
                Ok(None) => return Ok(None),
                Ok(Some(bytes)) => self.take(bytes.map_err(std::io::Error::other)?),
                Err(_) => Err(s3_error!(RequestTimeout, "no byte came for {}s", BODY_TIMEOUT.as_secs())),
            };
            if let Err(refusal) = taken {
                self.account.lock().refusal = Some(refusal);
                return Err(std::io::Error::other("the body is refused"));
            }
        }
        Ok(self.ready.pop_front().map(|bytes| (bytes, self)))
    }

    fn take(&mut self, bytes: Bytes) -> Result<(), S3Error> {
        if let Some(received) = &mut self.received {
            *received += bytes.len() as u64;
            if *received > MAX_XML_BYTES as u64 {
                return Err(s3_error!(MaxMessageLengthExceeded, "this request's body may have {MAX_XML_BYTES} bytes"));
            }
        }
        match &mut self.rechunker {
            None => self.ready.push_back(bytes),
            Some(rechunker) => rechunker.push(bytes, &mut self.ready).map_err(|error| match error {
                ChunkError::TooLarge => s3_error!(EntityTooLarge, "{error}"),
                _ => s3_error!(IncompleteBody, "{error}"),
            })?,
        }
        self.charge()
    }

    /// Replaces the request's permit by one for the bytes that it holds now.
    fn charge(&self) -> Result<(), S3Error> {
        let held = match (self.received, &self.rechunker) {
            (Some(received), _) => received,
            (None, Some(rechunker)) => rechunker.held(),
            (None, None) => 0,
        };
        let mut account = self.account.lock();
        account.permit = None;
        let permit = self.budget.clone().try_acquire_many_owned(held.saturating_sub(FREE_BYTES) as u32);
        account.permit = Some(permit.map_err(|_| s3_error!(SlowDown, "this node holds too many bodies at once"))?);
        Ok(())
    }
}

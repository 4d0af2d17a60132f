//! S3 requests, and how they are signed.

use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use http::Method;
use parking_lot::Mutex;
use rusty_s3::{Credentials, S3Action, UrlStyle};
use s3s::dto::StreamingBlob;
use tokio::time::sleep;

use crate::cluster::admin::key_of;

const SIGNATURE_LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Request {
    method: Method,
    /// Empty for a listing.
    key: String,
    query: Vec<(&'static str, String)>,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
}

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {} {:?} {:?}", self.method, self.key, self.query, self.headers)
    }
}

impl Request {
    fn new(method: Method, key: &str, body: Bytes) -> Self {
        Self { method, key: key.into(), query: Vec::new(), headers: Vec::new(), body }
    }

    pub fn get(key: &str) -> Self {
        Self::new(Method::GET, key, Bytes::new())
    }

    pub fn put(key: &str, body: Bytes) -> Self {
        Self::new(Method::PUT, key, body)
    }

    pub fn delete(key: &str) -> Self {
        Self::new(Method::DELETE, key, Bytes::new())
    }

    pub fn list(prefix: &str) -> Self {
        Self::get("").query("list-type", "2").query("prefix", prefix)
    }

    pub fn create_upload(key: &str) -> Self {
        Self::new(Method::POST, key, Bytes::new())
    }

    /// The object is to be that upload's first part alone.
    pub fn complete_upload(key: &str, upload: &str, etag: &str) -> Self {
        let part = format!("<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>");
        let body = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
        Self::new(Method::POST, key, body.into()).query("uploadId", upload)
    }

    pub fn query(mut self, name: &'static str, value: &str) -> Self {
        self.query.push((name, value.into()));
        self
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn to_http(&self, dataset: &str) -> http::Request<s3s::Body> {
        let mut request = http::Request::builder().method(&self.method).uri(self.signed_url(dataset));
        request = request.header("host", "pool").header("content-length", self.body.len());
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        request.body(stream_of(self.body.clone()).into()).unwrap()
    }

    fn signed_url(&self, dataset: &str) -> String {
        let endpoint = "http://pool".parse().unwrap();
        let bucket = rusty_s3::Bucket::new(endpoint, UrlStyle::Path, dataset.to_string(), "us-east-1").unwrap();
        let key = key_of(dataset);
        let credentials = Credentials::new(key.id, key.secret);
        let credentials = Some(&credentials);
        match (&self.method, self.query.first()) {
            (&Method::GET, _) => self.sign(bucket.get_object(credentials, &self.key)),
            (&Method::PUT, _) => self.sign(bucket.put_object(credentials, &self.key)),
            (&Method::DELETE, _) => self.sign(bucket.delete_object(credentials, &self.key)),
            (_, None) => self.sign(bucket.create_multipart_upload(credentials, &self.key)),
            (_, Some((_, upload))) => {
                let action = bucket.complete_multipart_upload(credentials, &self.key, upload, std::iter::empty());
                action.sign(SIGNATURE_LIFETIME).into()
            }
        }
    }

    fn sign<'a>(&'a self, mut action: impl S3Action<'a>) -> String {
        for (name, value) in &self.query {
            action.query_mut().insert(*name, value);
        }
        for (name, value) in &self.headers {
            action.headers_mut().insert(*name, value);
        }
        action.sign(SIGNATURE_LIFETIME).into()
    }
}

/// Some large bodies stall, so that their first blocks are sealed, encoded and compacted before their last arrives.
fn stream_of(body: Bytes) -> StreamingBlob {
    let stalls = body.len() > 20_000 && rand::random_ratio(1, 8);
    let stall = Duration::from_millis(if stalls { rand::random_range(0..15_000) } else { 0 });
    let split = body.len() * 9 / 10;
    let pieces = stream::iter([(Duration::ZERO, body.slice(..split)), (stall, body.slice(split..))]);
    let pieces = Mutex::new(pieces.then(|(wait, bytes)| sleep(wait).map(|()| Ok::<_, std::io::Error>(bytes))).boxed());
    StreamingBlob::wrap(stream::poll_fn(move |context| pieces.lock().poll_next_unpin(context)))
}

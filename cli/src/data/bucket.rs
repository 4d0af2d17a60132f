//! A small S3 client for one bucket. Every request is whole in memory, so that it can be tried again.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ebb_core::fsck;
use ebb_core::pool::{Sizes, Whereabouts};
use ebb_core::tenant;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http::{Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rusty_s3::actions::{CreateMultipartUpload, ListObjectsV2};
use rusty_s3::{Credentials, S3Action, UrlStyle};

use super::Path;
use super::records::Headers;
use crate::access::S3Access;
use crate::session::{Reach, Session};

/// The size of each ranged read, and the least size of a part.
pub(super) const PIECE_BYTES: u64 = 8 << 20;
pub(super) const PIECES_AT_ONCE: usize = 4;
const ATTEMPTS: u32 = 10;
/// Longer than a node waits for a failover.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(120);
const SIGNATURE_LIFETIME: Duration = Duration::from_secs(3600);

/// An object, or a common prefix, which has only a key.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Entry {
    pub key: String,
    pub size: Option<u64>,
    pub etag: Option<String>,
    pub modified: Option<String>,
}

pub struct Bucket {
    client: Client<HttpConnector, Full<Bytes>>,
    bucket: rusty_s3::Bucket,
    credentials: Credentials,
    /// `None` for a tenant who may not read the pool.
    pub pool: Option<ebb_crds::StoragePool>,
    pub format: ebb_core::records::Format,
}

impl Bucket {
    /// With its Dataset's key, or with the pool's if it has no Dataset.
    pub async fn open(session: &Session<impl Reach>, name: &str) -> Result<Self> {
        let is_stored_name_of_tenant = tenant::namespace_of(name).is_some();
        let dataset =
            if is_stored_name_of_tenant { None } else { session.resources.get(&session.namespace, name).await? };
        Self::with_key_of(session, dataset, name).await
    }

    /// For requests to the pool as a whole.
    pub async fn of_pool(session: &Session<impl Reach>) -> Result<Self> {
        Self::with_key_of(session, None, "pool").await
    }

    async fn with_key_of(
        session: &Session<impl Reach>,
        dataset: Option<ebb_crds::Dataset>,
        name: &str,
    ) -> Result<Self> {
        let format = dataset.as_ref().map(|dataset| dataset.spec.records.model()).unwrap_or_default();
        let access = S3Access::of(session, dataset).await?;
        let endpoint = access.connect(session).await?.parse()?;
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(Duration::from_secs(10)));
        Ok(Self {
            client: Client::builder(TokioExecutor::new()).build(connector),
            bucket: rusty_s3::Bucket::new(endpoint, UrlStyle::Path, name.to_string(), ebb_operator::names::REGION)?,
            credentials: Credentials::new(access.key.id, access.key.secret),
            pool: access.pool,
            format,
        })
    }

    pub fn block_bytes(&self) -> u64 {
        self.pool.as_ref().map_or(Sizes::MAX_BLOCK_BYTES, |pool| pool.spec.storage.block_size.get())
    }

    pub fn path(&self, key: &str) -> Path {
        Path { bucket: self.bucket.name().into(), key: key.into() }
    }

    /// Makes a request about `key`, again after each failure that may pass.
    async fn send<'a, A: S3Action<'a>>(
        &self,
        key: &str,
        action: A,
        headers: &[(&str, String)],
        body: Bytes,
    ) -> Result<Response<Bytes>> {
        // A URL cannot hold these, and would name another key.
        ensure!(
            !key.split('/').any(|part| part == "." || part == ".."),
            "{}: use another S3 client for a key with . or .. in its path",
            self.path(key)
        );
        let method = Method::from_bytes(A::METHOD.to_str().as_bytes())?;
        let url = action.sign(SIGNATURE_LIFETIME);
        let mut failure = anyhow!("no attempt was made");
        for attempt in 0..ATTEMPTS {
            tokio::time::sleep(backoff(attempt)).await;
            match self.attempt(&method, url.as_str(), headers, body.clone()).await {
                Ok(response) if response.status().is_success() => return Ok(response),
                Ok(response) if response.status() == StatusCode::SERVICE_UNAVAILABLE => failure = refusal(&response),
                Ok(response) => return Err(refusal(&response).context(self.path(key))),
                Err(error) => failure = error,
            }
        }
        Err(failure.context(self.path(key)))
    }

    /// Makes a request once, and reads all of its response.
    async fn attempt(
        &self,
        method: &Method,
        url: &str,
        headers: &[(&str, String)],
        body: Bytes,
    ) -> Result<Response<Bytes>> {
        let mut request = Request::builder().method(method).uri(url).header(header::CONTENT_LENGTH, body.len());
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let request = request.body(Full::new(body))?;
        let exchange = async {
            let (head, body) = self.client.request(request).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            anyhow::Ok(Response::from_parts(head, body))
        };
        tokio::time::timeout(ATTEMPT_TIMEOUT, exchange).await?
    }

    /// The keys under `prefix`, in order.
    pub fn list(&self, prefix: &str, recursive: bool) -> BoxStream<'_, Result<Entry>> {
        let mut first = self.bucket.list_objects_v2(Some(&self.credentials));
        first.with_prefix(prefix.to_string());
        if !recursive {
            first.with_delimiter("/");
        }
        let pages = stream::try_unfold(Some(first), move |action| async move {
            let Some(mut action) = action else { return anyhow::Ok(None) };
            let response = self.send("", action.clone(), &[], Bytes::new()).await?;
            let page = ListObjectsV2::parse_response(str::from_utf8(response.body())?)?;
            let objects = page.contents.into_iter().map(|object| Entry {
                key: object.key,
                size: object.size,
                etag: object.etag,
                modified: object.last_modified,
            });
            let folders =
                page.common_prefixes.into_iter().map(|common| Entry { key: common.prefix, ..Entry::default() });
            let mut entries: Vec<_> = objects.chain(folders).collect();
            entries.sort_by(|a, b| a.key.cmp(&b.key));
            let next = match page.next_continuation_token {
                Some(token) => {
                    action.with_continuation_token(token);
                    Some(action)
                }
                None => None,
            };
            Ok(Some((stream::iter(entries).map(Ok), next)))
        });
        pages.try_flatten().boxed()
    }

    /// The first object whose key starts with `prefix`.
    pub async fn first(&self, prefix: &str) -> Result<Option<Entry>> {
        let mut action = self.bucket.list_objects_v2(Some(&self.credentials));
        action.with_prefix(prefix);
        action.with_max_keys(1);
        let response = self.send("", action, &[], Bytes::new()).await?;
        let page = ListObjectsV2::parse_response(str::from_utf8(response.body())?)?;
        let first = page.contents.into_iter().next();
        Ok(first.map(|object| Entry {
            key: object.key,
            size: object.size,
            etag: object.etag,
            modified: object.last_modified,
        }))
    }

    /// The object at `path` or, if `recursive`, all in that folder. Finding none is an error.
    pub fn select<'a>(&'a self, path: &'a Path, recursive: bool) -> BoxStream<'a, Result<Entry>> {
        let objects = async move {
            if recursive {
                let mut all = self.list(&path.folder(), true);
                if let Some(first) = all.try_next().await? {
                    return Ok(stream::iter([Ok(first)]).chain(all).boxed());
                }
            }
            match self.first(&path.key).await? {
                Some(object) if object.key == path.key => Ok(stream::iter([Ok(object)]).boxed()),
                Some(object) if object.key.starts_with(&path.folder()) => bail!("{path} is a folder: add -r"),
                _ => bail!("there is nothing at {path}"),
            }
        };
        stream::once(objects).try_flatten().boxed()
    }

    /// The bytes of `object`. It fails if the key is given another object meanwhile.
    pub fn read<'a>(&'a self, object: &'a Entry) -> BoxStream<'a, Result<Bytes>> {
        let size = object.size.unwrap_or(0);
        let piece = move |index: u64| async move {
            let start = index * PIECE_BYTES;
            let end = size.min((index + 1) * PIECE_BYTES);
            let headers = [
                ("range", format!("bytes={start}-{}", end - 1)),
                ("if-match", object.etag.clone().unwrap_or("*".into())),
            ];
            let action = self.bucket.get_object(Some(&self.credentials), &object.key);
            let bytes = self.send(&object.key, action, &headers, Bytes::new()).await?.into_body();
            ensure!(bytes.len() as u64 == end - start, "{} changed while it was read", self.path(&object.key));
            Ok(bytes)
        };
        stream::iter(0..size.div_ceil(PIECE_BYTES)).map(piece).buffered(PIECES_AT_ONCE).boxed()
    }

    pub async fn whereabouts(&self, key: &str) -> Result<Whereabouts> {
        let mut action = self.bucket.get_object(Some(&self.credentials), key);
        action.query_mut().insert(Whereabouts::QUERY, "1");
        let response = self.send(key, action, &[], Bytes::new()).await?;
        let found: Whereabouts = serde_json::from_slice(response.body())?;
        ensure!(found.format == Whereabouts::FORMAT, "the pool is newer than this command: upgrade Ebb");
        Ok(found)
    }

    /// Runs one step of `ebb fsck`.
    pub async fn check(&self, step: &fsck::Request) -> Result<fsck::Reply> {
        let mut action = self.bucket.put_object(Some(&self.credentials), "check");
        action.query_mut().insert(fsck::QUERY, "1");
        let response = self.send("check", action, &[], serde_json::to_vec(step)?.into()).await?;
        Ok(serde_json::from_slice(response.body())?)
    }

    pub(super) async fn put(&self, key: &str, mut headers: Headers, bytes: Bytes) -> Result<()> {
        headers.push(checksum(&bytes));
        self.send(key, self.bucket.put_object(Some(&self.credentials), key), &headers, bytes).await.map(drop)
    }

    /// Writes an object from its parts. After a failure the upload is aborted.
    pub(super) async fn put_parts(
        &self,
        key: &str,
        parts: impl futures::Stream<Item = Result<(Headers, Bytes)>>,
    ) -> Result<()> {
        let credentials = Some(&self.credentials);
        let started = self.send(key, self.bucket.create_multipart_upload(credentials, key), &[], Bytes::new()).await?;
        let upload = CreateMultipartUpload::parse_response(str::from_utf8(started.body())?)?;
        let id = upload.upload_id();
        let put = |(part, number): (Result<(Headers, Bytes)>, u16)| async move {
            let (mut headers, part) = part?;
            let action = self.bucket.upload_part(credentials, key, number, id);
            headers.push(checksum(&part));
            let response = self.send(key, action, &headers, part).await?;
            anyhow::Ok(response.headers().get(header::ETAG).context("a part has no ETag")?.to_str()?.to_string())
        };
        let complete = async {
            let etags: Vec<_> = parts.zip(stream::iter(1..)).map(put).buffered(PIECES_AT_ONCE).try_collect().await?;
            let action =
                || self.bucket.complete_multipart_upload(credentials, key, id, etags.iter().map(String::as_str));
            self.send(key, action(), &[], action().body().into()).await.map(drop)
        };
        let completed = complete.await;
        if completed.is_err() {
            let _ = self.send(key, self.bucket.abort_multipart_upload(credentials, key, id), &[], Bytes::new()).await;
        }
        completed
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        self.send(key, self.bucket.delete_object(Some(&self.credentials), key), &[], Bytes::new()).await.map(drop)
    }
}

/// The pause before an attempt: none before the first, and then about twice as long each time, up to 6 s.
fn backoff(attempt: u32) -> Duration {
    Duration::from_millis(50 * ((1 << attempt.min(7)) - 1))
}

fn checksum(bytes: &[u8]) -> (&'static str, String) {
    ("x-amz-checksum-crc32c", BASE64_STANDARD.encode(crc_fast::crc32_iscsi(bytes).to_be_bytes()))
}

/// The message of an S3 error, or its status if it has none.
fn refusal(response: &Response<Bytes>) -> anyhow::Error {
    let xml = String::from_utf8_lossy(response.body());
    let element = xml.split_once("<Message>").and_then(|(_, rest)| rest.split_once("</Message>"));
    let Some((escaped, _)) = element else { return anyhow::Error::msg(response.status().to_string()) };
    let mut message = escaped.to_string();
    for (entity, plain) in [("&quot;", "\""), ("&apos;", "'"), ("&lt;", "<"), ("&gt;", ">"), ("&amp;", "&")] {
        message = message.replace(entity, plain);
    }
    anyhow::Error::msg(message)
}

//! Who may do what. A request passes only if it is signed with SigV4 and its operation is listed here.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::object::{AccessKey, Need, Refusal};
use http::{Method, Request, header};
use lru::LruCache;
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};
use tokio::time::Instant;

use super::query::{Parameter, parameters};
use crate::objects::Objects;

const MAX_HEADER_BYTES: usize = 32 << 10;

/// A revoked key works for this much longer.
const KEY_LIFETIME: Duration = Duration::from_secs(1);
const CACHED_KEYS: usize = 1024;

/// Headers that ask for a guarantee which Ebb does not give. To ignore one would be to lie.
const UNSUPPORTED: [&str; 11] = [
    "x-amz-copy-source-server-side-encryption",
    "x-amz-website-redirect-location",
    "x-amz-expected-bucket-owner",
    "x-amz-source-expected-bucket-owner",
    "x-amz-mfa",
    "x-amz-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-bucket-object-lock-enabled",
    "x-amz-write-offset-bytes",
    "x-amz-if-match-",
    "x-amz-grant-",
];

/// Headers of which only these values describe what Ebb does anyway.
const DEFAULT_ONLY: [(&str, &[&str]); 3] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
];

/// The names that a query may have, in lower case. Any other is refused, because `s3s` takes a request for a
/// subresource that it does not know to be one for the object itself.
const KNOWN_QUERIES: &[&str] = &[
    "bucket-region",
    "continuation-token",
    "delete",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "key-marker",
    "list-type",
    "location",
    "marker",
    "max-buckets",
    "max-keys",
    "max-parts",
    "max-uploads",
    "part-number-marker",
    "partnumber",
    "prefix",
    "start-after",
    "tagging",
    "upload-id-marker",
    "uploadid",
    "uploads",
    "versionid",
    "versioning",
];

/// A presigned URL may carry headers in its query. These would not be acted on there, and so are refused.
const HEADER_ONLY: [&str; 3] = ["x-amz-meta", "x-amz-tagging", "x-amz-copy-source"];

/// The only `x-amz-` headers that need no signature: they describe the body, and ask for nothing.
const UNSIGNED: [&str; 5] =
    ["x-amz-checksum-", "x-amz-content-sha256", "x-amz-decoded-content-length", "x-amz-trailer", "x-amz-user-agent"];

fn starts_with_any(name: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// Every list of signed headers that a request has, in its query or in an `Authorization` header.
fn signed_header_lists(uri: &http::Uri, headers: &http::HeaderMap) -> Vec<String> {
    let mut lists = Vec::new();
    for parameter in parameters(uri) {
        if parameter.name == "X-Amz-SignedHeaders" {
            lists.push(parameter.value().into_owned());
        }
    }
    for authorization in headers.get_all(header::AUTHORIZATION) {
        for rest in authorization.to_str().unwrap_or_default().split("SignedHeaders=").skip(1) {
            let list = rest.split(',').next().unwrap_or_default();
            lists.push(list.trim().to_string());
        }
    }
    lists
}

/// Refuses an `x-amz-` header that is not signed. Otherwise the holder of a presigned PUT could add a header that makes
/// it a copy of any object.
fn require_signed(uri: &http::Uri, headers: &http::HeaderMap) -> S3Result<()> {
    let lists = signed_header_lists(uri, headers);
    for name in headers.keys().map(header::HeaderName::as_str) {
        if !name.starts_with("x-amz-") || starts_with_any(name, &UNSIGNED) {
            continue;
        }
        // It is not known which of several lists has been verified, so the header must be in all of them.
        let is_signed = lists.iter().all(|list| list.split(';').any(|signed| signed == name));
        if !is_signed {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
    }
    Ok(())
}

/// Whether the header `name` asks for something that Ebb does not do. Its `value` is decoded only if that matters.
fn is_unsupported<V: AsRef<[u8]>>(name: &str, value: impl Fn() -> V) -> bool {
    if starts_with_any(name, &UNSUPPORTED) && value().as_ref() != b"false" {
        return true;
    }
    let Some((_, defaults)) = DEFAULT_ONLY.iter().find(|(known, _)| name == *known) else { return false };
    let value = value();
    let value = value.as_ref();
    !value.is_empty() && defaults.iter().all(|default| default.as_bytes() != value)
}

/// Refuses what must not reach `s3s`, which would accept SigV2 and buffer a form upload whole.
pub(super) fn screen<B>(request: &Request<B>) -> S3Result<()> {
    let headers = request.headers();
    let header_bytes: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if header_bytes > MAX_HEADER_BYTES {
        return Err(s3_error!(RequestHeaderSectionTooLarge, "a request's headers may have {MAX_HEADER_BYTES} bytes"));
    }
    let query = Vec::from_iter(parameters(request.uri()));
    if has_other_signature(headers, &query) {
        return Err(s3_error!(InvalidRequest, "sign requests with AWS4-HMAC-SHA256 (signature version 4)"));
    }
    if is_form_upload(request) {
        return Err(s3_error!(NotImplemented, "browser form uploads are not supported: use a presigned PUT"));
    }
    if query.iter().any(|parameter| parameter.name == "versionId" && parameter.value() != "null") {
        return Err(s3_error!(NotImplemented, "objects have no versions"));
    }
    refuse_unsupported(headers, &query)
}

/// Whether a request is signed by any means but SigV4.
fn has_other_signature(headers: &http::HeaderMap, query: &[Parameter]) -> bool {
    let is_v4 = |header: &http::HeaderValue| header.as_bytes().starts_with(b"AWS4-HMAC-SHA256");
    !headers.get_all(header::AUTHORIZATION).iter().all(is_v4)
        || query.iter().any(|parameter| parameter.name == "Signature")
}

fn is_form_upload<B>(request: &Request<B>) -> bool {
    if request.method() != Method::POST {
        return false;
    }
    let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    content_type.unwrap_or_default().to_lowercase().contains("multipart/form-data")
}

fn refuse_unsupported(headers: &http::HeaderMap, query: &[Parameter]) -> S3Result<()> {
    for (name, value) in headers {
        if is_unsupported(name.as_str(), || value.as_bytes()) {
            return Err(s3_error!(NotImplemented, "the header {name} is not supported, or not with that value"));
        }
    }
    for parameter in query {
        let name = parameter.name.to_lowercase();
        if starts_with_any(&name, &HEADER_ONLY) || is_unsupported(&name, || parameter.value().into_owned()) {
            return Err(s3_error!(NotImplemented, "{name:.64} is not supported in a query"));
        }
    }
    Ok(())
}

fn require_known_query(uri: &http::Uri) -> S3Result<()> {
    for Parameter { name, .. } in parameters(uri) {
        let lower_case = name.to_lowercase();
        if !KNOWN_QUERIES.contains(&lower_case.as_str()) && !starts_with_any(&lower_case, &["x-", "response-"]) {
            return Err(s3_error!(NotImplemented, "?{name:.64} is not supported"));
        }
    }
    Ok(())
}

/// The right that `operation` needs, or `None` if Ebb does not serve it.
fn need(operation: &str) -> Option<Need> {
    match operation {
        "GetObject" | "HeadObject" | "HeadBucket" | "GetBucketLocation" | "GetBucketVersioning" => Some(Need::Read),
        "ListBuckets" | "ListObjects" | "ListObjectsV2" | "ListMultipartUploads" | "ListParts" => Some(Need::Read),
        "GetObjectTagging" => Some(Need::Read),
        "CopyObject" | "UploadPartCopy" | "PutObjectTagging" | "DeleteObjectTagging" => Some(Need::Write),
        "PutObject" | "DeleteObject" | "DeleteObjects" => Some(Need::Write),
        "CreateMultipartUpload" | "UploadPart" | "CompleteMultipartUpload" | "AbortMultipartUpload" => {
            Some(Need::Write)
        }
        "CreateBucket" | "DeleteBucket" => Some(Need::Manage),
        _ => None,
    }
}

struct CachedKey {
    key: AccessKey,
    read_at: Instant,
}

/// Finds access keys, and tests each request against the scope of its key.
#[derive(Clone)]
pub(crate) struct Authenticator {
    objects: Objects,
    keys: Arc<Mutex<LruCache<String, CachedKey>>>,
}

impl Authenticator {
    pub fn new(objects: Objects) -> Self {
        Self { objects, keys: Arc::new(Mutex::new(LruCache::new(CACHED_KEYS.try_into().expect("it is not zero")))) }
    }

    pub async fn find(&self, id: &str) -> crate::objects::Result<Option<AccessKey>> {
        if let Some(cached) = self.keys.lock().get(id).filter(|cached| cached.read_at.elapsed() < KEY_LIFETIME) {
            return Ok(Some(cached.key.clone()));
        }
        let read_at = Instant::now();
        let key = self.objects.access_key(id).await?;
        if let Some(key) = &key {
            self.keys.lock().put(id.into(), CachedKey { key: key.clone(), read_at });
        }
        Ok(key)
    }

    pub async fn key(&self, id: &str) -> S3Result<AccessKey> {
        self.find(id).await?.ok_or_else(|| s3_error!(InvalidAccessKeyId, "this pool has no such access key"))
    }
}

#[async_trait::async_trait]
impl S3Auth for Authenticator {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(self.key(id).await?.pair.secret.into())
    }
}

#[async_trait::async_trait]
impl S3Access for Authenticator {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let credentials = request.credentials().ok_or_else(|| s3_error!(AccessDenied, "requests must be signed"))?;
        let scope = self.key(&credentials.access_key).await?.scope;
        let operation = request.s3_op().name();
        let need = need(operation).ok_or_else(|| s3_error!(NotImplemented, "{operation} is not supported"))?;
        require_known_query(request.uri())?;
        require_signed(request.uri(), request.headers())?;
        if let Some(bucket) = request.s3_path().get_bucket_name().filter(|bucket| !scope.allows(need, bucket)) {
            // Some clients create their bucket before each upload, and go on only after this answer.
            if operation == "CreateBucket" && scope.allows(Need::Write, bucket) {
                return Err(super::error::refused(Refusal::BucketExists(bucket.into())));
            }
            return Err(s3_error!(AccessDenied, "this key does not allow {operation} on {bucket}"));
        }
        request.extensions_mut().insert(scope);
        Ok(())
    }
}

//! Who may do what. A request passes only if it is signed with SigV4 and its operation is listed here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_core::object::{AccessKey, Need, Refusal};
use http::{Method, Request, header};
use lru::LruCache;
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use crate::objects::Objects;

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

fn is_unsupported(name: &str, value: &[u8]) -> bool {
    let is_other = |(known, values): &(&str, &[&str])| name == *known && values.iter().all(|it| it.as_bytes() != value);
    (UNSUPPORTED.iter().any(|start| name.starts_with(start)) && value != b"false")
        || (!value.is_empty() && DEFAULT_ONLY.iter().any(is_other))
}

/// Refuses what must not reach `s3s`, which would accept SigV2 and buffer a form upload whole.
pub(super) fn screen<B>(request: &Request<B>) -> S3Result<()> {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let is_v4 = |header: &http::HeaderValue| header.as_bytes().starts_with(b"AWS4-HMAC-SHA256");
    if !request.headers().get_all(header::AUTHORIZATION).iter().all(is_v4)
        || query.clone().any(|(name, _)| name == "Signature")
    {
        return Err(s3_error!(InvalidRequest, "sign requests with AWS4-HMAC-SHA256 (signature version 4)"));
    }
    if request.method() == Method::POST && text(header::CONTENT_TYPE).to_lowercase().contains("multipart/form-data") {
        return Err(s3_error!(NotImplemented, "browser form uploads are not supported: use a presigned PUT"));
    }
    if query.clone().any(|(name, value)| name == "versionId" && value != "null") {
        return Err(s3_error!(NotImplemented, "objects have no versions"));
    }
    // A presigned URL may carry headers in its query, where they would not be acted on.
    let is_misplaced = |name: &str| name.starts_with("x-amz-meta-") || name == "x-amz-tagging";
    let query = query.map(|(name, value)| (name.to_lowercase(), value));
    let mut in_query = query.filter(|(name, value)| is_misplaced(name) || is_unsupported(name, value.as_bytes()));
    let in_headers = request.headers().iter().find(|(name, value)| is_unsupported(name.as_str(), value.as_bytes()));
    match (in_headers, in_query.next()) {
        (Some((name, _)), _) => {
            Err(s3_error!(NotImplemented, "the header {name} is not supported, or not with that value"))
        }
        (_, Some((name, _))) => Err(s3_error!(NotImplemented, "{name:.64} is not supported in a query")),
        (None, None) => Ok(()),
    }
}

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

#[derive(Clone)]
pub(crate) struct Gate {
    objects: Objects,
    keys: Arc<Mutex<LruCache<String, (Instant, AccessKey)>>>,
}

impl Gate {
    pub fn new(objects: Objects) -> Self {
        Self { objects, keys: Arc::new(Mutex::new(LruCache::new(CACHED_KEYS.try_into().expect("it is not zero")))) }
    }

    pub async fn find(&self, id: &str) -> crate::objects::Result<Option<AccessKey>> {
        if let Some((_, key)) = self.keys.lock().get(id).filter(|(read, _)| read.elapsed() < KEY_LIFETIME) {
            return Ok(Some(key.clone()));
        }
        let read = Instant::now();
        Ok(self.objects.access_key(id).await?.inspect(|key| drop(self.keys.lock().put(id.into(), (read, key.clone())))))
    }

    pub async fn key(&self, id: &str) -> S3Result<AccessKey> {
        self.find(id).await?.ok_or_else(|| s3_error!(InvalidAccessKeyId, "this pool has no such access key"))
    }
}

#[async_trait::async_trait]
impl S3Auth for Gate {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(self.key(id).await?.pair.secret.into())
    }
}

#[async_trait::async_trait]
impl S3Access for Gate {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let credentials = request.credentials().ok_or_else(|| s3_error!(AccessDenied, "requests must be signed"))?;
        let (scope, operation) = (self.key(&credentials.access_key).await?.scope, request.s3_op().name());
        let need = need(operation).ok_or_else(|| s3_error!(NotImplemented, "{operation} is not supported"))?;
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

//! PUT and DELETE. A body counts only if its length and every checksum that came with it match.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebb_core::object::{Algorithm, Bucket, Checksum, Condition, MAX_PART_BYTES, Match};
use futures::{StreamExt, stream};
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Response, S3Result, s3_error};
use tokio::time::Instant;

use super::api::{Api, Reply};
use super::{BODY_TIMEOUT, checksum, headers, records};
use crate::objects::{Writer, Written};

const MAX_KEYS_DELETED: usize = 1000;
const DELETES_AT_ONCE: usize = 32;
/// How often the writer of a silent body is asked to give up its memory.
const YIELD_INTERVAL: Duration = Duration::from_secs(1);

/// A body that is `aws-chunked` may state only its decoded length.
pub(super) fn declared_length(headers: &http::HeaderMap, length: Option<i64>) -> S3Result<u64> {
    let decoded = || headers.get("x-amz-decoded-content-length")?.to_str().ok()?.parse().ok();
    match length.or_else(decoded).and_then(|length| u64::try_from(length).ok()) {
        Some(length) if length <= MAX_PART_BYTES => Ok(length),
        Some(_) => Err(s3_error!(EntityTooLarge, "one request may write 5 GiB: use a multipart upload")),
        None => Err(s3_error!(MissingContentLength, "the request needs a Content-Length")),
    }
}

/// Stores the body of `request`, with a checksum of the `required` kind or of the kind that it brings.
pub(super) async fn receive<T>(
    request: &S3Request<T>,
    body: Option<StreamingBlob>,
    length: u64,
    required: Option<Algorithm>,
    writer: Writer,
) -> S3Result<Written> {
    let text = |name| request.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let md5 = text("content-md5").map(parse_md5).transpose()?;
    let stated = checksum::from_headers(&request.headers)?;
    let trailing = text("x-amz-trailer").map(checksum::named).transpose()?;
    let brought = stated.as_ref().map(|stated| stated.algorithm).or(trailing);
    if required.zip(brought).is_some_and(|(required, brought)| required != brought) {
        return Err(s3_error!(InvalidRequest, "a part's checksum must be of the kind that its upload named"));
    }

    let writer = writer.expecting(length, required.or(brought))?;
    let written = write_body(body, length, writer).await?;
    let stated = match trailing {
        Some(_) => Some(checksum_in_trailer(request)?),
        None => stated,
    };
    let has_wrong_md5 = md5.is_some_and(|md5| md5 != written.content.etag.md5);
    let has_wrong_checksum = stated.is_some() && stated != written.content.checksum;
    if has_wrong_md5 || has_wrong_checksum {
        return Err(s3_error!(BadDigest, "the body does not have the checksum that came with it"));
    }
    Ok(written)
}

fn parse_md5(text: &str) -> S3Result<Vec<u8>> {
    match BASE64_STANDARD.decode(text) {
        Ok(md5) if md5.len() == 16 => Ok(md5),
        _ => Err(s3_error!(InvalidDigest, "Content-MD5 is not an MD5 in base64")),
    }
}

/// The checksum that follows the body, which must have been read to its end.
fn checksum_in_trailer<T>(request: &S3Request<T>) -> S3Result<Checksum> {
    let trailers = request.trailing_headers.as_ref().and_then(|trailers| trailers.take()).unwrap_or_default();
    let checksum = checksum::from_headers(&trailers)?;
    checksum.ok_or_else(|| s3_error!(InvalidRequest, "the trailer that x-amz-trailer announced is missing"))
}

/// Passes `body` to `writer`, and requires that it has exactly `length` bytes.
async fn write_body(body: Option<StreamingBlob>, length: u64, mut writer: Writer) -> S3Result<Written> {
    let mut body = stream::iter(body).flatten();
    let mut received = 0;
    let mut last_heard = Instant::now();
    while received <= length {
        match tokio::time::timeout(YIELD_INTERVAL, body.next()).await {
            Ok(Some(Ok(bytes))) => {
                received += bytes.len() as u64;
                writer.push(bytes).await?;
                last_heard = Instant::now();
            }
            Ok(Some(Err(error))) => return Err(s3_error!(IncompleteBody, "the body is cut short or altered: {error}")),
            Ok(None) => break,
            Err(_) if last_heard.elapsed() < BODY_TIMEOUT => writer.yield_if_slow().await?,
            Err(_) => return Err(s3_error!(RequestTimeout, "no byte came for {}s", BODY_TIMEOUT.as_secs())),
        }
    }
    if received != length {
        return Err(s3_error!(IncompleteBody, "the body does not have the {length} bytes that were announced"));
    }
    Ok(writer.finish().await?)
}

impl Api {
    pub async fn put(&self, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
        let body = request.input.body.take();
        let input = &request.input;
        let length = declared_length(&request.headers, input.content_length)?;
        let stored = headers::to_store(&request.headers)?;
        let condition = headers::condition(input.if_match.as_ref(), input.if_none_match.as_ref())?;
        let bucket = self.bucket(&input.bucket).await?;
        self.objects.expect_room(&bucket.name, length).await?;
        // The body of a PUT counts as the object's first part.
        let part_number = 1;
        let placer = records::placer(&request.headers, &bucket, self.objects.block_bytes(), part_number, length)?;
        let writer = self.objects.object_writer(placer);
        let written = receive(&request, body, length, None, writer).await?;
        let object = self.objects.put(&bucket, &input.key, written, stored, &condition).await?;
        let output = PutObjectOutput { e_tag: headers::etag(object.etag), ..Default::default() };
        Ok(S3Response::with_headers(output, checksum::to_headers(object.checksum.as_ref())))
    }

    pub async fn delete(&self, input: DeleteObjectInput) -> S3Result<DeleteObjectOutput> {
        let bucket = self.bucket(&input.bucket).await?;
        let condition = headers::condition(input.if_match.as_ref(), None)?;
        self.objects.delete(&bucket, &input.key, &condition).await?;
        Ok(Default::default())
    }

    async fn delete_one(&self, bucket: &Bucket, object: ObjectIdentifier) -> S3Result<()> {
        let ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } = object;
        let names_version = version_id.is_some_and(|id| id != "null");
        if names_version || size.is_some() || last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "a deletion can depend on the ETag only"));
        }
        let condition = Condition { present: e_tag.map(|tag| Match::Tag(tag.into_value())), absent: false };
        self.objects.delete(bucket, &key, &condition).await.map_err(S3Error::from)
    }

    pub async fn delete_many(&self, input: DeleteObjectsInput) -> S3Result<DeleteObjectsOutput> {
        let Delete { objects, quiet } = input.delete;
        if objects.len() > MAX_KEYS_DELETED {
            return Err(s3_error!(MalformedXML, "one request may delete {MAX_KEYS_DELETED} keys"));
        }
        let bucket = &self.bucket(&input.bucket).await?;
        let delete = |object: ObjectIdentifier| async move {
            let key = Some(object.key.clone());
            (key, self.delete_one(bucket, object).await)
        };
        let mut deleted = Vec::new();
        let mut errors = Vec::new();
        let mut results = stream::iter(objects).map(delete).buffered(DELETES_AT_ONCE);
        while let Some((key, result)) = results.next().await {
            match result {
                Ok(()) if quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key, ..Default::default() }),
                Err(error) => {
                    let code = Some(error.code().as_str().into());
                    let message = error.message().map(Into::into);
                    errors.push(Error { key, code, message, version_id: None });
                }
            }
        }
        Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
    }
}

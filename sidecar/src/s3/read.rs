//! GET and HEAD.

use std::ops::Range;
use std::task::Poll;

use bytes::Bytes;
use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Bucket, Layout, Object, Refusal};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use s3s::dto::{ETagCondition, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob};
use s3s::{S3Response, S3Result, s3_error};

use super::api::{Api, Reply};
use super::error::refused;
use super::{checksum, headers};
use crate::objects;

/// The part of an object that a request asks for, and what is said of it.
struct Selection {
    bucket: Bucket,
    object: Object,
    range: Range<u64>,
    content_range: Option<String>,
    parts_count: Option<i32>,
    headers: HeaderMap,
}

/// The reply to a GET or a HEAD, whose types have the same fields but for GET's body, which is given in braces.
macro_rules! reply {
    ($output:ident { $($field:ident: $value:expr)? }, $selection:expr) => {{
        let Selection { object, range, content_range, parts_count, headers, .. } = $selection;
        let output = $output {
            $($field: $value,)?
            accept_ranges: Some("bytes".into()),
            content_length: Some((range.end - range.start) as i64),
            content_range,
            e_tag: headers::etag(object.etag),
            last_modified: Some(headers::timestamp(object.modified)),
            parts_count,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }};
}

/// Until the head is sent a failure can still be a status, so this waits for the first bytes. After that a failure
/// can only cut the connection.
pub(crate) async fn body(mut bytes: BoxStream<'static, objects::Result<Bytes>>) -> objects::Result<StreamingBlob> {
    let first = bytes.try_next().await?;
    let request_span = tracing::Span::current();
    let rest = bytes.inspect_err(move |error| tracing::warn!(parent: &request_span, %error, "a GET was cut short"));
    // The body must be `Sync`, though only one task polls it.
    let bytes = Mutex::new(stream::iter(first.map(Ok)).chain(rest.fuse()));
    Ok(StreamingBlob::wrap(stream::poll_fn(move |context| -> Poll<_> { bytes.lock().poll_next_unpin(context) })))
}

impl Api {
    pub async fn get(&self, input: GetObjectInput) -> Reply<GetObjectOutput> {
        let selection = self.select(&input).await?;
        let part_location = PartLocation::of(selection.bucket.id, &input.key);
        let body = body(self.objects.read(&part_location, &selection.object.layout, selection.range.clone())).await?;
        reply!(GetObjectOutput { body: Some(body) }, selection)
    }

    pub async fn head(&self, input: HeadObjectInput) -> Reply<HeadObjectOutput> {
        let HeadObjectInput { bucket, key, range, part_number, checksum_mode, if_match, if_none_match, .. } = input;
        let if_modified_since = input.if_modified_since;
        let if_unmodified_since = input.if_unmodified_since;
        let get = GetObjectInput {
            bucket,
            key,
            range,
            part_number,
            checksum_mode,
            if_match,
            if_none_match,
            if_modified_since,
            if_unmodified_since,
            ..Default::default()
        };
        reply!(HeadObjectOutput {}, self.select(&get).await?)
    }

    async fn select(&self, input: &GetObjectInput) -> S3Result<Selection> {
        let (bucket, object) = self.objects.find(&self.scope, &input.bucket, &input.key).await?;
        test_conditions(input, &object)?;
        let RequestedRange { partial, parts_count } = wanted_range(input, &object)?;

        let mut headers = headers::to_send(&object.headers);
        remove_overridden(&mut headers, input);
        let wants_checksum = input.checksum_mode.is_some() && partial.is_none();
        if wants_checksum && let Some(sum) = &object.checksum {
            let kind = if sum.parts > 0 { "COMPOSITE" } else { "FULL_OBJECT" };
            headers.insert("x-amz-checksum-type", HeaderValue::from_static(kind));
            headers.extend(checksum::to_headers(Some(sum)));
        }
        let content_range = match &partial {
            Some(range) if !range.is_empty() => {
                Some(format!("bytes {}-{}/{}", range.start, range.end - 1, object.size))
            }
            _ => None,
        };
        Ok(Selection { bucket, range: partial.unwrap_or(0..object.size), object, content_range, parts_count, headers })
    }
}

/// Removes the stored headers for which the request gives values of its own.
fn remove_overridden(headers: &mut HeaderMap, input: &GetObjectInput) {
    let overridden = [
        (header::CACHE_CONTROL, input.response_cache_control.is_some()),
        (header::CONTENT_DISPOSITION, input.response_content_disposition.is_some()),
        (header::CONTENT_ENCODING, input.response_content_encoding.is_some()),
        (header::CONTENT_LANGUAGE, input.response_content_language.is_some()),
        (header::CONTENT_TYPE, input.response_content_type.is_some()),
        (header::EXPIRES, input.response_expires.is_some()),
    ];
    for (name, is_overridden) in overridden {
        if is_overridden {
            headers.remove(name);
        }
    }
}

/// Tests the conditions of a read. As in RFC 9110, a condition on the ETag overrides the one on the date beside it.
pub(super) fn test_conditions(input: &GetObjectInput, object: &Object) -> S3Result<()> {
    let etag = object.etag.to_string();
    let modified = headers::timestamp(object.modified);
    let matches = |condition: &ETagCondition| condition.as_etag().is_none_or(|tag| tag.value() == etag);
    let unchanged_since = |time: &s3s::dto::Timestamp| modified <= *time;
    let holds = match &input.if_match {
        Some(condition) => matches(condition),
        None => input.if_unmodified_since.as_ref().is_none_or(unchanged_since),
    };
    if !holds {
        return Err(refused(Refusal::PreconditionFailed));
    }
    let is_not_modified = match &input.if_none_match {
        Some(condition) => matches(condition),
        None => input.if_modified_since.as_ref().is_some_and(unchanged_since),
    };
    if is_not_modified {
        let mut error = s3_error!(NotModified);
        error.set_headers(
            HeaderValue::try_from(format!("\"{etag}\"")).map(|etag| (header::ETAG, etag)).into_iter().collect(),
        );
        return Err(error);
    }
    Ok(())
}

/// Which bytes of an object a request asks for.
struct RequestedRange {
    /// The range, unless the request is for the whole object.
    partial: Option<Range<u64>>,
    /// The number of the object's parts, if the request is for one of them.
    parts_count: Option<i32>,
}

impl RequestedRange {
    const WHOLE: Self = Self { partial: None, parts_count: None };
}

fn wanted_range(input: &GetObjectInput, object: &Object) -> S3Result<RequestedRange> {
    let beyond =
        || s3_error!(InvalidRange, "the object has {} bytes in {} parts", object.size, object.etag.parts.max(1));
    match (&input.range, input.part_number, &object.layout) {
        (None, None, _) => Ok(RequestedRange::WHOLE),
        (Some(_), Some(_), _) => Err(s3_error!(InvalidRequest, "ask for a range or a part number, not both")),
        (Some(range), None, _) => {
            let range = range.check(object.size).map_err(|_| beyond())?;
            Ok(RequestedRange { partial: Some(range), parts_count: None })
        }
        (None, Some(number), Layout::Parts(parts)) if object.etag.parts > 0 => {
            let index = usize::try_from(i64::from(number) - 1).map_err(|_| beyond())?;
            let (_, range) = parts.ranges().nth(index).ok_or_else(beyond)?;
            Ok(RequestedRange { partial: Some(range), parts_count: Some(object.etag.parts.into()) })
        }
        // An object that was not uploaded in parts is its own first part.
        (None, Some(1), _) => Ok(RequestedRange::WHOLE),
        (None, Some(_), _) => Err(beyond()),
    }
}

//! The headers that are stored with an object, and those that name a version of it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ebb_core::object::{Condition, Headers, Match, Tags};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use s3s::dto::{ETag, ETagCondition, Timestamp};
use s3s::{S3Result, s3_error};

use super::error::refused;

const CONTENT_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];

/// Those of a request's headers that are stored with its object.
pub(super) fn to_store(request: &HeaderMap) -> S3Result<Headers> {
    let mut stored = BTreeMap::new();
    let is_kept =
        |name: &&HeaderName| CONTENT_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("x-amz-meta-");
    for name in request.keys().filter(is_kept) {
        let values: Result<Vec<_>, _> =
            request.get_all(name).iter().map(|value| str::from_utf8(value.as_bytes())).collect();
        let mut value = values.map_err(|_| s3_error!(InvalidArgument, "the header {name} is not UTF-8"))?.join(",");
        if name == header::CONTENT_ENCODING {
            // The coding `aws-chunked` describes the request's framing, not the object.
            value = value.split(',').filter(|coding| coding.trim() != "aws-chunked").collect::<Vec<_>>().join(",");
            if value.is_empty() {
                continue;
            }
        }
        stored.insert(name.to_string(), value.trim().to_string());
    }
    let tags = request.get("x-amz-tagging").map_or(&[][..], HeaderValue::as_bytes);
    let tags = Tags::new(url::form_urlencoded::parse(tags).into_owned()).map_err(refused)?;
    Headers::new(stored, tags).map_err(refused)
}

pub(super) fn to_send(stored: &Headers) -> HeaderMap {
    let entry =
        |(name, value): (&str, &str)| Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?));
    let mut headers: HeaderMap = stored.iter().filter_map(entry).collect();
    let tag_count = stored.tags.iter().len();
    if tag_count > 0 {
        headers.insert("x-amz-tagging-count", tag_count.into());
    }
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
    headers
}

pub(super) fn condition(
    if_match: Option<&ETagCondition>,
    if_none_match: Option<&ETagCondition>,
) -> S3Result<Condition> {
    if if_none_match.is_some_and(|condition| !condition.is_any()) {
        return Err(s3_error!(NotImplemented, "If-None-Match on a write takes only *"));
    }
    let present =
        if_match.map(|condition| condition.as_etag().map_or(Match::Any, |tag| Match::Tag(tag.value().into())));
    Ok(Condition { present, absent: if_none_match.is_some() })
}

pub(super) fn etag(etag: ebb_core::object::ETag) -> Option<ETag> {
    Some(ETag::Strong(etag.to_string()))
}

/// Rounds `time` down to whole seconds, so that a listing and a `Last-Modified` header agree.
pub(super) fn timestamp(time: ebb_core::time::Timestamp) -> Timestamp {
    SystemTime::from(ebb_core::time::Timestamp(time.0 / 1000 * 1000)).into()
}

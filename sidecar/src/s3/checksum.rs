//! S3's additional checksums, in headers, trailers and XML.

use base64::prelude::{BASE64_STANDARD, Engine};
use ebb_core::object::{Algorithm, Checksum};
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

/// A message's checksum fields, in the order of [`Algorithm::ALL`].
macro_rules! fields {
    ($message:expr) => {
        [
            &mut $message.checksum_crc32,
            &mut $message.checksum_crc32c,
            &mut $message.checksum_crc64nvme,
            &mut $message.checksum_sha1,
            &mut $message.checksum_sha256,
        ]
    };
}
pub(super) use fields;

type Fields<'a> = [&'a mut Option<String>; 5];

fn header(algorithm: Algorithm) -> String {
    format!("x-amz-checksum-{}", algorithm.name().to_lowercase())
}

/// The algorithm that has this name, or whose header has.
pub(super) fn named(name: &str) -> S3Result<Algorithm> {
    let has_name =
        |known: &Algorithm| name.eq_ignore_ascii_case(known.name()) || name.eq_ignore_ascii_case(&header(*known));
    Algorithm::ALL
        .into_iter()
        .find(has_name)
        .ok_or_else(|| s3_error!(InvalidRequest, "the checksum {name:?} is not supported"))
}

fn text(checksum: &Checksum) -> String {
    let digest = BASE64_STANDARD.encode(&checksum.digest);
    if checksum.parts > 0 { format!("{digest}-{}", checksum.parts) } else { digest }
}

/// The one checksum among `values`, which are in the order of [`Algorithm::ALL`].
fn one_of(values: [Option<&[u8]>; 5]) -> S3Result<Option<Checksum>> {
    let mut given = Algorithm::ALL.into_iter().zip(values).filter_map(|(algorithm, value)| Some((algorithm, value?)));
    let Some((algorithm, value)) = given.next() else { return Ok(None) };
    if given.next().is_some() {
        return Err(s3_error!(InvalidRequest, "give one checksum, not several"));
    }
    // A composite checksum ends with a dash and its number of parts.
    let encoded = value.split(|&byte| byte == b'-').next().unwrap_or_default();
    match BASE64_STANDARD.decode(encoded) {
        Ok(digest) if digest.len() == algorithm.digest_bytes() => Ok(Some(Checksum { algorithm, digest, parts: 0 })),
        _ => Err(s3_error!(InvalidRequest, "the value of {} is not such a checksum in base64", header(algorithm))),
    }
}

pub(super) fn from_headers(headers: &HeaderMap) -> S3Result<Option<Checksum>> {
    one_of(Algorithm::ALL.map(|algorithm| headers.get(header(algorithm)).map(HeaderValue::as_bytes)))
}

pub(super) fn from_fields(fields: Fields) -> S3Result<Option<Checksum>> {
    one_of(fields.map(|field| field.as_deref().map(str::as_bytes)))
}

pub(super) fn to_fields(checksum: Option<&Checksum>, fields: Fields) {
    for (algorithm, field) in Algorithm::ALL.into_iter().zip(fields) {
        *field = checksum.filter(|checksum| checksum.algorithm == algorithm).map(text);
    }
}

pub(super) fn to_headers(checksum: Option<&Checksum>) -> HeaderMap {
    let entry = |checksum: &Checksum| {
        Some((HeaderName::try_from(header(checksum.algorithm)).ok()?, HeaderValue::try_from(text(checksum)).ok()?))
    };
    checksum.and_then(entry).into_iter().collect()
}

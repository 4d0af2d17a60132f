//! CopyObject and UploadPartCopy.

use std::ops::Range;

use ebb_core::object::rows::PartLocation;
use ebb_core::object::{Algorithm, Bucket, Condition, Headers, MAX_PART_BYTES, Match, Need, Refusal};
use futures::TryStreamExt;
use http::HeaderMap;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::api::Api;
use super::checksum::{self, fields};
use super::error::refused;
use super::multipart::{part_number, upload_id};
use super::{headers, read, records};
use crate::objects::{self, Entry, Writer, Written};

/// The conditions on a copy's source, whose two types differ only in name.
macro_rules! conditions {
    ($input:expr) => {
        GetObjectInput {
            if_match: $input.copy_source_if_match.clone(),
            if_none_match: $input.copy_source_if_none_match.clone(),
            if_modified_since: $input.copy_source_if_modified_since.clone(),
            if_unmodified_since: $input.copy_source_if_unmodified_since.clone(),
            ..Default::default()
        }
    };
}

fn within_limit(range: Range<u64>) -> S3Result<Range<u64>> {
    if range.end - range.start > MAX_PART_BYTES {
        return Err(s3_error!(InvalidRequest, "one request may copy 5 GiB: copy the object in parts"));
    }
    Ok(range)
}

/// The range of a source of `size` that an UploadPartCopy asks for.
fn source_range(text: Option<&str>, size: u64) -> S3Result<Range<u64>> {
    let Some(text) = text else { return Ok(0..size) };
    match s3s::dto::Range::parse(text) {
        Ok(s3s::dto::Range::Int { first, last: Some(last) }) if first <= last && last < size => Ok(first..last + 1),
        _ => Err(s3_error!(InvalidArgument, "the range is bytes=FIRST-LAST, within the {size} bytes of the source")),
    }
}

/// The condition on a copy's destination, which `s3s` does not parse.
fn destination_condition(request: &HeaderMap) -> S3Result<Condition> {
    let etag_condition = |name: &str| {
        let parsed = request.get(name).map(|text| ETagCondition::parse_http_header(text.as_bytes()));
        parsed.transpose().map_err(|_| s3_error!(InvalidArgument, "{name} is malformed"))
    };
    let if_match = etag_condition("if-match")?;
    let if_none_match = etag_condition("if-none-match")?;
    headers::condition(if_match.as_ref(), if_none_match.as_ref())
}

/// Whether a copy takes something from its source or from the request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Directive {
    Copy,
    Replace,
}

impl Directive {
    fn parse(text: Option<&str>) -> S3Result<Self> {
        match text {
            None | Some("COPY") => Ok(Self::Copy),
            Some("REPLACE") => Ok(Self::Replace),
            Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
        }
    }
}

struct CopyDirectives {
    metadata: Directive,
    tags: Directive,
}

impl CopyDirectives {
    fn of(input: &CopyObjectInput) -> S3Result<Self> {
        let metadata = Directive::parse(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?;
        let tags = Directive::parse(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?;
        Ok(Self { metadata, tags })
    }

    fn replace_anything(&self) -> bool {
        self.metadata == Directive::Replace || self.tags == Directive::Replace
    }

    /// The headers to store with the copy.
    fn choose(&self, source: &Headers, sent: &Headers) -> Headers {
        let follow = |directive| match directive {
            Directive::Copy => source,
            Directive::Replace => sent,
        };
        let mut headers = follow(self.metadata).clone();
        headers.tags = follow(self.tags).tags.clone();
        headers
    }
}

/// The object that is being copied.
struct Source {
    bucket: Bucket,
    entry: Entry,
}

impl Api {
    async fn source(&self, source: &CopySource, conditions: GetObjectInput) -> S3Result<Source> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "there are no access points"));
        };
        if version_id.as_deref().is_some_and(|id| id != "null") {
            return Err(s3_error!(NotImplemented, "objects have no versions"));
        }
        if !self.scope.allows(Need::Read, bucket) {
            return Err(s3_error!(AccessDenied, "this key does not open {bucket}"));
        }
        let bucket = self.bucket(bucket).await?;
        let entry = self.objects.stat(&bucket, key).await?.ok_or_else(|| refused(Refusal::NoSuchKey))?;
        read::test_conditions(&conditions, &entry.object).map_err(|_| refused(Refusal::PreconditionFailed))?;
        Ok(Source { bucket, entry })
    }

    /// Reads `range` of the source and writes it anew, with a checksum in `algorithm`.
    async fn rewrite(
        &self,
        from: &Source,
        range: Range<u64>,
        algorithm: Option<Algorithm>,
        writer: Writer,
    ) -> S3Result<Written> {
        let mut writer = writer.expecting(range.end - range.start, algorithm)?;
        let Source { bucket, entry } = from;
        let mut bytes = self.objects.read(&PartLocation::of(bucket.id, &entry.key), &entry.object.layout, range);
        while let Some(bytes) = bytes.try_next().await? {
            writer.push(bytes).await?;
        }
        Ok(writer.finish().await?)
    }

    /// A copy shares the extents of its source. Its bytes are written anew only if it needs another checksum.
    pub async fn copy(&self, request: S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
        let input = &request.input;
        let sent = headers::to_store(&request.headers)?;
        let mut condition = destination_condition(&request.headers)?;
        let bucket = self.bucket(&input.bucket).await?;
        let from = self.source(&input.copy_source, conditions!(input)).await?;
        let source = &from.entry.object;
        let range = within_limit(0..source.size)?;

        let directives = CopyDirectives::of(input)?;
        let stored = directives.choose(&source.headers, &sent);
        let algorithm = input.checksum_algorithm.as_ref().map(|name| checksum::named(name.as_str())).transpose()?;
        let needs_new_checksum = algorithm.is_some() && algorithm != source.checksum.as_ref().map(|sum| sum.algorithm);
        let is_in_place = from.bucket.id == bucket.id && from.entry.key == input.key;
        if is_in_place {
            if !directives.replace_anything() && !needs_new_checksum {
                return Err(s3_error!(InvalidRequest, "a copy of an object onto itself must change something"));
            }
            // A copy onto itself must not undo a write or a delete that comes meanwhile.
            condition.test(Some(source)).map_err(refused)?;
            condition.present = Some(Match::Tag(source.etag.to_string()));
        }

        let copied = if needs_new_checksum {
            self.objects.expect_room(&bucket.name, source.size).await?;
            let placer = records::placer(&Default::default(), &bucket, self.objects.block_bytes(), 1, source.size)?;
            let writer = self.objects.object_writer(placer);
            let written = self.rewrite(&from, range, algorithm, writer).await?;
            self.objects.put(&bucket, &input.key, written, stored, &condition).await
        } else {
            self.objects.link(&from.bucket, &from.entry, &bucket, &input.key, stored, &condition).await
        };
        let object = match copied {
            Err(objects::Error::Refused(Refusal::PreconditionFailed)) if is_in_place => {
                return Err(s3_error!(ServiceUnavailable, "the object was replaced while it was being copied"));
            }
            copied => copied?,
        };
        let e_tag = headers::etag(object.etag);
        let last_modified = Some(headers::timestamp(object.modified));
        let mut result = CopyObjectResult { e_tag, last_modified, ..Default::default() };
        checksum::to_fields(object.checksum.as_ref(), fields!(result));
        Ok(CopyObjectOutput { copy_object_result: Some(result), ..Default::default() })
    }

    pub async fn copy_part(&self, request: S3Request<UploadPartCopyInput>) -> S3Result<UploadPartCopyOutput> {
        let input = &request.input;
        let number = part_number(request.input.part_number)?;
        let bucket = self.bucket(&input.bucket).await?;
        let open = self.objects.upload(&bucket, &input.key, upload_id(&input.upload_id)?).await?;
        let from = self.source(&input.copy_source, conditions!(input)).await?;
        let size = from.entry.object.size;
        let range = within_limit(source_range(input.copy_source_range.as_deref(), size)?)?;
        let length = range.end - range.start;
        self.objects.expect_room(&bucket.name, length).await?;
        let placer = records::placer(&Default::default(), &bucket, self.objects.block_bytes(), number, length)?;
        let writer = self.objects.writer(open.seed(), placer);
        let written = self.rewrite(&from, range, open.upload.algorithm, writer).await?;
        let e_tag = headers::etag(written.content.etag);
        let last_modified = Some(headers::timestamp(ebb_runtime::now()));
        let mut result = CopyPartResult { e_tag, last_modified, ..Default::default() };
        checksum::to_fields(written.content.checksum.as_ref(), fields!(result));
        self.objects.put_part(&open, number, written).await?;
        Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
    }
}

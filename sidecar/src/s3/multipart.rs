//! Multipart uploads.

use ebb_core::id::Uid;
use ebb_core::object::{Algorithm, MAX_PARTS, PartSummary, Refusal, Wanted};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::api::{Api, Reply};
use super::checksum::{self, fields};
use super::error::refused;
use super::list::page_size;
use super::write::{declared_length, receive};
use super::{headers, records};
use crate::objects::{ChecksumKind, Completion, OpenUpload};

pub(super) fn upload_id(text: &str) -> S3Result<Uid> {
    text.parse().map_err(|_| refused(Refusal::NoSuchUpload))
}

pub(super) fn part_number(number: i32) -> S3Result<u16> {
    let number = u16::try_from(number).ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| s3_error!(InvalidArgument, "part numbers go from 1 to {MAX_PARTS}"))
}

fn wanted(mut part: CompletedPart) -> S3Result<Wanted> {
    let number = part_number(part.part_number.unwrap_or_default())?;
    let mut md5 = [0; 16];
    let etag = part.e_tag.as_ref().map_or("", ETag::value);
    hex::decode_to_slice(etag, &mut md5).map_err(|_| refused(Refusal::InvalidPart(number)))?;
    Ok(Wanted { number, md5, checksum: checksum::from_fields(fields!(part))? })
}

fn checksum_kind(algorithm: Option<Algorithm>, asked: Option<&ChecksumType>) -> S3Result<ChecksumKind> {
    let asks_for_full = asked.is_some_and(|kind| kind.as_str() == ChecksumType::FULL_OBJECT);
    match algorithm {
        Some(Algorithm::Crc64Nvme) => Ok(ChecksumKind::FullObject),
        Some(Algorithm::Sha1 | Algorithm::Sha256) if asks_for_full => {
            Err(s3_error!(InvalidRequest, "only a CRC can be a full-object checksum"))
        }
        _ if asks_for_full => Ok(ChecksumKind::FullObject),
        _ => Ok(ChecksumKind::Composite),
    }
}

impl Api {
    pub async fn open_upload(&self, bucket: &str, key: &str, id: &str) -> S3Result<OpenUpload> {
        let bucket = self.bucket(bucket).await?;
        Ok(self.objects.upload(&bucket, key, upload_id(id)?).await?)
    }

    pub async fn start_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> S3Result<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, checksum_algorithm, checksum_type, .. } = request.input;
        let algorithm = checksum_algorithm.as_ref().map(|name| checksum::named(name.as_str())).transpose()?;
        let kind = checksum_kind(algorithm, checksum_type.as_ref())?;
        let stored = headers::to_store(&request.headers)?;
        let found_bucket = self.bucket(&bucket).await?;
        let id = self.objects.start_upload(&found_bucket, &key, stored, algorithm, kind).await?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(id.to_string()),
            checksum_algorithm,
            checksum_type,
            ..Default::default()
        })
    }

    pub async fn put_part(&self, mut request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
        let body = request.input.body.take();
        let input = &request.input;
        let number = part_number(input.part_number)?;
        let length = declared_length(&request.headers, input.content_length)?;
        let bucket = self.bucket(&input.bucket).await?;
        let open = self.objects.upload(&bucket, &input.key, upload_id(&input.upload_id)?).await?;
        self.objects.expect_room(&bucket.name, length).await?;
        let placer = records::placer(&request.headers, &bucket, self.objects.block_bytes(), number, length)?;
        let writer = self.objects.writer(open.seed(), placer);
        let written = receive(&request, body, length, open.upload.algorithm, writer).await?;
        let content = &written.content;
        let output = UploadPartOutput { e_tag: headers::etag(content.etag), ..Default::default() };
        let response = S3Response::with_headers(output, checksum::to_headers(content.checksum.as_ref()));
        self.objects.put_part(&open, number, written).await?;
        Ok(response)
    }

    pub async fn parts(&self, input: ListPartsInput) -> S3Result<ListPartsOutput> {
        let ListPartsInput { bucket, key, upload_id, max_parts, part_number_marker, .. } = input;
        let open = self.open_upload(&bucket, &key, &upload_id).await?;
        let size = page_size(max_parts)? as usize;
        let after = part_number_marker.unwrap_or(0).clamp(0, MAX_PARTS.into()) as u16;
        let found = self.objects.parts(&open, after, size + 1).await?;
        let entry = |summary: &PartSummary| {
            let mut part = Part {
                part_number: Some(summary.number.into()),
                size: Some(summary.size as i64),
                e_tag: headers::etag(summary.etag),
                last_modified: Some(headers::timestamp(summary.modified)),
                ..Default::default()
            };
            checksum::to_fields(summary.checksum.as_ref(), fields!(part));
            part
        };
        let parts: Vec<_> = found.iter().take(size).map(entry).collect();
        Ok(ListPartsOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(upload_id),
            max_parts: Some(size as i32),
            part_number_marker,
            is_truncated: Some(size > 0 && found.len() > size),
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            parts: Some(parts),
            ..Default::default()
        })
    }

    pub async fn complete_upload(
        &self,
        mut input: CompleteMultipartUploadInput,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let parts = input.multipart_upload.take().and_then(|upload| upload.parts).unwrap_or_default();
        let completion = Completion {
            parts: parts.into_iter().map(wanted).collect::<S3Result<_>>()?,
            condition: headers::condition(input.if_match.as_ref(), input.if_none_match.as_ref())?,
            size: input.mpu_object_size.map(|size| size as u64),
            checksum: checksum::from_fields(fields!(input))?,
        };
        let bucket = self.bucket(&input.bucket).await?;
        let object =
            self.objects.complete_upload(&bucket, &input.key, upload_id(&input.upload_id)?, &completion).await?;
        let bucket = Some(input.bucket);
        let key = Some(input.key);
        let e_tag = headers::etag(object.etag);
        let mut output = CompleteMultipartUploadOutput { bucket, key, e_tag, ..Default::default() };
        checksum::to_fields(object.checksum.as_ref(), fields!(output));
        Ok(output)
    }
}

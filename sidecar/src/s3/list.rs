//! Listings of objects and of uploads.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ebb_core::format::Record;
use ebb_core::object::{self, Index, Listed, Query, Upload};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::api::Api;
use super::headers::{etag, timestamp};
use crate::objects;

const MAX_PAGE: i32 = 1000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');

pub(super) fn page_size(asked: Option<i32>) -> S3Result<i32> {
    match asked.unwrap_or(MAX_PAGE) {
        ..0 => Err(s3_error!(InvalidArgument, "a page's size cannot be negative")),
        size => Ok(size.min(MAX_PAGE)),
    }
}

/// What all listings take.
struct ListRequest {
    bucket: String,
    prefix: Option<String>,
    delimiter: Option<String>,
    encoding: Option<EncodingType>,
    size: i32,
}

struct Page<R> {
    records: Vec<Keyed<R>>,
    common: Option<Vec<CommonPrefix>>,
    /// `None` on the last page.
    next: Option<Marker>,
}

/// An object or an upload.
struct Keyed<R> {
    /// The key as it is shown to the client.
    key: Option<String>,
    record: R,
}

/// The key or common prefix after which the next page begins.
struct Marker {
    name: String,
    is_key: bool,
}

impl ListRequest {
    /// Encodes a key or a prefix for the reply, if the client has asked for that.
    fn show(&self, text: Option<&str>) -> Option<String> {
        let text = text?;
        match self.encoding {
            Some(_) => Some(utf8_percent_encode(text, ESCAPED).to_string()),
            None => Some(text.into()),
        }
    }

    fn prefix(&self) -> Option<String> {
        self.show(Some(self.prefix.as_deref().unwrap_or_default()))
    }

    fn delimiter(&self) -> Option<String> {
        self.show(self.delimiter.as_deref().filter(|delimiter| !delimiter.is_empty()))
    }
}

fn entries(records: Vec<Keyed<object::Object>>) -> Option<Vec<Object>> {
    let entry = |Keyed { key, record: object }: Keyed<object::Object>| Object {
        key,
        size: Some(object.size as i64),
        e_tag: etag(object.etag),
        last_modified: Some(timestamp(object.modified)),
        storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
        ..Default::default()
    };
    Some(records.into_iter().map(entry).collect())
}

impl Api {
    async fn page<R: Record>(
        &self,
        request: &ListRequest,
        index: Index,
        after: Option<&str>,
    ) -> objects::Result<Page<R>> {
        let prefix = request.prefix.as_deref().unwrap_or_default();
        let delimiter = request.delimiter.as_deref().unwrap_or_default();
        let query =
            Query { prefix, delimiter, after: after.filter(|after| !after.is_empty()), limit: request.size as usize };
        let bucket = self.bucket(&request.bucket).await?;
        let listed = self.objects.page(bucket.id, index, query).await?;
        let next = listed.continues_after().map(|last| Marker { name: last.name.clone(), is_key: last.row.is_some() });
        let mut records = Vec::new();
        let mut common = Vec::new();
        for Listed { name, row } in listed.items {
            let shown = request.show(Some(&name));
            match row {
                Some(row) => records.push(Keyed { key: shown, record: R::from_bytes(&row.value)? }),
                None => common.push(CommonPrefix { prefix: shown }),
            }
        }
        Ok(Page { records, common: Some(common), next })
    }

    pub async fn list_v1(&self, input: ListObjectsInput) -> S3Result<ListObjectsOutput> {
        let ListObjectsInput { bucket, prefix, delimiter, encoding_type: encoding, marker, max_keys, .. } = input;
        let request = ListRequest { bucket, prefix, delimiter, encoding, size: page_size(max_keys)? };
        let Page { records, common, next } = self.page(&request, Index::Objects, marker.as_deref()).await?;
        Ok(ListObjectsOutput {
            // Clients decode a version 1 listing's other fields, but not this one.
            prefix: Some(request.prefix.clone().unwrap_or_default()),
            delimiter: request.delimiter(),
            marker: request.show(Some(marker.as_deref().unwrap_or_default())),
            is_truncated: Some(next.is_some()),
            next_marker: request.show(next.as_ref().map(|next| next.name.as_str())),
            contents: entries(records),
            common_prefixes: common,
            max_keys: Some(request.size),
            name: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }

    pub async fn list_v2(&self, input: ListObjectsV2Input) -> S3Result<ListObjectsV2Output> {
        let ListObjectsV2Input { bucket, prefix, delimiter, encoding_type: encoding, max_keys, .. } = input;
        let request = ListRequest { bucket, prefix, delimiter, encoding, size: page_size(max_keys)? };
        let decode = |token: &String| {
            let name = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|name| String::from_utf8(name).ok());
            name.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of ours"))
        };
        let resumed = input.continuation_token.as_ref().filter(|token| !token.is_empty()).map(decode).transpose()?;
        let after = resumed.as_deref().or(input.start_after.as_deref());
        let Page { records, common, next } = self.page(&request, Index::Objects, after).await?;
        Ok(ListObjectsV2Output {
            prefix: request.prefix(),
            delimiter: request.delimiter(),
            start_after: request.show(input.start_after.as_deref()),
            continuation_token: input.continuation_token,
            is_truncated: Some(next.is_some()),
            next_continuation_token: next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(next.name)),
            key_count: Some((records.len() + common.as_ref().map_or(0, Vec::len)) as i32),
            contents: entries(records),
            common_prefixes: common,
            max_keys: Some(request.size),
            name: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }

    pub async fn list_uploads(&self, input: ListMultipartUploadsInput) -> S3Result<ListMultipartUploadsOutput> {
        let ListMultipartUploadsInput { bucket, prefix, delimiter, encoding_type: encoding, key_marker, .. } = input;
        let request = ListRequest { bucket, prefix, delimiter, encoding, size: page_size(input.max_uploads)? };
        let index = Index::Uploads { after: input.upload_id_marker.as_ref().and_then(|id| id.parse().ok()) };
        let Page { records, common, next } = self.page::<Upload>(&request, index, key_marker.as_deref()).await?;
        let next_upload_id_marker = match &next {
            Some(Marker { is_key: true, .. }) => records.last().map(|last| last.record.id.to_string()),
            _ => None,
        };
        let entry = |Keyed { key, record: upload }: Keyed<Upload>| MultipartUpload {
            key,
            upload_id: Some(upload.id.to_string()),
            initiated: Some(timestamp(upload.started)),
            ..Default::default()
        };
        Ok(ListMultipartUploadsOutput {
            prefix: request.prefix(),
            delimiter: request.delimiter(),
            key_marker: request.show(key_marker.as_deref()),
            upload_id_marker: input.upload_id_marker,
            is_truncated: Some(next.is_some()),
            next_key_marker: request.show(next.as_ref().map(|next| next.name.as_str())),
            next_upload_id_marker,
            uploads: Some(records.into_iter().map(entry).collect()),
            common_prefixes: common,
            max_uploads: Some(request.size),
            bucket: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }
}

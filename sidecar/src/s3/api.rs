//! The operations that Ebb serves. The operations on buckets are short enough to be here in full.
//!
//! A request gets here only if `auth` lists both its operation, in `need`, and its query's names, in `KNOWN_QUERIES`.

use ebb_core::object::{Need, Scope};
use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result, s3_error};

use super::headers::timestamp;
use crate::objects::Objects;

const MAX_BUCKETS_LISTED: i32 = 10_000;

pub(super) type Reply<T> = S3Result<S3Response<T>>;

pub(super) struct Api {
    pub objects: Objects,
}

#[async_trait::async_trait]
impl S3 for Api {
    async fn create_bucket(&self, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
        let bucket = self.objects.create_bucket(&request.input.bucket).await?;
        Ok(S3Response::new(CreateBucketOutput { location: Some(format!("/{}", bucket.name)) }))
    }

    async fn delete_bucket(&self, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
        self.objects.delete_bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        self.objects.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn get_bucket_location(&self, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
        self.objects.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn get_bucket_versioning(
        &self,
        request: S3Request<GetBucketVersioningInput>,
    ) -> Reply<GetBucketVersioningOutput> {
        self.objects.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
        let scope = request.extensions.get::<Scope>().ok_or_else(|| s3_error!(AccessDenied))?;
        let ListBucketsInput { prefix, continuation_token: after, max_buckets, .. } = &request.input;
        let limit = max_buckets.unwrap_or(MAX_BUCKETS_LISTED).clamp(1, MAX_BUCKETS_LISTED) as usize;
        let visible = |name: &str| scope.allows(Need::Read, name);
        let start = prefix.as_deref().unwrap_or_default();
        let after = after.as_deref().unwrap_or_default();
        let buckets = self.objects.buckets(start, after, limit, visible).await?;
        let entry = |bucket: &ebb_core::object::Bucket| Bucket {
            name: Some(bucket.name.clone()),
            creation_date: Some(timestamp(bucket.created)),
            ..Default::default()
        };
        Ok(S3Response::new(ListBucketsOutput {
            buckets: Some(buckets.items.iter().map(entry).collect()),
            continuation_token: buckets.continues_after().map(|bucket| bucket.name.clone()),
            owner: Some(Owner { display_name: Some("ebb".into()), id: Some("ebb".into()) }),
            prefix: prefix.clone(),
        }))
    }

    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
        self.get(request.input).await
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
        self.head(request.input).await
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
        self.put(request).await
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
        self.copy(request).await.map(S3Response::new)
    }

    async fn upload_part_copy(&self, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
        self.copy_part(request).await.map(S3Response::new)
    }

    async fn get_object_tagging(&self, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
        let tag_set = self.tags(&request.input.bucket, &request.input.key).await?;
        Ok(S3Response::new(GetObjectTaggingOutput { tag_set, version_id: None }))
    }

    async fn put_object_tagging(&self, request: S3Request<PutObjectTaggingInput>) -> Reply<PutObjectTaggingOutput> {
        let PutObjectTaggingInput { bucket, key, tagging, .. } = request.input;
        self.set_tags(&bucket, &key, tagging.tag_set).await.map(|()| S3Response::new(Default::default()))
    }

    async fn delete_object_tagging(
        &self,
        request: S3Request<DeleteObjectTaggingInput>,
    ) -> Reply<DeleteObjectTaggingOutput> {
        let DeleteObjectTaggingInput { bucket, key, .. } = request.input;
        self.set_tags(&bucket, &key, Vec::new()).await.map(|()| S3Response::new(Default::default()))
    }

    async fn delete_object(&self, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
        self.delete(request.input).await.map(S3Response::new)
    }

    async fn delete_objects(&self, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
        self.delete_many(request.input).await.map(S3Response::new)
    }

    async fn list_objects(&self, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
        self.list_v1(request.input).await.map(S3Response::new)
    }

    async fn list_objects_v2(&self, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
        self.list_v2(request.input).await.map(S3Response::new)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Reply<ListMultipartUploadsOutput> {
        self.list_uploads(request.input).await.map(S3Response::new)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Reply<CreateMultipartUploadOutput> {
        self.start_upload(request).await.map(S3Response::new)
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
        self.put_part(request).await
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
        self.parts(request.input).await.map(S3Response::new)
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Reply<CompleteMultipartUploadOutput> {
        self.complete_upload(request.input).await.map(S3Response::new)
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Reply<AbortMultipartUploadOutput> {
        let AbortMultipartUploadInput { bucket, key, upload_id, .. } = request.input;
        let open = self.open_upload(&bucket, &key, &upload_id).await?;
        self.objects.abort_upload(&open).await?;
        Ok(S3Response::new(Default::default()))
    }
}

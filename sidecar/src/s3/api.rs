//! The operations that Ebb serves. The operations on buckets are short enough to be here in full.
//!
//! A request gets here only if `auth` lists both its operation, in `need`, and its query's names, in `KNOWN_QUERIES`.

use ebb_core::object::Scope;
use ebb_core::tenant;
use s3s::dto::*;
use s3s::validation::NameValidation;
use s3s::{S3, S3Request, S3Response, S3Result, s3_error};

use super::headers::timestamp;
use crate::objects::{self, Objects};

const MAX_BUCKETS_LISTED: i32 = 10_000;

pub(super) type Reply<T> = S3Result<S3Response<T>>;

/// What `s3s` calls. It hands each request to the [`Api`] of the request's key.
pub(super) struct Operations {
    pub objects: Objects,
}

/// The pool as one key sees it.
pub(super) struct Api {
    pub objects: Objects,
    pub scope: Scope,
}

impl Operations {
    fn api<T>(&self, request: &S3Request<T>) -> S3Result<Api> {
        let scope = request.extensions.get::<Scope>().ok_or_else(|| s3_error!(AccessDenied))?;
        Ok(Api { objects: self.objects.clone(), scope: scope.clone() })
    }
}

impl Api {
    pub async fn bucket(&self, name: &str) -> objects::Result<ebb_core::object::Bucket> {
        self.objects.bucket(&self.scope, name).await
    }
}

/// Lets the pool's key name tenants' buckets, whose stored names S3's own rules would refuse.
pub(super) struct StoredNames;

impl NameValidation for StoredNames {
    fn validate_bucket_name(&self, name: &str) -> bool {
        tenant::is_stored_name(name)
    }
}

#[async_trait::async_trait]
impl S3 for Operations {
    async fn create_bucket(&self, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
        let bucket = self.objects.create_bucket(&request.input.bucket).await?;
        Ok(S3Response::new(CreateBucketOutput { location: Some(format!("/{}", bucket.name)) }))
    }

    async fn delete_bucket(&self, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
        self.objects.delete_bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        self.api(&request)?.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn get_bucket_location(&self, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
        self.api(&request)?.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn get_bucket_versioning(
        &self,
        request: S3Request<GetBucketVersioningInput>,
    ) -> Reply<GetBucketVersioningOutput> {
        self.api(&request)?.bucket(&request.input.bucket).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
        let Api { objects, scope } = self.api(&request)?;
        let ListBucketsInput { prefix, continuation_token: after, max_buckets, .. } = &request.input;
        let limit = max_buckets.unwrap_or(MAX_BUCKETS_LISTED).clamp(1, MAX_BUCKETS_LISTED) as usize;
        let start = prefix.as_deref().unwrap_or_default();
        let after = after.as_deref().unwrap_or_default();
        let buckets = objects.buckets(&scope, start, after, limit).await?;
        let entry = |bucket: &ebb_core::object::Bucket| Bucket {
            name: Some(scope.name_of(bucket).into()),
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
        self.api(&request)?.get(request.input).await
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
        self.api(&request)?.head(request.input).await
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
        self.api(&request)?.put(request).await
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
        self.api(&request)?.copy(request).await.map(S3Response::new)
    }

    async fn upload_part_copy(&self, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
        self.api(&request)?.copy_part(request).await.map(S3Response::new)
    }

    async fn get_object_tagging(&self, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
        let tag_set = self.api(&request)?.tags(&request.input.bucket, &request.input.key).await?;
        Ok(S3Response::new(GetObjectTaggingOutput { tag_set, version_id: None }))
    }

    async fn put_object_tagging(&self, request: S3Request<PutObjectTaggingInput>) -> Reply<PutObjectTaggingOutput> {
        let api = self.api(&request)?;
        let PutObjectTaggingInput { bucket, key, tagging, .. } = request.input;
        api.set_tags(&bucket, &key, tagging.tag_set).await.map(|()| S3Response::new(Default::default()))
    }

    async fn delete_object_tagging(
        &self,
        request: S3Request<DeleteObjectTaggingInput>,
    ) -> Reply<DeleteObjectTaggingOutput> {
        let api = self.api(&request)?;
        let DeleteObjectTaggingInput { bucket, key, .. } = request.input;
        api.set_tags(&bucket, &key, Vec::new()).await.map(|()| S3Response::new(Default::default()))
    }

    async fn delete_object(&self, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
        self.api(&request)?.delete(request.input).await.map(S3Response::new)
    }

    async fn delete_objects(&self, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
        self.api(&request)?.delete_many(request.input).await.map(S3Response::new)
    }

    async fn list_objects(&self, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
        self.api(&request)?.list_v1(request.input).await.map(S3Response::new)
    }

    async fn list_objects_v2(&self, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
        self.api(&request)?.list_v2(request.input).await.map(S3Response::new)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Reply<ListMultipartUploadsOutput> {
        self.api(&request)?.list_uploads(request.input).await.map(S3Response::new)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Reply<CreateMultipartUploadOutput> {
        self.api(&request)?.start_upload(request).await.map(S3Response::new)
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
        self.api(&request)?.put_part(request).await
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
        self.api(&request)?.parts(request.input).await.map(S3Response::new)
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Reply<CompleteMultipartUploadOutput> {
        self.api(&request)?.complete_upload(request.input).await.map(S3Response::new)
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Reply<AbortMultipartUploadOutput> {
        let api = self.api(&request)?;
        let AbortMultipartUploadInput { bucket, key, upload_id, .. } = request.input;
        let open = api.open_upload(&bucket, &key, &upload_id).await?;
        self.objects.abort_upload(&open).await?;
        Ok(S3Response::new(Default::default()))
    }
}

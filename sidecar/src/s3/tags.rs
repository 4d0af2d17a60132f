//! An object's tags.

use ebb_core::object::{Refusal, Tags};
use s3s::S3Result;
use s3s::dto::*;

use super::api::Api;
use super::error::refused;

impl Api {
    pub async fn tags(&self, bucket: &str, key: &str) -> S3Result<TagSet> {
        let bucket = self.bucket(bucket).await?;
        let entry = self.objects.stat(&bucket, key).await?;
        let tags = entry.ok_or_else(|| refused(Refusal::NoSuchKey))?.object.headers.tags;
        Ok(tags.iter().map(|(key, value)| Tag { key: Some(key.into()), value: Some(value.into()) }).collect())
    }

    pub async fn set_tags(&self, bucket: &str, key: &str, tags: TagSet) -> S3Result<()> {
        let tags = Tags::new(tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())));
        let bucket = self.bucket(bucket).await?;
        Ok(self.objects.tag(&bucket, key, tags.map_err(refused)?).await?)
    }
}

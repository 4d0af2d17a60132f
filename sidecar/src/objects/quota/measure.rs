//! Counting what a tenant holds: its objects, the parts of its unfinished uploads, and its jobs' unpublished output.

use std::collections::HashSet;

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::job::ledger::{Job, Ledger, LedgerPhase, OutputBlock};
use ebb_core::meta::{Key, Route, Span, Table, Totals};
use ebb_core::object::{Bucket, Part, Upload, rows};
use ebb_core::tenant::Tenant;
use futures::TryStreamExt;

use crate::objects::{Objects, Result};

type BucketIds = HashSet<Uid>;

impl Objects {
    pub(super) async fn bytes_held_by(&self, tenant: &Tenant) -> Result<u64> {
        let buckets = &self.buckets_of(tenant).await?;
        // Parts and output become objects. They are counted first, so that none is missed on its way.
        let uploads = self.meta.each_shard(|route| self.upload_bytes(route, buckets)).await?;
        let output = self.meta.each_shard(|route| self.output_bytes(route, tenant)).await?;
        let objects = self.meta.each_shard(|route| self.object_bytes(route, buckets)).await?;
        Ok([uploads, output, objects].iter().flatten().sum())
    }

    /// Buckets count whether or not they have a Dataset, and until they have been purged.
    async fn buckets_of(&self, tenant: &Tenant) -> Result<BucketIds> {
        let mut ids = BucketIds::new();
        let mut all = self.rows(rows::directory(), Span::prefix(rows::bucket("")));
        while let Some((_, row)) = all.try_next().await? {
            let bucket = Bucket::from_bytes(&row.value)?;
            if tenant.owns(&bucket.name) {
                ids.insert(bucket.id);
            }
        }
        Ok(ids)
    }

    async fn object_bytes(&self, route: Route, buckets: &BucketIds) -> Result<u64> {
        let bytes_of = |key: &Key, totals: Totals| {
            if buckets.contains(&rows::bucket_of(key)) { totals.bytes.max(0) as u64 } else { 0 }
        };
        self.sum(route, rows::usages(), bytes_of).await
    }

    /// It reads only one upload of each bucket that is not among `buckets`, so that other teams cannot slow it down.
    async fn upload_bytes(&self, route: Route, buckets: &BucketIds) -> Result<u64> {
        let mut bytes = 0;
        let mut unread = Span::prefix(Key::new(Table::Upload));
        while !unread.is_empty()
            && let Some((key, _)) = self.meta.scan(route, unread.clone(), 1).await?.rows.pop()
        {
            let bucket = rows::bucket_of(&key);
            let its_uploads = Span::prefix(rows::uploads_under(bucket, ""));
            unread.start = its_uploads.end.clone();
            if buckets.contains(&bucket) {
                bytes += self.part_bytes(route, its_uploads).await?;
            }
        }
        Ok(bytes)
    }

    async fn part_bytes(&self, route: Route, uploads: Span) -> Result<u64> {
        let mut bytes = 0;
        let mut uploads = self.rows(route, uploads);
        while let Some((_, row)) = uploads.try_next().await? {
            let parts = rows::parts(Upload::from_bytes(&row.value)?.id);
            bytes += self.sum(route, parts, |_, part: Part| part.content.size).await?;
        }
        Ok(bytes)
    }

    /// A job counts by its bucket's name, since its output stays even if that bucket is deleted.
    async fn output_bytes(&self, route: Route, tenant: &Tenant) -> Result<u64> {
        let mut bytes = 0;
        let mut jobs = self.rows(route, Span::prefix(Key::new(Table::Job)));
        while let Some((key, row)) = jobs.try_next().await? {
            let Some(ledger) = Ledger::of_job(&key) else { continue };
            let job = Job::from_bytes(&row.value)?;
            if job.phase != LedgerPhase::Complete && tenant.owns(&job.output.name) {
                let blocks = Span::prefix(ledger.all_blocks());
                bytes += self.sum(route, blocks, |_, OutputBlock(extent)| extent.len).await?;
            }
        }
        Ok(bytes)
    }

    /// Adds up the `bytes_of` each record of `span` in one shard.
    async fn sum<R: Record>(&self, route: Route, span: Span, bytes_of: impl Fn(&Key, R) -> u64) -> Result<u64> {
        let mut bytes = 0;
        let mut records = self.rows(route, span);
        while let Some((key, row)) = records.try_next().await? {
            bytes += bytes_of(&key, R::from_bytes(&row.value)?);
        }
        Ok(bytes)
    }
}

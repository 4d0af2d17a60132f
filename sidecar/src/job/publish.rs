//! Turning the ledger's outputs into objects: the parts, and then `_SUCCESS`.

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::job::ledger::{Job, Ledger, LedgerPhase, Output, OutputBlock};
use ebb_core::meta::Span;
use ebb_core::object::{Content, ETag, Refusal, Scope};
use ebb_core::tenant;
use futures::{StreamExt, TryStreamExt, stream};
use md5::{Digest, Md5};

use super::{Jobs, changed_meanwhile};
use crate::{Error, Result, objects};

const PARTS_PER_STEP: usize = 256;
const PARTS_AT_ONCE: usize = 16;

impl Jobs {
    /// Publishes one page of the outputs that follow the one numbered `after`, and completes the job if that page is
    /// the last. Every split has been committed, so the outputs no longer change.
    pub(super) async fn publish(&self, ledger: Ledger, version: Uid, mut job: Job, after: Option<u32>) -> Result<()> {
        let all = Span::prefix(ledger.all_outputs());
        let span = match after {
            Some(index) => all.after(&ledger.output(index)),
            None => all,
        };
        let page = self.meta.scan(ledger.route(), span, PARTS_PER_STEP).await?;
        // Rows are cleared only after the job's row has changed, so if it has not, the page is whole.
        if self.load(ledger).await?.is_none_or(|(current, _)| current != version) {
            return Err(changed_meanwhile());
        }
        let mut outputs = Vec::new();
        for (key, row) in &page.rows {
            outputs.push((Ledger::index(key), Output::from_bytes(&row.value)?));
        }
        let parts = stream::iter(outputs).map(|(index, output)| self.publish_part(ledger, &job, index, output));
        parts.buffer_unordered(PARTS_AT_ONCE).try_collect::<()>().await?;

        job.phase = match page.rows.last() {
            Some((key, _)) if page.more => LedgerPhase::Publishing(Some(Ledger::index(key))),
            _ => {
                self.create(ledger, &job, "_SUCCESS", empty_content()).await?;
                LedgerPhase::Complete
            }
        };
        self.store(ledger, ledger.during(version), &job).await?;
        Ok(())
    }

    async fn publish_part(&self, ledger: Ledger, job: &Job, index: u32, output: Output) -> Result<()> {
        if output.size == 0 {
            return Ok(());
        }
        let rows = self.meta.rows(ledger.route(), Span::prefix(ledger.blocks_of(output.run)));
        let blocks =
            rows.take(output.blocks as usize).and_then(async |(_, row)| Ok(OutputBlock::from_bytes(&row.value)?.0));
        let extents: Vec<_> = blocks.try_collect().await?;
        if extents.iter().map(|extent| extent.len).sum::<u64>() != output.size {
            return Err(Error::Unavailable(format!("the blocks of output {index} do not add up to its size")));
        }
        let content = Content {
            size: output.size,
            etag: ETag { md5: output.md5, parts: 0 },
            checksum: None,
            extents,
            record_index: None,
        };
        self.create(ledger, job, &format!("part-{index:07}"), content).await
    }

    /// Creates the object `name` under the job's output prefix. An `Invalid` error means that the job can never
    /// succeed.
    async fn create(&self, ledger: Ledger, job: &Job, name: &str, content: Content) -> Result<()> {
        let bucket = self.objects.bucket(&Scope::Pool, &job.output.name).await;
        let key = format!("{}{name}", job.output.prefix);
        let dataset = tenant::own_name(&job.output.name);
        let fatal = |what| Err(Error::Invalid(format!("cannot publish s3://{dataset}/{key}: {what}")));
        let published = match bucket {
            Ok(bucket) if bucket.id == job.output.bucket => {
                self.objects.publish(ledger.0, job.resumes, &bucket, &key, content).await
            }
            Ok(bucket) => Err(Refusal::NoSuchBucket(bucket.name).into()),
            Err(error) => Err(error),
        };
        match published {
            Err(objects::Error::Refused(Refusal::NoSuchBucket(_))) => fatal("its bucket was deleted"),
            Err(objects::Error::Refused(Refusal::PreconditionFailed)) => fatal("someone else has written it"),
            published => Ok(published?),
        }
    }
}

fn empty_content() -> Content {
    let etag = ETag { md5: Md5::digest([]).into(), parts: 0 };
    Content { size: 0, etag, checksum: None, extents: Vec::new(), record_index: None }
}

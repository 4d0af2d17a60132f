//! `ebb fsck`, a bounded step at a time: first every file of every catalogue, and then every object.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ebb_core::catalogue::{self, Location, Segment, Stripe, prefix};
use ebb_core::extent::Extent;
use ebb_core::format::Record;
use ebb_core::fsck::{Cursor, Reply, Request, Verdict, judge};
use ebb_core::id::{GroupId, NodeId, SegmentId, Uid};
use ebb_core::meta::{Key, Row, Span, Table};
use ebb_core::object::Scope;
use ebb_core::object::rows::PartLocation;
use ebb_protocol::calls::segments::Inspect;
use futures::TryStreamExt;
use futures::future::try_join_all;
use tokio::time::Instant;

use super::{Entry, ListPage, Objects, Result};
use crate::blocks::ReadOptions;

const ROWS_PER_STEP: usize = 1000;
/// A step takes no further row after this long.
const STEP_TIME: Duration = Duration::from_secs(3);

/// The files that a row of a catalogue lists, each as its own location.
fn listed(key: &Key, row: &Row) -> Result<Vec<(SegmentId, Location)>> {
    if !key.is_in(Table::Stripe) {
        let Segment::Staged(staged) = Segment::from_bytes(&row.value)? else { return Ok(Vec::new()) };
        return Ok(vec![(staged.id, Location::Staged(staged))]);
    }
    let stripe = Stripe::from_bytes(&row.value)?;
    let pieces = stripe.pieces.iter().enumerate().filter(|_| stripe.committed);
    Ok(pieces.map(|(index, piece)| (piece.segment, Location::Striped(stripe.clone(), index))).collect())
}

impl Objects {
    /// Makes one step of the check, from the request's cursor on.
    pub async fn check(&self, request: &Request) -> Result<Reply> {
        match &request.cursor {
            Cursor::Files(group, after) => self.check_files(*group, after.as_ref(), request).await,
            Cursor::Objects(bucket, after) => self.check_objects(bucket, after.as_deref(), request).await,
        }
    }

    async fn check_files(&self, group: GroupId, after: Option<&Key>, request: &Request) -> Result<Reply> {
        let started = Instant::now();
        let mut reply = Reply::default();
        let table = if after.is_some_and(|key| key.is_in(Table::Stripe)) { Table::Stripe } else { Table::Segment };
        let all = Span::prefix(prefix(table, group));
        let span = match after {
            Some(key) => all.after(key),
            None => all,
        };
        let page = self.meta.scan(catalogue::route(group), span, ROWS_PER_STEP).await?;
        // A deep check reads whole files, so it looks at the time after each row.
        let rows_per_batch = if request.deep { 1 } else { ROWS_PER_STEP };
        let mut batches = page.rows.chunks(rows_per_batch).peekable();
        while let Some(rows) = batches.next() {
            self.inspect(rows, request, &mut reply).await?;
            let is_last = batches.peek().is_none();
            let is_step_over = if is_last { page.more } else { started.elapsed() > STEP_TIME };
            if is_step_over {
                let last_key = rows.last().map(|(key, _)| key.clone());
                return Ok(Reply { next: Some(Cursor::Files(group, last_key)), ..reply });
            }
        }
        let next = if table == Table::Segment {
            Cursor::Files(group, Some(prefix(Table::Stripe, group)))
        } else if let Some(next) = self.peers.map().groups().into_iter().find(|&next| next > group) {
            Cursor::Files(next, None)
        } else {
            Cursor::Objects(String::new(), None)
        };
        Ok(Reply { next: Some(next), ..reply })
    }

    async fn inspect(&self, rows: &[(Key, Row)], request: &Request, reply: &mut Reply) -> Result<()> {
        let map = self.peers.map();
        let mut asked = BTreeMap::<NodeId, Vec<_>>::new();
        for (key, row) in rows {
            for (segment, location) in listed(key, row)? {
                for file in location.files().into_iter().filter(|file| file.segment == segment) {
                    reply.files += 1;
                    if file.is_damaged {
                        reply.damaged_files.push((map.name(file.holder), segment));
                    } else if map.is_awake(file.holder) {
                        asked.entry(file.holder).or_default().push((segment, location.seal()));
                    } else {
                        reply.unchecked += 1;
                    }
                }
            }
        }
        let ask = |(node, segments)| async move {
            self.peers
                .call(node, &Inspect { segments, deep: request.deep, rate_token: None })
                .await
                .map(|damaged| (node, damaged))
        };
        for (node, damaged) in try_join_all(asked.into_iter().map(ask)).await? {
            reply.damaged_files.extend(damaged.into_iter().map(|segment| (map.name(node), segment)));
        }
        Ok(())
    }

    async fn check_objects(&self, name: &str, after: Option<&str>, request: &Request) -> Result<Reply> {
        let started = Instant::now();
        let mut reply = Reply::default();
        let mut verdicts = HashMap::new();
        if let Some((_, bucket)) = self.bucket_row(name).await? {
            let ListPage { items: entries, more } = self.list(bucket.id, "", after, ROWS_PER_STEP).await?;
            for (index, entry) in entries.iter().enumerate() {
                let worst = self.judge_object(bucket.id, entry, request, &mut verdicts).await?;
                // An object that has been deleted meanwhile may have been reclaimed, which is no damage.
                if worst != Verdict::Sound && self.stat(&bucket, &entry.key).await?.as_ref() == Some(entry) {
                    reply.findings.push((format!("s3://{name}/{}", entry.key), worst));
                }
                reply.objects += 1;
                let is_last = index + 1 == entries.len();
                let is_step_over = if is_last { more } else { started.elapsed() > STEP_TIME };
                if is_step_over {
                    return Ok(Reply { next: Some(Cursor::Objects(name.into(), Some(entry.key.clone()))), ..reply });
                }
            }
        }
        let next_bucket = self.buckets(&Scope::Pool, "", name, 1).await?.items.pop();
        Ok(Reply { next: next_bucket.map(|bucket| Cursor::Objects(bucket.name, None)), ..reply })
    }

    /// Gives the worst verdict on any of the object's extents.
    async fn judge_object(
        &self,
        bucket: Uid,
        Entry { key, object }: &Entry,
        request: &Request,
        known: &mut HashMap<SegmentId, Verdict>,
    ) -> Result<Verdict> {
        let mut extents = self.extents(&PartLocation::of(bucket, key), &object.layout, 0..object.size);
        let mut worst = Verdict::Sound;
        while let Some(extent) = extents.try_next().await? {
            worst = worst.max(self.judge_extent(extent, request, known).await?);
        }
        Ok(worst)
    }

    /// `known` has the verdicts on the segments that this step has judged so far.
    async fn judge_extent(
        &self,
        extent: Extent,
        request: &Request,
        known: &mut HashMap<SegmentId, Verdict>,
    ) -> Result<Verdict> {
        let blocks = &self.blocks;
        let cached = known.get(&extent.segment).copied().filter(|verdict| *verdict != Verdict::Lost);
        let located = if cached.is_some() { blocks.locate(extent).await } else { blocks.relocate(extent).await };
        let (moved, location) = match located {
            Err(crate::Error::Damaged(_)) => return Ok(Verdict::Lost),
            located => located?,
        };
        let verdict =
            cached.unwrap_or_else(|| judge(&self.peers.map(), &location, |file| request.found.contains(&file)));
        known.insert(extent.segment, verdict);
        if verdict != Verdict::Lost && location.covers(moved) {
            return Ok(verdict);
        }
        // Too many files are damaged, or were missing when a recovery measured them. These pages may still be there.
        match blocks.fetch(&location, moved, ReadOptions::MAINTENANCE).await {
            Ok(_) => Ok(Verdict::Damaged),
            Err(error @ crate::Error::Incompatible(_)) => Err(error.into()),
            Err(_) => Ok(Verdict::Lost),
        }
    }
}

//! Finding out which bytes of a group's segments are named, by any row or any pin.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::Uid;
use ebb_core::meta::{Route, Txn};
use ebb_core::object::Fence;
use ebb_core::pool::PoolMap;
use ebb_core::reclaim::{Closing, Marks, Subject, barrier, closing_key, references, referrers};
use ebb_protocol::calls::maintenance::{MarkPins, MarkRows, MarkedRows, PinnedUploads};
use ebb_protocol::calls::metadata::primary_of;
use ebb_protocol::transport::{Access, Router};
use futures::future::join_all;
use futures::{Stream, stream};
use parking_lot::Mutex;

use super::coordinator::GroupCoordinator;
use crate::meta::Meta;
use crate::peers::Peers;
use crate::pins::Pins;
use crate::{Error, Result};

const ROWS_PER_PAGE: usize = 2048;
const PAGES_PER_REPLY: usize = 8;

pub(super) fn routes(router: &mut Router, meta: &Meta, pins: &Arc<Pins>) {
    router.route_stream(Access::Pool, meta, |meta, _, call| mark_rows(meta, call));
    router.route(Access::Pool, pins, async |pins: Arc<Pins>, MarkPins { subject }| {
        let mut marks = Marks::default();
        marks.note(&subject, pins.extents(subject.group));
        Ok(marks)
    });
    router.route(Access::Pool, pins, async |pins: Arc<Pins>, PinnedUploads| Ok(pins.uploads()));
}

/// The marks of a shard, some pages of rows at a time, up to its end.
fn mark_rows(meta: Meta, call: MarkRows) -> impl Stream<Item = Result<(MarkedRows, Bytes)>> {
    stream::try_unfold(Some(call), move |rest| {
        let meta = meta.clone();
        async move {
            let Some(call) = rest else { return Ok(None) };
            let marked = mark_pages(&meta, &call).await?;
            let rest = marked.resume_after.clone().map(|key| MarkRows { after: Some(key), ..call });
            Ok(Some(((marked, Bytes::new()), rest)))
        }
    })
}

async fn mark_pages(meta: &Meta, MarkRows { subject, route, after }: &MarkRows) -> Result<MarkedRows> {
    let mut marked = MarkedRows { marks: Marks::default(), resume_after: after.clone() };
    // Marks of chosen segments decide which bytes are given up. Those of a whole group only say where to look.
    let meta = if subject.only.is_some() { meta.verified() } else { meta.clone() };
    for _ in 0..PAGES_PER_REPLY {
        let span = match &marked.resume_after {
            Some(key) => referrers().after(key),
            None => referrers(),
        };
        let page = meta.scan(*route, span, ROWS_PER_PAGE).await?;
        for (key, row) in &page.rows {
            marked.marks.note(subject, references(key, &row.value)?);
        }
        marked.resume_after = page.rows.last().filter(|_| page.more).map(|(key, _)| key.clone());
        if marked.resume_after.is_none() {
            break;
        }
    }
    Ok(marked)
}

/// Adds the marks of the whole shard of `route` to `all`. A stream that ends early is taken up where it stopped.
async fn mark_shard(peers: &Peers, subject: &Subject, route: Route, all: &Mutex<Marks>) -> Result<()> {
    let mut call = MarkRows { subject: subject.clone(), route, after: None };
    loop {
        let sent = &call;
        // An attempt gives the `resume_after` of the last reply that came.
        let attempt = |map: Arc<PoolMap>| async move {
            let (_, replica) = primary_of(&map, route)?;
            let mut reached = None;
            let take = |MarkedRows { marks, resume_after }| {
                all.lock().join(marks);
                reached = Some(resume_after);
            };
            let ended = peers.stream(replica, sent, take).await;
            match reached {
                Some(resume_after) => Ok(resume_after),
                None => {
                    ended?;
                    Err(Error::Unavailable("a shard's marks ended before they began".into()))
                }
            }
        };
        call.after = peers.retry(attempt).await?;
        if call.after.is_none() {
            return Ok(());
        }
    }
}

/// The uploads whose parts are being read, on the nodes that answer.
pub(crate) async fn pinned_uploads(peers: &Peers) -> HashSet<Uid> {
    let map = peers.map();
    let replies = join_all(map.awake().map(|member| peers.call(member.id, &PinnedUploads))).await;
    replies.into_iter().filter_map(Result::ok).flatten().collect()
}

impl GroupCoordinator {
    /// The marks of `segments`, to which no row can add while the [`Closing`] row has the version beside them.
    pub(super) async fn close_and_mark(&self, segments: Vec<Uid>) -> Result<(Uid, Marks)> {
        let meta = &self.meta;
        let closing = Closing(segments);
        let version = self.commit(Txn::default().put(closing_key(self.id), &closing)).await?;
        meta.each_shard(|route| meta.commits(route, Txn::default().put(barrier(), &Fence))).await?;
        Ok((version, self.mark(Some(closing.0.into_iter().collect())).await?))
    }

    /// The marks of `only` these segments, or of the whole group.
    ///
    /// It fails unless every row has been read. Pins only advise, so a node that does not answer is passed over.
    /// They are read first, since a pin goes when its row comes.
    pub(super) async fn mark(&self, only: Option<BTreeSet<Uid>>) -> Result<Marks> {
        let peers = &self.peers;
        let map = peers.map();
        let subject = Subject { group: self.id, only };
        let marks = Mutex::new(Marks::default());
        let pins = MarkPins { subject: subject.clone() };
        for found in join_all(map.awake().map(|member| peers.call(member.id, &pins))).await.into_iter().flatten() {
            marks.lock().join(found);
        }
        self.meta.each_shard(|route| mark_shard(peers, &subject, route, &marks)).await?;
        Ok(marks.into_inner())
    }
}

//! Finding out which bytes of a group's segments are named, by any row or any pin.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use ebb_core::extent::Extent;
use ebb_core::id::{GroupId, Uid};
use ebb_core::meta::{Key, Route, Txn};
use ebb_core::object::Fence;
use ebb_core::reclaim::{Closing, MAX_RANGES, Ranges, barrier, closing_key, references, referrers};
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Group;
use crate::rpc::{Access, Router, calls};
use crate::{Node, Result};

const ROWS_PER_PAGE: usize = 2048;
const PAGES_PER_CALL: usize = 8;

/// Bytes are counted for all of the group's segments, or else ranges are gathered for only these.
#[derive(Clone, Serialize, Deserialize)]
struct Subject(GroupId, Option<Arc<BTreeSet<Uid>>>);

/// Reads some rows of one shard from after this key, on the node that has them. With the key to go on from.
#[derive(Serialize, Deserialize)]
struct MarkRows(Subject, Route, Option<Key>);

#[derive(Serialize, Deserialize)]
struct MarkPins(Subject);

#[derive(Serialize, Deserialize)]
struct PinnedUploads;

calls! {
    "mark.rows": MarkRows -> (Marks, Option<Key>), within 60;
    "mark.pins": MarkPins -> Marks, within 3;
    "mark.uploads": PinnedUploads -> Vec<Uid>, within 3;
}

/// For each segment: its named bytes, counted as often as they are named, and their ranges.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Marks(HashMap<Uid, (u64, Vec<Range<u64>>)>);

impl Marks {
    fn note(&mut self, Subject(group, only): &Subject, extents: Vec<Extent>) {
        for extent in extents.into_iter().filter(|extent| extent.segment.group == *group) {
            match only {
                None => self.add(extent.segment.uid, extent.len, None),
                Some(only) if only.contains(&extent.segment.uid) => {
                    self.add(extent.segment.uid, extent.len, Some(extent.offset..extent.end()));
                }
                Some(_) => {}
            }
        }
    }

    fn add(&mut self, segment: Uid, bytes: u64, more: impl IntoIterator<Item = Range<u64>>) {
        let (named, ranges) = self.0.entry(segment).or_default();
        *named += bytes;
        ranges.extend(more);
        if ranges.len() > MAX_RANGES {
            *ranges = Ranges::covering(ranges.drain(..), MAX_RANGES / 2).iter().collect();
        }
    }

    fn join(&mut self, other: Self) {
        other.0.into_iter().for_each(|(segment, (bytes, ranges))| self.add(segment, bytes, ranges));
    }

    pub fn named(&self, segment: Uid) -> u64 {
        self.0.get(&segment).map_or(0, |(named, _)| *named)
    }

    pub fn ranges(&self, segment: Uid, limit: usize) -> Ranges {
        Ranges::covering(self.0.get(&segment).into_iter().flat_map(|(_, ranges)| ranges.iter().cloned()), limit)
    }
}

pub(super) fn routes(router: &mut Router, node: &Arc<Node>) {
    router.route(Access::Pool, node, async |node: Arc<Node>, MarkRows(subject, route, mut after)| {
        let mut marks = Marks::default();
        for _ in 0..PAGES_PER_CALL {
            let span = after.as_ref().map_or(referrers(), |key| referrers().after(key));
            let page = node.meta.scan(route, span, ROWS_PER_PAGE).await?;
            for (key, row) in &page.rows {
                marks.note(&subject, references(key, &row.value)?);
            }
            after = page.rows.last().filter(|_| page.more).map(|(key, _)| key.clone());
            if after.is_none() {
                break;
            }
        }
        Ok((marks, after))
    });
    router.route(Access::Pool, node, async |node: Arc<Node>, MarkPins(subject)| {
        let mut marks = Marks::default();
        marks.note(&subject, node.pins.extents(subject.0));
        Ok(marks)
    });
    router.route(Access::Pool, node, async |node: Arc<Node>, PinnedUploads| Ok(node.pins.uploads()));
}

/// The uploads whose parts are being read, on the nodes that answer.
pub(crate) async fn pinned_uploads(node: &Node) -> HashSet<Uid> {
    let map = node.map();
    join_all(map.awake().map(|member| node.peers.call(member.id, &PinnedUploads)))
        .await
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}

impl Group {
    /// The marks of `segments`, to which no row can add while the [`Closing`] row has the version beside them.
    pub(super) async fn close_and_mark(&self, segments: Vec<Uid>) -> Result<(Uid, Marks)> {
        let (meta, closing) = (&self.node.meta, Closing(segments));
        let version = self.commit(Txn::default().put(closing_key(self.id), &closing)).await?;
        meta.each_shard(|route| meta.commits(route, Txn::default().put(barrier(), &Fence))).await?;
        Ok((version, self.mark(Some(closing.0.into_iter().collect())).await?))
    }

    /// It fails unless every row has been read. Pins only advise, so a node that does not answer is passed over.
    /// They are read first, since a pin goes when its row comes.
    pub(super) async fn mark(&self, only: Option<BTreeSet<Uid>>) -> Result<Marks> {
        let (node, map, subject) = (&self.node, self.node.map(), Subject(self.id, only.map(Arc::new)));
        let (marks, pins) = (Mutex::new(Marks::default()), MarkPins(subject.clone()));
        for found in join_all(map.awake().map(|member| node.peers.call(member.id, &pins))).await.into_iter().flatten() {
            marks.lock().join(found);
        }
        let (subject, all) = (&subject, &marks);
        let read = |route| async move {
            let mut after = None;
            loop {
                let (found, last) = node.meta.ask(route, |_| MarkRows(subject.clone(), route, after.clone())).await?;
                all.lock().join(found);
                after = last;
                if after.is_none() {
                    return Ok::<_, crate::Error>(());
                }
            }
        };
        node.meta.each_shard(read).await?;
        Ok(marks.into_inner())
    }
}

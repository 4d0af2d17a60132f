//! The summary of a catalogue that goes to the operator. Its size does not grow with the number of rows.

use std::collections::BTreeMap;

use super::files::FileSet;
use crate::id::{GroupId, NodeId};
use crate::pool::{Copyset, GroupReport, PoolMap, Presence};
use crate::time::Timestamp;

/// What the rows of one [`Copyset`] have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CopysetKey {
    staged: bool,
    data: Vec<Option<NodeId>>,
    parity: Vec<Option<NodeId>>,
    damaged: Vec<NodeId>,
}

#[derive(Default)]
struct CopysetTotals {
    count: u64,
    bytes: u64,
}

pub(super) struct Summary {
    report: GroupReport,
    copysets: BTreeMap<CopysetKey, CopysetTotals>,
    data_segments: u64,
    reads: f64,
}

impl Summary {
    pub fn new(map: &PoolMap, group: GroupId) -> Self {
        let report = GroupReport { group, epoch: map.epoch, ..GroupReport::default() };
        Self { report, copysets: BTreeMap::new(), data_segments: 0, reads: 0.0 }
    }

    /// Counts one staged segment or stripe, which holds `bytes` of data.
    pub fn count(&mut self, map: &PoolMap, files: &FileSet, bytes: u64) {
        let mut data = Vec::new();
        let mut damaged = Vec::new();
        for file in &files.all {
            if file.damaged_at.is_some() && map.presence(file.holder) != Presence::Lost {
                data.push(None);
                damaged.push(file.holder);
            } else {
                data.push(Some(file.holder));
            }
        }
        let parity = data.split_off(files.data_count());
        data.sort();

        let layout = CopysetKey { staged: files.is_staged(), data, parity, damaged };
        let totals = self.copysets.entry(layout).or_default();
        totals.count += 1;
        totals.bytes += bytes;
    }

    /// Notes that `data_segments` more segments have had `reads` between them.
    pub fn note_reads(&mut self, data_segments: usize, reads: f64) {
        self.data_segments += data_segments as u64;
        self.reads += reads;
    }

    /// Notes the nodes that are being given a file.
    pub fn note_incoming(&mut self, nodes: impl IntoIterator<Item = NodeId>) {
        self.report.awaited.extend(nodes);
    }

    pub fn note_staged(&mut self, opened: Timestamp) {
        keep_oldest(&mut self.report.oldest_staged, opened);
    }

    pub fn note_verified(&mut self, verified: Timestamp) {
        keep_oldest(&mut self.report.oldest_verified, verified);
    }

    /// How often the average data segment has been read.
    pub fn mean_reads(&self) -> f64 {
        self.reads / self.data_segments.max(1) as f64
    }

    pub fn into_report(self) -> GroupReport {
        let copysets = self.copysets.into_iter().map(|(layout, totals)| Copyset {
            staged: layout.staged,
            data: layout.data,
            parity: layout.parity,
            damaged: layout.damaged,
            count: totals.count,
            bytes: totals.bytes,
        });
        GroupReport { copysets: copysets.collect(), ..self.report }
    }
}

fn keep_oldest(oldest: &mut Option<Timestamp>, time: Timestamp) {
    if oldest.is_none_or(|oldest| time < oldest) {
        *oldest = Some(time);
    }
}

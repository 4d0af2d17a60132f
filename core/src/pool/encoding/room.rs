//! Noticing that a group's parity has no room for another stripe, so that it may sleep, and that room has returned.
//!
//! A sleeper makes no report. So a group counts as full only after an encoding has failed on a parity node that is short
//! of room, and until something happens that may have made room.

use std::time::Duration;

use crate::id::NodeId;
use crate::page::file_range;
use crate::pool::decide::Round;
use crate::pool::{GroupReport, Member, PoolMap};
use crate::time::Timestamp;

/// A steward reports a failure until it tries again, 10 s later. For this long, such a report may be about the past.
const RETRY_TIME: Duration = Duration::from_secs(12);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::pool) enum ParityRoom {
    /// Nothing says that a stripe would not fit.
    #[default]
    Presumed,
    /// An encoding has failed for want of room. This has what the last round saw.
    Exhausted(Occupancy),
    /// Room has returned while parity was awake, and the steward has until this time to try again.
    Returned { retry_by: Timestamp },
}

/// What the room for a group's parity depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::pool) struct Occupancy {
    stripes: u64,
    nodes: Vec<NodeId>,
    node_bytes: u64,
    /// What the parity nodes had free between them when all of them last reported.
    free_bytes: Option<u64>,
}

impl Occupancy {
    fn may_have_more_room_than(&self, before: &Self) -> bool {
        let has_more_free = self.free_bytes.zip(before.free_bytes).is_some_and(|(now, before)| now > before);
        has_more_free
            || self.stripes < before.stripes
            || self.node_bytes > before.node_bytes
            || self.nodes != before.nodes
    }
}

impl ParityRoom {
    pub fn is_exhausted(&self) -> bool {
        matches!(self, Self::Exhausted(_))
    }

    /// The state after a round in which `summary` is the group's latest.
    pub fn next(&self, round: &Round, map: &PoolMap, summary: &GroupReport) -> Self {
        let host = map.host(summary.group);
        let is_parity = |member: &&Member| member.holds_parity_of(host) && member.replaced_by.is_none();
        let parity = || map.members.iter().filter(is_parity);
        let reports = || parity().map(|member| round.report(map, member));
        let occupancy = || Occupancy {
            stripes: summary.spreads.iter().filter(|spread| !spread.staged).map(|spread| spread.count).sum(),
            nodes: parity().map(|member| member.id).collect(),
            node_bytes: map.sizes.node_bytes,
            free_bytes: reports().map(|report| Some(report?.free_bytes)).sum(),
        };
        match self {
            _ if summary.oldest_staged.is_none() => Self::Presumed,
            Self::Returned { retry_by } if round.now < *retry_by => self.clone(),
            Self::Presumed | Self::Returned { .. } => {
                let has_given_up = summary.epoch == map.epoch && summary.trouble.is_some() && !summary.busy;
                let lacks_room = || {
                    reports().flatten().any(|report| {
                        let reserve = map.sizes.reserve(report.free_bytes + report.used_bytes);
                        report.free_bytes < reserve + file_range(0..map.sizes.segment_bytes).end
                    })
                };
                if has_given_up && lacks_room() { Self::Exhausted(occupancy()) } else { Self::Presumed }
            }
            Self::Exhausted(before) => {
                let now = occupancy();
                if !now.may_have_more_room_than(before) {
                    Self::Exhausted(Occupancy { free_bytes: now.free_bytes.or(before.free_bytes), ..now })
                } else if now.free_bytes.is_some() {
                    Self::Returned { retry_by: round.now + RETRY_TIME }
                } else {
                    Self::Presumed
                }
            }
        }
    }
}

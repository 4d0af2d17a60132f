//! What the state of a segment means for a job that reads it.

use std::time::Duration;

pub use super::input_health::{CheckRound, InputHealth};
use crate::catalogue::{ListedFile, Location};
use crate::id::SegmentId;
use crate::pool::{PoolMap, Presence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentCondition {
    /// An awake node has the segment's own bytes, so nothing has to be decoded.
    Sound,
    /// The segment is in the repair queue, and has this size.
    Damaged(u64),
    /// The segment's holder is silent but not given up, so no repair will come soon.
    Away,
    /// Too few of the segment's files are left, unless their sound pages make up for each other.
    Hopeless,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    /// The segment that holds the bytes now, which is another if they have been compacted.
    pub stored: SegmentId,
    pub condition: SegmentCondition,
}

/// Whether a read that has failed would fail as well if every node that is not lost were awake.
pub fn is_beyond_help(map: &PoolMap, location: &Location) -> bool {
    let mut left = location.files();
    left.retain(|file| map.presence(file.holder) != Presence::Lost);
    left.len() < location.needed() || left.iter().all(|file| map.is_awake(file.holder))
}

pub fn condition(map: &PoolMap, location: &Location) -> SegmentCondition {
    let files = location.files();
    // The index of the segment's own file.
    let own = match location {
        Location::Staged(_) => 0,
        Location::Striped(_, index) => *index,
    };
    let is_staged = matches!(location, Location::Staged(_));
    // With one data segment to a stripe, each parity is a copy of it.
    let is_replicated = map.redundancy.data == 1;

    let mut files_left = 0;
    for (index, &ListedFile { holder: node, is_damaged, .. }) in files.iter().enumerate() {
        if is_damaged {
            continue;
        }
        let is_serving_copy = is_replicated && map.member(node).is_some_and(|member| member.is_serving());
        if map.is_awake(node) && (index == own || is_staged || is_serving_copy) {
            return SegmentCondition::Sound;
        }
        if map.presence(node) != Presence::Lost {
            files_left += 1;
        }
    }
    if files_left < location.needed() {
        return SegmentCondition::Hopeless;
    }
    let may_return = files
        .get(own)
        .is_some_and(|&ListedFile { holder: node, is_damaged, .. }| !is_damaged && !map.is_written_off(node));
    if may_return {
        SegmentCondition::Away
    } else {
        SegmentCondition::Damaged(location.seal().map_or(0, |seal| seal.len))
    }
}

/// What is left of a job when only damaged splits are.
#[derive(Clone, Copy, Debug)]
pub struct Remainder {
    pub damaged_bytes: u64,
    /// The size of the segments that it waits for; `None` if no repair will come for one of them.
    pub repair_bytes: Option<u64>,
    /// How many segments it takes to compute one.
    pub width: usize,
    /// The speed of a node's link, in bytes a second.
    pub bandwidth: f64,
    /// The rate that repair is allowed, in bytes a second.
    pub repair_rate: f64,
    /// How long only damaged splits have been left.
    pub waited: Duration,
}

impl Remainder {
    /// Whether decoding on the fly is sooner than the repair. A repair that is overdue is not counted on.
    pub fn decodes(&self) -> bool {
        let Some(repair_bytes) = self.repair_bytes else { return true };
        let seconds_per_byte = self.width as f64 / self.bandwidth;
        let decoding_seconds = self.damaged_bytes as f64 * seconds_per_byte;
        let repair_seconds = repair_bytes as f64 * seconds_per_byte.max(1.0 / self.repair_rate);
        let is_overdue = self.waited.as_secs_f64() > decoding_seconds + repair_seconds;
        decoding_seconds < repair_seconds || is_overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::{Piece, Seal, Staged, Stripe};
    use crate::id::{GroupId, NodeId, SegmentId, Uid};
    use crate::pool::fixture::running;
    use crate::time::Timestamp;

    const SEGMENT: SegmentId = SegmentId { group: GroupId(0), uid: Uid([1; 16]) };

    fn striped(damaged: &[u32]) -> Location {
        let piece = |node| Piece {
            damaged: damaged.contains(&node).then_some(Timestamp(1)),
            ..Piece::held(SEGMENT, Seal { len: 7, crc: 0 }, NodeId(node))
        };
        let pieces = (0..6).map(piece).collect();
        Location::Striped(
            Stripe {
                id: Uid::default(),
                committed: true,
                verified: Timestamp(0),
                data: 4,
                pieces,
                code: None,
                grown_at: None,
            },
            0,
        )
    }

    #[test]
    fn only_a_segments_own_file_matters_until_too_few_are_left() {
        let mut map = running(4, 2, 4, 0);
        let found = [&[1, 2, 3][..], &[0, 1], &[0, 1, 5]].map(|damaged| condition(&map, &striped(damaged)));
        assert_eq!(found, [SegmentCondition::Sound, SegmentCondition::Damaged(7), SegmentCondition::Hopeless]);
        map.members[0].presence = Presence::Unreachable;
        assert_eq!(condition(&map, &striped(&[1, 2])), SegmentCondition::Away);
        let staged = Location::Staged(Staged::open(SEGMENT, vec![NodeId(0), NodeId(1)], Timestamp(0)));
        assert_eq!(condition(&map, &staged), SegmentCondition::Sound);
    }

    #[test]
    fn a_job_waits_only_for_a_repair_that_is_sooner_than_decoding_and_on_time() {
        let bandwidth = 100.0;
        let repair_rate = 1000.0;
        let waited = Duration::ZERO;
        let whole = Remainder { damaged_bytes: 100, repair_bytes: Some(100), width: 4, bandwidth, repair_rate, waited };
        assert!(!whole.decodes());
        assert!(
            Remainder { damaged_bytes: 10, ..whole }.decodes() && Remainder { repair_rate: 5.0, ..whole }.decodes()
        );
        assert!(Remainder { repair_bytes: None, ..whole }.decodes());
        assert!(Remainder { waited: Duration::from_secs(9), ..whole }.decodes());
    }
}

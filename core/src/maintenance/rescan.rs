//! When to scan a catalogue again.

use std::time::Duration;

use crate::id::{Epoch, GroupId};
use crate::meta::Row;
use crate::pool::{Directives, RepairPolicy, Shift};
use crate::time::Timestamp;

/// How soon a change of the catalogue or of the directives is noticed.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(300);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How often a group coordinator looks for the operator's first directives.
pub const POLICY_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Whether the operator has sent its repair policy. No deadline can be worked out before that.
pub fn has_policy(directives: &Directives) -> bool {
    directives.policy != RepairPolicy::default()
}

/// A large catalogue that keeps changing is read about a fifth of the time.
pub fn pause_after_scan(scan_time: Duration) -> Duration {
    (scan_time * 4).clamp(WATCH_INTERVAL, LONGEST_PAUSE)
}

/// What a catalogue scan depends on. While this stays the same, the scan is not repeated.
#[derive(Clone, Debug, PartialEq)]
pub struct ScanInputs {
    /// The row that counts the catalogue's changes, or why it could not be read.
    pub revision: Result<Option<Row>, String>,
    pub epoch: Epoch,
    pub directives: ScanDirectives,
    /// The number of stripes and segments that are backing off after a failed task.
    pub subjects_backing_off: usize,
    pub ended_tasks: u64,
    /// The number of stripes and segments that a task or a compaction is at work on.
    pub engaged_subjects: usize,
    pub has_stale_read_counts: bool,
}

/// The last catalogue scan that succeeded.
pub struct LastScan {
    pub inputs: ScanInputs,
    pub at: Timestamp,
}

impl LastScan {
    /// Whether another scan would find the same. One by a clock that was far ahead has believed that clock's times.
    pub fn still_holds(&self, inputs: &ScanInputs, now: Timestamp) -> bool {
        self.inputs == *inputs && !self.at.is_far_ahead_of(now)
    }
}

/// The directives whose change calls for a new scan of one group's catalogue.
#[derive(Clone, Debug, PartialEq)]
pub struct ScanDirectives {
    encode: Option<Timestamp>,
    scrub: Option<Timestamp>,
    policy: RepairPolicy,
    hurried: Option<Timestamp>,
    shift: Option<Shift>,
}

impl ScanDirectives {
    pub fn of(directives: &Directives, group: GroupId) -> Self {
        Self {
            encode: directives.encode.get(&group).copied(),
            scrub: directives.maintenance(group).scrub,
            policy: directives.policy,
            hurried: directives.hurried,
            shift: directives.shifts.get(&group).cloned(),
        }
    }
}

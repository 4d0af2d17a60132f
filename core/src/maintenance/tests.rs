use std::time::Duration;

use super::*;
use crate::catalogue::{Engagement, ScheduledTask, Stripe, Task, Versioned};
use crate::id::{Epoch, GroupId, Uid};
use crate::pool::Directives;

const NOW: Timestamp = Timestamp(1000);
const SUBJECT: Uid = Uid([1; 16]);
const URGENT: Option<Urgency> = Some(Urgency::Now);
const DEFERRABLE: Option<Urgency> = Some(Urgency::WhenQuiet);
const UNBUDGETED: Option<Urgency> = None;

fn busy() -> GroupMaintenance {
    GroupMaintenance { rate: 1, ..GroupMaintenance::default() }
}

fn quiet() -> GroupMaintenance {
    GroupMaintenance { quiet: true, ..busy() }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn with_queue(dues: &[Option<Urgency>]) -> Scheduler {
    let task = |&due| ScheduledTask { task: Task::Encode { data: Vec::new(), parity: Vec::new() }, due };
    let mut scheduler = Scheduler::default();
    scheduler.replace_queue(dues.iter().map(task).collect(), Epoch(1));
    scheduler
}

/// The urgency of each task that starts.
fn launch(scheduler: &mut Scheduler, maintenance: GroupMaintenance) -> Vec<Option<Urgency>> {
    let mut started = Vec::new();
    scheduler.launch(maintenance, NOW, |task| {
        started.push(task.due);
        true
    });
    started
}

fn after_one_task(end: TaskEnd) -> Scheduler {
    let mut scheduler = with_queue(&[URGENT]);
    launch(&mut scheduler, busy());
    scheduler.finish(&[SUBJECT], URGENT, end, seconds(0));
    scheduler
}

#[test]
fn a_busy_pool_runs_only_what_is_due_or_outside_the_budget() {
    assert_eq!(clearance(busy(), URGENT, NOW), Clearance::Run);
    assert_eq!(clearance(busy(), Some(Urgency::By(Timestamp(999))), NOW), Clearance::Run);
    assert_eq!(clearance(busy(), Some(Urgency::By(Timestamp(1001))), NOW), Clearance::Paused);
    assert_eq!(clearance(quiet(), DEFERRABLE, NOW), Clearance::Run);

    let no_rate = GroupMaintenance::default();
    assert_eq!(clearance(no_rate, URGENT, NOW), Clearance::NoRate);
    assert_eq!(clearance(no_rate, DEFERRABLE, NOW), Clearance::Paused);
    assert_eq!(clearance(no_rate, UNBUDGETED, NOW), Clearance::Run);
}

#[test]
fn a_full_lane_holds_up_only_its_own_tasks() {
    let mut scheduler = with_queue(&[URGENT, URGENT, URGENT, URGENT, UNBUDGETED]);
    assert_eq!(launch(&mut scheduler, busy()), [URGENT, URGENT, URGENT, UNBUDGETED]);
    scheduler.finish(&[], URGENT, TaskEnd::Done, seconds(0));
    assert_eq!(launch(&mut scheduler, busy()), [URGENT]);
}

#[test]
fn work_that_can_wait_yields_to_urgent_work_and_to_users() {
    let mut scheduler = with_queue(&[URGENT, DEFERRABLE]);
    assert_eq!(launch(&mut scheduler, quiet()), [URGENT]);
    scheduler.finish(&[], URGENT, TaskEnd::Done, seconds(0));
    assert!(launch(&mut scheduler, busy()).is_empty());
    assert_eq!(launch(&mut scheduler, quiet()), [DEFERRABLE]);
}

#[test]
fn a_task_that_is_declined_takes_no_room() {
    let mut scheduler = with_queue(&[URGENT]);
    scheduler.launch(busy(), NOW, |_| false);
    assert!(scheduler.is_idle());
}

#[test]
fn a_subject_rests_after_a_failure_and_a_disks_fault_is_remembered_until_its_next_task() {
    let mut scheduler = after_one_task(TaskEnd::Failed { is_disk_fault: true, cause: "full".into() });
    scheduler.end_backoffs(seconds(9));
    assert_eq!(scheduler.engagement(SUBJECT), Some(Engagement::BackingOff));
    assert_eq!(scheduler.latest_failure().as_deref(), Some("full"));
    scheduler.end_backoffs(seconds(10));
    assert_eq!(scheduler.engagement(SUBJECT), Some(Engagement::DiskRefused));
    scheduler.finish(&[SUBJECT], URGENT, TaskEnd::Done, seconds(11));
    assert_eq!(scheduler.engagement(SUBJECT), None);
}

#[test]
fn a_pause_brings_no_rest_and_a_new_map_ends_one() {
    assert_eq!(after_one_task(TaskEnd::Paused { is_disk_fault: false }).engagement(SUBJECT), None);
    let mut scheduler = after_one_task(TaskEnd::Failed { is_disk_fault: false, cause: "away".into() });
    scheduler.note_new_map();
    assert_eq!(scheduler.engagement(SUBJECT), None);
}

#[test]
fn a_scan_is_reported_as_no_newer_than_the_rebuilds_that_are_still_running() {
    let record =
        Stripe { id: SUBJECT, committed: true, verified: NOW, data: 0, pieces: Vec::new(), code: None, grown_at: None };
    let task = Task::Rebuild { stripe: Versioned { version: SUBJECT, record }, targets: Vec::new() };
    let mut scheduler = with_queue(&[URGENT]);
    launch(&mut scheduler, busy());
    scheduler.replace_queue(vec![ScheduledTask { task, due: URGENT }], Epoch(2));
    assert_eq!(scheduler.epoch_to_report(Epoch(3)), Epoch(3));

    launch(&mut scheduler, busy());
    scheduler.note_new_map();
    assert_eq!(scheduler.epoch_to_report(Epoch(3)), Epoch(2));
    scheduler.finish(&[SUBJECT], URGENT, TaskEnd::Done, seconds(0));
    assert_eq!(scheduler.epoch_to_report(Epoch(3)), Epoch(3));
}

#[test]
fn only_a_groups_own_directives_call_for_a_new_scan() {
    let before = Directives::default();
    let after = Directives { encode: [(GroupId(1), NOW)].into(), ..Directives::default() };
    assert_eq!(ScanDirectives::of(&before, GroupId(0)), ScanDirectives::of(&after, GroupId(0)));
    assert_ne!(ScanDirectives::of(&before, GroupId(1)), ScanDirectives::of(&after, GroupId(1)));
}

#[test]
fn a_slow_catalogue_scan_is_repeated_less_often() {
    assert_eq!(pause_after_scan(seconds(0)), Duration::from_millis(300));
    assert_eq!(pause_after_scan(seconds(1)), seconds(4));
    assert_eq!(pause_after_scan(seconds(60)), seconds(5));
}

#[test]
fn garbage_scans_come_sooner_when_space_is_short_and_later_after_failures() {
    let crowded = GroupMaintenance { crowded: true, ..busy() };
    let need = SpaceNeed::default();
    let mut pacing = CompactionPacing::default();
    pacing.scan_time = seconds(1);
    assert!(!pacing.is_due(busy(), need, 1, seconds(1000)));
    assert!(!pacing.is_due(quiet(), need, 1, seconds(99)));
    assert!(pacing.is_due(quiet(), need, 1, seconds(100)));
    assert!(pacing.is_due(crowded, need, 1, seconds(5)));
    for _ in 0..3 {
        pacing.note_failure();
    }
    assert!(!pacing.is_due(crowded, need, 1, seconds(7)));
    assert!(pacing.is_due(crowded, need, 1, seconds(8)));
}

#[test]
fn a_catalogue_is_scanned_again_when_it_changes_or_a_clock_that_was_far_ahead_is_set() {
    let inputs = ScanInputs {
        revision: Ok(None),
        epoch: Default::default(),
        directives: ScanDirectives::of(&Directives::default(), GroupId(0)),
        subjects_backing_off: 0,
        ended_tasks: 0,
        engaged_subjects: 0,
        has_stale_read_counts: false,
    };
    let next_year = NOW + seconds(365 * 24 * 60 * 60);
    let scan_at = |at| LastScan { inputs: inputs.clone(), at };
    assert!(scan_at(NOW).still_holds(&inputs, next_year));
    assert!(!scan_at(NOW).still_holds(&ScanInputs { ended_tasks: 1, ..inputs.clone() }, NOW));
    assert!(!scan_at(next_year).still_holds(&inputs, NOW));
}

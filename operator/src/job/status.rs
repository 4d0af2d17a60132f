//! A job's progress and state, as its status tells of them.

use std::time::{Duration, SystemTime};

use ebb_core::job::MAX_BAD_OBJECTS;
use ebb_core::job::lifecycle::{JobState, LedgerStage, Phase, Report};
use ebb_core::pool::PoolMap;
use ebb_crds::{BadObject, DataJob, DataJobStatus, InputPath, Kind};
use ebb_protocol::calls::jobs::{Progress, Stage};
use ebb_protocol::calls::worker::Channel;

/// How long the condition `name` has been true.
pub(super) fn true_for(job: &DataJob, name: &str) -> Option<Duration> {
    let condition = job.conditions().iter().find(|condition| condition.type_ == name && condition.status == "True")?;
    let since = SystemTime::from(condition.last_transition_time.0);
    Some(ebb_runtime::now().since(since.into()))
}

/// The part of a coordinator's reply that decides the job's state.
pub(super) fn report(progress: &Progress) -> Report<'_> {
    Report {
        stage: match progress.stage {
            Stage::Planning => LedgerStage::Planning,
            Stage::Running => LedgerStage::Running,
            Stage::Publishing => LedgerStage::Publishing,
            Stage::Complete => LedgerStage::Complete,
            Stage::Stopped => LedgerStage::Stopped,
        },
        blocks: progress.blocks,
        done_blocks: progress.done.count as u64,
        lost_objects: &progress.health.lost,
        bad_objects: &progress.bad_objects,
        failed_runs: progress.failures,
        last_failure: progress.last_failure.as_deref(),
    }
}

pub(super) fn record_progress(status: &mut DataJobStatus, progress: &Progress) {
    status.blocks.total = progress.blocks;
    status.blocks.done = progress.done.count as u64;
    status.blocks.stolen = progress.stolen.count as u64;
    status.blocks.damaged = progress.health.damaged;
    status.bytes.local = progress.local_bytes;
    status.bytes.remote = (progress.done.bytes as u64).saturating_sub(progress.local_bytes);
    status.failures = progress.failures;
    let bad_objects = progress.health.lost.iter().chain(&progress.bad_objects);
    status.bad_objects = bad_objects
        .take(usize::from(MAX_BAD_OBJECTS) + 1)
        .map(|object| BadObject { key: object.key.clone(), cause: object.cause.clone() })
        .collect();
    // A job with nothing left to do needs no turn in the queue.
    if matches!(progress.stage, Stage::Publishing | Stage::Complete) && !status.conditions.holds("Admitted") {
        status.conditions.set("Admitted", true, "InputFixed", format!("the input is {} blocks", progress.blocks));
    }
}

/// Workers that the coordinator has not heard from keep the path that they had.
pub(super) fn record_paths(status: &mut DataJobStatus, map: &PoolMap, progress: &Progress) {
    for (&node, channel) in progress.channels.iter().flatten() {
        let name = map.name(node);
        let Some(workers) = status.workers.iter_mut().find(|workers| workers.node == name) else { continue };
        workers.path = Some(match channel {
            Channel::LocalPath => InputPath::Local,
            Channel::Tls => InputPath::Tls,
        });
    }
}

pub(super) fn record_state(status: &mut DataJobStatus, state: &JobState) {
    let conditions = &mut status.conditions;
    if !conditions.holds("Admitted") {
        conditions.set("Admitted", false, state.reason, &state.message);
    }
    conditions.set("Complete", state.phase == Phase::Complete, state.reason, &state.message);
    if state.phase == Phase::Failed {
        conditions.set("Failed", true, state.reason, &state.message);
    } else {
        conditions.set("Failed", false, "NotFailed", "");
    }
    if state.has_ended() {
        status.queue = None;
    }
}

//! Going through all of this node's files for those that are no longer needed.
//!
//! A sweep first counts what it would remove. If [`SweepTally::is_suspicious`], it removes nothing of that catalogue
//! until the rows are back or an administrator allows it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{self, Fate, SweepStop, SweepTally, prefix};
use ebb_core::id::{GroupId, SegmentId, Uid};
use ebb_core::meta::{Table, Totals};
use ebb_runtime::serve::register;
use ebb_runtime::{new_uid, spawn_blocking};
use futures::{StreamExt, TryStreamExt, stream};
use prometheus::{IntGauge, Registry};

use super::Repairer;
use super::collect::{Occasion, collect, foresee};
use super::listing::held_files;
use super::return_detector::ReturnDetector;
use crate::Result;
use crate::failure::Failure;
use crate::files::is_disk_fault;

const SWEEP_INTERVAL: Duration = Duration::from_secs(15 * 60);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// How often the quarantine is trimmed, and a stopped sweep looks whether it is allowed to go on.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// A file that has had no append for this long is closed.
const OPEN_LIFETIME: Duration = Duration::from_secs(2 * 60 * 60);

/// For fewer files of a group, looking each up is quicker than reading its catalogue.
const BULK_FILES: usize = 64;
const LOOKUPS_AT_ONCE: usize = 16;

pub(super) fn start(repairer: &Arc<Repairer>, failure: &Failure, registry: &Registry) {
    let gauge = |name, help| register(registry, IntGauge::new(name, help));
    let held_files = gauge("ebb_node_sweep_held_files", "Files without a row, if so many that its sweep has stopped.");
    let quarantined_bytes = gauge("ebb_node_quarantined_bytes", "The size of the files in its quarantine.");
    failure.spawn("sweeps files", Sweeper { repairer: repairer.clone(), held_files, stop: None }.run());
    failure.spawn("trims the quarantine", trim_quarantine_forever(repairer.clone(), quarantined_bytes));
}

/// Segments make room for themselves as they are written. This makes room for the metadata.
async fn trim_quarantine_forever(repairer: Arc<Repairer>, quarantined_bytes: IntGauge) {
    loop {
        let map = repairer.peers.map();
        if repairer.files.quarantined_bytes() > 0 && !map.is_blank() {
            let files = repairer.files.clone();
            if let Ok(Err(error)) = spawn_blocking(move || files.trim_quarantine(0, map.sizes)).await {
                tracing::debug!(%error, "could not trim the quarantine");
            }
        }
        quarantined_bytes.set(repairer.files.quarantined_bytes() as i64);
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}

/// A node's files that one catalogue decides on.
#[derive(Default)]
struct GroupFiles {
    in_service: BTreeSet<SegmentId>,
    quarantined: Vec<SegmentId>,
}

struct Sweeper {
    repairer: Arc<Repairer>,
    held_files: IntGauge,
    stop: Option<SweepStop>,
}

impl Sweeper {
    /// Sweeps whenever the node wakes or returns, and now and then while it is awake.
    async fn run(mut self) {
        let mut return_detector = ReturnDetector::new(&self.repairer.peers);
        loop {
            return_detector.until_awake().await;
            let swept = self.sweep().await;
            if let Err(error) = &swept {
                tracing::warn!(%error, "could not look for leftover segments; will try again");
            }
            let pause = if swept.is_ok() { SWEEP_INTERVAL } else { RETRY_INTERVAL };
            tokio::select! {
                biased;
                () = return_detector.until_interrupted() => {}
                () = tokio::time::sleep(pause) => {}
                () = self.until_allowed(), if swept.is_ok() => {}
            }
        }
    }

    fn allowed_stops(&self) -> Vec<Uid> {
        self.repairer.directives.get().allowed_sweeps.clone().unwrap_or_default()
    }

    /// Never ends if the sweep has not stopped.
    async fn until_allowed(&self) {
        let Some(stop) = &self.stop else { return std::future::pending().await };
        while !stop.is_among(&self.allowed_stops()) {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    async fn sweep(&mut self) -> Result<()> {
        self.repairer.files.close_idle(OPEN_LIFETIME);
        let allowed = self.allowed_stops();
        let mut held = BTreeSet::new();
        for (group, files) in self.files_by_group().await? {
            let plan = self.plan(group, files.in_service).await?;
            let is_released = self.stop.as_ref().is_some_and(|stop| stop.releases(&allowed, &plan.unexplained));
            if !is_released && plan.tally.is_suspicious(&self.repairer.peers.map(), self.repairer.id) {
                let SweepTally { files: total, unexplained_files, .. } = plan.tally;
                let name = self.repairer.peers.map().name(self.repairer.id);
                tracing::error!(
                    "the sweep has stopped: {unexplained_files} of {total} files have no row in the catalogue of \
                     group {group}. If their data was deleted, run `ebb node allow-sweep {name}`"
                );
                held.extend(plan.unexplained);
                // The alert does not wait for the other groups, whose catalogues may not answer.
                self.held_files.set(held.len() as i64);
                self.put_back_listed(files.quarantined).await?;
            } else {
                self.collect_each(plan.unwanted).await?;
                self.collect_each(files.quarantined).await?;
            }
        }
        self.held_files.set(held.len() as i64);
        self.stop = SweepStop::after(self.stop.as_ref(), &allowed, held, new_uid());
        *self.repairer.stopped_sweep.lock() = self.stop.as_ref().map(SweepStop::report);
        Ok(())
    }

    async fn files_by_group(&self) -> Result<BTreeMap<GroupId, GroupFiles>> {
        let files = self.repairer.files.clone();
        let list = move || {
            let mut groups = BTreeMap::<GroupId, GroupFiles>::new();
            for segment in files.list()? {
                groups.entry(segment.group).or_default().in_service.insert(segment);
            }
            for segment in files.list_quarantined() {
                groups.entry(segment.group).or_default().quarantined.push(segment);
            }
            Ok(groups)
        };
        spawn_blocking(list).await?
    }

    /// Finds what a sweep of `segments` would remove, and changes nothing.
    async fn plan(&self, group: GroupId, mut segments: BTreeSet<SegmentId>) -> Result<SweepPlan> {
        let repairer = &*self.repairer;
        let files = segments.len() as u64;
        if segments.len() >= BULK_FILES {
            let mut held = held_files(repairer, group);
            while let Some(file) = held.try_next().await? {
                segments.remove(&file.segment);
            }
        }

        let mut unwanted = Vec::new();
        let mut unexplained = BTreeSet::new();
        let mut fates = self.fates(Vec::from_iter(segments));
        while let Some((segment, fate)) = fates.try_next().await? {
            if fate != Fate::Keep {
                unwanted.push(segment);
            }
            if fate == Fate::Quarantine {
                unexplained.insert(segment);
            }
        }

        let counter = repairer.meta.record::<Totals>(catalogue::route(group), prefix(Table::Revision, group)).await?;
        let revision = counter.map_or(0, |(_, totals)| totals.count as u64);
        let tally = SweepTally { files, unexplained_files: unexplained.len() as u64, revision };
        Ok(SweepPlan { unwanted, unexplained, tally })
    }

    fn fates(&self, segments: Vec<SegmentId>) -> stream::BoxStream<'_, Result<(SegmentId, Fate)>> {
        let with_fate = move |segment| async move { Ok((segment, foresee(&self.repairer, segment).await?)) };
        stream::iter(segments).map(with_fate).buffer_unordered(LOOKUPS_AT_ONCE).boxed()
    }

    async fn put_back_listed(&self, quarantined: Vec<SegmentId>) -> Result<()> {
        let fates: Vec<_> = self.fates(quarantined).try_collect().await?;
        let listed = fates.into_iter().filter(|(_, fate)| *fate == Fate::Keep);
        self.collect_each(listed.map(|(segment, _)| segment).collect()).await
    }

    /// One file that the disk will not give up does not keep the others.
    async fn collect_each(&self, segments: Vec<SegmentId>) -> Result<()> {
        let collect_one = move |segment| async move {
            match collect(&self.repairer, segment, Occasion::Sweep).await {
                Err(error) if is_disk_fault(&error) => {
                    tracing::warn!(%segment, %error, "cannot remove a leftover file");
                    Ok(())
                }
                collected => collected,
            }
        };
        stream::iter(segments).map(collect_one).buffer_unordered(LOOKUPS_AT_ONCE).try_collect().await
    }
}

struct SweepPlan {
    /// The files that are to be deleted or quarantined.
    unwanted: Vec<SegmentId>,
    /// The unwanted files that are to be quarantined.
    unexplained: BTreeSet<SegmentId>,
    tally: SweepTally,
}

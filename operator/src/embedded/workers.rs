//! One job's workers: for each, a feeder and a launcher that share a private folder.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use ebb_core::id::NodeId;
use ebb_crds::DataJob;
use ebb_protocol::transport::local;
use kube::ResourceExt;
use tempfile::TempDir;

use super::error::{Result, cannot};
use super::folder::Folder;
use super::process::{Ends, Process};
use crate::names;
use crate::platform::{NodeVolume, WorkerGroup, WorkerTrouble};

/// Dropping a worker ends the feeder, at which the launcher kills the command and ends too.
struct Worker {
    _feeder: Process,
    launcher: Process,
    _shared: TempDir,
}

#[derive(PartialEq, Eq, Hash)]
struct WorkerId {
    /// The node that the worker runs beside.
    node: NodeId,
    /// The worker's number among those beside that node.
    number: u32,
}

#[derive(Default)]
pub(super) struct Workers {
    running: HashMap<WorkerId, Worker>,
    crashes: u32,
}

impl Workers {
    pub fn run(&mut self, folder: &Folder, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>> {
        let before = self.running.len();
        self.running.retain(|_, worker| worker.launcher.exit().is_none_or(|exit| exit.success()));
        self.crashes += (before - self.running.len()) as u32;
        let log = folder.path("logs", &format!("{}.log", job.name_any()));
        if self.crashes > job.spec.backoff_limit.into() {
            let message = format!("{} workers have crashed; see {}", self.crashes, log.display());
            return Ok(Some(WorkerTrouble::Fatal(message)));
        }
        let tls = folder.path("secrets", &names::job_secret(&job.name_any()));
        for group in groups {
            for number in 0..group.count {
                let id = WorkerId { node: group.node, number };
                if self.running.contains_key(&id) {
                    continue;
                }
                self.running.insert(id, Worker::start(job, group, &tls, &log)?);
            }
        }
        Ok(None)
    }
}

impl Worker {
    fn start(job: &DataJob, group: &WorkerGroup, tls: &Path, log: &Path) -> Result<Self> {
        // The shared folder is not in the pool's, because a socket's path must be short.
        let private = PermissionsExt::from_mode(0o700);
        let shared = tempfile::Builder::new().prefix("ebb-worker-").permissions(private).tempdir();
        let shared = shared.map_err(cannot("create a folder in", &std::env::temp_dir()))?;
        let arguments = |role: &'static str| -> Vec<&OsStr> {
            vec!["worker".as_ref(), role.as_ref(), "--dir".as_ref(), shared.path().as_os_str()]
        };

        let assignment = serde_json::to_string(&group.assignment).expect("an assignment has a form in JSON");
        let node_dir = match &group.local_path {
            Some(NodeVolume::Folder(volume)) => Some(volume.join(local::FOLDER)),
            Some(NodeVolume::Claim(_)) | None => None,
        };
        let mut feed = arguments("feed");
        feed.extend([OsStr::new("--tls-dir"), tls.as_os_str(), OsStr::new("--assignment"), OsStr::new(&assignment)]);
        if let Some(node_dir) = &node_dir {
            feed.extend([OsStr::new("--node-dir"), node_dir.as_os_str()]);
        }
        let feeder = Process::start(&feed, log, Ends::WithParent)?;

        let mut launch = arguments("launch");
        launch.push(OsStr::new("--"));
        launch.extend(job.spec.command.iter().map(OsStr::new));
        let launcher = Process::start(&launch, log, Ends::ByItself)?;
        Ok(Self { _feeder: feeder, launcher, _shared: shared })
    }
}

//! Child processes, which run this same program and never outlive their parent.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getpid, kill_process};
use tokio::process::{Child, ChildStdin, Command};

use super::error::{Error, Result, cannot};
use super::folder::make_dir;

/// Tells a child that its stdin is a pipe which closes when the parent is done with it, or dies.
const FOLLOW_PARENT: &str = "EBB_LEASH";
const STOP_PATIENCE: Duration = Duration::from_secs(20);

/// In a child of the embedded pool, turns the end of its parent into a SIGTERM.
pub fn follow_parent() {
    if std::env::var_os(FOLLOW_PARENT).is_some() {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            let _ = kill_process(getpid(), Signal::TERM);
        });
    }
}

fn this_program() -> std::io::Result<PathBuf> {
    // This link still leads to the program when its file has been replaced.
    let link = Path::new("/proc/self/exe");
    if link.exists() { Ok(link.into()) } else { std::env::current_exe() }
}

/// What makes a child process end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ends {
    /// The child gets a SIGTERM when its [`Process`] is stopped or dropped, or the parent dies.
    WithParent,
    ByItself,
}

pub(super) struct Process {
    child: Child,
    /// Closing this pipe asks the child to stop.
    stdin: Option<ChildStdin>,
    /// When the child was first asked to stop.
    stopping: Option<Instant>,
}

impl Process {
    pub fn start(arguments: &[&OsStr], log: &Path, ends: Ends) -> Result<Self> {
        make_dir(log.parent().expect("a log has a folder"))?;
        let stderr = File::options().create(true).append(true).open(log).map_err(cannot("open", log))?;
        let stdout = stderr.try_clone().map_err(cannot("open", log))?;
        let mut command = Command::new(this_program().map_err(Error::Spawn)?);
        command.arg0("ebb").args(arguments);
        command.stdin(Stdio::piped()).stdout(stdout).stderr(stderr);
        // A group of its own keeps Ctrl-C for the parent, which stops its children in order.
        command.process_group(0);
        if ends == Ends::WithParent {
            command.env(FOLLOW_PARENT, "1");
        }
        let mut child = command.spawn().map_err(Error::Spawn)?;
        Ok(Self { stdin: child.stdin.take(), child, stopping: None })
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.id()
    }

    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    /// Asks the process to stop, and kills it if it was first asked long ago.
    pub fn stop(&mut self) {
        self.stdin = None;
        let first_asked = self.stopping.get_or_insert_with(Instant::now);
        if first_asked.elapsed() > STOP_PATIENCE {
            self.kill();
        }
    }

    pub fn kill(&mut self) {
        if let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid as i32)) {
            let _ = kill_process(pid, Signal::KILL);
        }
    }

    pub async fn shut_down(mut self) {
        self.stop();
        if tokio::time::timeout(STOP_PATIENCE, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}

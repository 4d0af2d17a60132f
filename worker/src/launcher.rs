//! The launcher, which starts the command for each run and reports how it ended. It needs nothing from the image that
//! it runs in.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ebb_core::job::lifecycle::OUT_OF_MEMORY;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use super::link::{self, Exit, LauncherOrder};
use super::memory::MemoryWatch;

const CONNECT_PATIENCE: Duration = Duration::from_secs(120);
const STDERR_TAIL_BYTES: usize = 1024;

#[derive(Clone, Debug, clap::Args)]
pub struct LaunchConfig {
    /// The folder that is shared with the feeder
    #[arg(long)]
    pub dir: PathBuf,
    /// A writable folder that is the command's HOME, unless it has a usable one. USER is then given a default too
    #[arg(long)]
    pub home: Option<PathBuf>,
    /// The cgroup is the worker's alone, so a run fails if a process in it is killed for lack of memory
    #[arg(long)]
    pub own_cgroup: bool,
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

/// The process group of the command that is running. It is cleared before its leader is reaped, so the
/// id never names a stranger.
type Running = Arc<Mutex<Option<Pid>>>;

/// Copies this program into `dir`, for the user's container to run.
pub fn install(dir: &Path) -> io::Result<()> {
    fs::copy(std::env::current_exe()?, dir.join("ebb")).map(drop)
}

/// Runs the command each time the feeder asks, until the feeder says that the job is over.
pub fn launch(config: &LaunchConfig) -> io::Result<()> {
    let socket = connect(&link::socket_path(&config.dir))?;
    let running = Running::default();
    loop {
        let order = link::receive_order(&socket);
        kill(&running);
        match order? {
            LauncherOrder::End => return Ok(()),
            LauncherOrder::Kill => {}
            LauncherOrder::Run { stdin, stdout, key } => {
                let memory = config.own_cgroup.then(MemoryWatch::start);
                match start(config, stdin, stdout, &key) {
                    Ok(child) => {
                        *running.lock() = Some(Pid::from_child(&child));
                        let socket = socket.try_clone()?;
                        let running = running.clone();
                        thread::spawn(move || link::send_exit(&socket, &watch(child, &running, memory)));
                    }
                    Err(error) => {
                        let description = format!("cannot start {:?}: {error}", config.command[0]);
                        link::send_exit(&socket, &Exit { code: None, description, stderr: String::new() })?;
                    }
                }
            }
        }
    }
}

fn connect(path: &Path) -> io::Result<UnixStream> {
    let started = Instant::now();
    loop {
        // The feeder starts at about the same time, so the first pauses are short.
        let pause = (started.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(20));
        match UnixStream::connect(path) {
            Err(_) if started.elapsed() < CONNECT_PATIENCE => thread::sleep(pause),
            result => return result.map_err(|error| io::Error::other(format!("cannot reach the feeder: {error}"))),
        }
    }
}

fn start(config: &LaunchConfig, stdin: OwnedFd, stdout: OwnedFd, key: &str) -> io::Result<Child> {
    let command = &config.command;
    let mut process = Command::new(&command[0]);
    if let Some(home) = &config.home {
        give_identity(&mut process, home);
    }
    if !key.is_empty() {
        process.env("EBB_OBJECT_KEY", key);
    }
    process.args(&command[1..]).stdin(stdin).stdout(stdout).stderr(Stdio::piped()).process_group(0).spawn()
}

/// The image does not know the user that a pod runs as. Python's `getpass`, and so PyTorch, fails for such a user
/// unless `USER` is set, and the container runtime makes `/` that user's home.
fn give_identity(process: &mut Command, home: &Path) {
    if env::var_os("USER").is_none() {
        process.env("USER", "ebb");
    }
    let is_usable = |given: OsString| given != "/" && fs::read_dir(given).is_ok();
    if !env::var_os("HOME").is_some_and(is_usable) {
        process.env("HOME", home);
    }
}

fn kill(running: &Running) {
    if let Some(group) = &*running.lock() {
        let _ = kill_process_group(*group, Signal::KILL);
    }
}

/// Passes the command's stderr on, and waits until it and any children that share its stderr have ended.
fn watch(mut child: Child, running: &Running, memory: Option<MemoryWatch>) -> Exit {
    let mut stderr = child.stderr.take().expect("stderr is piped");
    let mut tail = Vec::new();
    let mut buffer = [0; 8192];
    while let Ok(len @ 1..) = stderr.read(&mut buffer) {
        let _ = io::stderr().write_all(&buffer[..len]);
        tail.extend_from_slice(&buffer[..len]);
        let excess = tail.len().saturating_sub(STDERR_TAIL_BYTES);
        tail.drain(..excess);
    }
    let _ = waitid(WaitId::Pid(Pid::from_child(&child)), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
    running.lock().take();
    let status = child.wait();
    let stderr = String::from_utf8_lossy(&tail).trim().into();
    // A shell may exit with 0 after one process of its pipeline was killed, and the output would then be cut short.
    if memory.is_some_and(|memory| memory.has_run_out()) {
        return Exit { code: None, description: format!("the command {OUT_OF_MEMORY}"), stderr };
    }
    Exit {
        code: status.as_ref().ok().and_then(|status| status.code()),
        description: status.map_or_else(|error| error.to_string(), |status| format!("the command ended with {status}")),
        stderr,
    }
}

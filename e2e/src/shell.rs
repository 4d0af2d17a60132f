//! Running programs, and waiting for conditions.

use std::fmt::Debug;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(300);

/// Checkouts share a build cache, so the one that runs a test need not be the one that built it.
pub fn repository() -> PathBuf {
    Path::new(&std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into())).join("..")
}

pub fn binary() -> PathBuf {
    std::env::var_os("EBB_BINARY").expect("EBB_BINARY must name the ebb program: run these tests through make").into()
}

pub trait Run {
    fn finish(&mut self, input: &[u8]) -> Output;

    /// The stdout of a command that must succeed.
    fn fed(&mut self, input: impl AsRef<[u8]>) -> String
    where
        Self: Debug,
    {
        let Output { status, stdout, stderr } = self.finish(input.as_ref());
        assert!(status.success(), "{}: {status}\n{}", self.shown(), String::from_utf8_lossy(&stderr));
        String::from_utf8_lossy(&stdout).into()
    }

    fn ok(&mut self) -> String
    where
        Self: Debug,
    {
        self.fed("")
    }

    /// Requires that the command fails, and names `cause` on stderr.
    fn refuses(&mut self, input: impl AsRef<[u8]>, cause: &str) {
        let Output { status, stderr, .. } = self.finish(input.as_ref());
        let stderr = String::from_utf8_lossy(&stderr);
        assert!(
            !status.success() && stderr.contains(cause),
            "{}: wanted {cause:?}, got {status}\n{stderr}",
            self.shown()
        );
    }

    /// The command without its environment, which holds keys.
    fn shown(&self) -> String;
}

impl Run for Command {
    fn finish(&mut self, input: &[u8]) -> Output {
        let child = self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {}: {error}", self.shown()));
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    fn shown(&self) -> String {
        format!("{:?} {:?}", self.get_program(), self.get_args().collect::<Vec<_>>())
    }
}

/// A process that is stopped when this is dropped.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            signal(self.0.id(), Signal::TERM);
            let _ = self.0.wait();
        }
    }
}

pub fn quietly(command: &mut Command) -> Background {
    Background(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Waits until `holds`.
pub fn until_true(what: &str, mut holds: impl FnMut() -> bool) {
    until(what, || holds().then_some(()).ok_or("that is not so"));
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Looks until `look` succeeds. Its error is what it saw instead.
pub fn until<T, E: std::fmt::Display>(what: &str, mut look: impl FnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match look() {
            Ok(found) => return found,
            Err(seen) => assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}: {seen:#}"),
        }
        std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(50), Duration::from_secs(1)));
    }
}

/// The most that a process has had resident.
pub fn peak_mebibytes(pid: u32) -> f64 {
    mebibytes(pid, "VmHWM")
}

/// A size from the status of a process, which must run.
pub fn mebibytes(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("the process has ended");
    let line = status.lines().find(|line| line.starts_with(field)).expect("the process has ended");
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

pub fn sorted_lines(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.split_inclusive('\n').collect();
    lines.sort_unstable();
    lines
}

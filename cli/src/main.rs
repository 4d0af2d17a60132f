//! `ebb`: the user's commands, the operator and the sidecars in one program.
//!
//! This crate is not offered as a library. Its commands, flags and output are what stays the same between releases.

mod access;
mod allocator;
mod apply;
mod data;
mod demo;
mod env;
mod forward;
mod node;
mod power;
mod probe;
mod progress;
mod recover;
mod repair;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod resolver;
mod run;
mod session;
mod status;
mod up;

use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use ebb_operator::{embedded, kubernetes};
use tokio::runtime::Builder;
use tracing_subscriber::EnvFilter;

use self::session::{Reach, Session, Target};

/// More would only queue at the disk, each with a stack and its buffers.
const BLOCKING_THREADS: usize = 128;
/// Shorter than the pauses between a resting node's chores, so that these threads end and their heaps are freed.
const BLOCKING_LINGER: Duration = Duration::from_millis(250);
/// How many open files the process asks for. macOS may refuse more than its `OPEN_MAX`, whatever the hard limit.
const OPEN_FILES: u64 = if cfg!(target_os = "macos") { 10_240 } else { 1 << 16 };

/// An S3-compatible, erasure-coded dataset store that keeps parity switched off
#[derive(Parser)]
#[command(name = "ebb", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Command {
    /// Tell the main story on a throw-away embedded pool
    Demo(demo::Arguments),
    /// Run the embedded pool in the foreground
    Up(up::Arguments),
    /// Work out a pool's capacity, savings and recovery cost, with no cluster
    Plan(power::Plan),
    #[command(flatten)]
    Client(Client),
    /// Print a shell's completions, as in `source <(ebb completions bash)`
    Completions { shell: clap_complete::Shell },
    #[command(hide = true)]
    Probe { service: String },
    /// Run the Kubernetes operator
    Operator(kubernetes::Config),
    /// Run one storage node
    Sidecar(ebb_sidecar::Config),
    #[command(subcommand, hide = true)]
    Worker(Worker),
}

/// The commands that act alike on a cluster and on the embedded pool.
#[derive(Subcommand)]
enum Client {
    /// Create or change the resources in a file
    Apply(apply::Apply),
    /// Delete a resource
    Delete(apply::Delete),
    /// Show the pools, datasets and jobs, or one of them
    Status(status::Arguments),
    /// Print the variables that an S3 client needs
    Env(env::Arguments),
    /// Copy files in, out or between datasets
    Cp(data::Copy),
    /// List objects
    Ls(data::List),
    /// Print objects
    Cat(data::Cat),
    /// Delete objects
    Rm(data::Remove),
    /// Run a command over a dataset, and follow it to its end
    Run(Box<run::Arguments>),
    /// Show which nodes hold an object, its health, and who would wake to repair it
    Where(power::Where),
    /// Keep sleeping nodes awake for a while
    Wake(power::Wake),
    /// Check the pool's files, and name the objects that are damaged or lost
    Fsck(repair::Fsck),
    /// Start the repairs that are waiting for a quiet pool
    Repair(repair::Repair),
    /// After a loss beyond the tolerance, say what can be had and what is gone, and return the pool to service
    Recover(recover::Recover),
    /// Act on one storage node
    #[command(subcommand)]
    Node(node::Node),
}

#[derive(Subcommand)]
enum Worker {
    Install {
        #[arg(long)]
        dir: PathBuf,
    },
    Feed(ebb_worker::FeedConfig),
    Launch(ebb_worker::LaunchConfig),
}

fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    resolver::use_built_in_sources();
    match start(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output has had enough, as with `ebb cat | head`.
        Err(error)
            if error.downcast_ref::<std::io::Error>().is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            eprintln!("ebb: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn start(Arguments { command, target }: Arguments) -> Result<()> {
    let is_quiet = matches!(command, Command::Client(_) | Command::Demo(_));
    let filter = EnvFilter::try_from_env("EBB_LOG")
        .unwrap_or_else(|_| if is_quiet { "off" } else { "error,ebb=info,s3s=off" }.into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    log.with_ansi(std::io::stderr().is_terminal()).with_target(false).init();
    let _ = (*ebb_protocol::tls::provider()).clone().install_default();
    raise_file_limit();

    match command {
        Command::Worker(Worker::Install { dir }) => Ok(ebb_worker::install(&dir)?),
        Command::Worker(Worker::Launch(config)) => Ok(ebb_worker::launch(&config)?),
        Command::Worker(Worker::Feed(config)) => in_child(Builder::new_current_thread(), ebb_worker::feed(config)),
        Command::Sidecar(config) => in_child(Builder::new_multi_thread(), ebb_sidecar::run(config)),
        Command::Operator(config) => block_on(async { Ok(kubernetes::run(config).await?) }),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ebb", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
        }
        Command::Probe { service } => probe::run(&service),
        Command::Plan(arguments) => arguments.run(),
        Command::Demo(arguments) => block_on(arguments.run()),
        Command::Up(arguments) => block_on(arguments.run(&target)),
        Command::Client(command) => block_on(async {
            match target.embedded()? {
                Some(session) => command.run(&session).await,
                None => command.run(&target.cluster().await?).await,
            }
        }),
    }
}

impl Client {
    async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        match self {
            Self::Apply(command) => command.run(session).await,
            Self::Delete(command) => command.run(session).await,
            Self::Status(command) => command.run(session).await,
            Self::Env(command) => command.run(session).await,
            Self::Cp(command) => command.run(session).await,
            Self::Ls(command) => command.run(session).await,
            Self::Cat(command) => command.run(session).await,
            Self::Rm(command) => command.run(session).await,
            Self::Where(command) => command.run(session).await,
            Self::Wake(command) => command.run(session).await,
            Self::Fsck(command) => command.run(session).await,
            Self::Repair(command) => command.run(session).await,
            Self::Recover(command) => command.run(session).await,
            Self::Node(command) => command.run(session).await,
            Self::Run(command) => command.run(session).await,
        }
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    run_on(Builder::new_multi_thread(), work)
}

fn run_on(mut runtime: Builder, work: impl Future<Output = Result<()>>) -> Result<()> {
    runtime.max_blocking_threads(BLOCKING_THREADS).thread_keep_alive(BLOCKING_LINGER);
    let runtime = runtime.enable_all().on_thread_park(allocator::trim).build()?;
    let result = runtime.block_on(Box::pin(work));
    // A thread that waits on a terminal or a socket must not keep the process.
    runtime.shutdown_background();
    result
}

fn in_child(runtime: Builder, work: impl Future<Output = ebb_protocol::Result<()>>) -> Result<()> {
    embedded::follow_parent();
    run_on(runtime, async { Ok(work.await?) })
}

/// The usual soft limit of 1024 is fewer than the connections that a node accepts.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(OPEN_FILES);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: current.map(|current| current.max(wanted)), maximum });
}

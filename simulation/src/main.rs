//! Whole pools on one thread: the production nodes and controllers, on simulated disks, links and clocks.
//!
//! Each seed runs in a process of its own, and always in the same way. See docs/testing.md.
//!
//! This crate tests the `ebb` program, and is not offered as a library.

mod checks;
mod clients;
mod cluster;
mod datasets;
mod disk;
mod endings;
mod entropy;
mod episodes;
mod faults;
mod job;
mod life;
mod network;
mod recovery;
mod run;
mod tally;
mod workers;
mod world;

use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use clap::Parser;
use parking_lot::Mutex;

use crate::endings::Ending;
use crate::episodes::Episode;
use crate::faults::Fault;
use crate::tally::Tally;

/// The allocator of the `ebb` program. With glibc's, a run spends a sixth of its time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A digest of every message of a run.
const TRACE: &str = "trace";
/// So many runs must between them have met every fault, episode and ending and all of [`EXPECTED`], or they prove
/// little.
const ENOUGH_RUNS: u64 = 200;
const EXPECTED: &[&str] = &[
    "restage",
    "encode",
    "checked: grown stripe",
    "rebuild",
    "move",
    "scrub",
    "compact",
    "torn write",
    "lost write",
    "refused write",
    "lost run",
    "NodeSick",
    "MetadataCopyReplaced",
    "checkpoint",
    "RecoveryEnded",
    "MapSuperseded",
    "VolumesAdopted",
    "OperatorCutOff",
    "OutageAllowed",
    "eviction",
    "restart of an outdated pod",
    "shared failure domains",
    "failed read",
    "failed write",
    "failed sync",
    "damage beside a destruction",
    "unreadable beyond the tolerance",
    "purged Dataset",
    "copy",
    "multipart upload",
    "aborted upload",
    "checked: Ready",
    "checked: Protected",
    "checked: equal copies",
    "checked: parity",
];
/// One seed in this many is run twice.
const REPLAYED: u64 = 25;
/// A run takes about a second, or ten in a debug build.
const MOST_CPU_TIME: Duration = Duration::from_secs(180);

#[derive(Parser)]
struct Arguments {
    /// Run this one seed. With EBB_LOG=info or debug, it tells what happens
    #[arg(long, conflicts_with_all = ["first", "count"])]
    seed: Option<u64>,
    #[arg(long, default_value_t = 0)]
    first: u64,
    #[arg(long, default_value_t = 200)]
    count: u64,
}

fn main() -> ExitCode {
    let Arguments { seed, first, count } = Arguments::parse();
    if !cfg!(debug_assertions) || !has_overflow_checks() {
        eprintln!("the simulator needs overflow checks and debug assertions: build it with `make simulator`");
        return ExitCode::FAILURE;
    }
    let Some(seed) = seed else { return many(first, count) };
    // A task that panics is a failure, though its node would go on.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1)
    }));
    entropy::seed(seed);
    std::thread::spawn(fail_if_spinning);
    // A new thread has drawn no random number yet.
    std::thread::Builder::new().stack_size(64 << 20).spawn(run::run).unwrap().join().unwrap()
}

/// Simulated time passes only while every task waits. So a task that spins stops it, and no deadline of the run comes.
fn fail_if_spinning() {
    while ebb_runtime::cpu_time() < MOST_CPU_TIME {
        std::thread::sleep(Duration::from_secs(1));
    }
    panic!("the run has used {MOST_CPU_TIME:?} of a processor: a task may be spinning");
}

/// Stable Rust has no `cfg` for this, so it overflows a sum, quietly, and sees whether that panics.
fn has_overflow_checks() -> bool {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| ()));
    let sum = std::panic::catch_unwind(|| std::hint::black_box(u8::MAX) + 1);
    std::panic::set_hook(hook);
    sum.is_err()
}

fn expected() -> impl Iterator<Item = String> {
    let faults = Fault::ALL.into_iter().map(|fault| format!("{fault:?}"));
    let episodes = Episode::all().into_iter().map(|episode| format!("{episode:?}"));
    let endings = Ending::ALL.into_iter().map(|ending| format!("{ending:?}"));
    EXPECTED.iter().map(ToString::to_string).chain(faults).chain(episodes).chain(endings)
}

fn one(seed: u64) -> Result<Tally, String> {
    let output = Command::new(std::env::current_exe().unwrap()).arg(format!("--seed={seed}")).output().unwrap();
    let tally = serde_json::from_slice(&output.stdout).ok().filter(|_| output.status.success());
    tally.ok_or_else(|| format!("{}: {}", output.status, String::from_utf8_lossy(&output.stderr).trim()))
}

fn many(first: u64, count: u64) -> ExitCode {
    let next = AtomicU64::new(first);
    let failed = AtomicU64::new(0);
    let totals = Mutex::new(Tally::new());
    let work = || {
        for seed in
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&seed| seed < first + count)
        {
            let is_repeatable = |tally: &Tally| !seed.is_multiple_of(REPLAYED) || one(seed).as_ref() == Ok(tally);
            match one(seed).and_then(|tally| Some(tally).filter(is_repeatable).ok_or("a second run differs".into())) {
                Ok(tally) => tally
                    .into_iter()
                    .filter(|(name, _)| name != TRACE)
                    .for_each(|(name, count)| *totals.lock().entry(name).or_default() += count),
                Err(cause) => {
                    failed.fetch_add(1, Ordering::Relaxed);
                    eprintln!("seed {seed} fails with {cause}");
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work)))
    });

    let failed = failed.into_inner();
    let totals = totals.into_inner();
    totals.iter().for_each(|(name, count)| println!("{count:>10}  {name}"));
    println!("{failed} of {count} simulated runs failed");
    let unmet = Vec::from_iter(expected().filter(|name| count >= ENOUGH_RUNS && !totals.contains_key(name)));
    if !unmet.is_empty() {
        eprintln!("no run met {unmet:?}");
    }
    if failed == 0 && unmet.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

//! The allocator is mimalloc. glibc's takes a tenth of the time of a small request, and gives large buffers back to
//! the kernel between one use and the next.
#![expect(unsafe_code)]

use std::cell::Cell;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

/// How often each thread gives up its empty pages.
const TRIM_EVERY: Duration = Duration::from_secs(2);
/// How often the process returns even what it has only just freed, which a busy node must then fault in again.
const PURGE_EVERY: Duration = Duration::from_secs(10);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
static PURGED: LazyLock<Mutex<Instant>> = LazyLock::new(|| Instant::now().into());

thread_local! {
    static TRIMMED: Cell<Instant> = Cell::new(Instant::now());
}

/// For a thread that is about to wait. mimalloc returns free memory only in the course of further allocations, so
/// without this a process at rest would stay near its peak.
pub fn trim() {
    if TRIMMED.get().elapsed() < TRIM_EVERY {
        return;
    }
    TRIMMED.set(Instant::now());
    let due = PURGED.try_lock().ok().filter(|last| last.elapsed() > PURGE_EVERY);
    let purges = due.map(|mut last| *last = Instant::now()).is_some();
    // SAFETY: it has no preconditions, and touches only free memory and the calling thread's own heap.
    unsafe { libmimalloc_sys::mi_collect(purges) }
}

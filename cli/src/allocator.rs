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
    let purges = claim_purge();
    // SAFETY: it has no preconditions, and touches only free memory and the calling thread's own heap.
    unsafe { libmimalloc_sys::mi_collect(purges) }
}

/// Whether a purge is due, and this thread is the one to make it.
fn claim_purge() -> bool {
    let Ok(mut last_purge) = PURGED.try_lock() else { return false };
    let is_due = last_purge.elapsed() > PURGE_EVERY;
    if is_due {
        *last_purge = Instant::now();
    }
    is_due
}

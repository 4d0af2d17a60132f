//! This process's only source of randomness. It stands in for the C library's, so a seed also fixes the order
//! of hash maps, the runtime's choices and the ids that nodes make up.
#![expect(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering};

static SEED: AtomicU64 = AtomicU64::new(0);
static DRAWN: AtomicU64 = AtomicU64::new(0);

pub fn seed(seed: u64) {
    SEED.store(seed, Ordering::Relaxed);
    DRAWN.store(0, Ordering::Relaxed);
}

/// # Safety
///
/// As for getrandom(2): `buffer` has room for `len` bytes.
// The name is meant to clash, and the signature is the C library's.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    for index in 0..len {
        let drawn = DRAWN.fetch_add(1, Ordering::Relaxed).to_le_bytes();
        let byte = xxhash_rust::xxh3::xxh3_64_with_seed(&drawn, SEED.load(Ordering::Relaxed)) as u8;
        // SAFETY: `index` is below `len`, for which the caller vouches.
        unsafe { buffer.add(index).write(byte) };
    }
    len as isize
}

//! The settings of glibc's allocator.
#![allow(unsafe_code)]

/// By default each thread that meets another gets a heap of its own, up to eight for each core, and every heap keeps
/// its own peak. Most of a node's threads wait for the disk, so one heap for each core is enough.
pub fn limit_heaps() {
    #[cfg(target_env = "gnu")]
    if let Ok(cores) = std::thread::available_parallelism() {
        // SAFETY: it takes two integers, and is called before there is a second thread.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores.get() as libc::c_int) };
    }
}

//! What the kernel's page cache holds. Neither call waits for the disk.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// The same on every architecture, from Linux 6.5.
const SYS_CACHESTAT: libc::c_long = 451;

/// Whether it has all of `range` that the file has. An older kernel cannot say, which counts as no.
pub(super) fn holds(file: &File, range: Range<u64>) -> bool {
    let page = rustix::param::page_size() as u64;
    let end = file.metadata().map_or(0, |metadata| metadata.len()).min(range.end);
    let asked = [range.start, end.saturating_sub(range.start)];
    let mut counts = [0u64; 5];
    // SAFETY: the kernel reads two 64-bit numbers and writes five, for which the arrays have room.
    let failed = unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), asked.as_ptr(), counts.as_mut_ptr(), 0) };
    failed == 0 && asked[1] > 0 && counts[0] >= end.div_ceil(page) - range.start / page
}

/// All of `range`, if it has that. A miss may start a read from the disk.
pub(super) fn read(file: &File, range: Range<u64>) -> Option<Vec<u8>> {
    let len = (range.end - range.start) as usize;
    let mut bytes = Vec::<u8>::with_capacity(len);
    let target = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: len };
    // SAFETY: the vector has room for `len` bytes, and is given that length only when the kernel has written them all.
    unsafe {
        let read = libc::preadv2(file.as_raw_fd(), &target, 1, range.start as libc::off_t, libc::RWF_NOWAIT);
        (read == len as isize).then(|| bytes.set_len(len))?;
    }
    Some(bytes)
}

//! The kernel's page cache: reading from it, going past it, and advising it. Only Linux has the calls for that.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod portable;
#[cfg(target_os = "linux")]
mod resident;

#[cfg(target_os = "linux")]
pub(super) use self::linux::{evict, open_direct, read, request};
#[cfg(not(target_os = "linux"))]
pub(super) use self::portable::{evict, open_direct, read, request};

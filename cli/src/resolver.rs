//! How a statically linked `ebb` looks up hosts and users.
//!
//! glibc loads a shared library for each source in `/etc/nsswitch.conf` that it lacks, such as `myhostname` or
//! `resolve`, and those libraries can crash a static program: <https://github.com/rust-lang/rust/issues/100711>.
#![expect(unsafe_code)]

use std::ffi::{c_char, c_int};

unsafe extern "C" {
    /// Replaces the sources of one database, for this process. glibc declares it in `nss.h`.
    fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
}

/// Confines a static program to the sources that are built into glibc. A dynamic one follows the system's settings.
///
/// Call this before any thread is started.
pub fn use_built_in_sources() {
    if !cfg!(target_feature = "crt-static") {
        return;
    }
    for (database, sources) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
        // SAFETY: both strings end in a NUL and are never freed, and no other thread is there to look anything up.
        // A failure leaves the system's sources in place.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
}

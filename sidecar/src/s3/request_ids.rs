//! Giving each request an id that no other in the pool's logs has.

use std::sync::atomic::{AtomicU64, Ordering};

use ebb_core::id::NodeId;
use ebb_core::meta::Route;
use ebb_protocol::transport::request_id::RequestId;
use ebb_runtime::now;

/// The ids count up from a hash of the node and the time of its start, so that two processes' ids lie far apart.
pub(super) struct RequestIds {
    next: AtomicU64,
}

impl RequestIds {
    pub fn new(node: NodeId) -> Self {
        let Route(hash) = Route::of(&[&node.0.to_be_bytes(), &now().0.to_be_bytes()]);
        Self { next: AtomicU64::new(hash) }
    }

    pub fn next(&self) -> RequestId {
        RequestId(self.next.fetch_add(1, Ordering::Relaxed))
    }
}

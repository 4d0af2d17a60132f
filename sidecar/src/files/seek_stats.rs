//! How much of what is read from the disk follows the read before it.

use ebb_core::extent::Extent;
use ebb_core::page::PAYLOAD_BYTES;
use ebb_runtime::serve::register;
use parking_lot::Mutex;
use prometheus::{IntCounter, Registry};

pub(super) struct SeekStats {
    last: Mutex<Option<Extent>>,
    sent: IntCounter,
    sequential: IntCounter,
    seeks: IntCounter,
}

impl SeekStats {
    pub fn new(registry: &Registry) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        Self {
            last: Mutex::default(),
            sent: counter("ebb_node_sent_bytes_total", "Bytes that were asked of the node's segments."),
            sequential: counter(
                "ebb_node_sequential_bytes_total",
                "Bytes in reads that began where the last had ended.",
            ),
            seeks: counter("ebb_node_seeks_total", "Reads that did not begin where the last had ended."),
        }
    }

    pub fn count(&self, read: Extent) {
        let follows =
            |last: Extent| last.segment == read.segment && last.end().abs_diff(read.offset) < PAYLOAD_BYTES as u64;
        self.sent.inc_by(read.len);
        if self.last.lock().replace(read).is_some_and(follows) {
            self.sequential.inc_by(read.len)
        } else {
            self.seeks.inc()
        }
    }
}

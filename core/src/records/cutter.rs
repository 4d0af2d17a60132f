//! Finding record boundaries at chosen places within one block.

use super::Scanner;

/// What must be known of the bytes before a block to find the records in it. A [`Placer`](super::Placer) makes one.
#[derive(Clone, Debug)]
pub struct Cutter {
    pub(super) scanner: Scanner,
    /// How many of the block's bytes `scanner` has passed.
    pub(super) scanned: usize,
    /// The record starts that the uploader has declared, counted from the block's start.
    pub(super) declared: Vec<usize>,
}

impl Cutter {
    /// The next boundary in `block` that shows at `target` or later. Targets must rise from one call to the next.
    pub fn boundary_from(&mut self, block: &[u8], target: usize) -> Option<usize> {
        if !self.declared.is_empty() {
            let earlier = self.declared.partition_point(|&start| start < target);
            return self.declared.get(earlier).copied().filter(|&start| start <= block.len());
        }
        while self.scanned < block.len() {
            let min_bytes = target.saturating_sub(self.scanned + 1);
            let step = self.scanner.scan(&block[self.scanned..], min_bytes as u64);
            self.scanned += step.taken;
            if let Some(bytes_ago) = step.boundary {
                return self.scanned.checked_sub(bytes_ago as usize);
            }
        }
        None
    }
}

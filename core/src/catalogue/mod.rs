//! A recovery group's catalogue: where its segments lie, and what is to be done about them.
//!
//! The catalogue is the only authority on which files matter. A node is listed for a segment before
//! it receives the file, and removes a file only when the catalogue does not list it.

mod encoder;
mod fill;
mod growth;
mod held;
mod reconcile;
mod record;
mod restage;
mod scan;
mod seal;
mod sweep;
mod task;
#[cfg(test)]
mod tests;

pub(crate) use fill::Fill;
pub use growth::{GrowingStripe, StripeNodes, stripe_leader};
pub use held::HeldFile;
pub use reconcile::{CatalogueDraft, FoundFile, Inventory};
pub use record::{DamagedCopy, ListedFile, Location, Piece, Seal, Segment, Staged, Stripe, StripeCode, Versioned};
pub use restage::Restaging;
pub use scan::CatalogueScan;
pub use seal::{MAX_APPEND_BYTES, Measure, SealChoice, choose_seal, shortest_seal};
pub use sweep::{Evidence, Fate, QUARANTINE_TIME, StoppedSweep, SweepStop, SweepTally, has_served_quarantine};
pub use task::{DataSegment, Engagement, ScheduledTask, Task};

use crate::id::{GroupId, NodeId, SegmentId, Uid};
use crate::meta::{Key, Route, Table, Totals, Txn};
use crate::pool::PoolMap;

/// A whole catalogue lies in one shard, so that a stripe commits in one transaction.
pub fn route(group: GroupId) -> Route {
    Route::of(&[b"catalogue", &group.0.to_be_bytes()])
}

/// The node that seals, encodes and repairs for `group`: the primary of its catalogue.
pub fn group_coordinator(map: &PoolMap, group: GroupId) -> Option<NodeId> {
    Some(map.replicas(map.shard_of(route(group))?)?.primary())
}

/// The prefix of the group's keys in `table`.
pub fn prefix(table: Table, group: GroupId) -> Key {
    Key::new(table).with(group.0.to_be_bytes())
}

pub fn segment_key(segment: SegmentId) -> Key {
    prefix(Table::Segment, segment.group).with(segment.uid.0)
}

pub fn stripe_key(group: GroupId, stripe: Uid) -> Key {
    prefix(Table::Stripe, group).with(stripe.0)
}

/// The start of every transaction on a catalogue: it advances the revision, which the group coordinator watches.
pub fn revise(group: GroupId) -> Txn {
    Txn::default().count(prefix(Table::Revision, group), Totals { count: 1, bytes: 0 })
}

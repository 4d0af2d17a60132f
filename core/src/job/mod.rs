//! Jobs: how input is split, when a job starts, who works on what, and the ledger that makes each record
//! count once.

pub mod admit;
pub mod cover;
mod dispatch;
pub mod health;
pub mod ledger;
mod place;
mod split;
pub mod stream;
#[cfg(test)]
mod tests;

pub use dispatch::{CLAIM_LIFETIME, Dispatch, Grant, Rules, Taker};
pub use place::{grow_workers, place_workers};
pub use split::{Cut, MAX_SLICE_BLOCKS, Packer, Slice, Slicer, Split};

/// The most splits in one job, which bounds its coordinator's memory.
pub const MAX_SPLITS: u32 = 4_000_000;
/// The most splits that one run of the command consumes, which keeps its commit within a transaction.
pub const MAX_RUN_SPLITS: usize = 4096;
/// The most objects that a job may pass over, which keeps their names within its status.
pub const MAX_BAD_OBJECTS: u16 = 500;

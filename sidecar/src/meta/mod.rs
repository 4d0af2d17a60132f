//! The metadata: ordered rows in shards, each kept by `tolerance + 1` replicas.
//!
//! A shard's primary orders transactions into batches, one in flight at a time, and acknowledges
//! a batch when every replica has synced it. Each replica checks every request against its own map, so a
//! primary that has been replaced can commit nothing; and it reads only under a lease that its
//! successor outwaits.

mod checked;
mod client;
mod committer;
mod discard;
mod dump;
mod error;
mod export;
mod file;
mod housekeeping;
mod journal;
mod label;
mod lease;
mod primary;
mod replica;
mod row;
mod scrub;
mod server;
mod shrink;
mod staging;
mod startup;
mod store;
mod sums;
#[cfg(test)]
mod tests;
mod wal;

pub(crate) use self::client::Meta;
pub use self::dump::{ShardCopy, dump_shards};
pub(crate) use self::export::Export;
pub(crate) use self::replica::import::Import;
pub(crate) use self::scrub::Scrub;
pub(crate) use self::server::{Primaries, start};
pub(crate) use self::store::Store;

//! The metadata: ordered rows in shards, each kept by `tolerance + 1` owners.
//!
//! A shard's first owner orders transactions into batches, one in flight at a time, and acknowledges
//! a batch when every owner has synced it. Each owner checks every request against its own map, so a
//! first owner that has been replaced can commit nothing; and it reads only under a lease that its
//! successor outwaits.

mod checked;
mod client;
mod copy;
mod discard;
mod dump;
mod error;
mod export;
mod file;
mod journal;
mod label;
mod leader;
mod lease;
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
mod upkeep;

pub(crate) use self::client::Meta;
pub(crate) use self::copy::import::Import;
pub use self::dump::{ShardCopy, dump_shards};
pub(crate) use self::export::Export;
pub(crate) use self::scrub::Scrub;
pub(crate) use self::server::{Leaders, start};
pub(crate) use self::store::Store;

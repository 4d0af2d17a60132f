//! Ebb's model and every decision, as plain functions.
//!
//! Nothing here reads a clock, opens a socket or draws a random number: callers pass those in.
//!
//! | subject | modules |
//! | --- | --- |
//! | The operator's decisions | [`pool`], [`ring`] for shards, [`placement`] for data, [`power`] |
//! | Segments and stripes | [`page`], [`extent`], [`codec`], [`band`], [`catalogue`] |
//! | Background work | [`maintenance`], [`repair`], [`reclaim`], [`checkpoint`], [`fsck`] |
//! | Metadata | [`meta`], [`group_commit`], [`object`] for the rows of S3, and [`tenant`] for teams and their quotas |
//! | Jobs | [`job`], and [`records`] for the formats of users' files |
//! | How Ebb's own rows and messages are written | [`mod@format`], [`wire`] |
//!
//! This crate is part of the `ebb` program. It is not offered as a library, and may change in any release.

pub mod band;
pub mod catalogue;
pub mod checkpoint;
pub mod codec;
pub mod extent;
pub mod format;
pub mod fsck;
pub mod group_commit;
pub mod id;
pub mod job;
pub mod maintenance;
pub mod meta;
pub mod object;
pub mod page;
pub mod placement;
pub mod pool;
pub mod power;
pub mod reclaim;
pub mod records;
pub mod repair;
pub mod ring;
pub mod tenant;
pub mod time;
pub mod wire;

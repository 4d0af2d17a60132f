//! Tests of whole nodes in one process, for what real processes cannot be made to show.

pub(crate) mod cluster;
mod datasets;
mod divergence;
mod links;
mod quotas;

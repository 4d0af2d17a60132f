//! What a node asks of the one that keeps the tenants' accounts, which is the primary of the directory's shard.
//!
//! These calls need pool version 2, as tenants do.

use ebb_core::id::Uid;
use minicbor::{Decode, Encode};

use super::calls;

/// Asks whether `bytes` more fit within the quota of the tenant that has `namespace`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AskQuota {
    #[n(0)]
    pub namespace: String,
    #[n(1)]
    pub bytes: u64,
    /// If the bytes fit, they are reserved under this id.
    #[n(2)]
    pub reservation: Option<Uid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum QuotaAnswer {
    #[n(0)]
    Fits,
    #[n(1)]
    Exceeds {
        #[n(0)]
        quota_bytes: u64,
        #[n(1)]
        used_bytes: u64,
    },
}

/// Says that a write has been committed or refused.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SettleQuota {
    #[n(0)]
    pub namespace: String,
    #[n(1)]
    pub bytes: u64,
    #[n(2)]
    pub reservation: Uid,
}

calls! {
    "quota.ask": AskQuota -> QuotaAnswer, within 20, brief |_| true;
    "quota.settle": SettleQuota -> (), within 3, brief |_| true;
}

//! Asking a group coordinator for a share of its group's rate, before each chunk of background work.

use ebb_core::catalogue;
use ebb_core::id::GroupId;
use ebb_core::repair::Urgency;
use ebb_protocol::calls::maintenance::{AskForBytes, RateToken};

use crate::Result;
use crate::peers::Peers;

/// Waits until `bytes` may be worked on, and fails if the work is to pause. Work without a token is not limited.
pub(crate) async fn spend(rate_token: Option<RateToken>, peers: &Peers, bytes: u64) -> Result<()> {
    let Some(rate_token) = rate_token else { return Ok(()) };
    loop {
        let is_granted = peers.call(rate_token.group_coordinator, &AskForBytes { rate_token, bytes }).await?;
        if is_granted {
            return Ok(());
        }
    }
}

/// Charges the first group. It waits for one answer only: the group coordinator itself may need the metadata to move.
pub(crate) async fn pay_for_metadata(peers: &Peers, bytes: u64) {
    let group = GroupId::default();
    if let Some(group_coordinator) = catalogue::group_coordinator(&peers.map(), group) {
        let rate_token = RateToken { group_coordinator, group, due: Urgency::Now };
        let _ = peers.call(group_coordinator, &AskForBytes { rate_token, bytes }).await;
    }
}

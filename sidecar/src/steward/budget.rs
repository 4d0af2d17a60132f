//! A group's rate for repair, scrub and compaction. Whoever does the work asks the steward for each chunk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue;
use ebb_core::id::GroupId;
use ebb_core::repair::{Pacer, Urgency};
use ebb_protocol::calls::upkeep::{Grant, Ticket};
use ebb_runtime::now;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::peers::Peers;
use crate::{Error, Node, Result};

/// How soon a waiting grant notices new orders.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Waits until `bytes` may be worked on. It fails if the work is to pause.
pub(crate) async fn spend(ticket: Option<Ticket>, node: &Node, bytes: u64) -> Result<()> {
    while let Some(ticket) = ticket
        && !node.peers.call(ticket.steward, &Grant { ticket, bytes }).await?
    {}
    Ok(())
}

/// Charges the first group. It waits for one answer only: the steward itself may need the metadata to move.
pub(crate) async fn pay_for_metadata(peers: &Peers, bytes: u64) {
    let group = GroupId::default();
    if let Some(steward) = catalogue::steward(&peers.map(), group) {
        let ticket = Ticket { steward, group, due: Urgency::Now };
        let _ = peers.call(steward, &Grant { ticket, bytes }).await;
    }
}

pub(super) struct Budgets {
    started: Instant,
    /// Waiting for a pacer's lock makes grants first come, first served.
    pacers: Mutex<HashMap<GroupId, Arc<tokio::sync::Mutex<Pacer>>>>,
}

impl Default for Budgets {
    fn default() -> Self {
        Self { started: Instant::now(), pacers: Mutex::default() }
    }
}

pub(super) async fn grant(node: Arc<Node>, Grant { ticket, bytes }: Grant) -> Result<bool> {
    let budgets = &node.steward.budgets;
    let pacer = budgets.pacers.lock().entry(ticket.group).or_default().clone();
    let wait = async {
        let mut pacer = pacer.lock().await;
        loop {
            let upkeep = node.steward.orders().upkeep(ticket.group);
            if catalogue::steward(&node.map(), ticket.group) != Some(node.id) || !upkeep.allows(ticket.due, now()) {
                return Err(Error::Unavailable("the work has been paused".into()));
            }
            match pacer.take(bytes, upkeep.rate, budgets.started.elapsed()) {
                Ok(()) => break,
                Err(wait) => tokio::time::sleep(wait.min(LOOK_INTERVAL)).await,
            }
        }
        node.steward.granted_bytes.inc_by(bytes);
        Ok(true)
    };
    tokio::time::timeout(LONGEST_WAIT, wait).await.unwrap_or(Ok(false))
}

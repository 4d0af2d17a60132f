//! Hearing at once that a job's last split is done or that a run has failed, and not at the next reconciliation.

use std::collections::HashMap;

use ebb_core::id::Uid;
use ebb_protocol::calls::jobs::AwaitNews;
use ebb_protocol::transport::Peer;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use tokio_util::task::AbortOnDropHandle;

use crate::names::ResourceName;

/// News that is dropped beyond this, or lost in any other way, only waits for the job's next reconciliation.
const MAX_UNREAD: usize = 256;

pub(super) struct JobNews {
    /// For each job that has workers, a call that its coordinator answers when there is news.
    calls: Mutex<HashMap<ResourceName, AbortOnDropHandle<()>>>,
    sender: broadcast::Sender<ResourceName>,
}

impl Default for JobNews {
    fn default() -> Self {
        Self { calls: Mutex::default(), sender: broadcast::Sender::new(MAX_UNREAD) }
    }
}

impl JobNews {
    /// Asks `coordinator` for the job's next news, unless an earlier call still waits.
    pub fn listen(&self, name: ResourceName, job: Uid, coordinator: Peer) {
        let mut calls = self.calls.lock();
        if calls.get(&name).is_some_and(|call| !call.is_finished()) {
            return;
        }
        let sender = self.sender.clone();
        let subject = name.clone();
        let call = ebb_runtime::spawn(async move {
            if coordinator.call(&AwaitNews { job }).await == Ok(true) {
                let _ = sender.send(subject);
            }
        });
        calls.insert(name, AbortOnDropHandle::new(call));
    }

    pub fn forget(&self, name: &ResourceName) {
        self.calls.lock().remove(name);
    }

    /// The names of the jobs that have news, from now on.
    pub fn subscribe(&self) -> BoxStream<'static, ResourceName> {
        let next = |mut receiver: broadcast::Receiver<ResourceName>| async move {
            loop {
                match receiver.recv().await {
                    Ok(name) => return Some((name, receiver)),
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return None,
                }
            }
        };
        stream::unfold(self.sender.subscribe(), next).boxed()
    }
}

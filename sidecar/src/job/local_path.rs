//! Offering the local path to the workers on this node's machine.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use ebb_protocol::calls::local_path::GetTicket;
use ebb_protocol::transport::local::{LocalListener, TicketKey};
use ebb_protocol::transport::{Access, Router};
use tokio_util::sync::CancellationToken;

use super::{Jobs, ledger_of};
use crate::Error;

#[derive(Default)]
pub(crate) struct LocalPath {
    /// The key is set once the socket has been made, so it also says that the path is open.
    ticket_key: OnceLock<Arc<TicketKey>>,
}

impl LocalPath {
    pub fn routes(self: &Arc<Self>, router: &mut Router) {
        router.route_raw(Access::Job, self, async |local_path: Arc<Self>, caller, GetTicket, _| {
            let key =
                local_path.ticket_key.get().ok_or_else(|| Error::NotFound("the node has no local path".into()))?;
            Ok((key.issue(ledger_of(caller)?.0), Bytes::new()))
        });
    }

    pub fn is_open(&self) -> bool {
        self.ticket_key.get().is_some()
    }

    /// Makes the socket in `volume`, and gives the task that serves it until `stop`. A volume may be full, or have a
    /// file system without sockets. The task then ends at once, and workers use TLS.
    pub fn open(
        &self,
        volume: &Path,
        router: Arc<Router>,
        jobs: Jobs,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + use<> {
        let serving = LocalListener::bind(volume).map(|listener| {
            let key = self.ticket_key.get_or_init(|| TicketKey::generate().into());
            listener.serve(key.clone(), router, jobs, stop.cancelled_owned())
        });
        async move {
            match serving {
                Ok(serving) => serving.await,
                Err(error) => {
                    tracing::warn!(%error, "cannot make the socket of the local path, so workers will use TLS")
                }
            }
        }
    }
}

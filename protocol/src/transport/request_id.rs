//! The id by which one request of a client is followed through the logs of all the nodes that work on it.
//!
//! As the [deadline](super::deadline) does, the id belongs to the task, and each call takes it along to its handler.

use std::fmt;

use minicbor::{Decode, Encode};
use tracing::{Instrument, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct RequestId(#[n(0)] pub u64);

/// Sixteen hexadecimal digits, as S3 has them.
impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016X}", self.0)
    }
}

tokio::task_local! {
    static CURRENT: Option<RequestId>;
}

/// Makes `work` part of the request `id`, if there is one. Its calls and its lines in the log then carry the id.
pub fn within<F: Future>(id: Option<RequestId>, work: F) -> impl Future<Output = F::Output> {
    let span = match id {
        Some(id) => tracing::info_span!("request", %id),
        None => Span::none(),
    };
    CURRENT.scope(id, work).instrument(span)
}

/// The request that this task works on. A task that it spawns must be given the id through [`within`].
pub fn current() -> Option<RequestId> {
    CURRENT.try_with(|id| *id).ok().flatten()
}

//! The calls of the [local path](crate::transport::local), between a worker and the node on its machine.

use ebb_core::records::Format;
use minicbor::{Decode, Encode};

use super::calls;
use super::worker::{ReadSplit, SplitCursor};
use crate::Passage;
use crate::transport::local::Ticket;

/// Asks a node for a ticket to its local path. This call is made over TLS, where the worker's certificate names its job.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetTicket;

/// Has the node write a split's next bytes into the pipe that comes with the call, for as long as they are verbatim.
///
/// Unlike every other call, this one must not be repeated: if it fails, nobody knows what the pipe has been given.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Deliver {
    #[n(0)]
    pub read: ReadSplit,
    #[n(1)]
    pub format: Format,
    #[n(2)]
    pub passage: Passage,
}

/// The reply's body has the last of the delivered bytes if the pipe had no room for them. The caller writes those.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Delivered {
    /// How far the input has come, with the reply's body.
    #[n(0)]
    pub passage: Passage,
    /// `None` at the end of the split.
    #[n(1)]
    pub next: Option<SplitCursor>,
    #[n(2)]
    pub local_bytes: u64,
    /// The bytes at `next` are not verbatim, or could not be read at once. A [`ReadSplit`] gets them, or says why not.
    #[n(3)]
    pub needs_read: bool,
}

calls! {
    "worker.ticket": GetTicket -> Ticket, within 5;
    "worker.deliver": Deliver -> Delivered, within 15;
}

//! Reading another node's clock.

use ebb_core::time::Timestamp;
use minicbor::{Decode, Encode};

use super::calls;

/// Asks for the time by the node's wall clock. Release 1 does not answer it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetTime;

calls! {
    "node.time": GetTime -> Timestamp, within 3, brief |_| true;
}

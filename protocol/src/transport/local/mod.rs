//! The local path: calls from a worker to the node on its machine, over a Unix socket in the node's volume.
//!
//! These calls need no encryption, and can hand the node a pipe. A connection carries one call:
//!
//! 1. The node sends one byte, so that a worker never hands its pipe to a node that has stopped or hung.
//! 2. The worker sends its [`Ticket`], with a pipe if the call needs one.
//! 3. The request and the reply follow as frames, like those under TLS.
//!
//! Every worker on the machine can reach the socket. The ticket says which job it works for, as a certificate would.

mod client;
mod server;
mod socket;
#[cfg(test)]
mod tests;
mod ticket;

pub use self::client::{LocalConnection, LocalSocket};
pub use self::server::{Deliverer, LocalListener};
pub use self::ticket::{Ticket, TicketKey};

/// The folder in a node's volume that has the socket, and nothing else. It is all of the volume that a worker sees.
pub const FOLDER: &str = "local";
const SOCKET: &str = "node.sock";
const GREETING: u8 = b'e';

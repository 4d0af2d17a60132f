//! Carrying calls between components, over mutual TLS.
//!
//! A [`Peer`] makes calls, and a [`Router`] answers them. Between the two, a connection begins with a handshake that
//! settles its version, and then carries frames in that version's dialect. Callers and handlers never see which.
//!
//! A worker and the node on its machine also have a [`local`] path, with no TLS.

mod client;
pub mod deadline;
pub(crate) mod dialect;
mod frame;
mod handshake;
mod link;
pub mod local;
mod message;
pub mod request_id;
mod router;
mod server;
#[cfg(test)]
mod tests;

pub use self::client::{Client, Link, Network, Peer};
pub(crate) use self::handshake::protocol_names;
pub use self::message::{Message, Reply, Request};
pub use self::router::{Access, Router};
pub use self::server::serve;

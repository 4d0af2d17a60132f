//! Calls between components, over mutual TLS.
//!
//! A call may be delivered twice, and a caller that gives up does not stop it. So every call is safe to
//! repeat, and every handler runs to its end.

mod client;
mod frame;
mod link;
mod server;
mod stream;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::client::{Client, Link, Network, Peer};
pub use self::frame::Frame;
pub(crate) use self::server::{Access, Router};

/// A request. Its shape is fixed once released: a new shape takes a new method.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    const METHOD: &'static str;
    const TIMEOUT: Duration;
    type Reply: Serialize + DeserializeOwned + Send;

    /// Whether it is frequent and its reply is short, so that it should share a connection.
    fn is_brief(&self) -> bool {
        false
    }
}

/// Declares calls as `"method": Request -> Reply, within SECONDS;`, with `, brief |call| …` for [`Call::is_brief`].
macro_rules! calls {
    ($($method:literal: $call:ident -> $reply:ty, within $seconds:literal $(, brief $brief:expr)?;)*) => {$(
        impl $crate::rpc::Call for $call {
            const METHOD: &'static str = $method;
            const TIMEOUT: std::time::Duration = std::time::Duration::from_secs($seconds);
            type Reply = $reply;
            $(fn is_brief(&self) -> bool {
                let is_brief: fn(&Self) -> bool = $brief;
                is_brief(self)
            })?
        }
    )*};
}
pub(crate) use calls;

//! Every call, by subject. Each file ends with the list of its methods, their replies and their timeouts.
//!
//! A call may be delivered twice, and a caller that gives up does not stop it. So every call but
//! [`local_path::Deliver`] is safe to repeat, and every handler runs to its end.
//! Bulk bytes travel beside a request or a reply, as its body, and are never encoded.

pub mod checkpoints;
pub mod clock;
pub mod control;
pub mod datasets;
pub mod jobs;
pub mod local_path;
pub mod maintenance;
pub mod metadata;
pub mod quotas;
pub mod segments;
pub mod worker;

use std::time::Duration;

use minicbor::{Decode, Encode};

/// A request. It and its reply may gain optional fields. Any other change takes a new method.
pub trait Call: Encode<()> + for<'b> Decode<'b, ()> + Send + Sync + 'static {
    const METHOD: &'static str;
    /// How long a caller waits for the reply, or for each item of a stream.
    const TIMEOUT: Duration;
    type Reply: Encode<()> + for<'b> Decode<'b, ()> + Send + 'static;

    /// Whether it is frequent and its reply is short, so that it should share a connection.
    fn is_brief(&self) -> bool {
        false
    }
}

/// A call that is answered by a series of replies. Its handler stops when the caller does, so it must change nothing.
///
/// Release 1 has no streams, and gives or takes only the first item. So each item says how to go on after it.
pub trait StreamCall: Call {}

/// Declares calls as `"method": Request -> Reply, within SECONDS;`, with `, brief |call| …` for [`Call::is_brief`].
macro_rules! calls {
    ($($method:literal: $call:ident -> $reply:ty, within $seconds:literal $(, brief $brief:expr)?;)*) => {$(
        impl $crate::calls::Call for $call {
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

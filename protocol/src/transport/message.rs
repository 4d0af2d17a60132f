//! Requests and replies, as they are within a process.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::format::tagged;
use minicbor::{Decode, Encode};

use super::deadline;
use super::request_id::{self, RequestId};
use crate::calls::Call;
use crate::{Error, Result};

/// A call or a reply in the tagged encoding, and bulk bytes as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub head: Bytes,
    pub body: Bytes,
}

impl Message {
    pub(crate) fn new(head: &impl Encode<()>, body: Bytes) -> Self {
        Self { head: tagged::to_vec(head).into(), body }
    }

    pub(crate) fn open<T: for<'b> Decode<'b, ()>>(self) -> Result<(T, Bytes)> {
        Ok((tagged::from_slice("message", &self.head)?, self.body))
    }
}

pub type Reply = Result<Message>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub method: Cow<'static, str>,
    /// What is left of the caller's [`deadline`], if it has one.
    pub time_left: Option<Duration>,
    /// The client's request that the call serves, if it serves just one.
    pub client_request: Option<RequestId>,
    pub message: Message,
}

impl Request {
    /// It fails if the task's deadline has passed.
    pub(crate) fn new<C: Call>(call: &C, body: Bytes) -> Result<Self> {
        let time_left = deadline::time_left();
        if time_left == Some(Duration::ZERO) {
            return Err(Error::Unavailable("the request has run out of time".into()));
        }
        let client_request = request_id::current();
        Ok(Self { method: C::METHOD.into(), time_left, client_request, message: Message::new(call, body) })
    }
}

/// How long to wait for a reply to `C` from now.
pub(super) fn patience<C: Call>() -> Duration {
    deadline::time_left().map_or(C::TIMEOUT, |left| left.min(C::TIMEOUT))
}

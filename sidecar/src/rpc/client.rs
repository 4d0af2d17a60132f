//! The calling side.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::NodeId;
use futures::future::BoxFuture;
use tokio::time::timeout;

use super::Call;
use super::frame::{Frame, SMALL_BYTES};
use crate::tls::{Credentials, Keyring};
use crate::{Error, Result};

/// What carries calls: mutual TLS over TCP, or a simulation.
pub trait Network: Send + Sync {
    /// The node at `address` must prove that it is `node`.
    fn link(self: Arc<Self>, address: &str, node: NodeId) -> Arc<dyn Link>;
}

pub trait Link: Send + Sync {
    /// Only calls that are `brief` may hold up others.
    fn round_trip(&self, request: Frame, brief: bool) -> BoxFuture<'_, io::Result<Frame>>;
    /// A call has failed, so the next should not use what it did.
    fn reset(&self) {}
}

#[derive(Clone)]
pub struct Client(pub Arc<dyn Network>);

impl Client {
    pub fn new(credentials: &Credentials) -> Result<Self> {
        Ok(Self(Keyring::new(credentials.clone())?))
    }

    pub fn peer(&self, address: &str, node: NodeId) -> Peer {
        Peer { link: self.0.clone().link(address, node), address: address.into(), node }
    }
}

#[derive(Clone)]
pub struct Peer {
    link: Arc<dyn Link>,
    address: Arc<str>,
    node: NodeId,
}

impl Peer {
    pub fn address(&self) -> &str {
        &self.address
    }

    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply> {
        Ok(self.exchange(call, Bytes::new()).await?.0)
    }

    /// A call with bulk bytes in either direction.
    pub async fn exchange<C: Call>(&self, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        let request = Frame::request(call, body);
        let brief = call.is_brief() && request.head.len() + request.body.len() <= SMALL_BYTES;
        let reply = timeout(C::TIMEOUT, self.link.round_trip(request, brief)).await;
        match reply.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(reply) => reply.into_reply(),
            Err(error) => {
                self.link.reset();
                Err(Error::Unavailable(format!("node {} at {} does not answer: {error}", self.node, self.address)))
            }
        }
    }
}

//! The calling side.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::NodeId;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::frame::SMALL_BYTES;
use super::message::patience;
use super::{Reply, Request};
use crate::calls::{Call, StreamCall};
use crate::tls::{Credentials, Keyring};
use crate::{Error, Result};

/// What carries calls: mutual TLS over TCP, or a simulation.
pub trait Network: Send + Sync {
    /// The node at `address` must prove that it is `node`.
    fn link(self: Arc<Self>, address: &str, node: NodeId) -> Arc<dyn Link>;
}

/// The way to one node. An I/O error means that no reply came.
pub trait Link: Send + Sync {
    /// Only calls that are `brief` may hold up others.
    fn round_trip(&self, request: Request, brief: bool) -> BoxFuture<'_, io::Result<Reply>>;
    /// The node sends no faster than the items are taken, and stops when the stream is dropped.
    fn stream(self: Arc<Self>, request: Request) -> BoxStream<'static, io::Result<Reply>>;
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
        let request = Request::new(call, body)?;
        let brief = call.is_brief() && request.message.head.len() + request.message.body.len() <= SMALL_BYTES;
        match timeout(patience::<C>(), self.link.round_trip(request, brief)).await {
            Ok(Ok(reply)) => reply?.open(),
            Ok(Err(error)) => Err(self.give_up(error)),
            Err(_) => Err(self.give_up(io::ErrorKind::TimedOut.into())),
        }
    }

    /// The replies to `call`, each with its body. The stream ends after an error.
    pub fn stream<C: StreamCall>(&self, call: &C) -> BoxStream<'static, Result<(C::Reply, Bytes)>> {
        let items = match Request::new(call, Bytes::new()) {
            Ok(request) => self.link.clone().stream(request),
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        let next = |(peer, mut items): (Self, BoxStream<'static, io::Result<Reply>>)| async move {
            match timeout(patience::<C>(), items.try_next()).await {
                Ok(Ok(Some(reply))) => Ok(Some((reply?.open()?, (peer, items)))),
                Ok(Ok(None)) => Ok(None),
                Ok(Err(error)) => Err(peer.give_up(error)),
                Err(_) => Err(peer.give_up(io::ErrorKind::TimedOut.into())),
            }
        };
        stream::try_unfold((self.clone(), items), next).boxed()
    }

    fn give_up(&self, error: io::Error) -> Error {
        self.link.reset();
        let Self { node, address, .. } = self;
        if error.kind() == io::ErrorKind::Unsupported {
            Error::Incompatible(format!("node {node} at {address} is of another release: {error}"))
        } else {
            Error::Unavailable(format!("node {node} at {address} does not answer: {error}"))
        }
    }
}

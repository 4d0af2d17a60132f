//! The answering side: who may make which call, and the loop that serves a connection.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use super::frame::{Frame, malformed};
use super::{Call, stream};
use crate::host::spawn;
use crate::tls::{Identity, Keyring};
use crate::{Error, Result, serve};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_CONNECTIONS: usize = 4096;
/// On one connection. Further ones are not read until a reply has been sent.
const MAX_CALLS: usize = 4096;

/// Who may make a call.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Access {
    Operator,
    /// The pool's nodes, and its operator.
    Pool,
    Job,
}

impl Access {
    fn admits(self, caller: Identity) -> bool {
        matches!(
            (self, caller),
            (Self::Operator | Self::Pool, Identity::Operator)
                | (Self::Pool, Identity::Node(_))
                | (Self::Job, Identity::Job(_))
        )
    }
}

type Handler = Box<dyn Fn(Identity, &[u8], Bytes) -> Result<BoxFuture<'static, Frame>> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Router(HashMap<&'static str, (Access, Handler)>);

impl Router {
    pub fn route<S, C, F>(&mut self, access: Access, state: &S, handler: impl Fn(S, C) -> F + Send + Sync + 'static)
    where
        S: Clone + Send + Sync + 'static,
        C: Call,
        F: Future<Output = Result<C::Reply>> + Send + 'static,
    {
        self.route_raw(access, state, move |state, _, call, _| {
            handler(state, call).map_ok(|reply| (reply, Bytes::new()))
        });
    }

    /// For a handler that needs to know its caller, or that takes or gives bulk bytes.
    pub fn route_raw<S, C, F>(
        &mut self,
        access: Access,
        state: &S,
        handler: impl Fn(S, Identity, C, Bytes) -> F + Send + Sync + 'static,
    ) where
        S: Clone + Send + Sync + 'static,
        C: Call,
        F: Future<Output = Result<(C::Reply, Bytes)>> + Send + 'static,
    {
        let state = state.clone();
        let handler: Handler = Box::new(move |caller, call, body| {
            let call = postcard::from_bytes(call).map_err(malformed)?;
            Ok(handler(state.clone(), caller, call, body).map(Frame::reply).boxed())
        });
        assert!(self.0.insert(C::METHOD, (access, handler)).is_none(), "{} is routed twice", C::METHOD);
    }

    fn start(&self, caller: Identity, request: Frame) -> Result<BoxFuture<'static, Frame>> {
        let (method, call) = postcard::take_from_bytes::<&str>(&request.head).map_err(malformed)?;
        match self.0.get(method) {
            Some((access, handler)) if access.admits(caller) => handler(caller, call, request.body),
            Some(_) => Err(Error::Denied(format!("{caller} may not call {method}"))),
            None => Err(Error::Invalid(format!("this release has no call {method:?}"))),
        }
    }

    /// A node's call to itself.
    pub async fn call_locally<C: Call>(&self, caller: Identity, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        spawn(self.start(caller, Frame::request(call, body))?).await?.into_reply()
    }

    pub fn answer(&self, caller: Identity, request: Frame) -> BoxFuture<'static, Frame> {
        self.start(caller, request).unwrap_or_else(|error| std::future::ready(Frame::reply::<()>(Err(error))).boxed())
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener, keyring: Arc<Keyring>) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        loop {
            let (stream, slot) = serve::accept(&listener, &slots).await;
            let (router, keyring) = (self.clone(), keyring.clone());
            spawn(async move {
                if let Err(error) = router.converse(&keyring, stream).await {
                    tracing::debug!(%error, "a peer's connection ended");
                }
                drop(slot);
            });
        }
    }

    async fn converse(&self, keyring: &Keyring, stream: TcpStream) -> io::Result<()> {
        let (caller, stream) = timeout(HANDSHAKE_TIMEOUT, stream::accept(keyring, stream)).await??;
        let ((mut reader, mut writer), (replies, mut queue)) = (tokio::io::split(stream), mpsc::unbounded_channel());
        let limit = if let Identity::Job(_) = caller { 1 } else { MAX_CALLS };
        let slots = Arc::new(Semaphore::new(limit));
        let receive = async move {
            loop {
                let slot = slots.clone().acquire_owned().await.expect("the semaphore is never closed");
                let (number, request) = timeout(IDLE_TIMEOUT, Frame::receive(&mut reader)).await??;
                let (handler, replies) = (self.answer(caller, request), replies.clone());
                spawn(async move {
                    let reply = std::panic::AssertUnwindSafe(handler).catch_unwind().await;
                    let failed = |_| Frame::reply::<()>(Err(Error::Unavailable("the call was interrupted".into())));
                    drop(replies.send(((number, reply.unwrap_or_else(failed)), slot)));
                });
            }
        };
        // It ends when no more calls can come, and the last has been answered.
        let send = async {
            loop {
                let (frames, _slots): (Vec<_>, Vec<_>) = Frame::gather(&mut queue).await.into_iter().unzip();
                if frames.is_empty() {
                    return Ok(());
                }
                timeout(IDLE_TIMEOUT, Frame::send(&frames, &mut writer)).await??;
            }
        };
        let received = receive.map(|ended: io::Result<()>| Ok::<_, io::Error>(ended));
        tokio::try_join!(received, send)?.0
    }
}

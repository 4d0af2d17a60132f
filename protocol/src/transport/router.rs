//! Which handler answers a call, and who may make it.

use std::collections::HashMap;

use bytes::Bytes;
use ebb_runtime::spawn;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use tokio::time::{Instant, timeout};

use super::message::patience;
use super::{Message, Reply, Request, deadline, request_id};
use crate::calls::{Call, StreamCall};
use crate::tls::Identity;
use crate::{Error, Result};

/// Who may make a call.
#[derive(Clone, Copy, Debug)]
pub enum Access {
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

/// A handler that has been given its call.
enum Work {
    One(BoxFuture<'static, Reply>),
    Stream(BoxStream<'static, Reply>),
}

impl Work {
    async fn first_reply(work: Result<Self>) -> Reply {
        match work? {
            Self::One(reply) => reply.await,
            Self::Stream(mut items) => match items.next().await {
                Some(reply) => reply,
                None => Err(Error::NotFound("the stream is empty".into())),
            },
        }
    }
}

type Handler = Box<dyn Fn(Identity, Message) -> Result<Work> + Send + Sync>;

#[derive(Default)]
pub struct Router(HashMap<&'static str, (Access, Handler)>);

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
        let handler = move |caller, message: Message| {
            let (call, body) = message.open()?;
            let reply = handler(state.clone(), caller, call, body).map_ok(|(reply, body)| Message::new(&reply, body));
            Ok(Work::One(reply.boxed()))
        };
        self.add(C::METHOD, access, Box::new(handler));
    }

    /// For a handler that gives a series of replies, each with its body.
    pub fn route_stream<S, C, R>(
        &mut self,
        access: Access,
        state: &S,
        handler: impl Fn(S, Identity, C) -> R + Send + Sync + 'static,
    ) where
        S: Clone + Send + Sync + 'static,
        C: StreamCall,
        R: Stream<Item = Result<(C::Reply, Bytes)>> + Send + 'static,
    {
        let state = state.clone();
        let handler = move |caller, message: Message| {
            let (call, _) = message.open()?;
            let items = handler(state.clone(), caller, call).map_ok(|(reply, body)| Message::new(&reply, body));
            Ok(Work::Stream(items.boxed()))
        };
        self.add(C::METHOD, access, Box::new(handler));
    }

    fn add(&mut self, method: &'static str, access: Access, handler: Handler) {
        assert!(self.0.insert(method, (access, handler)).is_none(), "{method} is routed twice");
    }

    /// The name of `method`, if it is routed.
    pub(super) fn method(&self, method: &str) -> Option<&'static str> {
        self.0.get_key_value(method).map(|(name, _)| *name)
    }

    fn start(&self, caller: Identity, Request { method, message, .. }: Request) -> Result<Work> {
        match self.0.get(&*method) {
            Some((access, handler)) if access.admits(caller) => handler(caller, message),
            Some(_) => Err(Error::Denied(format!("{caller} may not call {method}"))),
            None => Err(Error::Incompatible(format!("release {} has no call {method:?}", env!("CARGO_PKG_VERSION")))),
        }
    }

    /// The reply to `request`. Of a stream, that is the first item.
    pub fn answer(&self, caller: Identity, request: Request) -> impl Future<Output = Reply> + Send + use<> {
        let until = deadline_of(&request);
        let client_request = request.client_request;
        let method = request.method.clone();
        let work = self.start(caller, request);
        let reply = async move {
            let reply = Work::first_reply(work).await;
            if client_request.is_some() {
                let error = reply.as_ref().err().map(tracing::field::display);
                tracing::debug!(%caller, %method, error, "a call has been answered");
            }
            reply
        };
        request_id::within(client_request, deadline::until(until, reply))
    }

    /// All replies to `request`, up to the first error.
    pub fn answer_stream(&self, caller: Identity, request: Request) -> BoxStream<'static, Reply> {
        let until = deadline_of(&request);
        let client_request = request.client_request;
        let items = match self.start(caller, request) {
            Ok(Work::Stream(items)) => items,
            Ok(Work::One(reply)) => reply.into_stream().boxed(),
            Err(error) => stream::iter([Err(error)]).boxed(),
        };
        let next = move |mut items: BoxStream<'static, Reply>| {
            let item = async move { Ok(items.try_next().await?.map(|item| (item, items))) };
            request_id::within(client_request, deadline::until(until, item))
        };
        stream::try_unfold(items, next).boxed()
    }

    /// A node's call to itself.
    pub async fn call_locally<C: Call>(&self, caller: Identity, call: &C, body: Bytes) -> Result<(C::Reply, Bytes)> {
        let work = spawn(self.answer(caller, Request::new(call, body)?));
        let too_late = |_| Error::Unavailable(format!("{caller} has not answered its own call {} in time", C::METHOD));
        let ended = timeout(patience::<C>(), work).await.map_err(too_late)?;
        let reply = ended?;
        reply?.open()
    }

    /// A node's stream from itself.
    pub fn stream_locally<C: StreamCall>(
        &self,
        caller: Identity,
        call: &C,
    ) -> BoxStream<'static, Result<(C::Reply, Bytes)>> {
        match Request::new(call, Bytes::new()) {
            Ok(request) => self.answer_stream(caller, request).map(|item| item?.open()).boxed(),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }
}

fn deadline_of(request: &Request) -> Option<Instant> {
    request.time_left.and_then(|left| Instant::now().checked_add(left))
}

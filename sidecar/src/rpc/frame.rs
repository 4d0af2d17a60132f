//! The wire format: a [`Prefix`], a head in postcard and a body of raw bytes.
//!
//! A request's head is its method and then the call. A reply's head is a `Result`.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};
use ebb_core::wire::Prefix;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::Call;
use crate::{Error, Result};

/// Smaller bodies are sent together with their head, and with other frames.
pub(super) const SMALL_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Frame {
    pub head: Bytes,
    pub body: Bytes,
}

/// A frame with the number of its call.
pub(super) type Numbered = (u32, Frame);

pub(super) fn malformed(error: postcard::Error) -> Error {
    Error::Invalid(format!("a message is malformed: {error}"))
}

impl Frame {
    fn new(head: &impl Serialize, body: Bytes) -> Self {
        Self { head: postcard::to_stdvec(head).expect("messages are plain data").into(), body }
    }

    pub(crate) fn request<C: Call>(call: &C, body: Bytes) -> Self {
        Self::new(&(C::METHOD, call), body)
    }

    pub(crate) fn reply<R: Serialize>(result: Result<(R, Bytes)>) -> Self {
        match result {
            Ok((reply, body)) => Self::new(&Ok::<_, Error>(reply), body),
            Err(error) => Self::new(&Err::<R, _>(error), Bytes::new()),
        }
    }

    pub(crate) fn into_reply<R: DeserializeOwned>(self) -> Result<(R, Bytes)> {
        Ok((postcard::from_bytes::<Result<R>>(&self.head).map_err(malformed)??, self.body))
    }

    /// Sends `frames` in as few writes as their sizes allow.
    pub(super) async fn send(frames: &[Numbered], stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut gathered = Vec::new();
        for (call, Self { head, body }) in frames {
            Prefix { call: *call, head: head.len() as u32, body: body.len() as u32 }.write(&mut gathered);
            gathered.extend_from_slice(head);
            let (small, large) = if body.len() <= SMALL_BYTES { (&body[..], &[][..]) } else { (&[][..], &body[..]) };
            gathered.extend_from_slice(small);
            if gathered.len() >= SMALL_BYTES || !large.is_empty() {
                stream.write_all(&gathered).await?;
                stream.write_all(large).await?;
                gathered.clear();
            }
        }
        stream.write_all(&gathered).await?;
        stream.flush().await
    }

    /// Waits for frames, and lets the tasks that are ready add theirs. There are none once the queue has closed.
    pub(super) async fn gather<T>(queue: &mut mpsc::UnboundedReceiver<T>) -> Vec<T> {
        let mut frames = Vec::from_iter(queue.recv().await);
        tokio::task::yield_now().await;
        frames.extend(std::iter::from_fn(|| queue.try_recv().ok()));
        frames
    }

    pub(super) async fn receive(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Numbered> {
        let mut prefix = [0; Prefix::BYTES];
        stream.read_exact(&mut prefix).await?;
        let prefix = Prefix::read(prefix).map_err(io::Error::other)?;
        let mut bytes = BytesMut::with_capacity(prefix.rest()).limit(prefix.rest());
        while bytes.has_remaining_mut() {
            if stream.read_buf(&mut bytes).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut body = bytes.into_inner().freeze();
        Ok((prefix.call, Self { head: body.split_to(prefix.head as usize), body }))
    }
}

//! What the head of a frame holds, in each version.
//!
//! In version 2 it is an [`Envelope`], and then the call or the reply. In version 1 it is postcard: a request is its
//! method and then the call, and a reply is a `Result`. Those heads are translated here, at the edge of the process.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::format::{Version, tagged, v1};
use minicbor::{Decode, Encode};

pub(crate) use super::frame::Frame;
use super::request_id::RequestId;
use super::{Message, Reply, Request};
use crate::{Error, Result};

#[derive(Encode, Decode)]
enum Envelope<'a> {
    #[n(0)]
    Request {
        #[b(0)]
        method: &'a str,
        #[n(1)]
        replies: Replies,
        #[n(2)]
        time_left: Option<Duration>,
        #[n(3)]
        client_request: Option<RequestId>,
    },
    /// The reply, or one item of a stream.
    #[n(1)]
    Reply,
    /// It also ends a stream.
    #[n(2)]
    Failure(#[n(0)] Error),
    #[n(3)]
    EndOfStream,
}

/// What a caller expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Replies {
    #[n(0)]
    One,
    #[n(1)]
    Stream,
}

/// [`Envelope::Reply`] in the tagged encoding.
const REPLY_ENVELOPE: &[u8] = &[0x82, 1, 0x80];

/// The first byte of a version 1 reply.
const V1_OK: u8 = 0;
const V1_ERR: u8 = 1;

/// Version 1 has no streams, deadlines or request ids, and asks for one reply whatever `replies` says.
pub(crate) fn write_request(version: Version, request: &Request, replies: Replies) -> Result<Frame> {
    let Request { method, time_left, client_request, message } = request;
    if version == Version::V1 {
        let start = postcard::to_stdvec(&**method).expect("a text can be written to memory");
        let head = v1_call(method)?.write_request(&message.head, start)?;
        return Ok(Frame::new(version, head.into(), message.body.clone()));
    }
    let envelope = Envelope::Request { method, replies, time_left: *time_left, client_request: *client_request };
    Ok(seal(version, &envelope, message.clone()))
}

/// `known` gives a method's name as a constant, if it has one, which saves copying it.
pub(crate) fn read_request(frame: Frame, known: impl Fn(&str) -> Option<&'static str>) -> Result<(Request, Replies)> {
    let name = |method: &str| known(method).map_or_else(|| Cow::Owned(method.into()), Cow::Borrowed);
    if frame.version == Version::V1 {
        let (method, call) = postcard::take_from_bytes::<&str>(&frame.head).map_err(unreadable)?;
        let message =
            Message { head: v1_call(method)?.read_request(call).map_err(unreadable)?.into(), body: frame.body };
        return Ok((Request { method: name(method), time_left: None, client_request: None, message }, Replies::One));
    }
    match unseal(&frame)? {
        (Envelope::Request { method, replies, time_left, client_request }, message) => {
            Ok((Request { method: name(method), time_left, client_request, message }, replies))
        }
        _ => Err(unreadable("it is not a request")),
    }
}

pub(crate) fn write_reply(version: Version, method: &str, reply: Reply) -> Frame {
    let message = match reply {
        Ok(message) if version == Version::V1 => message,
        Ok(message) => return seal(version, &Envelope::Reply, message),
        Err(error) => return write_failure(version, error),
    };
    match v1_call(method).and_then(|call| Ok(call.write_reply(&message.head, vec![V1_OK])?)) {
        Ok(head) => Frame::new(version, head.into(), message.body),
        Err(error) => write_failure(version, error),
    }
}

pub(crate) fn write_failure(version: Version, error: Error) -> Frame {
    if version != Version::V1 {
        return seal(version, &Envelope::Failure(error), Message::default());
    }
    let head = postcard::to_extend(&error_to_v1(error), vec![V1_ERR]).expect("a text can be written to memory");
    Frame::new(version, head.into(), Bytes::new())
}

pub(crate) fn write_end_of_stream(version: Version) -> Frame {
    seal(version, &Envelope::EndOfStream, Message::default())
}

pub(crate) fn read_reply(method: &str, frame: Frame) -> Reply {
    read_item(method, frame)?.ok_or_else(|| unreadable("it ends a stream that was not asked for"))
}

/// `None` at the end of a stream.
pub(crate) fn read_item(method: &str, frame: Frame) -> Result<Option<Message>> {
    if frame.version == Version::V1 {
        return match &frame.head[..] {
            [V1_OK, reply @ ..] => {
                let head = v1_call(method)?.read_reply(reply).map_err(unreadable)?;
                Ok(Some(Message { head: head.into(), body: frame.body }))
            }
            [V1_ERR, error @ ..] => Err(postcard::from_bytes(error).map_or_else(unreadable, error_from_v1)),
            _ => Err(unreadable("it is not a reply")),
        };
    }
    match unseal(&frame)? {
        (Envelope::Reply, message) => Ok(Some(message)),
        (Envelope::Failure(error), _) => Err(error),
        (Envelope::EndOfStream, _) => Ok(None),
        (Envelope::Request { .. }, _) => Err(unreadable("it is not a reply")),
    }
}

fn seal(version: Version, envelope: &Envelope, Message { head, body }: Message) -> Frame {
    // The commonest envelope is always the same, and is spared an allocation.
    let lead = if let Envelope::Reply = envelope { REPLY_ENVELOPE.into() } else { tagged::to_vec(envelope).into() };
    Frame { version, lead, head, body }
}

fn unseal(frame: &Frame) -> Result<(Envelope<'_>, Message)> {
    let mut decoder = minicbor::Decoder::new(&frame.head);
    let envelope = decoder.decode().map_err(unreadable)?;
    Ok((envelope, Message { head: frame.head.slice(decoder.position()..), body: frame.body.clone() }))
}

/// TLS has delivered the bytes as they were sent, so the sender is of a release that does not fit.
fn unreadable(cause: impl std::fmt::Display) -> Error {
    Error::Incompatible(format!("a message from another release cannot be read: {cause}"))
}

fn v1_call(method: &str) -> Result<v1::Call> {
    v1::Call::named(method).ok_or_else(|| Error::Incompatible(format!("release 0.1.0 has no call {method:?}")))
}

fn error_to_v1(error: Error) -> v1::Error {
    match error {
        // Of release 1's kinds, this alone is taken neither for lost data nor for a job that can never succeed.
        Error::Unavailable(cause) | Error::Incompatible(cause) => v1::Error::Unavailable(cause),
        Error::Full(cause) => v1::Error::Full(cause),
        Error::Damaged(cause) => v1::Error::Damaged(cause),
        Error::NotFound(cause) => v1::Error::NotFound(cause),
        Error::Denied(cause) => v1::Error::Denied(cause),
        Error::Invalid(cause) => v1::Error::Invalid(cause),
        Error::Moved(cause) => v1::Error::Moved(cause),
        Error::Io(cause) => v1::Error::Io(cause),
    }
}

fn error_from_v1(error: v1::Error) -> Error {
    match error {
        // Release 1 calls a newer format damage, and only its words tell the two apart.
        v1::Error::Damaged(cause) if cause.ends_with(": upgrade Ebb") => Error::Incompatible(cause),
        v1::Error::Unavailable(cause) => Error::Unavailable(cause),
        v1::Error::Full(cause) => Error::Full(cause),
        v1::Error::Damaged(cause) => Error::Damaged(cause),
        v1::Error::NotFound(cause) => Error::NotFound(cause),
        v1::Error::Denied(cause) => Error::Denied(cause),
        v1::Error::Invalid(cause) => Error::Invalid(cause),
        v1::Error::Moved(cause) => Error::Moved(cause),
        v1::Error::Io(cause) => Error::Io(cause),
    }
}

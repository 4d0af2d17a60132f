//! Release 0.1.0's formats, frozen. Every later release reads them, and writes them for a pool at version 1.
//!
//! That release, which errors call "release 1", wrote postcard: a bare sequence of fields, with neither names nor
//! numbers. Ebb keeps no second set of types for that. A `Schema` lists the fields that a type had, and the bytes
//! are translated by it to and from the tagged encoding. A field's position in the list is its `#[n(…)]` number, and
//! so is a variant's. For example, the schema of [`Totals`](crate::meta::Totals) is:
//!
//! ```text
//! Struct(&[("count", Signed), ("bytes", Signed)])    // the fields #[n(0)] and #[n(1)]
//! ```
//!
//! | file | holds |
//! | --- | --- |
//! | `schema` | The terms in which schemas are written |
//! | `records`, `messages` | The schema of each record and of each call |
//! | `to_tagged`, `to_postcard` | The translation in each direction |
//! | `map` | The pool map, which is JSON and needs no schema |
//!
//! # When a type gains a field
//!
//! Nothing here is ever changed. The new field's number is beyond the end of its type's schema, and so:
//!
//! - in whatever release 0.1.0 wrote, the field is read as `None`;
//! - a message to release 0.1.0 is sent without the field;
//! - a record in which the field is set cannot be stored at pool version 1: [`FormatError::NeedsUpgrade`].
//!
//! `protocol/golden/1` holds bytes that release 0.1.0 wrote, and tests compare with those.

pub(crate) mod map;
mod messages;
mod records;
mod schema;
mod to_postcard;
mod to_tagged;

use self::schema::Schema;
use self::to_postcard::NewerFields;
use super::FormatError;

/// The first byte of each of release 0.1.0's records.
pub(super) const VERSION_BYTE: u8 = 1;

/// What errors call a request or a reply.
const MESSAGE: &str = "message";

fn read_postcard(name: &'static str, schema: &Schema, postcard: &[u8]) -> Result<Vec<u8>, FormatError> {
    to_tagged::translate(schema, postcard).map_err(|error| FormatError::Malformed { name, cause: error.to_string() })
}

/// Translates a record of release 0.1.0, after its version byte, to the tagged encoding.
pub(super) fn read_record(name: &'static str, postcard: &[u8]) -> Result<Vec<u8>, FormatError> {
    let Some(schema) = records::schema_of(name) else {
        return Err(FormatError::Malformed { name, cause: "release 1 had no such record".into() });
    };
    read_postcard(name, schema, postcard)
}

/// Translates a record from the newest format. It fails if that would lose anything.
pub fn downgrade_record(name: &'static str, record: &[u8]) -> Result<Vec<u8>, FormatError> {
    let refuse = |cause: String| FormatError::NeedsUpgrade { name, cause };
    let Some(schema) = records::schema_of(name) else {
        return Err(refuse("release 1 has no such record".into()));
    };
    let after_version_byte = record.get(1..).unwrap_or_default();
    to_postcard::translate(schema, after_version_byte, NewerFields::Refuse, vec![VERSION_BYTE])
        .map_err(|error| refuse(error.to_string()))
}

/// One of release 0.1.0's calls. Its heads are translated without the fields that release 0.1.0 lacks.
#[derive(Clone, Copy)]
pub struct Call {
    request: &'static Schema,
    reply: &'static Schema,
}

impl Call {
    /// `None` if release 0.1.0 has no such call.
    pub fn named(method: &str) -> Option<Self> {
        let (_, request, reply) = messages::CALLS.iter().find(|(name, ..)| *name == method)?;
        Some(Self { request, reply })
    }

    /// Translates the head of a request to the tagged encoding.
    pub fn read_request(self, postcard: &[u8]) -> Result<Vec<u8>, FormatError> {
        read_postcard(MESSAGE, self.request, postcard)
    }

    /// Translates the head of a reply to the tagged encoding.
    pub fn read_reply(self, postcard: &[u8]) -> Result<Vec<u8>, FormatError> {
        read_postcard(MESSAGE, self.reply, postcard)
    }

    /// Translates the head of a request to postcard, and appends it to `start`.
    pub fn write_request(self, tagged: &[u8], start: Vec<u8>) -> Result<Vec<u8>, FormatError> {
        write_message(self.request, tagged, start)
    }

    /// Translates the head of a reply to postcard, and appends it to `start`.
    pub fn write_reply(self, tagged: &[u8], start: Vec<u8>) -> Result<Vec<u8>, FormatError> {
        write_message(self.reply, tagged, start)
    }
}

fn write_message(schema: &Schema, tagged: &[u8], start: Vec<u8>) -> Result<Vec<u8>, FormatError> {
    let written = to_postcard::translate(schema, tagged, NewerFields::Omit, start);
    written.map_err(|error| FormatError::NeedsUpgrade { name: MESSAGE, cause: error.to_string() })
}

/// Release 0.1.0's kinds of error. A reply that failed is the number 1, the number of the kind, and a text.
#[derive(serde::Serialize, serde::Deserialize)]
pub enum Error {
    Unavailable(String),
    Full(String),
    Damaged(String),
    NotFound(String),
    Denied(String),
    Invalid(String),
    Moved(String),
    Io(String),
}

//! The terms in which release 0.1.0's layouts are described, and what can go wrong in translating by them.

use std::convert::Infallible;

/// The layout of a value in release 0.1.0. The names of fields and variants are those that release 0.1.0 used. They are
/// there for the reader: only their positions count.
pub(super) enum Schema {
    Bool,
    /// A `u8`. Postcard writes wider numbers in another way.
    Byte,
    /// An unsigned number of 16 to 64 bits. Postcard writes all of those alike.
    Unsigned,
    Signed,
    F32,
    F64,
    Text,
    /// Any number of bytes, after their count.
    Bytes,
    /// Sixteen bytes: an id or an MD5 digest.
    Bytes16,
    /// A time that stood for an [`Urgency`](crate::repair::Urgency). See [`DUE_NOW`] and [`DUE_NEVER`].
    Due,
    Optional(&'static Schema),
    List(&'static Schema),
    /// The schema of the keys, and that of the values.
    Map(&'static Schema, &'static Schema),
    Tuple(&'static [Schema]),
    Struct(&'static [(&'static str, Schema)]),
    /// Each variant with its fields.
    Enum(&'static [(&'static str, &'static [Schema])]),
    /// Marks a schema that contains itself, so that the depth of a value can be limited.
    Nested(&'static Schema),
}

/// The [`Schema::Due`] of work that runs at once.
pub(super) const DUE_NOW: u64 = 0;
/// The [`Schema::Due`] of work that runs only while the pool is quiet.
pub(super) const DUE_NEVER: u64 = u64::MAX;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Postcard(#[from] postcard::Error),
    #[error(transparent)]
    Decode(#[from] minicbor::decode::Error),
    #[error(transparent)]
    Encode(#[from] minicbor::encode::Error<Infallible>),
    #[error("release 1 has no variant {0}")]
    Variant(u32),
    #[error("release 1 has no field {0}")]
    NewerField(u64),
    #[error("a field that release 1 requires is missing")]
    MissingField,
    #[error("it is nested more than {MAX_NESTING} deep")]
    TooDeep,
}

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

/// How often a schema may contain itself. Release 0.1.0 did so once at most.
pub(super) const MAX_NESTING: usize = 16;

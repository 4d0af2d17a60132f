//! Translating a value of a known shape between postcard and the tagged encoding.

use std::convert::Infallible;

use minicbor::data::Type;
use minicbor::{Decoder, Encoder};
use serde::{Deserialize, Serialize};

use crate::repair::Urgency;
use crate::time::Timestamp;

/// The layout of a value in release 1. The names are those that release 1 used, and only errors show them.
pub(super) enum Shape {
    Bool,
    /// A `u8`. Postcard writes wider numbers in another way.
    Byte,
    Unsigned,
    Signed,
    F32,
    F64,
    Text,
    /// Any number of bytes, after their count.
    Bytes,
    /// Sixteen bytes: an id or an MD5 digest.
    Bytes16,
    /// A time that stood for an [`Urgency`]: zero was "now", and the greatest number was "never".
    Due,
    Optional(&'static Shape),
    List(&'static Shape),
    Map(&'static Shape, &'static Shape),
    Tuple(&'static [Shape]),
    Struct(&'static [(&'static str, Shape)]),
    /// Each variant with its fields.
    Enum(&'static [(&'static str, &'static [Shape])]),
    /// A shape that contains itself.
    Nested(&'static Shape),
}

/// What becomes of a field that was added after release 1 and has a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewerFields {
    Omit,
    Refuse,
}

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

type Result<T = ()> = std::result::Result<T, Error>;

/// How often a shape may contain itself. Release 1 did so once at most.
const MAX_NESTING: usize = 16;

impl Shape {
    pub fn to_tagged(&self, postcard: &[u8]) -> Result<Vec<u8>> {
        let output = Encoder::new(Vec::with_capacity(2 * postcard.len()));
        let mut reader = Reader { input: postcard, output, nesting: 0 };
        reader.value(self)?;
        Ok(reader.output.into_writer())
    }

    /// Appends the value to `output`.
    pub fn to_postcard(&self, tagged: &[u8], newer_fields: NewerFields, output: Vec<u8>) -> Result<Vec<u8>> {
        let mut writer = Writer { input: Decoder::new(tagged), output, newer_fields };
        writer.value(self)?;
        Ok(writer.output)
    }
}

/// Reads postcard, and writes the tagged encoding.
struct Reader<'a> {
    input: &'a [u8],
    output: Encoder<Vec<u8>>,
    nesting: usize,
}

impl<'a> Reader<'a> {
    fn take<T: Deserialize<'a>>(&mut self) -> Result<T> {
        let (value, rest) = postcard::take_from_bytes(self.input)?;
        self.input = rest;
        Ok(value)
    }

    fn put(&mut self, value: impl minicbor::Encode<()>) -> Result {
        Ok(self.output.encode(value)?.ok()?)
    }

    fn put_bytes(&mut self, bytes: &[u8]) -> Result {
        Ok(self.output.bytes(bytes)?.ok()?)
    }

    fn copy<T: Deserialize<'a> + minicbor::Encode<()>>(&mut self) -> Result {
        let value: T = self.take()?;
        self.put(value)
    }

    fn value(&mut self, shape: &Shape) -> Result {
        match shape {
            Shape::Bool => self.copy::<bool>(),
            Shape::Byte => self.copy::<u8>(),
            Shape::Unsigned => self.copy::<u64>(),
            Shape::Signed => self.copy::<i64>(),
            Shape::F32 => self.copy::<f32>(),
            Shape::F64 => self.copy::<f64>(),
            Shape::Text => self.copy::<&str>(),
            Shape::Bytes => {
                let bytes = self.take()?;
                self.put_bytes(bytes)
            }
            Shape::Bytes16 => {
                let bytes: [u8; 16] = self.take()?;
                self.put_bytes(&bytes)
            }
            Shape::Due => match self.take()? {
                0 => self.put(Urgency::Now),
                u64::MAX => self.put(Urgency::WhenQuiet),
                time => self.put(Urgency::By(Timestamp(time))),
            },
            Shape::Optional(inner) => {
                let is_present: bool = self.take()?;
                if is_present { self.value(inner) } else { Ok(self.output.null()?.ok()?) }
            }
            Shape::List(item) => {
                let count = self.take()?;
                self.output.array(count)?;
                (0..count).try_for_each(|_| self.value(item))
            }
            Shape::Map(key, value) => {
                let count = self.take()?;
                self.output.map(count)?;
                for _ in 0..count {
                    self.value(key)?;
                    self.value(value)?;
                }
                Ok(())
            }
            Shape::Tuple(fields) => self.fields(fields.iter()),
            Shape::Struct(fields) => self.fields(fields.iter().map(|(_, field)| field)),
            Shape::Enum(variants) => {
                let index: u32 = self.take()?;
                let (_, fields) = variants.get(index as usize).ok_or(Error::Variant(index))?;
                self.output.array(2)?.u32(index)?;
                self.fields(fields.iter())
            }
            Shape::Nested(inner) => {
                self.nesting += 1;
                if self.nesting > MAX_NESTING { Err(Error::TooDeep) } else { self.value(inner) }
            }
        }
    }

    fn fields<'s>(&mut self, mut fields: impl ExactSizeIterator<Item = &'s Shape>) -> Result {
        self.output.array(fields.len() as u64)?;
        fields.try_for_each(|field| self.value(field))
    }
}

/// Reads the tagged encoding, and writes postcard.
struct Writer<'a> {
    input: Decoder<'a>,
    output: Vec<u8>,
    newer_fields: NewerFields,
}

impl<'a> Writer<'a> {
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        postcard::to_io(value, &mut self.output)?;
        Ok(())
    }

    fn copy<T: minicbor::Decode<'a, ()> + Serialize>(&mut self) -> Result {
        let value: T = self.input.decode()?;
        self.put(&value)
    }

    /// Passes a `None`, if that is what comes next.
    fn skip_none(&mut self) -> Result<bool> {
        let is_none = self.input.datatype()? == Type::Null;
        if is_none {
            self.input.null()?;
        }
        Ok(is_none)
    }

    /// The encoder always gives a length, so a list without one is not from Ebb.
    fn known(length: Option<u64>) -> Result<u64> {
        length.ok_or_else(|| minicbor::decode::Error::message("a list has no length").into())
    }

    fn value(&mut self, shape: &Shape) -> Result {
        match shape {
            Shape::Bool => self.copy::<bool>(),
            Shape::Byte => self.copy::<u8>(),
            Shape::Unsigned => self.copy::<u64>(),
            Shape::Signed => self.copy::<i64>(),
            Shape::F32 => self.copy::<f32>(),
            Shape::F64 => self.copy::<f64>(),
            Shape::Text => self.copy::<&str>(),
            Shape::Bytes => {
                let bytes = self.input.bytes()?;
                self.put(&bytes.len())?;
                self.output.extend_from_slice(bytes);
                Ok(())
            }
            Shape::Bytes16 => {
                let bytes: minicbor::bytes::ByteArray<16> = self.input.decode()?;
                self.put(&*bytes)
            }
            Shape::Due => match self.input.decode()? {
                Urgency::Now => self.put(&0u64),
                Urgency::By(time) => self.put(&time.0),
                Urgency::WhenQuiet => self.put(&u64::MAX),
            },
            Shape::Optional(inner) => {
                let is_present = !self.skip_none()?;
                self.put(&is_present)?;
                if is_present { self.value(inner) } else { Ok(()) }
            }
            Shape::List(item) => {
                let count = Self::known(self.input.array()?)?;
                self.put(&count)?;
                (0..count).try_for_each(|_| self.value(item))
            }
            Shape::Map(key, value) => {
                let count = Self::known(self.input.map()?)?;
                self.put(&count)?;
                for _ in 0..count {
                    self.value(key)?;
                    self.value(value)?;
                }
                Ok(())
            }
            Shape::Tuple(fields) => self.fields(fields.iter()),
            Shape::Struct(fields) => self.fields(fields.iter().map(|(_, field)| field)),
            Shape::Enum(variants) => {
                self.input.array()?;
                let index = self.input.u32()?;
                let (_, fields) = variants.get(index as usize).ok_or(Error::Variant(index))?;
                self.put(&index)?;
                self.fields(fields.iter())
            }
            Shape::Nested(inner) => self.value(inner),
        }
    }

    /// The tagged encoding leaves out the fields at the end that are `None`.
    fn fields<'s>(&mut self, fields: impl ExactSizeIterator<Item = &'s Shape>) -> Result {
        let written = Self::known(self.input.array()?)?;
        let in_release_1 = fields.len() as u64;
        for (tag, field) in (0..).zip(fields) {
            match field {
                _ if tag < written => self.value(field)?,
                Shape::Optional(_) => self.put(&false)?,
                _ => return Err(Error::MissingField),
            }
        }
        for tag in in_release_1..written {
            if self.skip_none()? {
                continue;
            }
            if self.newer_fields == NewerFields::Refuse {
                return Err(Error::NewerField(tag));
            }
            self.input.skip()?;
        }
        Ok(())
    }
}

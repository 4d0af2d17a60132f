//! Translating the tagged encoding to release 0.1.0's postcard.

use minicbor::Decoder;
use minicbor::data::Type;
use serde::Serialize;

use super::schema::{DUE_NEVER, DUE_NOW, Error, Result, Schema};
use crate::repair::Urgency;

/// What becomes of a field that was added after release 0.1.0 and has a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewerFields {
    Omit,
    Refuse,
}

/// Appends the translation of `tagged` to `output`.
pub(super) fn translate(schema: &Schema, tagged: &[u8], newer_fields: NewerFields, output: Vec<u8>) -> Result<Vec<u8>> {
    let mut translator = Translator { input: Decoder::new(tagged), output, newer_fields };
    translator.value(schema)?;
    Ok(translator.output)
}

struct Translator<'a> {
    input: Decoder<'a>,
    output: Vec<u8>,
    newer_fields: NewerFields,
}

impl<'a> Translator<'a> {
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        postcard::to_io(value, &mut self.output)?;
        Ok(())
    }

    fn copy<T: minicbor::Decode<'a, ()> + Serialize>(&mut self) -> Result {
        let value: T = self.input.decode()?;
        self.put(&value)
    }

    /// Skips the next value if it is `None`, and says whether it was.
    fn skip_none(&mut self) -> Result<bool> {
        let is_none = self.input.datatype()? == Type::Null;
        if is_none {
            self.input.null()?;
        }
        Ok(is_none)
    }

    /// The encoder always gives a length, so a list without one is not from Ebb.
    fn require_length(length: Option<u64>) -> Result<u64> {
        length.ok_or_else(|| minicbor::decode::Error::message("a list has no length").into())
    }

    /// Translates the next value of the input.
    fn value(&mut self, schema: &Schema) -> Result {
        match schema {
            Schema::Bool => self.copy::<bool>(),
            Schema::Byte => self.copy::<u8>(),
            Schema::Unsigned => self.copy::<u64>(),
            Schema::Signed => self.copy::<i64>(),
            Schema::F32 => self.copy::<f32>(),
            Schema::F64 => self.copy::<f64>(),
            Schema::Text => self.copy::<&str>(),
            Schema::Bytes => {
                let bytes = self.input.bytes()?;
                self.put(&bytes.len())?;
                self.output.extend_from_slice(bytes);
                Ok(())
            }
            Schema::Bytes16 => {
                let bytes: minicbor::bytes::ByteArray<16> = self.input.decode()?;
                self.put(&*bytes)
            }
            Schema::Due => match self.input.decode()? {
                Urgency::Now => self.put(&DUE_NOW),
                Urgency::By(time) => self.put(&time.0),
                Urgency::WhenQuiet => self.put(&DUE_NEVER),
            },
            Schema::Optional(inner) => {
                let is_present = !self.skip_none()?;
                self.put(&is_present)?;
                if is_present { self.value(inner) } else { Ok(()) }
            }
            Schema::List(item) => {
                let count = Self::require_length(self.input.array()?)?;
                self.put(&count)?;
                for _ in 0..count {
                    self.value(item)?;
                }
                Ok(())
            }
            Schema::Map(key, value) => {
                let count = Self::require_length(self.input.map()?)?;
                self.put(&count)?;
                for _ in 0..count {
                    self.value(key)?;
                    self.value(value)?;
                }
                Ok(())
            }
            Schema::Tuple(fields) => self.fields(fields.iter()),
            Schema::Struct(fields) => self.fields(fields.iter().map(|(_, field)| field)),
            Schema::Enum(variants) => {
                // A variant is an array of two: its number, and the array of its fields.
                self.input.array()?;
                let index = self.input.u32()?;
                let (_, fields) = variants.get(index as usize).ok_or(Error::Variant(index))?;
                self.put(&index)?;
                self.fields(fields.iter())
            }
            Schema::Nested(inner) => self.value(inner),
        }
    }

    /// Translates the fields of a struct, a tuple or a variant. The input may have fewer than release 0.1.0, because
    /// the tagged encoding leaves out those at the end that are `None`. It has more if the type has grown.
    fn fields<'s>(&mut self, fields: impl ExactSizeIterator<Item = &'s Schema>) -> Result {
        let in_input = Self::require_length(self.input.array()?)?;
        let in_schema = fields.len() as u64;
        for (tag, field) in (0..).zip(fields) {
            if tag < in_input {
                self.value(field)?;
            } else if matches!(field, Schema::Optional(_)) {
                let is_present = false;
                self.put(&is_present)?;
            } else {
                return Err(Error::MissingField);
            }
        }
        self.skip_newer_fields(in_schema..in_input)
    }

    /// Skips the fields with these `tags`, which release 0.1.0 does not have.
    fn skip_newer_fields(&mut self, tags: std::ops::Range<u64>) -> Result {
        for tag in tags {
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

//! Translating release 0.1.0's postcard to the tagged encoding.

use minicbor::Encoder;
use serde::Deserialize;

use super::schema::{DUE_NEVER, DUE_NOW, Error, MAX_NESTING, Result, Schema};
use crate::repair::Urgency;
use crate::time::Timestamp;

pub(super) fn translate(schema: &Schema, postcard: &[u8]) -> Result<Vec<u8>> {
    let output = Encoder::new(Vec::with_capacity(2 * postcard.len()));
    let mut translator = Translator { input: postcard, output, nesting: 0 };
    translator.value(schema)?;
    Ok(translator.output.into_writer())
}

struct Translator<'a> {
    /// The postcard that has not been read yet.
    input: &'a [u8],
    output: Encoder<Vec<u8>>,
    /// How many [`Schema::Nested`] values have been entered.
    nesting: usize,
}

impl<'a> Translator<'a> {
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
                let bytes = self.take()?;
                self.put_bytes(bytes)
            }
            Schema::Bytes16 => {
                let bytes: [u8; 16] = self.take()?;
                self.put_bytes(&bytes)
            }
            Schema::Due => match self.take()? {
                DUE_NOW => self.put(Urgency::Now),
                DUE_NEVER => self.put(Urgency::WhenQuiet),
                time => self.put(Urgency::By(Timestamp(time))),
            },
            Schema::Optional(inner) => {
                let is_present: bool = self.take()?;
                if is_present { self.value(inner) } else { Ok(self.output.null()?.ok()?) }
            }
            Schema::List(item) => {
                let count = self.take()?;
                self.output.array(count)?;
                for _ in 0..count {
                    self.value(item)?;
                }
                Ok(())
            }
            Schema::Map(key, value) => {
                let count = self.take()?;
                self.output.map(count)?;
                for _ in 0..count {
                    self.value(key)?;
                    self.value(value)?;
                }
                Ok(())
            }
            Schema::Tuple(fields) => self.fields(fields.iter()),
            Schema::Struct(fields) => self.fields(fields.iter().map(|(_, field)| field)),
            Schema::Enum(variants) => {
                let index: u32 = self.take()?;
                let (_, fields) = variants.get(index as usize).ok_or(Error::Variant(index))?;
                // A variant is an array of two: its number, and the array of its fields.
                self.output.array(2)?.u32(index)?;
                self.fields(fields.iter())
            }
            Schema::Nested(inner) => {
                self.nesting += 1;
                if self.nesting > MAX_NESTING {
                    return Err(Error::TooDeep);
                }
                self.value(inner)
            }
        }
    }

    /// Translates the fields of a struct, a tuple or a variant. They become an array, indexed by their numbers.
    fn fields<'s>(&mut self, fields: impl ExactSizeIterator<Item = &'s Schema>) -> Result {
        self.output.array(fields.len() as u64)?;
        for field in fields {
            self.value(field)?;
        }
        Ok(())
    }
}

//! The tagged encoding: CBOR, in which each field and variant is known by the number in its `#[n(…)]` attribute.
//!
//! A reader skips fields that it does not know, and takes an optional field that is missing as `None`. Names may
//! change, unless the type is also stored as JSON. A number is never changed or used again.

use minicbor::{Decode, Decoder, Encode, decode};

use super::FormatError;

/// An empty buffer with room for most rows and message heads.
pub(super) fn buffer() -> Vec<u8> {
    Vec::with_capacity(128)
}

pub fn to_vec<T: Encode<()> + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = buffer();
    append(value, &mut bytes);
    bytes
}

pub fn append<T: Encode<()> + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    minicbor::encode(value, bytes).expect("plain data can be written to memory");
}

/// Decodes a value that errors call `name`. Rows have checksums and messages travel under TLS, so bytes that cannot be
/// decoded are taken to come from another release, and not to be damaged.
pub fn from_slice<'b, T: Decode<'b, ()>>(name: &'static str, bytes: &'b [u8]) -> Result<T, FormatError> {
    minicbor::decode(bytes).map_err(|error| FormatError::Unknown { name, cause: error.to_string() })
}

/// Decodes an optional field that holds an enum at any depth: `#[cbor(n(3), decode_with = "tagged::strictly")]`.
/// Without this, minicbor would read a variant that this release does not know as `None`.
pub fn strictly<'b, C, T: Decode<'b, C>>(decoder: &mut Decoder<'b>, context: &mut C) -> Result<T, decode::Error> {
    T::decode(decoder, context).map_err(decode::Error::message)
}

/// Encodes a field of type [`bytes::Bytes`](::bytes::Bytes): `#[cbor(n(1), with = "tagged::bytes")]`.
pub mod bytes {
    use bytes::Bytes;
    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decoder, Encoder};

    pub fn encode<C, W: Write>(
        value: &Bytes,
        encoder: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        encoder.bytes(value)?.ok()
    }

    pub fn decode<C>(decoder: &mut Decoder<'_>, _: &mut C) -> Result<Bytes, DecodeError> {
        decoder.bytes().map(Bytes::copy_from_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Encode, Decode)]
    struct Older {
        #[n(0)]
        size: u64,
    }

    #[derive(Debug, PartialEq, Encode, Decode)]
    struct Newer {
        #[n(0)]
        size: u64,
        #[n(1)]
        replica: Option<String>,
    }

    #[test]
    fn an_optional_field_can_be_added_without_a_new_version() {
        let newer = Newer { size: 7, replica: Some("team".into()) };
        assert_eq!(from_slice("row", &to_vec(&newer)), Ok(Older { size: 7 }));
        assert_eq!(from_slice("row", &to_vec(&Older { size: 7 })), Ok(Newer { size: 7, replica: None }));
    }
}

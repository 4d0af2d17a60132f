//! An object's row, which stays small however large the object is.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use minicbor::{Decode, Encode};

use super::{Checksum, ETag, MAX_HEADER_BYTES, Refusal};
use crate::extent::Extent;
use crate::format::{Record, tagged};
use crate::id::Uid;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Object {
    #[n(0)]
    pub size: u64,
    #[n(1)]
    pub etag: ETag,
    #[n(2)]
    pub modified: Timestamp,
    #[cbor(n(3), decode_with = "tagged::strictly")]
    pub checksum: Option<Checksum>,
    #[n(4)]
    pub headers: Headers,
    #[n(5)]
    pub layout: Layout,
    /// The record index of an object with an inline layout. Each part of any other object has its own.
    #[cbor(n(6), decode_with = "tagged::strictly")]
    pub record_index: Option<Box<crate::records::RecordIndex>>,
}

impl Record for Object {
    const NAME: &'static str = "object";
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Headers {
    /// User metadata and content headers, by their lower-case HTTP names.
    #[n(0)]
    fields: BTreeMap<String, String>,
    #[n(1)]
    pub tags: Tags,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Tags(#[n(0)] BTreeMap<String, String>);

impl Tags {
    const MAX_COUNT: usize = 10;
    const MAX_KEY_CHARS: usize = 128;
    const MAX_VALUE_CHARS: usize = 256;

    pub fn new(pairs: impl IntoIterator<Item = (String, String)>) -> Result<Self, Refusal> {
        let mut tags = BTreeMap::new();
        for (key, value) in pairs {
            let key_fits = (1..=Self::MAX_KEY_CHARS).contains(&key.chars().count());
            let value_fits = value.chars().count() <= Self::MAX_VALUE_CHARS;
            if !key_fits || !value_fits || tags.contains_key(&key) || tags.len() == Self::MAX_COUNT {
                return Err(Refusal::InvalidTags);
            }
            tags.insert(key, value);
        }
        Ok(Self(tags))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

impl Headers {
    pub fn new(fields: BTreeMap<String, String>, tags: Tags) -> Result<Self, Refusal> {
        let bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len()).sum();
        if bytes > MAX_HEADER_BYTES { Err(Refusal::HeadersTooLarge) } else { Ok(Self { fields, tags }) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

/// Where an object's extents are listed, or its bytes if it has no extents.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Layout {
    /// In the object's own row, which has room for [`Layout::INLINE_EXTENTS`].
    #[n(0)]
    Inline(#[n(0)] Vec<Extent>),
    #[n(1)]
    Parts(#[n(0)] Parts),
    /// A tiny object lies in its own row, where it is not padded to a page. From pool version 2.
    #[n(2)]
    Tiny(#[cbor(n(0), with = "tagged::bytes")] Bytes),
}

impl Layout {
    pub const INLINE_EXTENTS: usize = 16;

    /// The bytes in `range`, as far as the object has them, if it is [tiny](Self::Tiny).
    pub fn tiny_bytes(&self, range: Range<u64>) -> Option<Bytes> {
        let Self::Tiny(bytes) = self else { return None };
        let end = range.end.min(bytes.len() as u64);
        Some(bytes.slice(range.start.min(end) as usize..end as usize))
    }
}

/// Names the part rows that hold an object's extents. Their bytes never change.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Parts {
    #[n(0)]
    pub upload: Uid,
    #[n(1)]
    series: Vec<Series>,
}

/// Parts with consecutive numbers and one size. Most uploads are two of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
struct Series {
    #[n(0)]
    first: u16,
    #[n(1)]
    count: u16,
    #[n(2)]
    size: u64,
}

impl Parts {
    /// From each part's number and size, in order.
    pub fn new(upload: Uid, parts: impl IntoIterator<Item = (u16, u64)>) -> Self {
        let mut series = Vec::<Series>::new();
        for (number, size) in parts {
            match series.last_mut() {
                Some(last) if last.size == size && last.first + last.count == number => last.count += 1,
                _ => series.push(Series { first: number, count: 1, size }),
            }
        }
        Self { upload, series }
    }

    /// Each part's number, and the bytes of the object that it holds.
    pub fn ranges(&self) -> impl Iterator<Item = (u16, Range<u64>)> + use<> {
        let parts_of = |Series { first, count, size }| (first..first + count).map(move |number| (number, size));
        let parts = self.series.clone().into_iter().flat_map(parts_of);
        let mut end = 0;
        parts.map(move |(number, size)| {
            let start = end;
            end += size;
            (number, start..end)
        })
    }

    /// The parts that hold `range` of the object, each with the range within it.
    pub fn covering(&self, range: Range<u64>) -> impl Iterator<Item = (u16, Range<u64>)> + use<> {
        self.ranges().take_while(move |(_, part)| part.start < range.end).filter_map(move |(number, part)| {
            let from = range.start.max(part.start);
            let to = range.end.min(part.end);
            (from < to).then(|| (number, from - part.start..to - part.start))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_finds_its_parts_across_gaps_in_their_numbers() {
        let parts = Parts::new(Uid::default(), [(1, 10), (2, 10), (5, 10), (6, 3), (7, 0)]);
        assert_eq!(parts.covering(8..31).collect::<Vec<_>>(), [(1, 8..10), (2, 0..10), (5, 0..10), (6, 0..1)]);
        assert_eq!(parts.covering(20..30).collect::<Vec<_>>(), [(5, 0..10)]);
        assert_eq!(parts.covering(33..40).count(), 0);
    }

    #[test]
    fn the_row_of_the_largest_object_is_small() {
        let layout = Layout::Parts(Parts::new(Uid::default(), (1..=10_000).map(|number| (number, 500 << 20))));
        let etag = ETag { md5: [0; 16], parts: 10_000 };
        let object = Object {
            size: 5 << 40,
            etag,
            modified: Timestamp(0),
            checksum: None,
            headers: Headers::default(),
            layout,
            record_index: None,
        };
        assert!(object.to_bytes().len() < 80);
    }
}

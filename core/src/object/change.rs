//! The transactions that replace or remove a key's object on a condition. Plain writes use [`super::Overwrite`].
//!
//! Each checks the version of the row it was planned against, so the condition, the usage counter and
//! the retiring of old parts all hold at the moment of the commit.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::{Content, Headers, Layout, Object, Part, Parts, Refusal, rows};
use crate::format::{FormatError, Record};
use crate::id::Uid;
use crate::meta::{Key, Row, Totals, Txn};
use crate::time::Timestamp;

/// How long the part rows of a replaced object stay at least, so that a read that has begun can pin them.
pub const RETIRED_LIFETIME: Duration = Duration::from_secs(5);
/// How long a coordinator may be paused, and still not publish an object for a second time.
const PUBLISHED_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// How many resumes of its job a paused coordinator may miss, with the same guarantee.
const FENCED_RESUMES: usize = 16;
/// The most declared record starts in an object's own row.
const INLINE_STARTS: usize = 64;

/// Rows that nothing names any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Retired {
    /// The parts of this upload, in the same shard.
    #[n(0)]
    Parts(#[n(0)] Uid),
    /// The uploads and counters of this deleted bucket, in every shard.
    #[n(1)]
    Bucket(#[n(0)] Uid),
    /// The marks of what this job has published, in the same shard.
    #[n(2)]
    Published(#[n(0)] Uid),
}

impl Record for Retired {
    const NAME: &'static str = "retired row";
}

impl Retired {
    /// The longest that such rows are kept after they have been retired.
    pub(super) fn lifetime(self) -> Duration {
        match self {
            Self::Parts(_) => RETIRED_LIFETIME,
            Self::Bucket(_) => Duration::ZERO,
            Self::Published(_) => PUBLISHED_LIFETIME,
        }
    }

    /// Adds to `txn` the order to sweep these rows once it is `due`.
    pub fn at(self, due: Timestamp, txn: Txn) -> Txn {
        let (Self::Parts(id) | Self::Bucket(id) | Self::Published(id)) = self;
        txn.put(rows::retired(due, id), &self)
    }
}

/// The checks and writes by which `job` creates `key` once only, even if the object is deleted and a
/// coordinator that was paused then tries again. After each of its `resumes` it may do so anew.
pub fn publish_once(job: Uid, resumes: u32, key: &str, now: Timestamp, txn: Txn) -> Txn {
    let mark = |resumes: u32| rows::published(job).with(resumes.to_be_bytes()).with(key);
    let mut txn = txn.check(mark(resumes), None);
    for resume in (0..=resumes).rev().take(FENCED_RESUMES) {
        txn = txn.put(mark(resume), &super::Fence);
    }
    Retired::Published(job).at(now + PUBLISHED_LIFETIME, txn)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Match {
    Any,
    /// An ETag, without quotes.
    Tag(String),
}

/// What must be true of a key for a write to happen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// The key must hold an object that matches, as with `If-Match`.
    pub present: Option<Match>,
    /// The key must hold no object, as with `If-None-Match: *`.
    pub absent: bool,
}

impl Condition {
    pub const NONE: Self = Self { present: None, absent: false };
    pub const ABSENT: Self = Self { present: None, absent: true };

    pub fn test(&self, current: Option<&Object>) -> Result<(), Refusal> {
        match (current, &self.present) {
            (None, Some(_)) => Err(Refusal::NoSuchKey),
            (Some(_), _) if self.absent => Err(Refusal::PreconditionFailed),
            (Some(object), Some(Match::Tag(tag))) if *tag != object.etag.to_string() => {
                Err(Refusal::PreconditionFailed)
            }
            _ => Ok(()),
        }
    }
}

/// A key, and what it is believed to hold.
#[derive(Clone, Debug)]
pub struct KeyState {
    bucket: Uid,
    row: Key,
    /// The version of the key's row, and the object in it.
    current: Option<(Uid, Object)>,
}

impl KeyState {
    pub fn new(bucket: Uid, key: &str, found: Option<&Row>) -> Result<Self, FormatError> {
        let current = match found {
            Some(row) => Some((row.version, Object::from_bytes(&row.value)?)),
            None => None,
        };
        Ok(Self { bucket, row: rows::object(bucket, key), current })
    }

    pub fn object(&self) -> Option<&Object> {
        self.current.as_ref().map(|(_, object)| object)
    }

    /// Adds to `txn` what makes the key hold `new`, or nothing.
    pub fn set(&self, new: Option<&Object>, now: Timestamp, txn: Txn) -> Txn {
        let txn = txn.check(self.row.clone(), self.current.as_ref().map(|(version, _)| *version));
        let txn = match new {
            Some(object) => txn.put(self.row.clone(), object),
            None => txn.delete(self.row.clone()),
        };
        let txn = match self.object().map(|old| &old.layout) {
            Some(Layout::Parts(parts)) => Retired::Parts(parts.upload).at(now + RETIRED_LIFETIME, txn),
            _ => txn,
        };
        let count = |object: Option<&Object>| i64::from(object.is_some());
        let bytes = |object: Option<&Object>| object.map_or(0, |object| object.size as i64);
        let change = Totals { count: count(new) - count(self.object()), bytes: bytes(new) - bytes(self.object()) };
        txn.count(rows::usage(self.bucket), change)
    }
}

impl Object {
    /// The object that holds `content`, and the writes that must commit with it: a long list of
    /// extents goes to a part row under `fresh`, so that listings stay light.
    pub fn of(content: Content, headers: Headers, fresh: Uid, now: Timestamp) -> (Self, Txn) {
        let size = content.size;
        let etag = content.etag;
        let checksum = content.checksum.clone();
        let has_few_starts =
            content.record_index.as_ref().is_none_or(|record_index| record_index.starts.len() <= INLINE_STARTS);
        let fits_inline = content.extents.len() <= Layout::INLINE_EXTENTS && has_few_starts;
        let object = |layout, record_index| Self { size, etag, modified: now, checksum, headers, layout, record_index };
        if fits_inline {
            return (object(Layout::Inline(content.extents), content.record_index), Txn::default());
        }
        let part = Part { number: 1, modified: now, content };
        let txn = Txn::default().put(rows::part(fresh, part.number), &part);
        let layout = Layout::Parts(Parts::new(fresh, [(part.number, size)]));
        (object(layout, None), txn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extent::Extent;
    use crate::id::{GroupId, SegmentId};
    use crate::meta::{MAX_TXN_BYTES, Write};
    use crate::object::{ETag, MAX_EXTENTS};
    use crate::records::{Placer, ScanState};

    const NOW: Timestamp = Timestamp(1000);

    fn object(blocks: usize) -> (Object, Txn) {
        let segment = SegmentId { group: GroupId(1000), uid: Uid::default() };
        let extents = vec![Extent { segment, offset: 1 << 34, len: 8 << 20 }; blocks];
        let etag = ETag { md5: [0xab; 16], parts: 0 };
        let (mut record_index, _) = Placer::new(ScanState::start(Default::default(), 1), Vec::new()).finish();
        record_index.offsets = vec![1 << 34; blocks];
        let content = Content {
            size: blocks as u64 * (8 << 20),
            etag,
            checksum: None,
            extents,
            record_index: Some(record_index.into()),
        };
        Object::of(content, Headers::default(), Uid([3; 16]), NOW)
    }

    #[test]
    fn conditions_tell_a_missing_key_from_another_object() {
        let (object, _) = object(1);
        let tagged = |tag: &str| Condition { present: Some(Match::Tag(tag.into())), absent: false };
        assert_eq!(tagged(&"ab".repeat(16)).test(Some(&object)), Ok(()));
        assert_eq!(tagged("other").test(Some(&object)), Err(Refusal::PreconditionFailed));
        assert_eq!(tagged("other").test(None), Err(Refusal::NoSuchKey));
        assert_eq!(Condition::ABSENT.test(Some(&object)), Err(Refusal::PreconditionFailed));
        assert_eq!(Condition::ABSENT.test(None), Ok(()));
    }

    #[test]
    fn an_overwrite_counts_the_difference_and_retires_the_old_parts() {
        let bucket = Uid([1; 16]);
        let old = Row { version: Uid([2; 16]), value: object(17).0.to_bytes(), route: None };
        let txn = KeyState::new(bucket, "k", Some(&old)).unwrap().set(Some(&object(1).0), NOW, Txn::default());
        assert_eq!(txn.checks[0].version, Some(old.version));
        let change = Totals { count: 0, bytes: -(128 << 20) };
        assert!(txn.writes.contains(&Write::Add { key: rows::usage(bucket), change, route: None }));
        let retired = rows::retired(NOW + RETIRED_LIFETIME, Uid([3; 16]));
        let value = Retired::Parts(Uid([3; 16])).to_bytes();
        assert!(txn.writes.contains(&Write::Put { key: retired, value, route: None }));
    }

    #[test]
    fn the_longest_write_fits_a_transaction() {
        let (object, txn) = object(MAX_EXTENTS);
        assert!(object.to_bytes().len() < 100);
        assert!(txn.bytes() < MAX_TXN_BYTES * 3 / 4);
    }
}

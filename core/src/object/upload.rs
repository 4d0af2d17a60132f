//! Multipart uploads, and the rules for joining their parts.

use minicbor::{Decode, Encode};

use super::{Algorithm, Checksum, Content, ETag, Headers, MAX_OBJECT_BYTES, MIN_PART_BYTES, Parts, Refusal, rows};
use crate::format::{Record, tagged};
use crate::id::Uid;
use crate::meta::Txn;
use crate::time::Timestamp;

/// An upload in progress. Its row is written once, and removed by completing or aborting it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Upload {
    #[n(0)]
    pub id: Uid,
    #[n(1)]
    pub started: Timestamp,
    #[n(2)]
    pub headers: Headers,
    /// Every part gets a checksum of this kind.
    #[cbor(n(3), decode_with = "tagged::strictly")]
    pub algorithm: Option<Algorithm>,
    /// Whether the object's checksum covers its bytes. Otherwise it covers its parts' checksums.
    #[n(4)]
    pub full_checksum: bool,
}

impl Record for Upload {
    const NAME: &'static str = "upload";
}

/// An id that sorts by its time, since S3 lists a key's uploads both by id and by age.
pub fn upload_id(now: Timestamp, mut random: Uid) -> Uid {
    random.0[..6].copy_from_slice(&now.0.to_be_bytes()[2..]);
    random
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Part {
    #[n(0)]
    pub number: u16,
    #[n(1)]
    pub modified: Timestamp,
    #[n(2)]
    pub content: Content,
}

impl Record for Part {
    const NAME: &'static str = "part";
}

/// A part without its extents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PartSummary {
    pub number: u16,
    /// The version of its row.
    pub version: Uid,
    pub modified: Timestamp,
    pub size: u64,
    pub etag: ETag,
    pub checksum: Option<Checksum>,
}

impl Part {
    pub fn summary(self, version: Uid) -> PartSummary {
        let Content { size, etag, checksum, .. } = self.content;
        PartSummary { number: self.number, version, modified: self.modified, size, etag, checksum }
    }
}

/// A part as the client names it when it completes an upload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub number: u16,
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

impl Wanted {
    fn matches(&self, part: &PartSummary) -> bool {
        let checksum_matches = self.checksum.is_none() || self.checksum == part.checksum;
        self.number == part.number && self.md5 == part.etag.md5 && checksum_matches
    }
}

/// The parts that make an object.
#[derive(Debug)]
pub struct Assembly {
    pub parts: Vec<PartSummary>,
    pub size: u64,
    pub layout: Parts,
    /// Requires that no chosen part has been sent again since, and removes the others.
    pub txn: Txn,
}

impl Assembly {
    /// Chooses `wanted` from the `stored` parts, which are in order.
    pub fn plan(upload: Uid, wanted: &[Wanted], stored: Vec<PartSummary>) -> Result<Self, Refusal> {
        if wanted.is_empty() || !wanted.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Refusal::PartOrder);
        }
        let is_wanted = |part: &PartSummary| wanted.binary_search_by_key(&part.number, |want| want.number).is_ok();
        let (parts, unused): (Vec<_>, Vec<_>) = stored.into_iter().partition(is_wanted);
        for (index, want) in wanted.iter().enumerate() {
            if !parts.get(index).is_some_and(|part| want.matches(part)) {
                return Err(Refusal::InvalidPart(want.number));
            }
        }
        if let Some(small) = parts[..parts.len() - 1].iter().find(|part| part.size < MIN_PART_BYTES) {
            return Err(Refusal::PartTooSmall(small.number));
        }
        let size = parts.iter().map(|part| part.size).sum();
        if size > MAX_OBJECT_BYTES {
            return Err(Refusal::ObjectTooLarge);
        }
        let mut txn = Txn::default();
        for part in &parts {
            txn = txn.check(rows::part(upload, part.number), Some(part.version));
        }
        for part in &unused {
            txn = txn.delete(rows::part(upload, part.number));
        }
        let layout = Parts::new(upload, parts.iter().map(|part| (part.number, part.size)));
        Ok(Self { parts, size, layout, txn })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::{MAX_TXN_BYTES, Write};
    use crate::object::{MAX_PART_BYTES, MAX_PARTS};

    const ID: Uid = Uid([1; 16]);

    fn plan(wanted: &[u16], stored: &[(u16, u64)]) -> Result<Assembly, Refusal> {
        let md5 = [9; 16];
        let wanted: Vec<_> = wanted.iter().map(|&number| Wanted { number, md5, checksum: None }).collect();
        let part = |&(number, size): &(u16, u64)| {
            let etag = ETag { md5, parts: 0 };
            PartSummary { number, version: ID, modified: Timestamp(0), size, etag, checksum: None }
        };
        Assembly::plan(ID, &wanted, stored.iter().map(part).collect())
    }

    #[test]
    fn unlisted_parts_are_left_out_and_removed() {
        let assembly = plan(&[1, 3], &[(1, MIN_PART_BYTES), (2, 7), (3, 1)]).unwrap();
        assert_eq!(assembly.size, MIN_PART_BYTES + 1);
        assert_eq!(assembly.txn.checks.len(), 2);
        assert_eq!(assembly.txn.writes, [Write::Delete(rows::part(ID, 2))]);
    }

    #[test]
    fn bad_lists_are_refused() {
        let stored = [(1, MIN_PART_BYTES), (3, 7), (4, 1)];
        assert_eq!(plan(&[], &stored).unwrap_err(), Refusal::PartOrder);
        assert_eq!(plan(&[3, 1], &stored).unwrap_err(), Refusal::PartOrder);
        assert_eq!(plan(&[1, 1], &stored).unwrap_err(), Refusal::PartOrder);
        assert_eq!(plan(&[1, 2, 3], &stored).unwrap_err(), Refusal::InvalidPart(2));
        assert_eq!(plan(&[1, 3, 4], &stored).unwrap_err(), Refusal::PartTooSmall(3));
    }

    #[test]
    fn the_most_parts_fit_a_transaction_up_to_the_largest_object() {
        let all: Vec<_> = (1..=MAX_PARTS).collect();
        let sized = |size| all.iter().map(|&number| (number, size)).collect::<Vec<_>>();
        assert!(plan(&all, &sized(MIN_PART_BYTES)).unwrap().txn.bytes() < MAX_TXN_BYTES / 2);
        assert_eq!(plan(&all, &sized(MAX_PART_BYTES)).unwrap_err(), Refusal::ObjectTooLarge);
    }
}

//! ETags and S3's checksums, of bytes and of parts.

use crc_fast::CrcAlgorithm;
use ebb_core::object::{Algorithm, Checksum, ETag, PartSummary};
use md5::{Digest, Md5};
use s3s::crypto::{Checksum as _, Sha1, Sha256};

enum Hasher {
    Crc(Box<crc_fast::Digest>),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        match crc(algorithm) {
            Some(crc) => Self::Crc(Box::new(crc_fast::Digest::new(crc))),
            None if algorithm == Algorithm::Sha1 => Self::Sha1(Sha1::new()),
            None => Self::Sha256(Sha256::new()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(hasher) => crc_fast::Digest::update(hasher, bytes),
            Self::Sha1(hasher) => hasher.update(bytes),
            Self::Sha256(hasher) => hasher.update(bytes),
        }
    }

    fn finish(self, algorithm: Algorithm) -> Checksum {
        let digest = match self {
            Self::Crc(hasher) => crc_digest(algorithm, crc_fast::Digest::finalize(&hasher)),
            Self::Sha1(hasher) => hasher.finalize().into(),
            Self::Sha256(hasher) => hasher.finalize().into(),
        };
        Checksum { algorithm, digest, parts: 0 }
    }
}

fn crc(algorithm: Algorithm) -> Option<CrcAlgorithm> {
    match algorithm {
        Algorithm::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
        Algorithm::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
        Algorithm::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
        Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

fn crc_digest(algorithm: Algorithm, value: u64) -> Vec<u8> {
    value.to_be_bytes()[8 - algorithm.digest_bytes()..].into()
}

/// The running MD5 of a body, and its checksum if one was asked for.
#[derive(Default)]
pub(crate) struct Digests {
    md5: Md5,
    checksum: Option<(Algorithm, Hasher)>,
}

impl Digests {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        Self { md5: Md5::new(), checksum: algorithm.map(|algorithm| (algorithm, Hasher::new(algorithm))) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some((_, hasher)) = &mut self.checksum {
            hasher.update(bytes);
        }
    }

    pub fn finish(self) -> (ETag, Option<Checksum>) {
        let etag = ETag { md5: self.md5.finalize().into(), parts: 0 };
        (etag, self.checksum.map(|(algorithm, hasher)| hasher.finish(algorithm)))
    }
}

/// The ETag of an object whose parts have these MD5s.
pub(super) fn joined_etag(parts: impl ExactSizeIterator<Item = [u8; 16]>) -> ETag {
    let count = parts.len() as u16;
    ETag { md5: parts.fold(Md5::new(), Md5::chain_update).finalize().into(), parts: count }
}

/// The checksum of all the bytes of `parts`. It is `None` unless `algorithm` is a CRC and every part has a checksum.
pub(super) fn full_checksum(algorithm: Algorithm, parts: &[PartSummary]) -> Option<Checksum> {
    let crc = crc(algorithm)?;
    let mut joined = 0;
    for part in parts {
        let digest = &part.checksum.as_ref()?.digest;
        let value = digest.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        joined = crc_fast::checksum_combine(crc, joined, value, part.size);
    }
    Some(Checksum { algorithm, digest: crc_digest(algorithm, joined), parts: 0 })
}

/// The checksum of the checksums of `parts`. It is `None` unless every part has one.
pub(super) fn composite_checksum(algorithm: Algorithm, parts: &[PartSummary]) -> Option<Checksum> {
    let mut hasher = Hasher::new(algorithm);
    for part in parts {
        hasher.update(&part.checksum.as_ref()?.digest);
    }
    Some(Checksum { parts: parts.len() as u16, ..hasher.finish(algorithm) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(algorithm: Algorithm, bytes: &[u8]) -> PartSummary {
        let mut digests = Digests::new(Some(algorithm));
        digests.update(bytes);
        let (etag, checksum) = digests.finish();
        let version = Default::default();
        let modified = Default::default();
        PartSummary { number: 1, version, modified, size: bytes.len() as u64, etag, checksum }
    }

    #[test]
    fn each_algorithm_gives_its_published_check_value() {
        let expected = [
            "cbf43926",
            "e3069283",
            "ae8b14860a799888",
            "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
        ];
        let digest = |algorithm| hex::encode(part(algorithm, b"123456789").checksum.unwrap().digest);
        assert_eq!(Algorithm::ALL.map(digest), expected);
    }

    #[test]
    fn the_crcs_of_parts_join_to_that_of_the_whole() {
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let parts = [&b"1234"[..], b"56789", b""].map(|bytes| part(algorithm, bytes));
            assert_eq!(full_checksum(algorithm, &parts), part(algorithm, b"123456789").checksum);
        }
    }
}

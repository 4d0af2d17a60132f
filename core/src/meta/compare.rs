//! Comparing the replicas' copies of a shard, without sending their rows.

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::Xxh3;

use super::{Key, Position, Row};
use crate::id::NodeId;

/// What one replica holds in a span of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Fingerprint {
    /// Only copies at the same position must have the same rows.
    #[n(0)]
    pub position: Position,
    #[n(1)]
    pub digest: u64,
    /// The span has rows beyond those in the digest.
    #[n(2)]
    pub more: bool,
}

/// The XXH3-64 of all that is stored of `rows`.
pub fn digest(rows: &[(Key, Row)]) -> u64 {
    let mut hash = Xxh3::new();
    for (key, Row { version, value, route }) in rows {
        let route = route.map(|route| route.0.to_le_bytes());
        let route: &[u8] = route.as_ref().map_or(&[], |bytes| &bytes[..]);
        for field in [&key.0[..], &version.0, value, route] {
            hash.update(&(field.len() as u64).to_le_bytes());
            hash.update(field);
        }
    }
    hash.digest()
}

#[derive(Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    /// A batch has not reached every replica, so nothing can be said.
    Inconclusive,
    /// These replicas differ from the majority. With no majority, it is all of them.
    Different(Vec<NodeId>),
}

pub fn compare(copies: &[(NodeId, Fingerprint)]) -> Comparison {
    let Some((_, first)) = copies.first() else { return Comparison::Equal };
    if copies.iter().any(|(_, fingerprint)| fingerprint.position != first.position) {
        return Comparison::Inconclusive;
    }
    let mut outvoted = Vec::new();
    for (replica, fingerprint) in copies {
        let supporters = copies.iter().filter(|(_, other)| other == fingerprint).count();
        if 2 * supporters <= copies.len() {
            outvoted.push(*replica);
        }
    }
    if outvoted.is_empty() { Comparison::Equal } else { Comparison::Different(outvoted) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(copies: &[(u64, u64)]) -> Comparison {
        let print =
            |&(count, digest)| Fingerprint { position: Position { count, ..Position::default() }, digest, more: false };
        compare(&Vec::from_iter((0..).map(NodeId).zip(copies.iter().map(print))))
    }

    #[test]
    fn only_a_majority_at_one_position_outvotes_a_copy() {
        assert_eq!(run(&[(1, 7), (1, 7), (1, 7)]), Comparison::Equal);
        assert_eq!(run(&[(1, 8), (1, 7), (1, 7)]), Comparison::Different(vec![NodeId(0)]));
        assert_eq!(run(&[(1, 8), (1, 7)]), Comparison::Different(vec![NodeId(0), NodeId(1)]));
        assert_eq!(run(&[(2, 8), (1, 7), (1, 7)]), Comparison::Inconclusive);
    }
}

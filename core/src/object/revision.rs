//! Keeping an order that arrives late from restoring keys that have been revoked since it was sent.
//!
//! From pool version 2 the pool counts the changes to its own key, and to the keys under each dataset's name. The
//! operator reads the count and sends it with its order, which changes nothing unless the count is still the same.
//! Deleting a Dataset is a change too. A count outlives its bucket, so it never comes back to an earlier value.

use minicbor::{Decode, Encode};

use super::rows;
use crate::format::{FormatError, Record};
use crate::id::Uid;
use crate::meta::{Row, Totals, Txn};

/// How often the keys of one dataset, or the pool's key, have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct KeyRevision(#[n(0)] i64);

impl KeyRevision {
    /// Adds to `txn` what outdates every order so far for the keys of `dataset`, or with `None` for the pool's key.
    pub fn advance(dataset: Option<&str>, txn: Txn) -> Txn {
        txn.count(rows::key_revision(dataset), Totals { count: 1, bytes: 0 })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the keys have changed since this order to set them was sent")]
pub struct Outdated;

/// A revision as it was read from its row.
#[derive(Clone, Debug)]
pub struct KeyHistory {
    dataset: Option<String>,
    row_version: Option<Uid>,
    revision: KeyRevision,
}

impl KeyHistory {
    pub fn new(dataset: Option<&str>, row: Option<&Row>) -> Result<Self, FormatError> {
        let changes = row.map(|row| Totals::from_bytes(&row.value)).transpose()?.unwrap_or_default();
        Ok(Self {
            dataset: dataset.map(String::from),
            row_version: row.map(|row| row.version),
            revision: KeyRevision(changes.count),
        })
    }

    pub fn revision(&self) -> KeyRevision {
        self.revision
    }

    /// Makes `txn`, which changes the keys, commit only while they are at the revision that its order is `based_on`.
    ///
    /// An order with no revision was sent at pool version 1. It is not counted, and is older than any that is.
    pub fn guard(&self, based_on: Option<KeyRevision>, txn: Txn) -> Result<Txn, Outdated> {
        if based_on.unwrap_or_default() != self.revision {
            return Err(Outdated);
        }
        let dataset = self.dataset.as_deref();
        let txn = txn.check(rows::key_revision(dataset), self.row_version);
        Ok(if based_on.is_some() { KeyRevision::advance(dataset, txn) } else { txn })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::RowKind;

    #[test]
    fn only_an_order_at_the_present_revision_changes_keys() {
        let row = Row { version: Uid([1; 16]), value: Totals { count: 2, bytes: 0 }.to_bytes(), route: None };
        let history = KeyHistory::new(Some("logs"), Some(&row)).unwrap();
        assert_eq!(history.guard(Some(KeyRevision(1)), Txn::default()), Err(Outdated));
        assert_eq!(history.guard(None, Txn::default()), Err(Outdated));

        let key = rows::key_revision(Some("logs"));
        let unchanged = Txn::default().check(key.clone(), Some(row.version));
        let guarded = history.guard(Some(history.revision()), Txn::default());
        assert_eq!(guarded, Ok(KeyRevision::advance(Some("logs"), unchanged)));
        assert_eq!(RowKind::of(&key), Ok(RowKind::Counter));
    }

    #[test]
    fn an_order_from_version_1_writes_no_row_that_release_1_lacks() {
        let history = KeyHistory::new(None, None).unwrap();
        assert_eq!(history.guard(None, Txn::default()).unwrap().writes, []);
    }
}

//! Transactions and what they act on.

use bytes::Bytes;
use minicbor::{Decode, Encode};

use super::{Key, Route, RowKind};
use crate::format::{FormatError, Record, Version, tagged, v1};
use crate::id::Uid;
use crate::object::Overwrite;
use crate::time::Timestamp;

/// The most keys and values that one transaction may carry. It has room for all that fitted in release 0.1.0's 2 MiB,
/// in its more compact encoding.
pub const MAX_TXN_BYTES: usize = 5 << 20;

/// A stored value.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Row {
    /// The transaction that wrote it. No version comes twice.
    #[n(0)]
    pub version: Uid,
    #[cbor(n(1), with = "tagged::bytes")]
    pub value: Bytes,
    /// The row's position on the ring, which tells where it goes when its shard is split. Receipts have none, and
    /// neither have rows that were written at pool version 1.
    #[n(2)]
    pub route: Option<Route>,
}

impl Row {
    /// The lowest pool version at which a node may store this row.
    pub fn needs(&self) -> Version {
        let for_route = if self.route.is_some() { Version::V2 } else { Version::V1 };
        for_route.max(Version::of_record(&self.value))
    }
}

/// Names one transaction across its retries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct TxnId {
    #[n(0)]
    pub started: Timestamp,
    #[n(1)]
    pub uid: Uid,
}

/// Holds if the row at `key` has this version, or if there is no row and no version.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Check {
    #[n(0)]
    pub key: Key,
    #[n(1)]
    pub version: Option<Uid>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Write {
    #[n(0)]
    Put {
        #[n(0)]
        key: Key,
        #[cbor(n(1), with = "tagged::bytes")]
        value: Bytes,
        #[n(2)]
        route: Option<Route>,
    },
    #[n(1)]
    Delete(#[n(0)] Key),
    /// Adds to the [`Totals`] at the key, which start at zero.
    #[n(2)]
    Add {
        #[n(0)]
        key: Key,
        #[n(1)]
        change: Totals,
        #[n(2)]
        route: Option<Route>,
    },
}

/// A pair of counters that transactions add to without conflict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Totals {
    #[n(0)]
    pub count: i64,
    #[n(1)]
    pub bytes: i64,
}

impl Record for Totals {
    const NAME: &'static str = "counter";
}

impl std::ops::Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { count: self.count.saturating_add(other.count), bytes: self.bytes.saturating_add(other.bytes) }
    }
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// Writes that happen together, and only if every check holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Txn {
    #[n(0)]
    pub checks: Vec<Check>,
    #[n(1)]
    pub writes: Vec<Write>,
    /// It is set from pool version 2, if `writes` replace or delete an object's row with no check of it.
    #[n(2)]
    pub overwrite: Option<Overwrite>,
}

impl Txn {
    /// Whether one of the checks is of `key`.
    pub fn has_check_of(&self, key: &Key) -> bool {
        self.checks.iter().any(|check| check.key == *key)
    }

    /// Requires the row to have `version`; `None` requires that there is no row.
    pub fn check(mut self, key: Key, version: Option<Uid>) -> Self {
        self.checks.push(Check { key, version });
        self
    }

    pub fn put(mut self, key: Key, record: &impl Record) -> Self {
        self.writes.push(Write::Put { key, value: record.to_bytes(), route: None });
        self
    }

    pub fn delete(mut self, key: Key) -> Self {
        self.writes.push(Write::Delete(key));
        self
    }

    pub fn count(mut self, key: Key, change: Totals) -> Self {
        self.writes.push(Write::Add { key, change, route: None });
        self
    }

    /// Gives `route` to each row so far that has none.
    pub fn at(mut self, route: Route) -> Self {
        for write in &mut self.writes {
            if let Write::Put { route: own, .. } | Write::Add { route: own, .. } = write {
                own.get_or_insert(route);
            }
        }
        self
    }

    /// The transaction as a pool at `version` may store it. It fails if a row needs a later version.
    pub fn for_version(mut self, version: Version) -> Result<Self, FormatError> {
        if version >= Version::V2 {
            return Ok(self);
        }
        if self.overwrite.is_some() {
            let cause = "release 1 would not account for the object that it replaces".into();
            return Err(FormatError::NeedsUpgrade { name: "transaction", cause });
        }
        for write in &mut self.writes {
            match write {
                Write::Put { key, value, route } => {
                    *value = v1::downgrade_record(RowKind::of(key)?.record_name(), value)?.into();
                    *route = None;
                }
                Write::Add { route, .. } => *route = None,
                Write::Delete(_) => {}
            }
        }
        Ok(self)
    }

    /// The transaction's size, as held against [`MAX_TXN_BYTES`].
    pub fn bytes(&self) -> usize {
        /// What each check and each write takes beside its key and value.
        const OVERHEAD_BYTES: usize = 32;
        let write_bytes = self.writes.iter().map(|write| match write {
            Write::Put { key, value, .. } => key.0.len() + value.len(),
            Write::Delete(key) | Write::Add { key, .. } => key.0.len(),
        });
        let check_bytes = self.checks.iter().map(|check| check.key.0.len());
        write_bytes.chain(check_bytes).map(|bytes| bytes + OVERHEAD_BYTES).sum()
    }
}

/// A primary's answer to a transaction, as it is sent. The sender turns it into a [`TxnResult`].
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[must_use]
pub enum Outcome {
    /// Every row that the transaction wrote now has this version.
    #[n(0)]
    Committed(#[n(0)] Uid),
    /// Nothing was written: the check at this index failed, and its key now holds `found`.
    #[n(1)]
    Refused {
        #[n(0)]
        check: usize,
        #[n(1)]
        found: Option<Row>,
    },
}

/// An [`Outcome`] as the sender of the transaction reads it: a check that has failed is named by its key.
///
/// Several layers may each add a check to one transaction. Each knows its own refusal by the key, wherever in the list
/// its check has come to stand.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum TxnResult {
    /// Every row that the transaction wrote now has this version.
    Committed(Uid),
    /// Nothing was written: the check of `key` failed, and that key now holds `found`.
    Refused { key: Key, found: Option<Row> },
}

impl TxnResult {
    /// `None` if `outcome` refers to a check that `txn` does not have.
    pub fn of(txn: &Txn, outcome: Outcome) -> Option<Self> {
        match outcome {
            Outcome::Committed(version) => Some(Self::Committed(version)),
            Outcome::Refused { check, found } => Some(Self::Refused { key: txn.checks.get(check)?.key.clone(), found }),
        }
    }

    pub fn is_committed(&self) -> bool {
        matches!(self, Self::Committed(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Table;

    #[test]
    fn a_refusal_names_the_key_of_the_check_that_failed() {
        let txn = Txn::default().check(Key::new(Table::Bucket), None).check(Key::new(Table::Upload), None);
        let refusal = |check| TxnResult::of(&txn, Outcome::Refused { check, found: None });
        assert_eq!(refusal(1), Some(TxnResult::Refused { key: Key::new(Table::Upload), found: None }));
        assert_eq!(refusal(2), None);
    }
}

//! What a shard's primary does with a queue of transactions.

use std::collections::BTreeMap;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::{Key, Outcome, Row, Span, Table, Totals, Txn, TxnId, Write};
use crate::format::{FormatError, Record, Version};
use crate::time::Timestamp;

/// How long a shard remembers a transaction. It accepts none older than half of this, so
/// a retry finds its receipt unless clocks jump by more than the other half.
pub const RECEIPT_LIFETIME: Duration = Duration::from_secs(30 * 60);

/// What became of a transaction. A refusal is kept too, or a late copy could commit after its sender
/// had been told that it did not.
#[derive(Debug, Encode, Decode)]
pub struct Receipt {
    /// The index of the check that failed.
    #[n(0)]
    refused: Option<usize>,
}

impl Record for Receipt {
    const NAME: &'static str = "receipt";
}

/// A key's new row, or its removal.
pub type Change = (Key, Option<Row>);

/// The effect of a queue of transactions.
#[derive(Debug)]
pub struct Ordered {
    /// One for each transaction. None may be told before `changes` are durable on every replica.
    pub outcomes: Vec<Outcome>,
    pub changes: Vec<Change>,
}

/// Runs `txns` one after the other against the rows that `read` gives. Receipts and counters are written as a pool at
/// `version` stores them.
pub fn order<'a, E: From<FormatError>>(
    txns: impl IntoIterator<Item = (TxnId, &'a Txn)>,
    version: Version,
    read: impl Fn(&Key) -> Result<Option<Row>, E>,
) -> Result<Ordered, E> {
    let mut rows = Overlay { changed: BTreeMap::new(), read };
    let mut outcomes = Vec::new();
    for (id, txn) in txns {
        let receipt = rows.decide(id, txn, version)?;
        outcomes.push(rows.outcome(id, txn, &receipt)?);
    }
    Ok(Ordered { outcomes, changes: rows.changed.into_iter().collect() })
}

/// The stored rows, as the transactions so far have changed them.
struct Overlay<R> {
    changed: BTreeMap<Key, Option<Row>>,
    read: R,
}

impl<E: From<FormatError>, R: Fn(&Key) -> Result<Option<Row>, E>> Overlay<R> {
    fn get(&self, key: &Key) -> Result<Option<Row>, E> {
        match self.changed.get(key) {
            Some(row) => Ok(row.clone()),
            None => (self.read)(key),
        }
    }

    /// Runs `txn` and stores its receipt, unless it has one from an earlier attempt.
    fn decide(&mut self, id: TxnId, txn: &Txn, version: Version) -> Result<Receipt, E> {
        let receipt_key = receipts_at(id.started).with(id.uid.0);
        if let Some(row) = self.get(&receipt_key)? {
            return Ok(Receipt::from_bytes(&row.value)?);
        }
        let receipt = Receipt { refused: self.first_failed_check(txn)? };
        if receipt.refused.is_none() {
            self.apply(id, txn, version)?;
        }
        let row = Row { version: id.uid, value: receipt.to_bytes_for(version)?, route: None };
        self.changed.insert(receipt_key, Some(row));
        Ok(receipt)
    }

    /// The answer to `txn`. A refusal comes with what the key of the failed check holds now.
    fn outcome(&self, id: TxnId, txn: &Txn, receipt: &Receipt) -> Result<Outcome, E> {
        let Some(index) = receipt.refused else { return Ok(Outcome::Committed(id.uid)) };
        let found = match txn.checks.get(index) {
            Some(check) => self.get(&check.key)?,
            None => None,
        };
        Ok(Outcome::Refused { check: index, found })
    }

    fn first_failed_check(&self, txn: &Txn) -> Result<Option<usize>, E> {
        for (index, check) in txn.checks.iter().enumerate() {
            if self.get(&check.key)?.map(|row| row.version) != check.version {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// Makes the writes of `txn`, and those that account for an object which it overwrites.
    fn apply(&mut self, id: TxnId, txn: &Txn, version: Version) -> Result<(), E> {
        let accounting = match &txn.overwrite {
            Some(overwrite) => overwrite.writes(self.get(&overwrite.row)?.as_ref())?,
            None => Vec::new(),
        };
        let row = |value, route| Some(Row { version: id.uid, value, route });
        for write in txn.writes.iter().chain(&accounting) {
            let (key, new) = match write {
                Write::Put { key, value, route } => (key, row(value.clone(), *route)),
                Write::Delete(key) => (key, None),
                Write::Add { key, change, route } => {
                    let before = match self.get(key)? {
                        Some(counter) => Totals::from_bytes(&counter.value)?,
                        None => Totals::default(),
                    };
                    let after = before + *change;
                    (key, row(after.to_bytes_for(version)?, *route))
                }
            };
            self.changed.insert(key.clone(), new);
        }
        Ok(())
    }
}

/// The receipts that may be forgotten at `now`.
pub fn stale_receipts(now: Timestamp) -> Span {
    let horizon = Timestamp(now.0.saturating_sub(RECEIPT_LIFETIME.as_millis() as u64));
    Span { start: Key::new(Table::Receipt), end: receipts_at(horizon) }
}

fn receipts_at(time: Timestamp) -> Key {
    Key::new(Table::Receipt).with(time.0.to_be_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::Uid;

    const ONE: Totals = Totals { count: 1, bytes: 10 };

    fn key() -> Key {
        Key::new(Table::Object).with("a")
    }

    fn id(number: u8) -> TxnId {
        TxnId { started: Timestamp(5), uid: Uid([number; 16]) }
    }

    fn run(rows: &mut BTreeMap<Key, Row>, txns: &[(TxnId, &Txn)]) -> Vec<Outcome> {
        let ordered =
            order::<FormatError>(txns.iter().copied(), Version::NEWEST, |key| Ok(rows.get(key).cloned())).unwrap();
        for (key, row) in ordered.changes {
            match row {
                Some(row) => rows.insert(key, row),
                None => rows.remove(&key),
            };
        }
        ordered.outcomes
    }

    #[test]
    fn of_two_creations_in_one_batch_the_first_wins() {
        let create = Txn::default().check(key(), None).put(key(), &ONE);
        let outcomes = run(&mut BTreeMap::new(), &[(id(1), &create), (id(2), &create)]);
        let winner = Row { version: id(1).uid, value: ONE.to_bytes(), route: None };
        assert_eq!(outcomes, [Outcome::Committed(id(1).uid), Outcome::Refused { check: 0, found: Some(winner) }]);
    }

    #[test]
    fn a_retried_put_does_not_bring_back_a_deleted_row() {
        let mut rows = BTreeMap::new();
        let put = Txn::default().put(key(), &ONE);
        let delete = Txn::default().delete(key());
        run(&mut rows, &[(id(1), &put)]);
        run(&mut rows, &[(id(2), &delete)]);
        assert_eq!(run(&mut rows, &[(id(1), &put)]), [Outcome::Committed(id(1).uid)]);
        assert!(!rows.contains_key(&key()));
    }

    #[test]
    fn a_late_copy_of_a_refused_put_stays_refused() {
        let mut rows = BTreeMap::new();
        let create = Txn::default().check(key(), None).put(key(), &ONE);
        run(&mut rows, &[(id(1), &create), (id(2), &create), (id(3), &Txn::default().delete(key()))]);
        assert_eq!(run(&mut rows, &[(id(2), &create)]), [Outcome::Refused { check: 0, found: None }]);
        assert!(!rows.contains_key(&key()));
    }

    #[test]
    fn counters_add_once_for_each_transaction() {
        let mut rows = BTreeMap::new();
        let add = Txn::default().count(key(), ONE);
        run(&mut rows, &[(id(1), &add), (id(2), &add), (id(1), &add)]);
        assert_eq!(Totals::from_bytes(&rows[&key()].value), Ok(ONE + ONE));
    }

    #[test]
    fn only_old_receipts_are_stale() {
        let receipt = receipts_at(Timestamp(5)).with([0xff; 16]);
        assert!(receipt >= stale_receipts(Timestamp(5) + RECEIPT_LIFETIME).end);
        assert!(receipt < stale_receipts(Timestamp(6) + RECEIPT_LIFETIME).end);
    }
}

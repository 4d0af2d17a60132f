//! The metadata's model: an ordered map, sharded by hash, with conditional transactions in a shard.

pub mod catch_up;
mod compare;
mod journal;
mod key;
mod order;
mod page;
mod room;
mod row_kind;
mod settle;
mod txn;

pub use catch_up::CopyProgress;
pub use compare::{Comparison, Fingerprint, compare, digest};
pub use journal::{JournalEntry, JournalPage, MAX_JOURNAL_BYTES};
pub use key::{Key, Route, Span, Table};
pub use order::{Change, Ordered, RECEIPT_LIFETIME, Receipt, order, stale_receipts};
pub use page::Page;
pub use room::{Footprint, Room, Shrinking};
pub use row_kind::RowKind;
pub use settle::{Diverged, Lack, Position, ReplicaState, Term, settle};
pub use txn::{Check, MAX_TXN_BYTES, Outcome, Row, Totals, Txn, TxnId, TxnResult, Write};

//! A job's rows, all in one shard.
//!
//! Each split has a [`Pending`] row until a run of the command commits. The commit requires and removes
//! the rows of all splits that the run consumed, and adds its [`Output`], in one transaction. So whoever
//! else was given those splits, the result of each is in exactly one output.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Split;
use crate::extent::Extent;
use crate::format::{FormatError, Record};
use crate::id::{NodeId, Uid};
use crate::meta::{Key, Route, Table, Totals, Txn};
use crate::object::rows::Shelf;
use crate::object::{Object, Part};
use crate::records::{Format, Scanner};

/// A bucket, as it was when the job was admitted, and a prefix in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub bucket: Uid,
    pub name: String,
    pub prefix: String,
}

/// How far planning has come in an object that takes more than one step.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Within {
    pub object: Object,
    /// Slices have been made up to this edge.
    pub edge: u64,
    /// The ledger has copies of the parts before this offset, where the object is in this state.
    pub shelved: (u64, Scanner),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// Splits have been made up to this key, or only for some of its object.
    Planning(Option<(String, Option<Box<Within>>)>),
    Running,
    /// Every split is committed. The outputs of the runs up to this one have been published.
    Publishing(Option<u32>),
    Complete,
    /// The operator has ended it in this phase, to which it returns if it is resumed.
    Stopped(Box<Phase>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub input: Place,
    pub output: Place,
    pub format: Format,
    /// That of its first CSV object.
    pub header: Option<Vec<u8>>,
    pub phase: Phase,
    /// How often it has been resumed.
    pub resumes: u32,
    pub splits: u32,
    pub blocks: u64,
    /// The splits and bytes on each node.
    pub homes: BTreeMap<NodeId, Totals>,
}

/// A split's part of its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub home: NodeId,
    pub blocks: u32,
    pub bytes: u64,
}

/// A split that no committed run has consumed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pending {
    pub share: Share,
    /// Where its first bytes lay, and the nodes that had all of them.
    pub start: Option<Extent>,
    pub copies: Vec<NodeId>,
    /// Some of its bytes in each of its segments.
    pub segments: Vec<Extent>,
}

/// An object of which some or all is passed over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadObject {
    pub key: String,
    pub cause: String,
}

impl BadObject {
    const MAX_CAUSE_CHARS: usize = 200;

    pub fn new(key: &str, cause: &str) -> Self {
        Self { key: key.into(), cause: cause.chars().take(Self::MAX_CAUSE_CHARS).collect() }
    }
}

/// One block of what a run has written, which stays hidden unless the run commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OutputBlock(pub Extent);

/// What a committed run wrote: its first `blocks` output blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Output {
    pub run: Uid,
    pub blocks: u32,
    pub size: u64,
    pub md5: [u8; 16],
}

/// The last failure of a run, for people to read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure(pub String);

macro_rules! records {
    ($($record:ident: $name:literal,)*) => {$(
        impl Record for $record {
            const NAME: &'static str = $name;
            const VERSION: u8 = 1;
        }
    )*};
}
records! {
    Job: "job",
    Pending: "pending split",
    OutputBlock: "output block",
    Output: "output",
    Failure: "failure",
    BadObject: "bad object",
}

/// A job's counters. These numbers are stored, so they never change.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    /// Committed blocks, and their bytes.
    Done = 1,
    /// Those of them that a worker beside another node took.
    Stolen = 2,
    /// The bytes that committed runs read from the node beside them.
    Local = 3,
    Failures = 4,
}

/// The keys of one job's rows.
#[derive(Clone, Copy, Debug)]
pub struct Ledger(pub Uid);

impl Ledger {
    pub fn route(self) -> Route {
        Route::of(&[b"job", &self.0.0])
    }

    /// The [`Job`], which is also the prefix of its counters, its failure and its bad objects.
    pub fn job(self) -> Key {
        Key::new(Table::Job).with(self.0.0)
    }

    pub fn counter(self, counter: Counter) -> Key {
        self.job().with([0, counter as u8])
    }

    pub fn failure(self) -> Key {
        self.job().with([1])
    }

    pub fn bad_object(self, key: &str) -> Key {
        self.job().with([2]).with(key)
    }

    /// The prefixes of the rows that only an unfinished job needs.
    pub fn working_rows(self) -> [Key; 3] {
        [Table::JobInput, Table::JobLedger, Table::JobOutput].map(|table| Key::new(table).with(self.0.0))
    }

    pub fn split(self, index: u32) -> Key {
        Key::new(Table::JobInput).with(self.0.0).with([0]).with(index.to_be_bytes())
    }

    /// The job's own copies of its input's part rows, which outlive their objects.
    pub fn shelf(self) -> Shelf {
        Shelf { route: self.route(), prefix: Key::new(Table::JobInput).with(self.0.0).with([1]) }
    }

    /// The extents that a row of any job keeps alive.
    pub fn references(key: &Key, value: &[u8]) -> Result<Vec<Extent>, FormatError> {
        Ok(match key.0.get(17) {
            Some(0) if key.is_in(Table::JobInput) => Split::decode(value)?.extents().collect(),
            Some(1) if key.is_in(Table::JobInput) => Part::decode(value)?.content.extents,
            Some(1) if key.is_in(Table::JobOutput) => vec![OutputBlock::decode(value)?.0],
            _ => Vec::new(),
        })
    }

    pub fn all_pending(self) -> Key {
        Key::new(Table::JobLedger).with(self.0.0)
    }

    pub fn pending(self, index: u32) -> Key {
        self.all_pending().with(index.to_be_bytes())
    }

    pub fn all_outputs(self) -> Key {
        Key::new(Table::JobOutput).with(self.0.0).with([0])
    }

    /// An output is numbered by the first split of its run.
    pub fn output(self, index: u32) -> Key {
        self.all_outputs().with(index.to_be_bytes())
    }

    pub fn blocks_of(self, run: Uid) -> Key {
        Key::new(Table::JobOutput).with(self.0.0).with([1]).with(run.0)
    }

    pub fn block(self, run: Uid, index: u32) -> Key {
        self.blocks_of(run).with(index.to_be_bytes())
    }

    /// The number at the end of a key.
    pub fn index(key: &Key) -> u32 {
        key.0.last_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes))
    }

    /// A transaction that commits only while the job's row has `version`, and so its phase is unchanged.
    pub fn during(self, version: Uid) -> Txn {
        Txn::default().check(self.job(), Some(version))
    }

    /// Adds to `txn` the commit of a run beside `node` that consumed `splits`, each with its row's version.
    pub fn commit(self, txn: Txn, node: NodeId, splits: &[(u32, Uid, Share)], output: &Output, local: u64) -> Txn {
        let Some(first) = splits.iter().map(|(index, ..)| *index).min() else { return txn };
        let (mut txn, mut done, mut stolen) = (txn, Totals::default(), Totals::default());
        for &(index, version, pending) in splits {
            txn = txn.check(self.pending(index), Some(version)).delete(self.pending(index));
            let size = Totals { count: pending.blocks.into(), bytes: pending.bytes as i64 };
            done = done + size;
            stolen = stolen + if pending.home == node { Totals::default() } else { size };
        }
        txn.put(self.output(first), output)
            .count(self.counter(Counter::Done), done)
            .count(self.counter(Counter::Stolen), stolen)
            .count(self.counter(Counter::Local), Totals { count: 0, bytes: done.bytes.min(local as i64) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::MAX_RUN_SPLITS;
    use crate::meta::{MAX_TXN_BYTES, Outcome, Row, TxnId, order};

    const LEDGER: Ledger = Ledger(Uid([1; 16]));

    fn commit(splits: impl IntoIterator<Item = u32>) -> Txn {
        let pending = Share { home: NodeId(0), blocks: 1, bytes: 10 };
        let splits: Vec<_> = splits.into_iter().map(|index| (index, Uid::default(), pending)).collect();
        LEDGER.commit(
            Txn::default(),
            NodeId(0),
            &splits,
            &Output { run: Uid::default(), blocks: 0, size: 0, md5: [0; 16] },
            0,
        )
    }

    #[test]
    fn of_two_runs_that_share_a_split_only_the_first_commits() {
        let txns = [commit([0, 1]), commit([2, 1]), commit([2])];
        let ids = (1..).map(|number| TxnId { started: Default::default(), uid: Uid([number; 16]) });
        let row = Row { version: Uid::default(), value: Default::default() };
        let read = |key: &Key| Ok::<_, FormatError>(key.0.starts_with(&LEDGER.all_pending().0).then(|| row.clone()));
        let outcomes = order(ids.take(3).zip(&txns), read).unwrap().outcomes;
        assert!(matches!(outcomes[..], [Outcome::Committed(_), Outcome::Refused { .. }, Outcome::Committed(_)]));
    }

    #[test]
    fn the_longest_run_fits_a_transaction() {
        assert!(commit(0..MAX_RUN_SPLITS as u32).bytes() < MAX_TXN_BYTES / 2);
    }
}

//! A job's rows, all in one shard.
//!
//! Each split has a [`Pending`] row until a run of the command commits. The commit requires and removes
//! the rows of all splits that the run consumed, and adds its [`Output`], in one transaction. So whoever
//! else was given those splits, the result of each is in exactly one output.

use std::collections::BTreeMap;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::extent::Extent;
use crate::format::{Record, tagged};
use crate::id::{NodeId, Uid};
use crate::meta::{Key, Route, Table, Totals, Txn};
use crate::object::Object;
use crate::object::rows::PartLocation;
use crate::records::{Format, Scanner};

/// A bucket, as it was when the job was admitted, and a prefix in it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BucketPrefix {
    #[n(0)]
    pub bucket: Uid,
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub prefix: String,
}

/// How far planning has come in an object that takes more than one step.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ObjectProgress {
    #[n(0)]
    pub object: Object,
    /// Slices have been made up to this record boundary.
    #[n(1)]
    pub sliced_to: u64,
    #[n(2)]
    pub copied: CopiedParts,
}

/// The first parts of an object, whose rows have been copied into the ledger.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CopiedParts {
    /// The offset in the object at which those parts end.
    #[n(0)]
    pub end: u64,
    /// The scanner's state at that offset.
    #[n(1)]
    pub scanner: Scanner,
}

/// Where a step of planning has stopped.
///
/// It is stored as a pair. A derived encoding would leave out a `within` that is `None`, and so change the bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlanCursor {
    /// The key of the last object that the step worked on.
    pub key: String,
    /// How far the step came in that object, if it did not finish it.
    pub within: Option<Box<ObjectProgress>>,
}

impl<C> Encode<C> for PlanCursor {
    fn encode<W: encode::Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        (&self.key, &self.within).encode(encoder, context)
    }
}

impl<'b, C> Decode<'b, C> for PlanCursor {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, decode::Error> {
        let (key, within) = decoder.decode_with(context)?;
        Ok(Self { key, within })
    }
}

/// A split's [`Pending`] row, as the commit of a run must find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PendingRow {
    /// The split's index in the job.
    pub index: u32,
    pub version: Uid,
    pub share: Share,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum LedgerPhase {
    /// Splits have been made up to this cursor, which is `None` before the first step.
    #[n(0)]
    Planning(#[cbor(n(0), decode_with = "tagged::strictly")] Option<PlanCursor>),
    #[n(1)]
    Running,
    /// Every split is committed. The outputs of the runs up to this one have been published.
    #[n(2)]
    Publishing(#[n(0)] Option<u32>),
    #[n(3)]
    Complete,
    /// The operator has ended the job in this phase, to which it returns if it is resumed.
    #[n(4)]
    Stopped(#[n(0)] Box<LedgerPhase>),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Job {
    #[n(0)]
    pub input: BucketPrefix,
    #[n(1)]
    pub output: BucketPrefix,
    #[n(2)]
    pub format: Format,
    /// The header line of the job's first CSV object.
    #[cbor(n(3), with = "minicbor::bytes")]
    pub header: Option<Vec<u8>>,
    #[n(4)]
    pub phase: LedgerPhase,
    /// How often the job has been resumed.
    #[n(5)]
    pub resumes: u32,
    #[n(6)]
    pub splits: u32,
    #[n(7)]
    pub blocks: u64,
    /// The splits and bytes on each node.
    #[n(8)]
    pub homes: BTreeMap<NodeId, Totals>,
}

/// A split's home, and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Share {
    #[n(0)]
    pub home: NodeId,
    #[n(1)]
    pub blocks: u32,
    #[n(2)]
    pub bytes: u64,
}

/// A split that no committed run has consumed.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Pending {
    #[n(0)]
    pub share: Share,
    /// Where the split's first bytes lay when it was planned.
    #[n(1)]
    pub start: Option<Extent>,
    /// The nodes that had all of the split's bytes.
    #[n(2)]
    pub copies: Vec<NodeId>,
    /// One of the split's extents in each of its segments.
    #[n(3)]
    pub segments: Vec<Extent>,
}

/// An object of which some or all is passed over.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BadObject {
    #[n(0)]
    pub key: String,
    #[n(1)]
    pub cause: String,
}

impl BadObject {
    const MAX_CAUSE_CHARS: usize = 200;

    pub fn new(key: &str, cause: &str) -> Self {
        Self { key: key.into(), cause: cause.chars().take(Self::MAX_CAUSE_CHARS).collect() }
    }
}

/// One block of what a run has written, which stays hidden unless the run commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct OutputBlock(#[n(0)] pub Extent);

/// What a committed run wrote: its first `blocks` output blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Output {
    #[n(0)]
    pub run: Uid,
    #[n(1)]
    pub blocks: u32,
    #[n(2)]
    pub size: u64,
    #[cbor(n(3), with = "minicbor::bytes")]
    pub md5: [u8; 16],
}

/// The last failure of a run, for people to read.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Failure(#[n(0)] pub String);

macro_rules! records {
    ($($record:ident: $name:literal,)*) => {$(
        impl Record for $record {
            const NAME: &'static str = $name;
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
    /// The committed blocks that were taken by a worker beside another node.
    Stolen = 2,
    /// The bytes that committed runs read from the node beside them.
    Local = 3,
    Failures = 4,
}

// The byte after the job's id, which tells apart the kinds of rows in one table.
// These are stored, so they never change.
// In `Table::Job`:
const COUNTER: u8 = 0;
const FAILURE: u8 = 1;
const BAD_OBJECT: u8 = 2;
// In `Table::JobInput`:
const SPLIT: u8 = 0;
const PART: u8 = 1;
// In `Table::JobOutput`:
const OUTPUT: u8 = 0;
const OUTPUT_BLOCK: u8 = 1;

/// The keys of one job's rows.
#[derive(Clone, Copy, Debug)]
pub struct Ledger(pub Uid);

impl Ledger {
    /// The ledger whose [`Job`] has this key. The other rows of that table give `None`.
    pub fn of_job(key: &Key) -> Option<Self> {
        let id = key.0.get(1..)?.try_into().ok()?;
        Some(Self(Uid(id)))
    }

    pub fn route(self) -> Route {
        Route::of(&[b"job", &self.0.0])
    }

    /// The [`Job`], which is also the prefix of its counters, its failure and its bad objects.
    pub fn job(self) -> Key {
        Key::new(Table::Job).with(self.0.0)
    }

    pub fn counter(self, counter: Counter) -> Key {
        self.job().with([COUNTER, counter as u8])
    }

    pub fn failure(self) -> Key {
        self.job().with([FAILURE])
    }

    pub fn bad_object(self, key: &str) -> Key {
        self.job().with([BAD_OBJECT]).with(key)
    }

    /// The prefixes of the rows that only an unfinished job needs.
    pub fn working_rows(self) -> [Key; 3] {
        [Table::JobInput, Table::JobLedger, Table::JobOutput].map(|table| Key::new(table).with(self.0.0))
    }

    pub fn split(self, index: u32) -> Key {
        Key::new(Table::JobInput).with(self.0.0).with([SPLIT]).with(index.to_be_bytes())
    }

    /// The job's own copies of its input's part rows, which outlive their objects.
    pub fn part_location(self) -> PartLocation {
        PartLocation { route: self.route(), prefix: Key::new(Table::JobInput).with(self.0.0).with([PART]) }
    }

    pub fn all_pending(self) -> Key {
        Key::new(Table::JobLedger).with(self.0.0)
    }

    pub fn pending(self, index: u32) -> Key {
        self.all_pending().with(index.to_be_bytes())
    }

    pub fn all_outputs(self) -> Key {
        Key::new(Table::JobOutput).with(self.0.0).with([OUTPUT])
    }

    /// An output is numbered by the first split of its run.
    pub fn output(self, index: u32) -> Key {
        self.all_outputs().with(index.to_be_bytes())
    }

    pub fn all_blocks(self) -> Key {
        Key::new(Table::JobOutput).with(self.0.0).with([OUTPUT_BLOCK])
    }

    pub fn blocks_of(self, run: Uid) -> Key {
        self.all_blocks().with(run.0)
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

    /// Adds to `txn` the commit of a run beside `node`, which has read `local_bytes` from that node and has
    /// consumed `splits`.
    pub fn commit(self, mut txn: Txn, node: NodeId, splits: &[PendingRow], output: &Output, local_bytes: u64) -> Txn {
        let Some(first) = splits.iter().map(|row| row.index).min() else { return txn };
        let mut done = Totals::default();
        let mut stolen = Totals::default();
        for &PendingRow { index, version, share } in splits {
            txn = txn.check(self.pending(index), Some(version)).delete(self.pending(index));
            let size = Totals { count: share.blocks.into(), bytes: share.bytes as i64 };
            done += size;
            if share.home != node {
                stolen += size;
            }
        }
        txn.put(self.output(first), output)
            .count(self.counter(Counter::Done), done)
            .count(self.counter(Counter::Stolen), stolen)
            .count(self.counter(Counter::Local), Totals { count: 0, bytes: done.bytes.min(local_bytes as i64) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::FormatError;
    use crate::job::MAX_RUN_SPLITS;
    use crate::meta::{MAX_TXN_BYTES, Outcome, Row, TxnId, order};

    const LEDGER: Ledger = Ledger(Uid([1; 16]));

    fn commit(splits: impl IntoIterator<Item = u32>) -> Txn {
        let pending = Share { home: NodeId(0), blocks: 1, bytes: 10 };
        let splits: Vec<_> =
            splits.into_iter().map(|index| PendingRow { index, version: Uid::default(), share: pending }).collect();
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
        let row = Row { version: Uid::default(), value: Default::default(), route: None };
        let read = |key: &Key| Ok::<_, FormatError>(key.0.starts_with(&LEDGER.all_pending().0).then(|| row.clone()));
        let outcomes = order(ids.take(3).zip(&txns), crate::format::Version::NEWEST, read).unwrap().outcomes;
        assert!(matches!(outcomes[..], [Outcome::Committed(_), Outcome::Refused { .. }, Outcome::Committed(_)]));
    }

    #[test]
    fn the_longest_run_fits_a_transaction() {
        assert!(commit(0..MAX_RUN_SPLITS as u32).bytes() < MAX_TXN_BYTES / 2);
    }
}

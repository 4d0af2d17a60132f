//! What a row is, as told by its key. This is the one list of every kind of row that this release knows.

use super::{Key, Table};
use crate::catalogue::{Segment, Stripe};
use crate::format::{FormatError, Record};
use crate::job::Split;
use crate::job::ledger::{BadObject, Failure, Job, Output, OutputBlock, Pending};
use crate::meta::{Receipt, Totals};
use crate::object::{AccessKey, Bucket, Fence, Object, Part, PoolKey, Retired, Upload};
use crate::reclaim::{Closing, Relocation};

/// The lengths of the fields of keys.
const ID: usize = 16;
const GROUP: usize = 4;
const TIME: usize = 8;
const INDEX: usize = 4;
const PART_NUMBER: usize = 2;

/// Named after the record that the row holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowKind {
    Receipt,
    Counter,
    Fence,
    Segment,
    Stripe,
    Relocation,
    Closing,
    Bucket,
    PoolKey,
    AccessKey,
    Object,
    Upload,
    Part,
    Retired,
    Job,
    Failure,
    BadObject,
    Split,
    Pending,
    Output,
    OutputBlock,
}

impl RowKind {
    /// It fails for a table that this release does not have, and for a key that this release would not make.
    pub fn of(key: &Key) -> Result<Self, FormatError> {
        if let Some((&number, rest)) = key.0.split_first()
            && let Some(table) = Table::numbered(number)
            && let Some(kind) = Self::within(table, rest)
        {
            return Ok(kind);
        }
        let cause = format!("its key has {} bytes and is in table {}", key.0.len(), key.0.first().unwrap_or(&0));
        Err(FormatError::Unknown { name: "metadata row", cause })
    }

    /// `rest` is what follows the table's byte.
    fn within(table: Table, rest: &[u8]) -> Option<Self> {
        let len = rest.len();
        match (table, rest) {
            (Table::Receipt, _) if len == TIME + ID => Some(Self::Receipt),
            (Table::Segment, _) if len == GROUP + ID => Some(Self::Segment),
            (Table::Stripe, _) if len == GROUP + ID => Some(Self::Stripe),
            (Table::Revision, _) if len == GROUP => Some(Self::Counter),
            (Table::Relocation, _) if len == GROUP + ID => Some(Self::Relocation),
            (Table::Closing, _) if len == GROUP => Some(Self::Closing),
            (Table::Barrier, []) => Some(Self::Fence),
            (Table::Bucket, _) => Some(Self::Bucket),
            (Table::AccessKey, [0]) => Some(Self::PoolKey),
            (Table::AccessKey, [1, ..]) => Some(Self::AccessKey),
            (Table::AccessKey, [2, ..]) => Some(Self::Counter),
            (Table::Object, _) if len >= ID => Some(Self::Object),
            (Table::Usage, _) if len == ID => Some(Self::Counter),
            (Table::BucketFence, _) if len == ID => Some(Self::Fence),
            (Table::Upload, _) if len >= 2 * ID => Some(Self::Upload),
            (Table::Part, _) if len == ID + PART_NUMBER => Some(Self::Part),
            (Table::Retired, _) if len == TIME + ID => Some(Self::Retired),
            (Table::Published, _) if len >= ID + INDEX => Some(Self::Fence),
            (Table::Job | Table::JobInput | Table::JobLedger | Table::JobOutput, _) => {
                Self::within_job(table, rest.get(ID..)?)
            }
            _ => None,
        }
    }

    /// `rest` is what follows the job's id.
    fn within_job(table: Table, rest: &[u8]) -> Option<Self> {
        match (table, rest) {
            (Table::Job, []) => Some(Self::Job),
            (Table::Job, [0, _]) => Some(Self::Counter),
            (Table::Job, [1]) => Some(Self::Failure),
            (Table::Job, [2, ..]) => Some(Self::BadObject),
            (Table::JobInput, [0, index @ ..]) if index.len() == INDEX => Some(Self::Split),
            (Table::JobInput, [1, part @ ..]) if part.len() == ID + PART_NUMBER => Some(Self::Part),
            (Table::JobLedger, index) if index.len() == INDEX => Some(Self::Pending),
            (Table::JobOutput, [0, index @ ..]) if index.len() == INDEX => Some(Self::Output),
            (Table::JobOutput, [1, block @ ..]) if block.len() == ID + INDEX => Some(Self::OutputBlock),
            _ => None,
        }
    }

    pub fn record_name(self) -> &'static str {
        match self {
            Self::Receipt => Receipt::NAME,
            Self::Counter => Totals::NAME,
            Self::Fence => Fence::NAME,
            Self::Segment => Segment::NAME,
            Self::Stripe => Stripe::NAME,
            Self::Relocation => Relocation::NAME,
            Self::Closing => Closing::NAME,
            Self::Bucket => Bucket::NAME,
            Self::PoolKey => PoolKey::NAME,
            Self::AccessKey => AccessKey::NAME,
            Self::Object => Object::NAME,
            Self::Upload => Upload::NAME,
            Self::Part => Part::NAME,
            Self::Retired => Retired::NAME,
            Self::Job => Job::NAME,
            Self::Failure => Failure::NAME,
            Self::BadObject => BadObject::NAME,
            Self::Split => Split::NAME,
            Self::Pending => Pending::NAME,
            Self::Output => Output::NAME,
            Self::OutputBlock => OutputBlock::NAME,
        }
    }
}

//! The stream of a checkpoint. It is a series of frames, each a big-endian 32-bit length and that many bytes of zstd,
//! which hold a list of entries in the tagged encoding.

use bytes::Bytes;
use minicbor::{Decode, Encode};

use crate::format::{FormatError, Record, tagged};
use crate::meta::{Key, Route, Row, Table, Write};
use crate::object::Bucket;

const NAME: &str = "frame of a checkpoint";
const COMPRESSION_LEVEL: i32 = 1;

/// One row. It has no version: a restored row gets a new one, so that no condition from before the loss holds for it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CheckpointRow {
    #[n(0)]
    pub key: Key,
    /// In an amendment, an empty value says that the row was deleted. No record is empty.
    #[cbor(n(1), with = "tagged::bytes")]
    pub value: Bytes,
    #[n(2)]
    pub route: Option<Route>,
}

impl CheckpointRow {
    /// What a checkpoint keeps of a row; `None` if it leaves the row out.
    ///
    /// A checkpoint has no work in progress, which cannot be taken up from an earlier moment: transactions,
    /// compactions, jobs and purges. Nor does it have access keys, since some may be revoked later. The operator stores
    /// the present ones.
    pub fn kept(key: Key, Row { value, route, .. }: Row) -> Result<Option<Self>, FormatError> {
        use Table::{AccessKey, Barrier, Closing, Job, JobInput, JobLedger, JobOutput, Receipt};
        let left_out = [Receipt, Closing, Barrier, Job, JobInput, JobLedger, JobOutput, AccessKey];
        if left_out.into_iter().any(|table| key.is_in(table)) {
            return Ok(None);
        }
        if !key.is_in(Table::Bucket) {
            return Ok(Some(Self { key, value, route }));
        }
        let Bucket { id, name, created, settings, .. } = Bucket::from_bytes(&value)?;
        let unattached = Bucket { settings, ..Bucket::new(id, &name, created) };
        Ok(Some(Self { key, value: unattached.to_bytes(), route }))
    }

    /// What `write` leaves at its key. `None` for an addition to a counter, whose sum it does not tell.
    pub fn of(write: &Write) -> Option<Self> {
        match write.clone() {
            Write::Put { key, value, route } => Some(Self { key, value, route }),
            Write::Delete(key) => Some(Self::deletion(key)),
            Write::Add { .. } => None,
        }
    }

    pub fn deletion(key: Key) -> Self {
        Self { key, value: Bytes::new(), route: None }
    }

    pub fn is_deletion(&self) -> bool {
        self.value.is_empty()
    }
}

/// Appends `entries` to `stream`, as one frame.
pub fn write_frame(entries: &[CheckpointRow], stream: &mut Vec<u8>) {
    let frame = zstd::bulk::compress(&tagged::to_vec(entries), COMPRESSION_LEVEL).expect("any bytes can be compressed");
    let len = u32::try_from(frame.len()).expect("a frame holds one page of rows");
    stream.extend(len.to_be_bytes());
    stream.extend(frame);
}

/// Takes the first frame off `stream`. `None` if not all of it is there yet.
pub fn read_frame(stream: &mut Vec<u8>) -> Result<Option<Vec<CheckpointRow>>, FormatError> {
    let Some((len_field, rest)) = stream.split_first_chunk() else { return Ok(None) };
    let len = u32::from_be_bytes(*len_field) as usize;
    let Some(frame) = rest.get(..len) else { return Ok(None) };
    let decompressed =
        zstd::decode_all(frame).map_err(|error| FormatError::Malformed { name: NAME, cause: error.to_string() })?;
    let entries = tagged::from_slice(NAME, &decompressed)?;
    let consumed = len_field.len() + len;
    stream.drain(..consumed);
    Ok(Some(entries))
}

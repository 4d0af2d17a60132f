//! Records: how an object's bytes are cut into the units that a job's command reads.
//!
//! Records are looked at twice. As an object is written, a [`Placer`] feeds its bytes to a [`Scanner`], and notes some
//! of the boundaries between records in a [`RecordIndex`]. A job cuts the object into *slices* at those boundaries.
//! When a worker reads a slice, [`decode()`] turns its bytes into what the command reads.
//!
//! # Adding a format
//!
//! 1. Add a variant to [`RecordKind`], with the next free number. That takes a new
//!    [pool version](crate::format::Version::NEWEST).
//! 2. In `scanner.rs`, give [`Scanner`] a state for the format, or use [`Scanner::Whole`] if its objects cannot be cut.
//!    The compiler then asks for an arm in `guess`, `after_sniffing`, `skippable`, `skip` and `scan`.
//! 3. In `decode.rs`, write a function that checks and copies the format's records, and call it from [`decode()`].
//! 4. In `sniff.rs`, say whether the format's first bytes can look like those of a compressed file.
//! 5. In `verbatim.rs`, say whether its stored bytes can go to a command as they are. `false` is always right.
//!
//! Both the scanner and the decoder get the bytes a little at a time. `FixedSize` is the smallest example to follow.
//! `CONTRIBUTING.md` has the steps outside this module.

mod csv;
mod cutter;
mod decode;
mod placer;
mod scanner;
mod sniff;
mod tar;
#[cfg(test)]
pub(crate) mod tests;
mod text;
mod tfrecord;
mod utf16;
mod verbatim;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

pub use cutter::Cutter;
pub use decode::{MAX_HEADER_BYTES, OTHER_HEADER, SliceBounds, csv_header, decode};
pub use placer::{MAX_STARTS, PLACEMENT_UNIT_BLOCKS, Placer, Pushed, RecordIndex, ScanState};
pub use scanner::Scanner;
pub use verbatim::{SlicePiece, is_verbatim};

use crate::format::{FormatError, require_json_format};

/// What a record is in an object's bytes. The API calls this a `RecordFormat`.
///
/// A kind is stored by its number in rows, and by its name in a dataset's settings, so neither may change. An older
/// node can read no new kind, so adding one takes a new [`Version`](crate::format::Version). Below that
/// version the operator must refuse the kind, in a Dataset (`dataset.rs`) and in a job (`job/prerequisites.rs`). No kind
/// needs such a check yet. `ebb cp` sends a [`ScanState`] only in the oldest version, so with a new kind it sends none, and nodes
/// guess the state at the start of each part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Encode, Decode)]
pub enum RecordKind {
    #[default]
    #[n(0)]
    Lines,
    #[n(1)]
    Csv {
        #[n(0)]
        separator: u8,
        #[n(1)]
        header: bool,
    },
    #[n(2)]
    FixedSize(#[n(0)] u32),
    #[n(3)]
    TfRecord,
    #[n(4)]
    Tar,
    /// The uploader says where records start.
    #[n(5)]
    Offsets,
    #[n(6)]
    Object,
}

impl RecordKind {
    fn is_text(self) -> bool {
        matches!(self, Self::Lines | Self::Csv { .. })
    }

    pub fn has_header(self) -> bool {
        matches!(self, Self::Csv { header: true, .. })
    }
}

/// How the objects of a dataset are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Encode, Decode)]
pub struct Format {
    #[n(0)]
    #[serde(rename = "shape")]
    pub kind: RecordKind,
    /// Whether an object that begins like gzip or zstd is decompressed.
    #[n(1)]
    pub decompress: bool,
}

impl Default for Format {
    fn default() -> Self {
        Self::of(RecordKind::Lines)
    }
}

impl Format {
    /// The usual format for `kind`. It decompresses, except with declared offsets, which count stored bytes.
    pub const fn of(kind: RecordKind) -> Self {
        Self { kind, decompress: !matches!(kind, RecordKind::Offsets) }
    }

    /// What a command's input ends with, after its last record.
    pub fn trailer(self) -> &'static [u8] {
        if self.kind == RecordKind::Tar { &[0; 2 * tar::TAR_BLOCK] } else { &[] }
    }
}

/// What a bucket keeps of its dataset, as JSON.
#[derive(Serialize, Deserialize)]
pub struct Settings {
    #[serde(rename = "format")]
    version: u32,
    records: Format,
}

impl Settings {
    const VERSION: u32 = 1;

    pub fn write(records: Format) -> String {
        serde_json::to_string(&Self { version: Self::VERSION, records }).expect("settings are plain data")
    }

    /// A bucket that has no dataset has no settings, and holds lines.
    pub fn read(json: Option<&str>) -> Result<Format, FormatError> {
        const NAME: &str = "dataset's settings";
        let Some(json) = json else { return Ok(Format::default()) };
        require_json_format(NAME, json.as_bytes(), Self::VERSION)?;
        let settings: Self = serde_json::from_str(json)
            .map_err(|error| FormatError::Unknown { name: NAME, cause: error.to_string() })?;
        Ok(settings.records)
    }
}

//! How objects are cut into records.

use ebb_core::records::{Format, RecordKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Invalid;

const SIZE_RULE: &str = "size: set it for the format FixedSize and no other, to at least 1";
const CSV_RULE: &str = "format: separator and header are for the format Csv";
const SEPARATOR_RULE: &str = "separator: use one ASCII character, and not a quote or a line ending";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Records {
    /// `Lines` (JSON Lines too), `Csv`, `FixedSize`, `TfRecord`, `Tar` (a WebDataset sample is one record),
    /// `Offsets` (as the uploader has declared), or `Object` (the command runs once for each object).
    pub format: RecordFormat,
    /// For `Csv`: what stands between fields. The default is a comma.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4))]
    pub separator: Option<String>,
    /// For `Csv`: whether each object begins with the same header. The default is true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<bool>,
    /// For `FixedSize`: the bytes in a record.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 4294967295u32))]
    pub size: Option<u32>,
    /// With `Auto`, an object that begins like gzip or zstd is decompressed. `Offsets` never is.
    pub compression: Compression,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RecordFormat {
    #[default]
    Lines,
    Csv,
    FixedSize,
    TfRecord,
    Tar,
    Offsets,
    Object,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Compression {
    #[default]
    Auto,
    None,
}

impl Records {
    pub fn model(&self) -> Format {
        let separator = self.separator.as_ref().and_then(|text| text.bytes().next()).unwrap_or(b',');
        let format = Format::of(match self.format {
            RecordFormat::Lines => RecordKind::Lines,
            RecordFormat::Csv => RecordKind::Csv { separator, header: self.header.unwrap_or(true) },
            RecordFormat::FixedSize => RecordKind::FixedSize(self.size.unwrap_or(1)),
            RecordFormat::TfRecord => RecordKind::TfRecord,
            RecordFormat::Tar => RecordKind::Tar,
            RecordFormat::Offsets => RecordKind::Offsets,
            RecordFormat::Object => RecordKind::Object,
        });
        Format { decompress: format.decompress && self.compression == Compression::Auto, ..format }
    }

    /// For the field at `path`.
    pub(crate) fn check(&self, path: &str) -> Result<(), Invalid> {
        let is_separator = |text: &String| text.len() == 1 && !text.contains(['"', '\r', '\n']);
        let rules = [
            (self.size.is_some() == (self.format == RecordFormat::FixedSize) && self.size != Some(0), SIZE_RULE),
            (self.format == RecordFormat::Csv || (self.separator.is_none() && self.header.is_none()), CSV_RULE),
            (self.separator.as_ref().is_none_or(is_separator), SEPARATOR_RULE),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Invalid(format!("{path}.{rule}"))))
    }

    /// The same rules in CEL, each with its message.
    pub(crate) fn rules(path: &str) -> [(String, String); 3] {
        let it = format!("self.{path}");
        let rules = [
            (format!("{it}.format == 'FixedSize' ? has({it}.size) && {it}.size > 0 : !has({it}.size)"), SIZE_RULE),
            (format!("{it}.format == 'Csv' || !has({it}.separator) && !has({it}.header)"), CSV_RULE),
            (format!(r#"!has({it}.separator) || {it}.separator.matches(r'^[^"\r\n[:^ascii:]]$')"#), SEPARATOR_RULE),
        ];
        rules.map(|(rule, message)| (format!("!has({it}) || ({rule})"), format!("{path}.{message}")))
    }
}

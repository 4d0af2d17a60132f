//! What an upload says, or can be guessed to say, about where its records start.

use base64::prelude::{BASE64_STANDARD, Engine};
use ebb_core::format::Record;
use ebb_core::object::Bucket;
use ebb_core::records::{Format, MAX_STARTS, Placer, RecordKind, ScanState, Settings};
use http::HeaderMap;
use s3s::{S3Result, s3_error};

/// Makes the placer for a body of `length` bytes that is the part with this `number`. A whole object is part 1.
pub(super) fn placer(headers: &HeaderMap, bucket: &Bucket, block: u64, number: u16, length: u64) -> S3Result<Placer> {
    let starts = headers.get(ScanState::STARTS_HEADER).map(|text| starts(text.as_bytes(), length)).transpose()?;
    let declared = Settings::read(bucket.settings.as_deref()).map_err(crate::objects::Error::from)?;
    let format = if starts.is_some() { Format::of(RecordKind::Offsets) } else { declared };
    let scan_state = match sent_scan_state(headers) {
        Some(sent) if number > 1 && sent.fits(format, block) => sent,
        // The guess takes the earlier parts to be as long as this one.
        _ => ScanState::guess(format, block, u64::from(number - 1) * length),
    };
    Ok(Placer::new(scan_state, starts.unwrap_or_default()))
}

/// The scanner's state at the start of the part, if the uploader has sent one that can be read.
fn sent_scan_state(headers: &HeaderMap) -> Option<ScanState> {
    let bytes = BASE64_STANDARD.decode(headers.get(ScanState::HEADER)?).ok()?;
    ScanState::from_bytes(&bytes).ok()
}

/// Parses the offsets at which the uploader declares that records start.
fn starts(text: &[u8], length: u64) -> S3Result<Vec<u64>> {
    let words = text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|word| !word.is_empty());
    let starts: Option<Vec<u64>> = words.map(|word| str::from_utf8(word).ok()?.parse().ok()).collect();
    let is_sound = |starts: &Vec<u64>| {
        starts.len() <= MAX_STARTS
            && starts.is_sorted_by(|a, b| a < b)
            && starts.last().is_none_or(|&last| last < length)
    };
    let name = ScanState::STARTS_HEADER;
    starts
        .filter(is_sound)
        .ok_or_else(|| s3_error!(InvalidArgument, "{name} takes up to {MAX_STARTS} rising offsets within the body"))
}

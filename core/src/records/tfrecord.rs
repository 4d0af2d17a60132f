//! The framing of TFRecord. A record is the length of its data, a CRC of that length, the data, and a CRC of the data.

/// The size of a record's length and of that length's CRC.
pub(super) const TFRECORD_HEAD: usize = 12;
/// The size of the CRC after a record's data.
pub(super) const TFRECORD_TAIL: usize = 4;

/// A CRC as a TFRecord stores it.
pub(super) fn masked(crc: u32) -> [u8; 4] {
    crc.rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

/// The length of a record's data, if `head` is sound.
pub(super) fn tfrecord_length(head: &[u8]) -> Option<u64> {
    let (length, crc) = head.split_first_chunk::<8>()?;
    if crc != masked(crc_fast::crc32_iscsi(length)) {
        return None;
    }
    Some(u64::from_le_bytes(*length))
}

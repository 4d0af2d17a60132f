//! A row as it lies in the database: its version, its route if it has one, its value, and a checksum of those and its
//! key. redb verifies its own checksums only after a crash.

use bytes::Bytes;
use ebb_core::id::Uid;
use ebb_core::meta::{Route, Row};

use crate::{Error, Result};

/// Comes before a route. No value starts with it, since the first byte of a record is its version.
const ROUTE_FOLLOWS: u8 = 0;

fn checksum(key: &[u8], rest: &[u8]) -> [u8; 4] {
    (crc_fast::crc32_iscsi(key).rotate_left(1) ^ crc_fast::crc32_iscsi(rest)).to_le_bytes()
}

pub(super) fn pack(key: &[u8], row: &Row) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(row.value.len() + 32);
    bytes.extend(row.version.0);
    if let Some(route) = row.route {
        bytes.push(ROUTE_FOLLOWS);
        bytes.extend(route.0.to_be_bytes());
    }
    bytes.extend_from_slice(&row.value);
    bytes.extend(checksum(key, &bytes));
    bytes
}

pub(super) fn unpack(key: &[u8], bytes: &[u8]) -> Result<Row> {
    parse(key, bytes).ok_or_else(|| Error::Damaged("a metadata row fails its checksum".into()))
}

fn parse(key: &[u8], bytes: &[u8]) -> Option<Row> {
    let (contents, _) = bytes.split_last_chunk().filter(|(contents, sum)| checksum(key, contents) == **sum)?;
    let (version, rest) = contents.split_first_chunk()?;
    let row = |route, value| Row { version: Uid(*version), value: Bytes::copy_from_slice(value), route };
    let [ROUTE_FOLLOWS, rest @ ..] = rest else { return Some(row(None, rest)) };
    let (route, value) = rest.split_first_chunk()?;
    Some(row(Some(Route(u64::from_be_bytes(*route))), value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_without_a_route_lies_as_in_release_1_and_one_with_a_route_keeps_it() {
        let plain = Row { version: Uid([7; 16]), value: Bytes::from_static(&[1, 5]), route: None };
        let routed = Row { value: Bytes::from_static(&[2, 0x80]), route: Some(Route(0x0102)), ..plain.clone() };
        for (row, after_version) in [(plain, &[1, 5][..]), (routed, &[0, 0, 0, 0, 0, 0, 0, 1, 2, 2, 0x80])] {
            let packed = pack(b"key", &row);
            assert_eq!(packed[..packed.len() - 4], [&[7; 16], after_version].concat());
            assert_eq!(unpack(b"key", &packed), Ok(row));
            assert!(matches!(unpack(b"other", &packed), Err(Error::Damaged(_))));
        }
    }
}

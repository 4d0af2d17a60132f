//! However a segment's file is changed, a read gives the right bytes, or an error and those before it.
#![no_main]

use ebb_core::id::{GroupId, SegmentId, Uid};
use ebb_core::page::{self, PAGE_BYTES, PAYLOAD_BYTES};

const SEGMENT: SegmentId = SegmentId { group: GroupId(1), uid: Uid([7; 16]) };
const LEN: usize = 4 * PAYLOAD_BYTES;

/// The range to read, where the file is cut, two pages that swap places, and bytes to overwrite.
type Case = ([u16; 3], [u8; 2], Vec<(u16, u8)>);

libfuzzer_sys::fuzz_target!(|case: Case| {
    let ([start, len, cut], swapped, changes) = case;
    let bytes = Vec::from_iter((0..LEN).map(|at| (at % 251) as u8));
    let mut file = [page::header(SEGMENT), page::pack(SEGMENT, 0, &bytes).into()].concat();
    let [first, second] = swapped.map(|page| usize::from(page % 5));
    file.as_chunks_mut::<PAGE_BYTES>().0.swap(first, second);
    // CRC32C finds any three changed bytes in a page, and a fuzzer that sees comparisons can forge it with four.
    for (at, byte) in changes.into_iter().take(3) {
        file[usize::from(at) % (5 * PAGE_BYTES)] = byte;
    }
    file.truncate(cut.into());
    let _ = page::check_header(SEGMENT, &file[..file.len().min(PAGE_BYTES)]);

    let start = usize::from(start) % LEN;
    let wanted = &bytes[start..LEN.min(start + usize::from(len))];
    let range = start as u64..(start + wanted.len()) as u64;
    let stored = page::file_range(range.clone());
    let mut pages = Vec::from_iter(file.into_iter().take(stored.end as usize).skip(stored.start as usize));
    match page::unpack(SEGMENT, range, &mut pages) {
        Ok(()) => assert_eq!(pages, wanted),
        Err(_) => assert!(wanted.starts_with(&pages)),
    }
});

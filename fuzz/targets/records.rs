//! Wherever an object is cut, its slices give a command what the whole object would.
#![no_main]

use std::io::{self, Cursor};

use ebb_core::records::{Format, Placer, RecordKind, ScanState, SliceBounds, csv_header, decode};

const KINDS: [RecordKind; 7] = [
    RecordKind::Lines,
    RecordKind::Csv { separator: b',', header: true },
    RecordKind::Csv { separator: b';', header: false },
    RecordKind::FixedSize(3),
    RecordKind::TfRecord,
    RecordKind::Tar,
    RecordKind::Object,
];
/// Past this, decompression ends with an error.
const OUTPUT_BYTES: usize = 1 << 16;

fn read(format: Format, object: &[u8], edges: &[usize]) -> io::Result<Vec<u8>> {
    let header = csv_header(format, object)?;
    let mut output = Cursor::new(vec![0; OUTPUT_BYTES].into_boxed_slice());
    for pair in edges.windows(2).filter(|pair| pair[0] < pair[1]) {
        let bounds = SliceBounds { range: pair[0] as u64..pair[1] as u64, starts: &[] };
        decode(format, header.as_deref(), bounds, &object[pair[0]..pair[1]], &mut output)?;
    }
    Ok(output.get_ref()[..output.position() as usize].into())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [kind, block, piece, object @ ..] = bytes else { return };
    let format = Format::of(KINDS[usize::from(*kind) % KINDS.len()]);
    let mut placer = Placer::new(ScanState::start(format, u64::from(*block) + 1), Vec::new());
    object.chunks(usize::from(*piece) + 1).for_each(|piece| placer.push_all(piece));
    let inner = placer.finish().0.offsets.into_iter().map(|edge| edge as usize);
    let edges = Vec::from_iter([0].into_iter().chain(inner).chain([object.len()]));
    assert!(edges.is_sorted());
    let sliced = read(format, object, &edges);
    if let Ok(whole) = read(format, object, &[0, object.len()]) {
        assert_eq!(sliced.unwrap(), whole);
    }
});

use std::io::{self, Write};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

pub(crate) const CSV: Format = Format::of(RecordKind::Csv { separator: b',', header: true });
const LINES: Format = Format::of(RecordKind::Lines);

/// The cuts of an object that arrives in parts of `part` bytes, and those in pieces of `piece`.
pub(crate) fn record_index(format: Format, object: &[u8], block: u64, part: usize, piece: usize) -> Vec<RecordIndex> {
    let mut scan_state = ScanState::start(format, block);
    let follow = |part: &[u8]| {
        let mut placer = Placer::new(scan_state.clone(), Vec::new());
        for piece in part.chunks(piece) {
            placer.push_all(piece);
        }
        let (record_index, next) = placer.finish();
        scan_state = next;
        record_index
    };
    object.chunks(part).map(follow).collect()
}

fn edges(format: Format, object: &[u8], block: u64, part: usize) -> Vec<u64> {
    let parts = record_index(format, object, block, part, 7).into_iter().zip((0..).step_by(part));
    let inner =
        parts.flat_map(|(record_index, base)| record_index.offsets.into_iter().map(move |offset| base + offset));
    let mut edges = Vec::from_iter([0].into_iter().chain(inner).chain([object.len() as u64]));
    edges.dedup();
    edges
}

/// What each slice gives a command.
fn slices(format: Format, object: &[u8], block: u64, part: usize) -> io::Result<Vec<Vec<u8>>> {
    let header = csv_header(format, object)?;
    let slice = |pair: &[u64]| {
        let mut output = Vec::new();
        let bytes = &object[pair[0] as usize..pair[1] as usize];
        let bounds = SliceBounds { range: pair[0]..pair[1], starts: &[] };
        decode(format, header.as_deref(), bounds, io::BufReader::with_capacity(5, bytes), &mut output).map(|()| output)
    };
    edges(format, object, block, part).windows(2).map(slice).collect()
}

/// Requires that at every block size the slices hold `records`, each whole.
#[track_caller]
fn assert_records(format: Format, object: &[u8], records: &[impl AsRef<[u8]>]) {
    let sizes = (1..=object.len().min(40) as u64).chain([700, 1 << 20]);
    for (block, part) in sizes.flat_map(|block| [(block, 11), (block, 1 << 20)]) {
        let mut left = records.iter().map(AsRef::as_ref);
        for slice in slices(format, object, block, part).unwrap() {
            let mut rest = &slice[..];
            while !rest.is_empty() {
                let after = left.next().and_then(|record| rest.strip_prefix(record));
                rest = after.unwrap_or_else(|| panic!("block {block}: {:?}", String::from_utf8_lossy(rest)));
            }
        }
        assert_eq!(left.next(), None, "block {block}");
    }
}

#[track_caller]
fn assert_fault(format: Format, object: &[u8], cause: &str) {
    for block in [3, 1 << 20] {
        let error = slices(format, object, block, 1 << 20).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn quoted_line_feeds_stay_in_their_record_and_an_open_quote_is_an_error() {
    let object = b"id,t\n1,\"a\nb\"\n2,\"x\"\"\n3,y\"\n4,z\n";
    assert_records(CSV, object, &["1,\"a\nb\"\n", "2,\"x\"\"\n3,y\"\n", "4,z\n"]);
    assert_eq!(edges(CSV, object, 1, 99), [0, 13, 25, 29]);
    assert_fault(CSV, b"id,t\n1,aaaaaaaa\n2,\"b\n3,c\n", "a quote in the record at byte 16 never closes");
    let tabs = Format::of(RecordKind::Csv { separator: b'\t', header: false });
    assert_records(tabs, b"5\" disk,\"\t\"a\r\nb\"\r\nlast\t\"\"", &["5\" disk,\"\t\"a\r\nb\"\n", "last\t\"\"\n"]);
}

#[test]
fn only_the_first_row_is_the_header() {
    let rows = [vec!["1,2\n"; 8], vec!["a,b\n", "3,4\n"]].concat();
    assert_records(CSV, format!("a,b\n{}", rows.concat()).as_bytes(), &rows);
    assert_records(CSV, format!("{}a,b\n{}", "\r\n\n".repeat(50), rows.concat()).as_bytes(), &rows);
    for object in ["a,b\n", "a,b", "", "\u{feff}"] {
        assert_records(CSV, object.as_bytes(), &[""; 0]);
    }
    let other =
        decode(CSV, Some(b"a,c\n"), SliceBounds { range: 0..8, starts: &[] }, &b"a,b\n1,2\n"[..], &mut Vec::new());
    assert_eq!(other.unwrap_err().to_string(), OTHER_HEADER);
}

#[test]
fn lines_end_alike_however_they_were_saved() {
    let long = "x".repeat(100) + "\n";
    let object = format!("a\nb\r\nc\r\r\n\n{long}d\re\nlast");
    assert_records(LINES, object.as_bytes(), &["a\n", "b\n", "c\n", "\n", &long, "d\re\n", "last\n"]);
}

#[test]
fn text_in_any_coding_gives_the_same_records_or_names_the_cause() {
    let text = "\u{feff}\"n\",é\r\n1,\"😀\n\"\r\n2,b\r\n";
    let rows = ["1,\"😀\n\"\n", "2,b\n"];
    let (head, tail) = text.as_bytes().split_at(9);
    let objects = [
        text.into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        [gzip(head), gzip(tail)].concat(),
        zstd::encode_all(&utf16(text, u16::to_le_bytes)[..], 1).unwrap(),
    ];
    for object in &objects {
        assert_eq!(csv_header(CSV, &object[..]).unwrap().unwrap(), "\"n\",é\n".as_bytes());
        assert_records(CSV, object, &rows);
    }
    let whole = gzip(text.as_bytes());
    assert_fault(LINES, &whole[..whole.len() - 3], "gzip stream is bad");
    assert_fault(LINES, &utf16("a,b\n1,2\n", u16::to_le_bytes), "no byte-order mark");
    assert_fault(LINES, &objects[1][..objects[1].len() - 1], "ends within a character");
    assert_fault(CSV, &gzip(("\r".repeat(300_000) + "x\n").as_bytes()), "its header has over 64 KiB");
    assert_fault(CSV, &gzip("\n".repeat(300_000).as_bytes()), "its header has over 64 KiB");
    assert_fault(LINES, b"a\rb\rc\r", "carriage returns alone");
    assert_fault(LINES, b"\xfd7zXZ\0\0\x04", "xz");
    let raw = Format { decompress: false, ..Format::of(RecordKind::Object) };
    assert_records(raw, &whole, &[&whole]);
}

#[test]
fn fixed_records_and_tfrecords_are_cut_between_and_checked() {
    let fixed = Format::of(RecordKind::FixedSize(5));
    assert_records(fixed, b"aaaaabb\nbbcccccddddd", &["aaaaa", "bb\nbb", "ccccc", "ddddd"]);
    assert_fault(fixed, b"aaaaabbbbbcccccdd", "the record at byte 15 is cut short");

    let framed = |bytes: &[u8]| [bytes, &tfrecord::masked(crc_fast::crc32_iscsi(bytes))].concat();
    let records =
        [0, 0x088b1f, 3, 50].map(|len| [framed(&u64::to_le_bytes(len)), framed(&vec![7; len as usize])].concat());
    let format = Format::of(RecordKind::TfRecord);
    // As TensorFlow writes an empty record.
    assert_eq!(hex::encode(&records[0]), "000000000000000029039807d8ea82a2");
    let small = [&records[2], &records[0], &records[3], &records[2]];
    let mut object = small.map(Vec::as_slice).concat();
    assert_records(format, &object, &small);
    assert_eq!(edges(format, &object, 1, 1000).len(), 5);
    // Its length begins like gzip.
    assert_eq!(slices(format, &records[1], 1 << 20, 1 << 20).unwrap(), [records[1].clone()]);
    object[50] ^= 1;
    assert_fault(format, &object, "the TFRecord at byte 35 fails its checksum");
    assert_fault(format, b"this is only text", "there is no TFRecord at byte 0");
}

#[test]
fn the_members_of_a_sample_stay_together() {
    let long = "d.ir/".repeat(30);
    let sample = |name: &str| {
        let mut builder = ::tar::Builder::new(Vec::new());
        for (extension, len) in [("jpg", 700), ("meta.json", 0), ("cls", 1)] {
            let mut header = ::tar::Header::new_gnu();
            header.set_size(len);
            builder.append_data(&mut header, format!("{name}.{extension}"), &vec![0; len as usize][..]).unwrap();
        }
        builder.get_ref().clone()
    };
    let samples = ["a/1", "a/2", &format!("{long}1"), &format!("{long}2")].map(sample);
    let format = Format::of(RecordKind::Tar);
    let object = [&samples.concat()[..], format.trailer()].concat();
    assert_records(format, &object, &samples);
    assert_eq!(slices(format, &object, 1, 1 << 20).unwrap().iter().filter(|slice| !slice.is_empty()).count(), 4);
    assert_records(format, &gzip(&object), &samples);
    assert_fault(format, &object[..1000], "the record at byte 0 is cut short");
    assert_fault(format, &[b'x'; 600], "not a tar header");
}

#[test]
fn declared_records_come_with_their_lengths() {
    let format = Format::of(RecordKind::Offsets);
    let mut output = Vec::new();
    let mut placer = Placer::new(ScanState::start(format, 4), vec![0, 1, 5, 6, 9]);
    placer.push_all(b"abbbbcdddee");
    assert_eq!(placer.finish().0.offsets, [5, 9]);
    decode(format, None, SliceBounds { range: 5..9, starts: &[6] }, &b"cddd"[..], &mut output).unwrap();
    assert_eq!(output, b"\x01\0\0\0\0\0\0\0c\x03\0\0\0\0\0\0\0ddd");
}

#[test]
fn placement_units_end_only_between_records_and_are_about_equal() {
    let mut random = StdRng::seed_from_u64(1);
    let object = String::from_iter((0..300).map(|_| "x".repeat(random.random_range(200..1600)) + "\n"));
    let mut placer = Placer::new(ScanState::start(LINES, 100), Vec::new());
    let mut at = 0;
    let mut ends = Vec::new();
    while at < object.len() {
        let pushed = placer.push(&object.as_bytes()[at..object.len().min(at + 333)]);
        at += pushed.taken;
        ends.extend(pushed.bytes_past_unit.map(|ago| at - ago as usize));
    }
    assert!(ends.iter().all(|&end| object[..end].ends_with('\n')));
    assert!(ends.len().abs_diff(object.len() / 1600) <= 1, "{}", ends.len());
}

#[test]
fn no_bytes_make_a_cutter_panic_or_pass_over_any() {
    let mut random = StdRng::seed_from_u64(2);
    let words: [&[u8]; 9] = [b"\"", b",", b"\n", b"\r", b"ab", b"\0", b"\xff\xfe", b"\x1f\x8b\x08", b"\xef\xbb\xbf"];
    for _ in 0..2000 {
        let object = Vec::from_iter((0..random.random_range(1..40)).map(|_| words[random.random_range(0..9)])).concat();
        for format in [
            LINES,
            CSV,
            Format::of(RecordKind::TfRecord),
            Format::of(RecordKind::Tar),
            Format::of(RecordKind::FixedSize(3)),
        ] {
            let cut = slices(format, &object, random.random_range(1..9), random.random_range(1..30));
            if let Ok(whole) = slices(format, &object, 1 << 20, 1 << 20) {
                assert_eq!(cut.unwrap().concat(), whole.concat(), "{format:?} {object:?}");
            }
        }
    }
}

//! Tests against the bytes in `protocol/golden`, which released versions wrote and which never change.
//!
//! The samples of release 1 cover every field and variant of every record and message. `golden/2` has the same samples,
//! line for line, in the tagged encoding.

mod maps;
mod messages;
mod records;

/// One line of a golden file.
struct Sample {
    name: &'static str,
    bytes: Vec<u8>,
}

fn samples(file: &'static str) -> Vec<Sample> {
    let sample = |line: &'static str| {
        let (name, hex) = line.split_once('\t').unwrap();
        Sample { name, bytes: hex::decode(hex).unwrap() }
    };
    let samples = Vec::from_iter(file.lines().filter(|line| !line.starts_with('#')).map(sample));
    assert!(!samples.is_empty());
    samples
}

/// The samples of release 1 with this name, each with its bytes in version 2.
fn pairs(name: &str, v1: &'static str, v2: &'static str) -> Vec<(Vec<u8>, Vec<u8>)> {
    let named = |file| samples(file).into_iter().filter(|sample| sample.name == name).map(|sample| sample.bytes);
    assert!(named(v1).count() > 0, "there is no sample of {name}");
    assert_eq!(named(v1).count(), named(v2).count());
    named(v1).zip(named(v2)).collect()
}

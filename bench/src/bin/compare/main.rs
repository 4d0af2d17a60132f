//! Runs Ebb, its peers and the machine's limits in turns. docs/comparison.md has the method.
//!
//! With no argument it measures everything, and writes the results there. Otherwise it prints those of the parts and
//! the peers that are named.

mod client;
mod codec;
mod grep;
mod growth;
mod objects;
mod releases;
mod report;
mod sample;
mod stores;

use std::fs;
use std::process::Command;

use ebb_e2e::shell::{Run, repository};

use self::report::Work;

type Part = (&'static str, fn() -> Vec<Work>);

const PARTS: [Part; 6] = [
    ("grep", grep::large),
    ("grep-small", grep::small),
    ("grep-tiny", grep::tiny),
    ("large", objects::large),
    ("small", objects::small),
    ("codec", codec::all),
];
/// These run only if they are named. Each sets a pool beside one with a tenth of its load, or of an earlier release.
const ON_REQUEST: [Part; 3] =
    [("growth-objects", growth::objects), ("growth-size", growth::size), ("releases", releases::small_requests)];
const EXTRAS: [&str; 5] = ["minio", "garage", "seaweedfs", "hadoop", "listing"];

fn wants(name: &str) -> bool {
    std::env::args().len() == 1 || std::env::args().any(|argument| argument == name)
}

/// One to warm up, and three that count.
fn rounds() -> std::ops::Range<usize> {
    0..4
}

fn main() {
    for name in std::env::args().skip(1) {
        assert!(
            PARTS.iter().chain(&ON_REQUEST).any(|part| part.0 == name) || EXTRAS.contains(&&*name),
            "there is no part {name}"
        );
    }
    let links = Command::new("ip").args(["-oneline", "link", "show", "up"]).ok();
    assert!(links.is_empty(), "this needs a new network namespace: run `make bench`");
    Command::new("ip").args(["link", "set", "lo", "up"]).ok();

    let mut works = Vec::new();
    for (_, measure) in
        PARTS.iter().chain(ON_REQUEST.iter().filter(|_| std::env::args().len() > 1)).filter(|(name, _)| wants(name))
    {
        let measured = measure();
        println!("{}", report::table(&measured));
        works.extend(measured);
    }
    if std::env::args().len() == 1 {
        let docs = repository().join("docs");
        let page = fs::read_to_string(docs.join("comparison.md")).unwrap();
        let (before, rest) = page.split_once("| work |").unwrap();
        let page = format!("{before}{}\n{}", report::table(&works), rest.split_once("\n\n").unwrap().1);
        fs::write(docs.join("comparison.md"), page).unwrap();
        fs::write(docs.join("comparison.svg"), report::chart(&works)).unwrap();
    }
}

//! Measures jobs on embedded pools. docs/performance.md describes each experiment.

mod admission;
mod disk;
mod streams;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{Timed, time};
use ebb_e2e::site::{Site, nodes};
use serde_json::{Value, json};

const MIB: usize = 1 << 20;

fn pool(block: &str, segment: &str, adjust: impl FnOnce(&mut Value)) -> Embedded {
    Embedded::small(0, |spec| {
        spec["storage"] = json!({"size": "20Gi", "blockSize": block, "segmentSize": segment});
        adjust(spec);
    })
}

/// The sum over the nodes that are always awake.
fn metric(site: &Embedded, name: &str) -> f64 {
    nodes(&site.get("pool/lake"), "set", "Fundamental").iter().map(|node| site.metric(node, name)).sum()
}

/// Requires that the numbers in a job's output add up to `expected`.
fn assert_sum(site: &Embedded, name: &str, expected: usize) {
    let output = String::from_utf8(ebb_e2e::job::output(site, name).1).unwrap();
    assert_eq!(output.lines().map(|line| line.trim().parse::<usize>().unwrap()).sum::<usize>(), expected);
}

fn main() {
    let asked = Vec::from_iter(std::env::args().skip(1));
    if asked == ["paced"] {
        return streams::paced();
    }
    let figures: [(_, fn()); 5] = [
        ("placement", streams::placement),
        ("stealing", streams::stealing),
        ("disk", disk::measure),
        ("admission", admission::policies),
        ("check", admission::check),
    ];
    assert!(asked.iter().all(|name| figures.iter().any(|figure| figure.0 == name)), "there is no such figure");
    for (name, measure) in figures.iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|it| it == name)) {
        println!("\n## {name}\n");
        measure();
    }
}

//! Damage to a node's database, and a pool's contents to hold against what it answers afterwards.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;
use serde_json::Value;

use crate::embedded::{Embedded, pid};
use crate::s3::{Client, Response, pattern};
use crate::shell::{signal, until, until_true};
use crate::site::{Site, holds};

const PAGE_BYTES: usize = 4096;

pub fn path(site: &Embedded, node: &Value) -> PathBuf {
    site.disk(node).unwrap().join("meta.redb")
}

fn overwrite(site: &Embedded, node: &Value, offset: usize, bytes: &[u8]) {
    let file = File::options().write(true).open(path(site, node)).unwrap();
    file.write_all_at(bytes, offset as u64).unwrap();
    file.sync_data().unwrap();
}

/// Flips a bit wherever the database has `text`, once it has been flushed there.
pub fn flip_in(site: &Embedded, node: &Value, text: &str) {
    let offsets = until(&format!("the database has {text}"), || {
        let bytes = fs::read(path(site, node)).unwrap();
        let places = bytes.windows(text.len()).enumerate().filter(|(_, window)| *window == text.as_bytes());
        let offsets = Vec::from_iter(places.map(|(offset, _)| offset));
        if offsets.is_empty() { Err("it has not") } else { Ok(offsets) }
    });
    offsets.into_iter().for_each(|offset| overwrite(site, node, offset, &[text.as_bytes()[0] ^ 1]));
}

/// Flips a random bit or zeroes a random page, among the bytes that have been written, and says what it did.
pub fn damage_at_random(site: &Embedded, node: &Value, random: &mut StdRng) -> String {
    let bytes = fs::read(path(site, node)).unwrap();
    let last_written = |(number, page): (usize, &[u8])| Some((number, page.iter().rposition(|&byte| byte != 0)?));
    let pages = Vec::from_iter(bytes.chunks(PAGE_BYTES).enumerate().filter_map(last_written));
    // The header is one page in hundreds, and the only one that redb does not check in full.
    let &(page, last) = if random.random_ratio(1, 10) { &pages[0] } else { pages.choose(random).unwrap() };
    if random.random_ratio(1, 3) {
        overwrite(site, node, page * PAGE_BYTES, &[0; PAGE_BYTES]);
        return format!("page {page} is zeroed");
    }
    let offset = page * PAGE_BYTES + random.random_range(0..=last);
    let bit = random.random_range(0..8);
    overwrite(site, node, offset, &[bytes[offset] ^ (1 << bit)]);
    format!("bit {bit} of byte {offset} is flipped")
}

/// Ends the node with `ending`, runs `meanwhile`, and waits until a new process has started. The operator is paused
/// in between, so that it cannot start one early.
pub fn while_stopped<T>(site: &Embedded, node: &Value, ending: Signal, meanwhile: impl FnOnce() -> T) -> T {
    let node = current(site, node);
    signal(site.operator(), Signal::STOP);
    signal(pid(&node), ending);
    until_true("the node has ended", || !site.runs(&node));
    let outcome = meanwhile();
    signal(site.operator(), Signal::CONT);
    until_true("the node has restarted", || current(site, &node)["pid"] != node["pid"]);
    outcome
}

/// The node's entry in the pool's status, once that names a process.
pub fn current(site: &Embedded, node: &Value) -> Value {
    let find = |pool: &Value| crate::site::nodes(pool, "name", node["name"].as_str().unwrap())[0].clone();
    find(&site.until("pool/lake", "runs the node", |pool| find(pool)["pid"].is_u64()))
}

/// Waits until the node has scrubbed its metadata from start to end, and the pool is whole.
pub fn until_mended(site: &Embedded, node: &Value) {
    let scrubs = || site.metric(node, "ebb_node_metadata_scrubs_total");
    until("the node has been scrubbed and the pool is whole", || {
        let process = current(site, node)["pid"].clone();
        let is_same_process = || current(site, node)["pid"] == process;
        // The second scrub began after this, and the third gives the operator time to hear of it.
        let wanted = scrubs() + 3.0;
        until_true("it has scrubbed", || scrubs() >= wanted || !is_same_process());
        let pool = site.get("pool/lake");
        if holds(&pool, "Protected") && holds(&pool, "Balanced") && is_same_process() { Ok(()) } else { Err(pool) }
    });
}

/// What a bucket must hold.
pub struct Contents {
    s3: Client,
    /// The seed of each key's body, or `None` for a key that has been deleted.
    keys: BTreeMap<String, Option<u64>>,
}

/// An error or a broken connection is allowed, and tried again. Any other answer must be right.
fn answered(request: impl Fn() -> Response) -> Response {
    until("the pool answers", || {
        let got = request();
        let length = got.head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let is_whole = length.is_none_or(|length: usize| got.body.len() == length);
        if (200..500).contains(&got.status) && is_whole {
            Ok(got)
        } else {
            Err(got.head + &String::from_utf8_lossy(&got.body))
        }
    })
}

fn body(seed: u64) -> Vec<u8> {
    pattern(seed, 100 + (seed * 7919 % 20_000) as usize)
}

impl Contents {
    /// Writes `count` objects, named `object-000` and so on.
    pub fn write(s3: Client, count: u64) -> Self {
        let mut contents = Self { s3, keys: BTreeMap::new() };
        (0..count).for_each(|number| contents.set(number, Some(number)));
        contents
    }

    pub fn set(&mut self, number: u64, seed: Option<u64>) {
        let key = format!("object-{number:03}");
        match seed {
            Some(seed) => answered(|| self.s3.put(&key, body(seed))).expect(200),
            None => answered(|| self.s3.send("DELETE", &key, &[], b"")).expect(204),
        };
        self.keys.insert(key, seed);
    }

    pub fn check(&self) {
        for (key, seed) in &self.keys {
            let got = answered(|| self.s3.get(key));
            match seed {
                Some(seed) => assert!(got.expect(200).body == body(*seed), "{key} has other bytes"),
                None => drop(got.expect(404)),
            }
        }
        let present = self.keys.iter().filter(|(_, seed)| seed.is_some()).map(|(key, _)| key.clone());
        assert_eq!(answered(|| self.s3.list(&[])).expect(200).all("Key"), Vec::from_iter(present));
    }
}
